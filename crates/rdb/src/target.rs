//! The servers whose formats this crate writes.

use std::str::FromStr;

use crate::format::{REDIS_7_0, REDIS_7_2, REDIS_7_4, VALKEY_9_0};

/// The oldest server that must be able to read what is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Target {
    /// Every later Redis, and every Valkey, reads this too.
    Redis7_0,
    /// This adds the time at which a consumer was last active. Every Valkey reads it too.
    Redis7_2,
    /// This adds the deadlines of fields. No Valkey reads it.
    Redis7_4,
    /// This has the deadlines of fields in another form. No Redis reads it.
    Valkey9,
}

impl Target {
    pub const ALL: [Self; 4] = [Self::Redis7_0, Self::Redis7_2, Self::Redis7_4, Self::Valkey9];

    pub fn name(self) -> &'static str {
        ["redis-7.0", "redis-7.2", "redis-7.4", "valkey-9"][self as usize]
    }

    pub fn holds_field_deadlines(self) -> bool {
        self >= Self::Redis7_4
    }

    pub(crate) fn version(self) -> u16 {
        [REDIS_7_0, REDIS_7_2, REDIS_7_4, VALKEY_9_0][self as usize]
    }
}

/// Reads a server's name and release, such as `redis-8.2` or `Valkey 9`. A name alone stands for the
/// server's latest release.
impl FromStr for Target {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const UNKNOWN: &str = "name a server and its release, like redis-7.0, redis-8 or valkey-9";
        let text = text.trim().to_ascii_lowercase();
        let name = ["redis", "valkey"].into_iter().find(|name| text.starts_with(name));
        let release =
            text[name.ok_or(UNKNOWN)?.len()..].trim_start_matches(['-', '_', ':', ' ', 'v']);
        let release = if release.is_empty() { "9" } else { release };
        let numbers = release.split('.').map(str::parse).collect::<Result<Vec<u32>, _>>();
        let numbers = numbers.map_err(|_| UNKNOWN)?;
        match (name == Some("valkey"), numbers[0], numbers.get(1).copied().unwrap_or(0)) {
            (_, ..7, _) => Err("the oldest format that can be written is that of Redis 7.0"),
            (true, 9.., _) => Ok(Self::Valkey9),
            (true, _, _) | (false, 7, 2..4) => Ok(Self::Redis7_2),
            (false, 7, ..2) => Ok(Self::Redis7_0),
            (false, _, _) => Ok(Self::Redis7_4),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Target::{self, *};

    #[test]
    fn a_release_gets_the_newest_format_that_it_reads() {
        for (texts, target) in [
            (&["redis7", " Redis 7.0.15\r\n"][..], Redis7_0),
            (&["redis:7.2", "valkey-7.2", "valkey8.1"], Redis7_2),
            (&["redis", "redis_7.4", "REDIS-8", "redis v8.8"], Redis7_4),
            (&["valkey", "valkey-9.1"], Valkey9),
        ] {
            texts.iter().for_each(|text| assert_eq!(text.parse(), Ok(target), "{text}"));
            assert_eq!(target.name().parse(), Ok(target));
        }
        assert!(["redis-6.2", "redis-x", "8", ""].iter().all(|it| it.parse::<Target>().is_err()));
    }
}
