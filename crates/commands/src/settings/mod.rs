//! The cluster's replicated settings, which `CONFIG SET` changes through the Raft log.
//!
//! To add a setting, give it a name constant, a row in `DEFAULTS`, a field in [`Settings`] and an
//! arm in `Settings::set_with`.

mod cursor_tag;
mod diagnostics;
mod feeds;
mod notifications;
pub(crate) mod retention;
mod sampling;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use asofkv_store::{Timestamp, Watermarks};
use bytes::Bytes;

pub use self::cursor_tag::CursorTag;
pub use self::diagnostics::Diagnostics;
pub use self::feeds::{Feed, FeedHolds, Feeds};
pub use self::notifications::{EventClass, Notifications};
use self::retention::parse_prefix;
pub use self::retention::{Hold, Retention};
pub use self::sampling::{Sampling, SamplingRule};
use crate::acl::Users;
use crate::time::{parse_duration, parse_stored_duration};
use crate::{Feature, Features, Refusal, printable};

const ENABLED: &str = "temporal.enabled";
const DEFAULT_RETENTION: &str = "temporal.retention.default";
const PREFIX_RETENTION: &str = "temporal.retention.prefix:";
const PREFIX_SAMPLING: &str = "temporal.sample.prefix:";
const GC_INTERVAL: &str = "temporal.gc_interval_ms";
const RAM_AGE: &str = "temporal.tier.ram_age";
const ARCHIVE_AGE: &str = "temporal.tier.archive_age";
const MAX_OFFSET: &str = "clock.max_offset";
const BACKUP_INTERVAL: &str = "backup.interval";
const BACKUP_MAX_LAG: &str = "backup.max_lag";
const BACKUP_RETENTION: &str = "backup.retention";
const FEED_MAX_LAG: &str = "feed.max_lag";
const NOTIFICATIONS: &str = "notify-keyspace-events";

const DEFAULTS: &[(&str, &str)] = &[
    (ENABLED, "true"),
    (DEFAULT_RETENTION, "24h"),
    (GC_INTERVAL, "1000"),
    (RAM_AGE, "10m"),
    (ARCHIVE_AGE, "7d"),
    (MAX_OFFSET, "500ms"),
    (BACKUP_INTERVAL, "24h"),
    (BACKUP_MAX_LAG, "10s"),
    (BACKUP_RETENTION, "7d"),
    (FEED_MAX_LAG, "7d"),
];

/// Redis settings that tools ask for, with the values that describe AsofKV. They cannot be changed.
const FIXED: &[(&str, &str)] = &[
    ("appendfsync", "always"),
    ("appendonly", "yes"),
    ("databases", "16"),
    ("maxclients", "10000"),
    ("maxmemory-policy", "noeviction"),
    ("proto-max-bulk-len", "16777216"),
    ("save", ""),
    ("timeout", "0"),
];

type DurationParser = fn(&[u8]) -> Result<Duration, String>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    /// The settings that have been set, with their values as the client wrote them. Those that
    /// are Redis's own are not among them, because release 0.1.0 would refuse their names.
    pub changed: BTreeMap<Bytes, Bytes>,
    /// The features that the cluster has finalized. No command changes them.
    pub features: Features,
    /// The id comes from the node's data directory. It is 0 until the node has joined a cluster.
    pub cluster_id: u64,
    pub retention: Retention,
    pub sampling: Sampling,
    pub feeds: Arc<Feeds>,
    /// For how long a consumer group keeps a change that it has not acknowledged.
    pub feed_max_lag: Duration,
    pub users: Arc<Users>,
    /// How often the watermarks move.
    pub gc_interval: Duration,
    /// How long a superseded version stays in RAM, memory allowing.
    pub ram_age: Duration,
    /// How long a superseded version stays on disk, if there is an archive.
    pub archive_age: Duration,
    /// How far apart two clocks may be and still agree.
    pub max_offset: Duration,
    pub notifications: Notifications,
    pub diagnostics: Diagnostics,
    pub backup: BackupSettings,
}

/// The schedule of the continuous backup.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct BackupSettings {
    /// The time between two full backups.
    pub interval: Duration,
    /// The age that a change may reach before it is in the backup.
    pub max_lag: Duration,
    /// How far back a restore can go.
    pub retention: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        let [gc_interval, ram_age, archive_age, max_offset] = [Duration::ZERO; 4];
        let (changed, features, retention, users) = Default::default();
        let mut settings = Self {
            changed,
            features,
            cluster_id: 0,
            retention,
            users,
            gc_interval,
            ram_age,
            archive_age,
            max_offset,
            sampling: Sampling::default(),
            feeds: Arc::default(),
            feed_max_lag: Duration::ZERO,
            notifications: Notifications::default(),
            diagnostics: Diagnostics::default(),
            backup: BackupSettings::default(),
        };
        for (name, value) in DEFAULTS {
            assert!(settings.set(name.as_bytes(), value.as_bytes()).is_ok());
        }
        settings.changed.clear();
        settings
    }
}

impl Settings {
    /// Parses settings that were stored as text. They keep the meaning that they had then, even if
    /// `CONFIG SET` now refuses their spelling.
    pub fn with<'a>(
        changed: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
    ) -> Result<Self, Refusal> {
        let mut settings = Self::default();
        for (name, value) in changed {
            settings.set_with(name, value, parse_stored_duration)?;
        }
        Ok(settings)
    }

    /// Computes the watermarks and the sampled spans at `now`. The rules count back from `as_of`, which
    /// is `now` or the time of the oldest GC pin.
    pub fn raise_watermarks(
        &self,
        current: &Watermarks,
        now: Timestamp,
        as_of: Timestamp,
        feed_holds: &FeedHolds,
    ) -> Watermarks {
        let mut raised = self.retention.raise(current, now, as_of);
        let of_feeds = self.feeds.holds(feed_holds, &raised);
        if !of_feeds.is_empty() {
            raised = self.retention.raise_holding(current, now, as_of, of_feeds);
        }
        let feeds = self.feeds.0.values().map(|feed| (&feed.prefix[..], feed.after));
        let unsampled = Vec::from_iter(self.retention.holds_at(now).chain(feeds));
        self.sampling.extend(raised, as_of.min(now), &unsampled)
    }

    pub fn cursor_tag(&self) -> CursorTag {
        CursorTag {
            cluster_id: self.cluster_id,
            is_attached: self.features.has(Feature::TaggedCursors) && self.cluster_id != 0,
        }
    }

    pub fn all(&self) -> BTreeMap<Bytes, Bytes> {
        let built_in =
            FIXED.iter().chain(DEFAULTS).map(|&(name, value)| (name.into(), value.into()));
        let of_redis = [(NOTIFICATIONS, self.notifications.to_string())];
        let of_redis = of_redis.into_iter().chain(self.diagnostics.all());
        let of_redis = of_redis.map(|(name, value)| (name.into(), value.into()));
        built_in.chain(of_redis).chain(self.changed.clone()).collect()
    }

    pub fn set(&mut self, name: &[u8], value: &[u8]) -> Result<(), Refusal> {
        self.set_with(name, value, parse_duration)
    }

    fn set_with(
        &mut self,
        name: &[u8],
        value: &[u8],
        parse: DurationParser,
    ) -> Result<(), Refusal> {
        let refuse = |problem: String| setting_refused(name, &problem);
        let (name, mut value) = (lowercase_name(name), trim_value(value));
        if let Some((kind, prefix)) = split_rule(&name) {
            return self.set_rule(kind, prefix, value, parse).map_err(refuse);
        }
        let known = str::from_utf8(&name).unwrap_or_default();
        if let Some(result) = self.diagnostics.set(known, value) {
            return result.map_err(refuse);
        }
        match (known, FIXED.iter().find(|(fixed, _)| *fixed == known)) {
            (ENABLED, _) => {
                self.retention.is_enabled = parse_switch(value).map_err(refuse)?;
                value = if self.retention.is_enabled { b"true" } else { b"false" };
            }
            (DEFAULT_RETENTION, _) => {
                self.retention.rules.insert(Vec::new(), parse_age(value, parse).map_err(refuse)?);
            }
            (NOTIFICATIONS, _) => {
                self.notifications = Notifications::parse(value).map_err(refuse)?;
                return Ok(());
            }
            (GC_INTERVAL, _) => self.gc_interval = parse_interval(value).map_err(refuse)?,
            (RAM_AGE, _) => self.ram_age = parse_age(value, parse).map_err(refuse)?,
            (ARCHIVE_AGE, _) => self.archive_age = parse_age(value, parse).map_err(refuse)?,
            (MAX_OFFSET, _) => self.max_offset = parse(value).map_err(refuse)?,
            (BACKUP_INTERVAL, _) => {
                self.backup.interval =
                    parse_at_least(value, Duration::from_secs(1)).map_err(refuse)?;
            }
            (BACKUP_MAX_LAG, _) => {
                self.backup.max_lag =
                    parse_at_least(value, Duration::from_millis(200)).map_err(refuse)?;
            }
            (BACKUP_RETENTION, _) => {
                self.backup.retention = parse_age(value, parse).map_err(refuse)?
            }
            (FEED_MAX_LAG, _) => self.feed_max_lag = parse_age(value, parse).map_err(refuse)?,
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

    /// An empty value removes the rule.
    fn set_rule(
        &mut self,
        kind: &str,
        prefix: &[u8],
        value: &[u8],
        parse: DurationParser,
    ) -> Result<(), String> {
        let (name, prefix) = (Bytes::from(rule_name(kind, prefix)), parse_prefix(prefix)?);
        match (kind, prefix, value) {
            (PREFIX_SAMPLING, [], _) => return Err("the prefix is empty".to_owned()),
            (PREFIX_SAMPLING, ..) => self.sampling.set(prefix, value)?,
            (_, [], _) => {
                return Err(format!("the prefix is empty; for all keys, set {DEFAULT_RETENTION}"));
            }
            (_, _, []) => _ = self.retention.rules.remove(prefix),
            _ => _ = self.retention.rules.insert(prefix.to_vec(), parse_age(value, parse)?),
        }
        match value {
            [] => self.changed.remove(&name),
            _ => self.changed.insert(name, Bytes::copy_from_slice(value)),
        };
        Ok(())
    }
}

/// Splits the name of a rule for a prefix into the kind of rule and that prefix.
fn split_rule(name: &[u8]) -> Option<(&'static str, &[u8])> {
    let split = |kind: &'static str| Some((kind, name.strip_prefix(kind.as_bytes())?));
    [PREFIX_RETENTION, PREFIX_SAMPLING].into_iter().find_map(split)
}

/// The prefix of the keys that a setting affects. Changing the setting takes the admin right on
/// them.
pub(crate) fn affected_prefix(name: &[u8]) -> Vec<u8> {
    let name = lowercase_name(name);
    let prefix = split_rule(&name).and_then(|(_, prefix)| parse_prefix(prefix).ok());
    prefix.unwrap_or_default().to_vec()
}

/// The feature without which a setting cannot be stored, because release 0.1.0 refuses its name.
pub(crate) fn required_feature(name: &[u8]) -> Option<Feature> {
    let gated = [
        ("backup.", Feature::ContinuousBackup),
        (PREFIX_SAMPLING, Feature::Sampling),
        (FEED_MAX_LAG, Feature::Feeds),
    ];
    let name = lowercase_name(name);
    gated.into_iter().find(|(start, _)| name.starts_with(start.as_bytes())).map(|(_, it)| it)
}

/// The canonical spelling of a setting's name.
pub(crate) fn canonical_name(name: &[u8]) -> Vec<u8> {
    let name = lowercase_name(name);
    split_rule(&name).map(|(kind, prefix)| rule_name(kind, prefix)).unwrap_or(name)
}

/// The name of a rule. A final star is dropped, unless the name would then mean another
/// prefix.
fn rule_name(kind: &str, prefix: &[u8]) -> Vec<u8> {
    let bare = prefix.strip_suffix(b"*").filter(|bare| !bare.ends_with(b"*"));
    [kind.as_bytes(), bare.unwrap_or(prefix)].concat()
}

/// Lowercases a name up to its first colon. The rest is a key prefix, whose case matters.
pub(crate) fn lowercase_name(name: &[u8]) -> Vec<u8> {
    let mut name = name.to_vec();
    name.iter_mut().take_while(|byte| **byte != b':').for_each(u8::make_ascii_lowercase);
    name
}

/// Removes the spaces or byte-order mark that pasting leaves around a value.
fn trim_value(value: &[u8]) -> &[u8] {
    let is_padding = |c: char| c.is_whitespace() || c == '\u{feff}';
    str::from_utf8(value).map_or(value, |text| text.trim_matches(is_padding).as_bytes())
}

fn parse_switch(value: &[u8]) -> Result<bool, String> {
    match &value.to_ascii_lowercase()[..] {
        b"true" | b"yes" | b"on" | b"1" => Ok(true),
        b"false" | b"no" | b"off" | b"0" => Ok(false),
        _ => Err(format!("'{}' is neither true nor false", printable(value))),
    }
}

fn parse_age(value: &[u8], parse: DurationParser) -> Result<Duration, String> {
    if value.eq_ignore_ascii_case(b"forever") {
        return Ok(Duration::MAX);
    }
    parse_stored_duration(value).map_err(|problem| problem + ", or forever")?;
    parse(value)
}

fn parse_at_least(value: &[u8], least: Duration) -> Result<Duration, String> {
    let duration = Some(parse_duration(value)?).filter(|duration| *duration >= least);
    duration.ok_or_else(|| format!("it must be at least {least:?}"))
}

fn parse_interval(value: &[u8]) -> Result<Duration, String> {
    match crate::parse_integer(value) {
        Some(ms @ 1..=86_400_000) => Ok(Duration::from_millis(ms.unsigned_abs())),
        _ => Err(format!(
            "'{}' is not a number of milliseconds from 1 to 86400000",
            printable(value)
        )),
    }
}

pub(crate) fn setting_refused(name: &[u8], problem: &str) -> Refusal {
    let name = printable(name);
    Refusal::new(format!(
        "ERR CONFIG SET failed (possibly related to argument '{name}') - {problem}"
    ))
}
