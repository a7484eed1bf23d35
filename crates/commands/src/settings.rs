//! The cluster's settings, which `CONFIG SET` changes through the log.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;

use crate::time::parse_duration;
use crate::{Refusal, printable};

const RAM_AGE: &str = "temporal.tier.ram_age";

const DEFAULTS: &[(&str, &str)] = &[(RAM_AGE, "10m")];

/// Settings of Redis that tools ask for, with the values that describe AsofKV.
const FIXED: &[(&str, &str)] = &[
    ("appendfsync", "always"),
    ("appendonly", "yes"),
    ("databases", "16"),
    ("maxclients", "10000"),
    ("maxmemory-policy", "noeviction"),
    ("notify-keyspace-events", ""),
    ("proto-max-bulk-len", "16777216"),
    ("save", ""),
    ("timeout", "0"),
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// What has been set, as it was written.
    changed: BTreeMap<Bytes, Bytes>,
    /// How long a superseded version stays in RAM, memory allowing.
    pub ram_age: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let mut settings = Self { changed: BTreeMap::new(), ram_age: Duration::ZERO };
        for (name, value) in DEFAULTS {
            assert!(settings.set(name.as_bytes(), value.as_bytes()).is_ok());
        }
        settings.changed.clear();
        settings
    }
}

impl Settings {
    /// The settings that [`Settings::changed`] describes.
    pub fn with<'a>(
        changed: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    ) -> Result<Self, Refusal> {
        let mut settings = Self::default();
        changed.into_iter().try_for_each(|(name, value)| settings.set(name, value))?;
        Ok(settings)
    }

    pub fn changed(&self) -> impl Iterator<Item = (&Bytes, &Bytes)> {
        self.changed.iter()
    }

    pub fn all(&self) -> BTreeMap<Bytes, Bytes> {
        let built_in =
            FIXED.iter().chain(DEFAULTS).map(|&(name, value)| (name.into(), value.into()));
        built_in.chain(self.changed.clone()).collect()
    }

    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        let refuse = |problem: String| setting_refused(name, &problem);
        let (name, value) = (name.to_ascii_lowercase(), value.trim_ascii());
        let known = str::from_utf8(&name).unwrap_or_default();
        match (known, FIXED.iter().find(|(fixed, _)| *fixed == known)) {
            (RAM_AGE, _) => self.ram_age = parse_duration(value).map_err(refuse)?,
            (_, Some((_, fixed))) if value.eq_ignore_ascii_case(fixed.as_bytes()) => return Ok(()),
            (_, Some(_)) => return Err(refuse("can't set immutable config".to_owned())),
            (_, None) => {
                let name = printable(&name);
                let message =
                    format!("ERR Unknown option or number of arguments for CONFIG SET - '{name}'");
                return Err(Refusal::new(message));
            }
        }
        self.changed.insert(name.into(), Bytes::copy_from_slice(value));
        Ok(())
    }
}

pub(crate) fn setting_refused(name: &[u8], problem: &str) -> Refusal {
    let name = printable(name);
    Refusal::new(format!(
        "ERR CONFIG SET failed (possibly related to argument '{name}') - {problem}"
    ))
}
