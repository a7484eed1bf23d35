use std::path::PathBuf;

use clap::{Args, Parser};
use tracing_subscriber::filter::Targets;

const MIN_MEMORY_BYTES: u64 = 8 << 20;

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
    /// Print a shell's completions, to be sourced from its start-up file
    Completions { shell: clap_complete::Shell },
}

#[derive(Args)]
pub struct Dev {
    /// How many nodes
    #[arg(long, env = "ASOFKV_NODES", default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..=9))]
    pub nodes: u16,

    /// Where the nodes keep their data and logs
    #[arg(long, env = "ASOFKV_DATA_DIR", value_name = "DIR", default_value = "asofkv-dev")]
    pub data_dir: PathBuf,

    /// The first node's RESP port; gRPC, HTTP and peer ports are 1000, 2000 and 3000 higher
    #[arg(long, env = "ASOFKV_PORT", default_value_t = 6379, value_parser = clap::value_parser!(u16).range(1..=62_500))]
    pub port: u16,
}

#[derive(Args)]
pub struct Serve {
    /// The node's name, fixed at its first start [default: its peer address]
    #[arg(long, env = "ASOFKV_NAME", value_parser = name)]
    pub name: Option<String>,

    /// Where the node keeps its data
    #[arg(long, env = "ASOFKV_DATA_DIR", value_name = "DIR", default_value = "asofkv-data")]
    pub data_dir: PathBuf,

    /// The peer addresses of the founding nodes, the same list on each
    #[arg(long, env = "ASOFKV_PEERS", value_name = "A,B,C", value_parser = addresses)]
    pub peers: Option<Addresses>,

    /// Memory for versions, RocksDB and the log's cache; older versions leave RAM to keep to it
    #[arg(long, env = "ASOFKV_MEMORY_BUDGET", value_name = "SIZE", default_value = "1GiB", value_parser = memory_size)]
    pub memory_budget: u64,

    /// How much log to keep for a node that falls behind, before it needs a snapshot
    #[arg(long, env = "ASOFKV_LOG_RETENTION", value_name = "SIZE", default_value = "128MiB", value_parser = size)]
    pub log_retention: u64,

    /// Disk space to leave free; writes that would need it get OOM [default: 256MiB, or an eighth of a small disk]
    #[arg(long, env = "ASOFKV_DISK_RESERVE", value_name = "SIZE", value_parser = size)]
    pub disk_reserve: Option<u64>,

    /// Where old versions go: file:///DIR, s3://BUCKET/PREFIX or gs://BUCKET/PREFIX; the same on each node
    #[arg(long, env = "ASOFKV_ARCHIVE_URL", value_name = "URL", hide_env_values = true)]
    pub archive_url: Option<String>,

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

    /// What to log: a level, and levels for modules
    #[arg(long, env = "ASOFKV_LOG", value_name = "FILTER", default_value = "info,openraft=off")]
    pub log: Targets,

    /// Stop when standard input closes, so that the node cannot outlive what started it
    #[arg(long, env = "ASOFKV_STOP_WITH_STDIN", value_parser = clap::builder::BoolishValueParser::new())]
    pub stop_with_stdin: bool,
}

#[derive(Clone, Default)]
pub struct Addresses(pub Vec<String>);

fn name(text: &str) -> Result<String, String> {
    let name = text.trim();
    if name.is_empty()
        || name.len() > 128
        || name.contains(|c: char| c.is_whitespace() || c.is_control())
    {
        return Err("a name is one word of up to 128 bytes".to_owned());
    }
    Ok(name.to_owned())
}

fn address(text: &str) -> Result<String, String> {
    let is_host =
        |host: &str| host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]".contains(c));
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && is_host(host) && port.parse::<u16>().is_ok() => {
            Ok(text.trim().to_ascii_lowercase())
        }
        _ => Err(format!("{text:?} is not HOST:PORT, like 127.0.0.1:9379")),
    }
}

fn addresses(text: &str) -> Result<Addresses, String> {
    let mut list = Vec::new();
    for item in text.split(|c: char| c == ',' || c.is_whitespace()).filter(|item| !item.is_empty())
    {
        let address = address(item)?;
        if list.contains(&address) {
            return Err(format!("{address} is listed twice"));
        }
        list.push(address);
    }
    Ok(Addresses(list))
}

/// Bytes, with a decimal (`MB`) or binary (`MiB`, `Mi`) unit in either case.
fn size(text: &str) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, unit) = lower.split_at(lower.find(char::is_alphabetic).unwrap_or(lower.len()));
    let unit = unit.strip_suffix('b').unwrap_or(unit);
    let (prefix, base) = unit.strip_suffix('i').map_or((unit, 1000f64), |prefix| (prefix, 1024.0));
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == prefix);
    match (number.trim().parse::<f64>(), power) {
        (Ok(number @ 0.0..1e15), Some(power)) => {
            Ok((number * base.powi(power as i32)).min(1e18) as u64)
        }
        _ => Err("write a size like 256MiB, 1GiB or 500MB".to_owned()),
    }
}

fn memory_size(text: &str) -> Result<u64, String> {
    match size(text)? {
        ..MIN_MEMORY_BYTES => {
            Err("a node needs at least 8MiB; did you leave out the unit?".to_owned())
        }
        bytes => Ok(bytes),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_in_their_usual_spellings() {
        for text in ["1GiB", "1gib", " 1 GiB\r\n", "1Gi", "1024MiB", "1073741824", "1.0GiB"] {
            assert_eq!(size(text), Ok(1 << 30), "{text:?}");
        }
        assert_eq!(size("1.5GB"), Ok(1_500_000_000));
        for text in ["", "GiB", "-1GiB", "1 gigs", "nan", "inf"] {
            assert!(size(text).is_err(), "{text:?}");
        }
    }

    #[test]
    fn a_peer_list_may_have_spaces_and_a_last_comma_but_no_repeats() {
        assert_eq!(addresses("A:1, b:2,[::1]:3,").unwrap().0, ["a:1", "b:2", "[::1]:3"]);
        assert_eq!(addresses("a:1,A:1").err().unwrap(), "a:1 is listed twice");
        assert!(addresses("a:1,b").is_err());
        assert!(addresses("http://a:1").is_err());
    }
}
