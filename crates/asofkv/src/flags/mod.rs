//! The top-level command line, and the flags of `dev`, `serve` and `restore`. Values may also come
//! from environment variables or a config file. The doc comments are the help text.

mod file;
mod log_filter;
mod paths;

use std::path::PathBuf;
use std::time::Duration;

use asofkv_commands::time::TimeSpec;
use clap::builder::BoolishValueParser;
use clap::{Args, Parser, ValueEnum};
use tracing_subscriber::filter::Targets;

pub use self::file::parse;
use crate::flag_values::{self, Addresses, address, addresses, duration, memory_size, name, size};

/// A Redis-compatible cluster that loses no acknowledged write and keeps every key's history.
#[derive(Parser)]
#[command(name = "asofkv", version)]
pub struct Cli {
    #[command(subcommand)]
    pub subcommand: Subcommand,

    #[command(flatten)]
    pub connection: crate::cli::Connection,
}

#[derive(clap::Subcommand)]
pub enum Subcommand {
    /// Run a local cluster, one process a node
    Dev(Dev),
    /// Run one node; with no flags, a durable cluster of one
    Serve(Box<Serve>),
    #[command(flatten)]
    Client(crate::cli::Request),
    /// Make a backup the data directory of a new cluster's first node
    Restore(Restore),
    /// Print a shell's completions, to be sourced from its start-up file
    Completions { shell: clap_complete::Shell },
    /// Wait for SIGTERM; keeps a pod alive for `kubectl exec`, as the image has no shell
    #[command(hide = true)]
    Idle,
    /// Write the manual pages into a directory
    #[command(hide = true)]
    ManualPages { dir: PathBuf },
}

#[derive(Args)]
pub struct Dev {
    /// How many nodes
    #[arg(long, env = "ASOFKV_NODES", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=9))]
    pub nodes: u16,

    /// Where the nodes keep their data and logs; with --demo, asofkv-demo by default
    #[arg(
        long,
        env = "ASOFKV_DATA_DIR",
        value_name = "DIR",
        default_value = "asofkv-dev",
        default_value_if("demo", "true", "asofkv-demo")
    )]
    pub data_dir: PathBuf,

    /// The first node's RESP port; gRPC, HTTP and peer ports are 1000, 2000 and 3000 higher
    #[arg(long, env = "ASOFKV_PORT", default_value_t = 6379, value_parser = clap::value_parser!(u16).range(1..=62_500))]
    pub port: u16,

    /// Start with a made-up incident to investigate and repair
    #[arg(long, env = "ASOFKV_DEMO", value_parser = BoolishValueParser::new())]
    pub demo: bool,

    #[command(flatten)]
    pub discovery: Discovery,
}

#[derive(Args)]
pub struct Serve {
    /// A TOML file with any of these flags as keys; flags and variables override it
    #[arg(long, env = "ASOFKV_CONFIG", value_name = "FILE.toml")]
    pub config: Option<PathBuf>,

    /// The node's name, fixed at its first start [default: its peer address]
    #[arg(long, env = "ASOFKV_NAME", value_parser = name)]
    pub name: Option<String>,

    /// Where the node keeps its data
    #[arg(long, env = "ASOFKV_DATA_DIR", value_name = "DIR", default_value = "asofkv-data")]
    pub data_dir: PathBuf,

    /// The peer addresses of the founding nodes, the same list on each
    #[arg(long, env = "ASOFKV_PEERS", value_name = "A,B,C", value_parser = addresses)]
    pub peers: Option<Addresses>,

    /// Memory for versions, RocksDB and the log's cache: a size, or a share like 60% of the container's or machine's
    #[arg(long, env = "ASOFKV_MEMORY_BUDGET", value_name = "SIZE", default_value = "1GiB", value_parser = memory_size)]
    pub memory_budget: u64,

    /// Memory for live keys, beyond which those that are seldom read stay only on disk [default and maximum: 7/16 of the budget]
    #[arg(long, env = "ASOFKV_KEY_CACHE", value_name = "SIZE", value_parser = size)]
    pub key_cache: Option<u64>,

    /// How much log to keep for a node that falls behind, before it needs a snapshot
    #[arg(long, env = "ASOFKV_LOG_RETENTION", value_name = "SIZE", default_value = "128MiB", value_parser = size)]
    pub log_retention: u64,

    /// Disk space to leave free; writes that would need it get OOM [default: 256MiB, or an eighth of a small disk]
    #[arg(long, env = "ASOFKV_DISK_RESERVE", value_name = "SIZE", value_parser = size)]
    pub disk_reserve: Option<u64>,

    /// Where old versions go: file:///DIR, s3://BUCKET/PREFIX or gs://BUCKET/PREFIX; the same on each node
    #[arg(long, env = "ASOFKV_ARCHIVE_URL", value_name = "URL", hide_env_values = true)]
    pub archive_url: Option<String>,

    /// Where the leader sends full backups and every change: a URL as for --archive-url; the same on each node
    #[arg(long, env = "ASOFKV_BACKUP_URL", value_name = "URL", hide_env_values = true)]
    pub backup_url: Option<String>,

    /// How much log to keep while --backup-url cannot be reached, before the backup gets a gap
    #[arg(long, env = "ASOFKV_BACKUP_BACKLOG", value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    pub backup_backlog: u64,

    /// Where Redis clients connect
    #[arg(long, env = "ASOFKV_RESP_ADDR", value_name = "HOST:PORT", default_value = "127.0.0.1:6379", value_parser = address)]
    pub resp_addr: String,

    /// Where gRPC clients connect
    #[arg(long, env = "ASOFKV_GRPC_ADDR", value_name = "HOST:PORT", default_value = "127.0.0.1:7379", value_parser = address)]
    pub grpc_addr: String,

    /// Where HTTP clients connect
    #[arg(long, env = "ASOFKV_HTTP_ADDR", value_name = "HOST:PORT", default_value = "127.0.0.1:8379", value_parser = address)]
    pub http_addr: String,

    /// Where the other nodes connect
    #[arg(long, env = "ASOFKV_PEER_ADDR", value_name = "HOST:PORT", default_value = "127.0.0.1:9379", value_parser = address)]
    pub peer_addr: String,

    /// The peer address to record in the membership [default: this node's entry in --peers]
    #[arg(long, env = "ASOFKV_ADVERTISE_ADDR", value_name = "HOST:PORT", value_parser = address)]
    pub advertise_addr: Option<String>,

    /// The Kubernetes StatefulSet that this node is a pod of; the cluster then follows its number of replicas
    #[arg(long, env = "ASOFKV_STATEFULSET", value_name = "NAME", value_parser = flag_values::host)]
    pub statefulset: Option<String>,

    /// Where Kubernetes mounts the pod's service account
    #[arg(
        long,
        env = "ASOFKV_SERVICE_ACCOUNT_DIR",
        value_name = "DIR",
        default_value = "/var/run/secrets/kubernetes.io/serviceaccount"
    )]
    pub service_account_dir: PathBuf,

    /// How often the leader calls each follower; must exceed the round trip between nodes
    #[arg(long, env = "ASOFKV_HEARTBEAT_INTERVAL", value_name = "DURATION", default_value = "300ms", value_parser = flag_values::timeout)]
    pub heartbeat_interval: Duration,

    /// Followers elect a new leader after 1.4 to 2 times this much silence; the same on each node
    #[arg(long, env = "ASOFKV_ELECTION_TIMEOUT", value_name = "DURATION", default_value = "1s", value_parser = flag_values::timeout)]
    pub election_timeout: Duration,

    /// How much of the store to read each second in the background, to find damage; 0 for none
    #[arg(long, env = "ASOFKV_SCRUB_RATE", value_name = "SIZE", default_value = "4MiB", value_parser = size)]
    pub scrub_rate: u64,

    /// Start a damaged cluster of one with what it can still read; acknowledged writes may be lost
    #[arg(long, env = "ASOFKV_SALVAGE", value_parser = BoolishValueParser::new())]
    pub salvage: bool,

    #[command(flatten)]
    pub discovery: Discovery,

    #[command(flatten)]
    pub security: Security,

    #[command(flatten)]
    pub telemetry: Telemetry,

    /// Stop when standard input closes, so that the node cannot outlive what started it
    #[arg(long, env = "ASOFKV_STOP_WITH_STDIN", help_heading = None, value_parser = BoolishValueParser::new())]
    pub stop_with_stdin: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Failover for Redis clients")]
pub struct Discovery {
    /// Where Sentinel clients ask for the leader; in `dev`, each further node takes the next port
    #[arg(long, env = "ASOFKV_SENTINEL_ADDR", value_name = "HOST:PORT", value_parser = address)]
    pub sentinel_addr: Option<String>,

    /// The name of the master that they ask for; the same on each node
    #[arg(long, env = "ASOFKV_SENTINEL_NAME", value_name = "NAME", default_value = "mymaster", value_parser = name)]
    pub sentinel_name: String,

    /// Where Redis Cluster clients connect; in `dev`, each further node takes the next port
    #[arg(long, env = "ASOFKV_CLUSTER_ADDR", value_name = "HOST:PORT", value_parser = address)]
    pub cluster_addr: Option<String>,

    /// The host that those ports give out for this node [default: the one it listens on, or else that of its peer address]
    #[arg(long, env = "ASOFKV_ADVERTISE_HOST", value_name = "HOST", value_parser = flag_values::host)]
    pub advertise_host: Option<String>,

    /// The load balancers, whose connections begin with a PROXY header that names the real client
    #[arg(long, env = "ASOFKV_PROXY_PROTOCOL", value_name = "CIDR,...", value_parser = flag_values::networks)]
    pub proxy_protocol: Option<String>,
}

#[derive(Args)]
#[command(next_help_heading = "Security")]
pub struct Security {
    /// Holds the password of the user `default`, which clients must then give
    #[arg(long, env = "ASOFKV_PASSWORD_FILE", value_name = "FILE")]
    pub password_file: Option<PathBuf>,

    /// Serve clients over TLS, with this certificate chain in PEM
    #[arg(long, env = "ASOFKV_TLS_CERT", value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// The key of --tls-cert
    #[arg(long, env = "ASOFKV_TLS_KEY", value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// Holds a secret that every node must show; without TLS, an eavesdropper can copy it
    #[arg(long, env = "ASOFKV_PEER_SECRET_FILE", value_name = "FILE")]
    pub peer_secret_file: Option<PathBuf>,

    /// How long the old secret stays valid after --peer-secret-file changes
    #[arg(long, env = "ASOFKV_PEER_SECRET_OVERLAP", value_name = "DURATION", default_value = "10m", value_parser = flag_values::timeout)]
    pub peer_secret_overlap: Duration,

    /// Use mutual TLS between nodes, with this certificate chain in PEM
    #[arg(long, env = "ASOFKV_PEER_TLS_CERT", value_name = "FILE")]
    pub peer_tls_cert: Option<PathBuf>,

    /// The key of --peer-tls-cert
    #[arg(long, env = "ASOFKV_PEER_TLS_KEY", value_name = "FILE")]
    pub peer_tls_key: Option<PathBuf>,

    /// The authority that certifies nodes, and nothing else
    #[arg(long, env = "ASOFKV_PEER_TLS_CA", value_name = "FILE")]
    pub peer_tls_ca: Option<PathBuf>,

    /// Encrypt archive segments and backups. One key of 64 hex digits a line; the first encrypts, and all decrypt
    #[arg(long, env = "ASOFKV_ENCRYPTION_KEY_FILE", value_name = "FILE")]
    pub encryption_key_file: Option<PathBuf>,

    /// Allow listening beyond loopback without credentials
    #[arg(long, env = "ASOFKV_INSECURE", value_parser = BoolishValueParser::new())]
    pub insecure: bool,
}

#[derive(Args)]
#[command(next_help_heading = "Telemetry")]
pub struct Telemetry {
    /// What to log: a level, and levels for modules
    #[arg(
        long,
        env = "ASOFKV_LOG",
        value_name = "FILTER",
        default_value = log_filter::DEFAULT,
        value_parser = log_filter::parse
    )]
    pub log: Targets,

    /// How to write the log, on standard error
    #[arg(
        long,
        env = "ASOFKV_LOG_FORMAT",
        value_name = "FORMAT",
        default_value = "text",
        ignore_case = true
    )]
    pub log_format: LogFormat,

    /// Send traces and metrics to this OTLP/gRPC receiver, like http://collector:4317
    #[arg(long, env = "ASOFKV_OTLP_ENDPOINT", value_name = "URL", hide_env_values = true)]
    pub otlp_endpoint: Option<String>,

    /// How many requests to trace, besides those that come with a sampled `traceparent`
    #[arg(long, env = "ASOFKV_TRACES_PER_SECOND", value_name = "N", default_value_t = 100)]
    pub traces_per_second: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

#[derive(Args)]
pub struct Restore {
    /// What `asofkv backup` wrote, - for standard input, or the --backup-url of a cluster
    #[arg(value_name = "FILE|URL")]
    pub file: PathBuf,

    /// An empty or missing directory
    #[arg(long, env = "ASOFKV_DATA_DIR", value_name = "DIR")]
    pub data_dir: PathBuf,

    /// Leave out what was written after this time
    #[arg(long,  value_name = "TIME", allow_hyphen_values = true, value_parser = flag_values::time)]
    pub at: Option<TimeSpec>,

    /// Leave out the keys whose history does not reach back to --at, rather than fail
    #[arg(long, env = "ASOFKV_SKIP_COMPACTED", requires = "at", value_parser = BoolishValueParser::new())]
    pub skip_compacted: bool,

    /// Keep all of the backup's history for this long, even what has outlived its retention
    #[arg(long, env = "ASOFKV_HOLD", value_name = "DURATION", value_parser = duration)]
    pub hold: Option<Duration>,

    /// The new cluster's archive; without one, archived versions go to its disk
    #[arg(long, env = "ASOFKV_ARCHIVE_URL", value_name = "URL", hide_env_values = true)]
    pub archive_url: Option<String>,

    /// The keys of an encrypted backup; the first also encrypts what goes to --archive-url
    #[arg(long, env = "ASOFKV_ENCRYPTION_KEY_FILE", value_name = "FILE")]
    pub encryption_key_file: Option<PathBuf>,
}
