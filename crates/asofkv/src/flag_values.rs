//! Parsers for the values of flags: names, addresses, sizes, times and durations.

use std::ffi::OsString;
use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use asofkv_cluster::StorageUrl;
use asofkv_commands::time::{TimeSpec, parse_duration, parse_stored_duration};
use asofkv_gateway::Proxies;
use clap::builder::{OsStringValueParser, TypedValueParser};

const MIN_MEMORY_BYTES: u64 = 8 << 20;

#[derive(Clone, Default)]
pub struct Addresses(pub Vec<String>);

pub fn name(text: &str) -> Result<String, String> {
    let name = text.trim();
    if name.is_empty()
        || name.len() > 128
        || name.contains(|c: char| c.is_whitespace() || c.is_control())
    {
        return Err("a name is one word of up to 128 bytes".to_owned());
    }
    Ok(name.to_owned())
}

pub fn address(text: &str) -> Result<String, String> {
    let is_host =
        |host: &str| host.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:[]".contains(c));
    match text.trim().rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && is_host(host) && port.parse::<u16>().is_ok() => {
            Ok(text.trim().to_ascii_lowercase())
        }
        _ => Err(format!("{text:?} is not HOST:PORT, like 127.0.0.1:9379")),
    }
}

/// Parses a host name or an IP address. An IPv6 address loses its brackets.
pub fn host(text: &str) -> Result<String, String> {
    let host = text.trim().trim_matches(['[', ']']).to_ascii_lowercase();
    let is_name = !host.contains(':') && address(&format!("{host}:1")).is_ok();
    match host.parse::<IpAddr>() {
        Ok(ip) if !ip.is_unspecified() => Ok(host),
        Err(_) if is_name => Ok(host),
        _ => Err(format!("{text:?} is not a host that clients can reach; give it without a port")),
    }
}

/// Checks a list of networks, and returns it without spaces.
pub fn networks(text: &str) -> Result<String, String> {
    text.parse::<Proxies>().map(|_| Vec::from_iter(text.split_whitespace()).join(","))
}

pub fn addresses(text: &str) -> Result<Addresses, String> {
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

/// Parses a size in bytes, with an optional decimal (`MB`) or binary (`MiB`, `Mi`) unit in upper or
/// lower case.
pub fn size(text: &str) -> Result<u64, String> {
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

/// Parses a size, or a percentage of the memory that this process may use.
pub fn memory_size(text: &str) -> Result<u64, String> {
    let bytes = match text.trim().strip_suffix('%').map(|percent| percent.trim().parse::<f64>()) {
        None => size(text)?,
        Some(Ok(percent @ 0.0..=100.0)) => {
            let limit =
                memory_limit(Path::new("/")).ok_or("this machine does not tell its memory")?;
            (limit as f64 * percent / 100.0) as u64
        }
        Some(_) => return Err("write a share like 60%".to_owned()),
    };
    match bytes {
        ..MIN_MEMORY_BYTES => {
            Err("a node needs at least 8MiB; did you leave out the unit?".to_owned())
        }
        bytes => Ok(bytes),
    }
}

/// Returns the smallest of the machine's memory and this process's cgroup limits.
fn memory_limit(root: &Path) -> Option<u64> {
    let read = |path: &Path| std::fs::read_to_string(root.join(path)).unwrap_or_default();
    let machine = read("proc/meminfo".as_ref()).lines().find_map(|line| {
        Some(line.strip_prefix("MemTotal:")?.strip_suffix("kB")?.trim().parse::<u64>().ok()? << 10)
    });
    let mut limits = Vec::from_iter(machine);
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (hierarchy, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let texts = groups.map(|group| read(&Path::new(hierarchy).join(group).join(file)));
        limits.extend(texts.filter_map(|text| text.trim().parse::<u64>().ok()));
    }
    limits.into_iter().min()
}

/// Parses the URL of an archive or of backups, where an empty value means none. It is not a clap
/// parser, because clap's error would print the URL, which may contain a secret.
pub fn storage_url(flag: &str, text: Option<&str>) -> anyhow::Result<Option<StorageUrl>> {
    let Some(text) = text.filter(|url| !url.trim().is_empty()) else { return Ok(None) };
    let url = text.parse().and_then(|url: StorageUrl| url.check_variables().map(|()| Some(url)));
    url.map_err(|problem| anyhow::anyhow!("{flag}: {problem}"))
}

/// Returns the location of a continuous backup if the argument is a URL or a directory, and `None` if
/// it is a file.
pub fn backup_location(argument: &Path) -> anyhow::Result<Option<StorageUrl>> {
    match argument.to_str() {
        Some(text) if text.contains("://") => storage_url("the backup's URL", Some(text)),
        _ if argument.is_dir() => Ok(Some(StorageUrl::Directory(argument.canonicalize()?))),
        _ => Ok(None),
    }
}

/// Parses a time strictly, for flags where it decides which data is kept.
pub fn time(text: &str) -> Result<TimeSpec, String> {
    TimeSpec::parse_strictly(text.as_bytes())
        .map_err(|refusal| refusal.text.replacen("ERR ", "", 1))
}

/// Parses the length of a TTL or a hold. `1M` is refused because it may have been meant as a month.
pub fn duration(text: &str) -> Result<Duration, String> {
    parse_duration(text.as_bytes())
}

/// Parses how long to wait or run. Here `1M` is accepted as a minute.
pub fn timeout(text: &str) -> Result<Duration, String> {
    parse_stored_duration(text.as_bytes())
}

/// Refuses an empty argument, so that an unset shell variable is not mistaken for an absent flag.
pub fn not_empty() -> impl TypedValueParser<Value = OsString> {
    OsStringValueParser::new()
        .try_map(|value| if value.is_empty() { Err("it is empty") } else { Ok(value) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_memory_limit_is_the_least_of_the_machine_and_the_control_groups() {
        let root = tempfile::tempdir().unwrap();
        let with = |path: &str, text: &str| {
            std::fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            std::fs::write(root.path().join(path), text).unwrap();
            memory_limit(root.path())
        };
        assert_eq!(with("proc/self/cgroup", "4:memory:/old\n0::/slice/unit\n"), None);
        assert_eq!(with("proc/meminfo", "MemTotal:    8 kB\n"), Some(8192));
        assert_eq!(with("sys/fs/cgroup/slice/unit/memory.max", "max\n"), Some(8192));
        assert_eq!(with("sys/fs/cgroup/slice/memory.max", "4000\n"), Some(4000));
        assert_eq!(with("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n"), Some(3000));
    }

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
