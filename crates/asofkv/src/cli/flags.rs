//! The arguments of the subcommands that talk to a cluster. The doc comments are the help text.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::builder::NonEmptyStringValueParser;
use clap::{Args, Subcommand};

use crate::flag_values::{duration, not_empty, timeout};

/// These go before or after the subcommand's own arguments.
#[derive(Args)]
#[command(next_help_heading = "Options of the subcommands that talk to a cluster")]
pub struct Connection {
    /// The gRPC addresses of some nodes
    #[arg(
        long,
        global = true,
        env = "ASOFKV_ENDPOINTS",
        value_name = "A,B,C",
        default_value = "127.0.0.1:7379"
    )]
    pub endpoints: String,

    /// Print JSON, one object a line
    #[arg(long, global = true, env = "ASOFKV_JSON", value_parser = clap::builder::BoolishValueParser::new())]
    pub json: bool,

    /// Which of the 16 databases
    #[arg(long, global = true, env = "ASOFKV_DB", default_value_t = 0, value_parser = clap::value_parser!(u32).range(..16))]
    pub db: u32,

    /// How long a call may take, retries included
    #[arg(long, global = true, env = "ASOFKV_TIMEOUT", value_name = "DURATION", default_value = "10s", value_parser = timeout)]
    pub timeout: Duration,

    /// Whom to log in as
    #[arg(
        long,
        global = true,
        env = "ASOFKV_USER",
        value_name = "NAME",
        default_value = "default"
    )]
    pub user: String,

    /// Holds the user's password
    #[arg(long, global = true, env = "ASOFKV_PASSWORD_FILE", value_name = "FILE")]
    pub password_file: Option<PathBuf>,

    /// Use TLS, and trust the nodes that this authority has certified
    #[arg(long, global = true, env = "ASOFKV_TLS_CA", value_name = "FILE")]
    pub tls_ca: Option<PathBuf>,
}

#[derive(Args)]
pub struct Writer {
    /// Whom to credit the write to [default: this machine's IP address]
    #[arg(long, env = "ASOFKV_WRITER", value_name = "NAME")]
    pub writer: Option<String>,
}

#[derive(Args)]
pub struct Limit {
    /// Stop after this many
    #[arg(long, value_name = "N")]
    pub limit: Option<u32>,
}

#[derive(Subcommand)]
pub enum Request {
    /// Print a key's value
    Get {
        key: OsString,
        /// As it was then: 2026-04-03T15:04:05Z, "2026-04-03 17:04 +02:00", -5m
        #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
        at: Option<String>,
    },
    /// Write a value
    Set {
        key: OsString,
        /// Without one, standard input is the value
        #[arg(allow_negative_numbers = true)]
        value: Option<OsString>,
        /// Expire after this long: 90s, 1h30m, 7d
        #[arg(long, value_name = "DURATION", value_parser = duration)]
        ttl: Option<Duration>,
        /// Keep the key's deadline, which is otherwise removed
        #[arg(long, conflicts_with = "ttl")]
        keep_ttl: bool,
        /// Fail if the key is alive
        #[arg(long)]
        if_absent: bool,
        #[command(flatten)]
        writer: Writer,
    },
    /// Delete keys, all at once; their history stays
    Del {
        #[arg(required = true)]
        keys: Vec<OsString>,
        #[command(flatten)]
        writer: Writer,
    },
    /// Give a key a TTL, or remove its TTL
    Expire {
        key: OsString,
        /// 90s, 1h30m, 7d; or never
        #[arg(value_parser = ttl)]
        ttl: Ttl,
        #[command(flatten)]
        writer: Writer,
    },
    /// List a key's versions, newest first
    History {
        key: OsString,
        #[command(flatten)]
        limit: Limit,
    },
    /// List a key's versions between two times, oldest first
    Diff {
        key: OsString,
        /// Exclusive
        #[arg(allow_hyphen_values = true)]
        after: String,
        /// Inclusive
        #[arg(allow_hyphen_values = true, default_value = "now")]
        through: String,
        #[command(flatten)]
        limit: Limit,
    },
    /// List every key's versions between two times, oldest first
    Changes {
        /// Exclusive
        #[arg(allow_hyphen_values = true)]
        after: String,
        /// Inclusive
        #[arg(allow_hyphen_values = true, default_value = "now")]
        through: String,
        /// Only of keys that start with this
        #[arg(long)]
        prefix: Option<OsString>,
        /// Only of this key
        #[arg(long, conflicts_with = "prefix")]
        key: Option<OsString>,
        /// Only by this writer
        #[arg(long, value_name = "NAME", value_parser = not_empty())]
        writer: Option<OsString>,
        /// Only by this authenticated user
        #[arg(long, value_name = "USER", value_parser = not_empty())]
        by_user: Option<OsString>,
        #[command(flatten)]
        limit: Limit,
    },
    /// Print versions and expiries as they happen
    Watch {
        /// Without a key or a prefix, the whole database
        key: Option<OsString>,
        /// The keys that start with this
        #[arg(long, conflicts_with = "key")]
        prefix: Option<OsString>,
        /// Start after this retained time
        #[arg(long, visible_alias = "after", value_name = "TIME", allow_hyphen_values = true)]
        from: Option<String>,
        #[command(flatten)]
        limit: Limit,
    },
    /// List the live keys, in order
    Keys {
        /// Only those that start with this
        #[arg(value_name = "PREFIX")]
        start: Option<OsString>,
        /// The same as the argument
        #[arg(long, conflicts_with = "start")]
        prefix: Option<OsString>,
        /// As they were then
        #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
        at: Option<String>,
        #[command(flatten)]
        limit: Limit,
    },
    /// Take back one writer's changes and keep everyone else's, after a preview
    Undo(super::undo::Undo),
    /// Put the keys under a prefix back as they were, after a preview
    Revert(super::revert::Revert),
    /// Delete keys, and destroy the values in all their history
    Erase(super::erase::Erase),
    /// Print the keys at one time, or their versions between two, as JSON lines or CSV; or write an RDB file
    Export(super::export::Export),
    /// Check that the stored history has not been changed
    #[command(subcommand)]
    Audit(super::audit::Audit),
    /// Read or change the cluster's settings
    #[command(subcommand)]
    Config(Config),
    /// Keep history from a time on, whatever the retention
    #[command(subcommand)]
    Hold(Hold),
    /// Show each endpoint's role, progress and tiers
    Status,
    /// List or remove the cluster's nodes; one joins by starting with --peers
    #[command(subcommand)]
    Member(Member),
    /// Move the leadership
    #[command(subcommand)]
    Leader(Leader),
    /// Check or finish a rolling upgrade
    #[command(subcommand)]
    Upgrade(super::upgrade::Upgrade),
    /// Copy the whole cluster, history included, into one file; or examine backups
    Backup(super::backup::Backup),
    /// Copy or follow a Redis server or cluster, or load an RDB file
    Import(super::import::Import),
    /// Put load on the cluster, and print its throughput and latencies
    Bench(super::bench::Bench),
}

#[derive(Subcommand)]
pub enum Member {
    /// Show each member's role, address and progress
    List,
    /// Remove a member for good, unless the rest would have no quorum; its node then stops
    Remove {
        /// Its name or id
        #[arg(value_parser = NonEmptyStringValueParser::new())]
        member: String,
    },
}

#[derive(Subcommand)]
pub enum Leader {
    /// Hand leadership to a member, or else to the one that is furthest
    Transfer {
        /// Its name or id
        #[arg(value_parser = NonEmptyStringValueParser::new())]
        member: Option<String>,
    },
}

#[derive(Subcommand)]
pub enum Config {
    /// List the settings that match a glob
    Get {
        #[arg(default_value = "*")]
        pattern: OsString,
    },
    /// Change a setting on every node; an empty value removes a retention rule
    Set { name: OsString, value: String },
}

#[derive(Subcommand)]
pub enum Hold {
    /// Place a hold, or move the one of that name
    Add {
        name: OsString,
        /// Keep history from then on
        #[arg(long, value_name = "TIME", allow_hyphen_values = true, default_value = "now")]
        at: String,
        /// Only of keys that start with this
        #[arg(long)]
        prefix: Option<OsString>,
        /// End by itself after this long
        #[arg(long = "for", value_name = "DURATION", value_parser = duration)]
        lasts: Option<Duration>,
    },
    /// End a hold
    Release { name: OsString },
    /// List the holds
    List,
}

/// A TTL argument. `None` stands for `never`.
#[derive(Clone)]
pub struct Ttl(pub Option<Duration>);

fn ttl(text: &str) -> Result<Ttl, String> {
    if text.trim().eq_ignore_ascii_case("never") {
        Ok(Ttl(None))
    } else {
        duration(text).map(Some).map(Ttl)
    }
}
