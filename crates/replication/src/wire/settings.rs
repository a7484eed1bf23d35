//! Settings, holds and users, as the log and the applied state store them.
//!
//! At cluster version 1 they are stored as text, which every node parses again. With
//! [`Feature::ParsedSettings`] they are stored as the leader understood them, so a change to a
//! parser can neither stop a replica nor make it diverge.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::acl::{Commands, PasswordHash, Rights, User, Users};
use asofkv_commands::{
    BackupSettings, Diagnostics, Feature, Feed, Hold, Notifications, Refusal, SamplingRule,
    Settings, table,
};
use asofkv_proto::internal as pb;
use asofkv_proto::internal::parsed_settings::user::{CommandRule, KeyPattern};
use asofkv_proto::internal::parsed_settings::{self, RetentionRule};
use asofkv_store::{Db, Key, Timestamp};
use bytes::Bytes;

use super::Wire;
use crate::error::{Error, Result};

/// The message leaves out [`Settings::features`], which only a finalizing entry changes.
impl Wire for Settings {
    type Message = pb::Settings;

    fn to_wire(&self) -> pb::Settings {
        let changed = self.changed.clone().into_iter();
        let changed = changed.map(|(name, value)| pb::settings::Setting { name, value }).collect();
        let holds = self.retention.holds.iter().map(|(name, hold)| pb::settings::Hold {
            name: name.clone(),
            prefix: hold.prefix.clone(),
            time: hold.time.0,
            expires_at: hold.expires_at.0,
        });
        let mut message = pb::Settings { changed, holds: holds.collect(), ..Default::default() };
        if self.features.has(Feature::ParsedSettings) {
            message.parsed = Some(parsed_to_wire(self));
        } else {
            let user =
                |(name, rules): (&Bytes, _)| pb::settings::User { name: name.clone(), rules };
            message.users = self.users.describe().map(user).collect();
        }
        message
    }

    fn from_wire(pb::Settings { changed, holds, users, parsed }: pb::Settings) -> Result<Self> {
        let mut settings = match parsed {
            Some(parsed) => parsed_from_wire(parsed, changed)?,
            None => parse_text(&changed, users)
                .map_err(|refusal| Error::Damaged(refusal.text.into_owned()))?,
        };
        for pb::settings::Hold { name, prefix, time, expires_at } in holds {
            let (time, expires_at) = (Timestamp(time), Timestamp(expires_at));
            let hold = Hold { prefix: detached(&prefix), time, expires_at };
            settings.retention.holds.insert(detached(&name), hold);
        }
        Ok(settings)
    }
}

fn parse_text(
    changed: &[pb::settings::Setting],
    users: Vec<pb::settings::User>,
) -> std::result::Result<Settings, Refusal> {
    let settings = Settings::with(changed.iter().map(|it| (&*it.name, &*it.value)))?;
    let users = Users::with(users.into_iter().map(|user| (user.name, user.rules)), table::has)?;
    Ok(Settings { users: Arc::new(users), ..settings })
}

fn parsed_to_wire(settings: &Settings) -> pb::ParsedSettings {
    let rules = settings.retention.rules.iter().map(|(prefix, &kept)| RetentionRule {
        prefix: Bytes::copy_from_slice(prefix),
        duration: to_nanos(kept),
    });
    let sampling = settings.sampling.0.iter().map(|(prefix, rule)| parsed_settings::SamplingRule {
        prefix: Bytes::copy_from_slice(prefix),
        every: rule.every,
        age: to_nanos(rule.age),
    });
    let feeds = settings.feeds.0.iter().map(|(name, feed)| parsed_settings::Feed {
        db: name.as_key().db.number().into(),
        name: Bytes::copy_from_slice(name.as_key().name),
        prefix: feed.prefix.clone(),
        after: feed.after.0,
        created_at: feed.created_at.0,
    });
    let Diagnostics {
        slow_log_micros,
        slow_log_entries,
        latency_threshold_millis,
        acl_log_entries,
    } = settings.diagnostics;
    pb::ParsedSettings {
        notifications: settings.notifications.0,
        diagnostics: Some(parsed_settings::Diagnostics {
            slow_log_micros,
            slow_log_entries,
            latency_threshold_millis,
            acl_log_entries,
        }),
        backup: Some(parsed_settings::Backup {
            interval: to_nanos(settings.backup.interval),
            max_lag: to_nanos(settings.backup.max_lag),
            retention: to_nanos(settings.backup.retention),
        }),
        history_is_enabled: settings.retention.is_enabled,
        retention_rules: rules.collect(),
        sampling_rules: sampling.collect(),
        feeds: feeds.collect(),
        feed_max_lag: Some(to_nanos(settings.feed_max_lag)),
        gc_interval: to_nanos(settings.gc_interval),
        ram_age: to_nanos(settings.ram_age),
        archive_age: to_nanos(settings.archive_age),
        max_clock_offset: to_nanos(settings.max_offset),
        users: settings.users.iter().map(|(name, user)| user_to_wire(name, user)).collect(),
    }
}

fn parsed_from_wire(
    parsed: pb::ParsedSettings,
    changed: Vec<pb::settings::Setting>,
) -> Result<Settings> {
    let mut users = Users::default();
    for user in &parsed.users {
        users.insert(&user.name, user_from_wire(user)?);
    }
    let mut settings = Settings {
        changed: changed.iter().map(|it| (detached(&it.name), detached(&it.value))).collect(),
        users: Arc::new(users),
        gc_interval: from_nanos(parsed.gc_interval),
        ram_age: from_nanos(parsed.ram_age),
        archive_age: from_nanos(parsed.archive_age),
        max_offset: from_nanos(parsed.max_clock_offset),
        notifications: Notifications(parsed.notifications),
        diagnostics: parsed.diagnostics.map(diagnostics_from_wire).unwrap_or_default(),
        ..Settings::default()
    };
    if let Some(parsed_settings::Backup { interval, max_lag, retention }) = parsed.backup {
        let [interval, max_lag, retention] = [interval, max_lag, retention].map(from_nanos);
        settings.backup = BackupSettings { interval, max_lag, retention };
    }
    let rule = |rule: &RetentionRule| (rule.prefix.to_vec(), from_nanos(rule.duration));
    settings.retention.rules = parsed.retention_rules.iter().map(rule).collect();
    for parsed_settings::SamplingRule { prefix, every, age } in parsed.sampling_rules {
        settings.sampling.0.insert(prefix.to_vec(), SamplingRule { every, age: from_nanos(age) });
    }
    for parsed_settings::Feed { db, name, prefix, after, created_at } in parsed.feeds {
        let db = Db::new(db).ok_or_else(|| Error::Damaged("a feed has no database".to_owned()))?;
        let feed = Feed {
            prefix: detached(&prefix),
            after: Timestamp(after),
            created_at: Timestamp(created_at),
        };
        Arc::make_mut(&mut settings.feeds).0.insert(Key::new(db, &name).into(), feed);
    }
    settings.feed_max_lag = parsed.feed_max_lag.map_or(settings.feed_max_lag, from_nanos);
    settings.retention.is_enabled = parsed.history_is_enabled;
    Ok(settings)
}

fn diagnostics_from_wire(message: parsed_settings::Diagnostics) -> Diagnostics {
    Diagnostics {
        slow_log_micros: message.slow_log_micros,
        slow_log_entries: message.slow_log_entries,
        latency_threshold_millis: message.latency_threshold_millis,
        acl_log_entries: message.acl_log_entries,
    }
}

fn user_to_wire(name: &Bytes, user: &User) -> parsed_settings::User {
    let key_pattern = |(glob, Rights(rights)): &(Bytes, Rights)| KeyPattern {
        glob: glob.clone(),
        rights: (*rights).into(),
    };
    let command_rule = |(allows, commands): (bool, Commands)| match commands {
        Commands::Category(name) => CommandRule { allows, is_category: true, name },
        Commands::Named(name) => CommandRule { allows, is_category: false, name },
    };
    parsed_settings::User {
        name: name.clone(),
        is_enabled: user.is_enabled,
        needs_no_password: user.needs_no_password,
        password_hashes: user.passwords.iter().map(|hash| detached(&hash.0)).collect(),
        key_patterns: user.patterns.iter().map(key_pattern).collect(),
        channel_patterns: user.channels.clone(),
        has_all_commands: user.has_all_commands,
        command_rules: user.commands.iter().cloned().map(command_rule).collect(),
    }
}

fn user_from_wire(user: &parsed_settings::User) -> Result<User> {
    let password = |hash: &Bytes| {
        let wrong_length = |_| Error::Damaged("a password's hash is not 32 bytes".to_owned());
        hash[..].try_into().map(PasswordHash).map_err(wrong_length)
    };
    let key_pattern =
        |pattern: &KeyPattern| (detached(&pattern.glob), Rights(pattern.rights as u8));
    let command_rule = |CommandRule { allows, is_category, name }| {
        (allows, if is_category { Commands::Category(name) } else { Commands::Named(name) })
    };
    Ok(User {
        is_enabled: user.is_enabled,
        needs_no_password: user.needs_no_password,
        passwords: user.password_hashes.iter().map(password).collect::<Result<_>>()?,
        patterns: user.key_patterns.iter().map(key_pattern).collect(),
        channels: user.channel_patterns.iter().map(|glob| detached(glob)).collect(),
        has_all_commands: user.has_all_commands,
        commands: user.command_rules.iter().cloned().map(command_rule).collect(),
    })
}

/// Copies bytes out of a message. A slice of it would keep its whole log entry in memory.
fn detached(bytes: &[u8]) -> Bytes {
    Bytes::copy_from_slice(bytes)
}

fn to_nanos(duration: Duration) -> u64 {
    u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX)
}

fn from_nanos(nanos: u64) -> Duration {
    if nanos == u64::MAX { Duration::MAX } else { Duration::from_nanos(nanos) }
}

#[cfg(test)]
mod tests {
    use asofkv_commands::Features;
    use prost::Message;

    use super::*;

    fn sample() -> Settings {
        let changed = [
            ("temporal.enabled", "false"),
            ("temporal.retention.default", "forever"),
            ("temporal.retention.prefix:a:", "90m"),
            ("temporal.gc_interval_ms", "7"),
            ("temporal.tier.ram_age", "1s"),
            ("temporal.tier.archive_age", "2d"),
            ("clock.max_offset", "3ms"),
        ];
        let mut settings =
            Settings::with(changed.map(|(name, value)| (name.as_bytes(), value.as_bytes())))
                .unwrap();
        let rules = "on >secret %RH~a:* ~b:* &news +@all -@admin -keys +config|get";
        let user = ("ann".into(), rules.split(' ').map(Bytes::from).collect());
        settings.users = Arc::new(Users::with([user], table::has).unwrap());
        let hold = Hold { prefix: "a:".into(), time: Timestamp(5), expires_at: Timestamp::NEVER };
        settings.retention.holds.insert("incident".into(), hold);
        settings
    }

    #[test]
    fn at_version_1_settings_have_no_field_that_the_previous_release_would_drop() {
        let bytes = sample().to_wire().encode_to_vec();
        assert_eq!(asofkv_proto::peer::Settings::decode(&*bytes).unwrap().encode_to_vec(), bytes);
        assert_eq!(Settings::from_wire(sample().to_wire()).unwrap(), sample());
    }

    #[test]
    fn parsed_settings_are_applied_without_reading_their_text() {
        let mut message = Settings { features: Features::SUPPORTED, ..sample() }.to_wire();
        assert_eq!(Settings::from_wire(message.clone()).unwrap(), sample());

        message.changed.iter_mut().for_each(|setting| setting.value = "a later spelling".into());
        let applied = Settings::from_wire(message).unwrap();
        assert_eq!(Settings { changed: sample().changed, ..applied }, sample());
    }
}
