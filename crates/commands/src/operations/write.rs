//! The typed writes to a single key. Each is a step of a transaction, which may have only that step.

use asofkv_store::{Timestamp, Version};
use bytes::Bytes;

use super::Expected;
use crate::eval::{Change, Context, Manner, Stop};
use crate::history::compare_and_swap::compare_and_swap;
use crate::history::revert::revert_key;
use crate::redis::handlers::expiry::{self, Conditions, Unit};
use crate::redis::handlers::{counters, keys};
use crate::redis::notifications;
use crate::time::{TimeArg, format_time};
use crate::{Refusal, StepResult};

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Write {
    /// With `must_exist`, it writes only if the key is alive (`true`) or only if it is not (`false`).
    Put {
        value: Bytes,
        ttl: Ttl,
        must_exist: Option<bool>,
    },
    Delete,
    Expire(Expiry),
    Persist,
    Increment(i64),
    CompareAndSwap {
        expected: Expected,
        value: Bytes,
    },
    Revert(TimeArg),
}

/// What a put does to the key's deadline.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ttl {
    Clear,
    Keep,
    Set(Expiry),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Expiry {
    AfterMillis(u64),
    At(TimeArg),
}

impl Write {
    /// The Redis command whose rights the write needs.
    pub(super) fn command(&self) -> &'static str {
        match self {
            Self::Put { .. } => "set",
            Self::Delete => "del",
            Self::Expire(Expiry::AfterMillis(_)) => "pexpire",
            Self::Expire(Expiry::At(_)) => "pexpireat",
            Self::Persist => "persist",
            Self::Increment(_) => "incrby",
            Self::CompareAndSwap { .. } => "cas",
            Self::Revert(_) => "revert",
        }
    }

    pub(super) fn adds_data(&self) -> bool {
        !matches!(self, Self::Delete | Self::Expire(_) | Self::Persist)
    }

    /// The size of the value, and the number of arguments besides the key.
    pub(super) fn size(&self) -> (usize, usize) {
        match self {
            Self::Put { value, ttl, must_exist } => {
                let for_ttl = match ttl {
                    Ttl::Clear => 0,
                    Ttl::Keep | Ttl::Set(Expiry::At(_)) => 1,
                    Ttl::Set(Expiry::AfterMillis(_)) => 2,
                };
                (value.len(), 1 + for_ttl + usize::from(must_exist.is_some()))
            }
            Self::Delete | Self::Persist => (0, 0),
            Self::Expire(_) | Self::Increment(_) => (0, 1),
            Self::CompareAndSwap { value, .. } => (value.len(), 2),
            Self::Revert(_) => (0, 2),
        }
    }

    pub(super) fn run(&self, cx: &mut Context<'_>, key: &[u8]) -> Result<StepResult, Stop> {
        let result = self.write(cx, key)?;
        if cx.has_events() {
            // To the notifications, `GETSET` is a `SET` that cannot set a deadline.
            let keeps_ttl = matches!(self, Self::Put { ttl: Ttl::Keep, .. });
            notifications::publish(cx, if keeps_ttl { "getset" } else { self.command() }, &[])?;
        }
        Ok(result)
    }

    fn write(&self, cx: &mut Context<'_>, key: &[u8]) -> Result<StepResult, Stop> {
        let applied = match self {
            Self::Put { value, ttl, must_exist } => put(cx, key, value, ttl, *must_exist)?,
            Self::Delete => keys::delete(cx, key)?,
            Self::Expire(when) => expiry::expire_key(
                cx,
                key,
                when.resolve(cx)?,
                &Conditions::default(),
                self.command(),
            )?,
            Self::Persist => expiry::remove_deadline(cx, key)?,
            Self::Increment(by) => {
                let value = counters::add(cx, key, *by)?;
                return Ok(StepResult::Incremented { value, version: header(cx, key)? });
            }
            Self::CompareAndSwap { expected, value } => {
                if let Expected::Number(number) = expected {
                    signed(*number)?;
                }
                compare_and_swap(cx, key, *expected, value)?.is_some()
            }
            Self::Revert(time) => revert_key(cx, key, time)?,
        };
        Ok(StepResult::Written { applied, version: header(cx, key)? })
    }
}

impl Expiry {
    fn resolve(&self, cx: &Context<'_>) -> Result<(Unit, i64), Stop> {
        match self {
            Self::AfterMillis(millis) => Ok((Unit::Millis, signed(*millis)?)),
            Self::At(time) => Ok((Unit::UnixMillis, resolve_deadline(cx, time)?.unix_ms())),
        }
    }
}

fn resolve_deadline(cx: &Context<'_>, time: &TimeArg) -> Result<Timestamp, Stop> {
    let too_late =
        Refusal::fixed("ERR a deadline must be before the year 2554; for none, give no TTL");
    Ok(Some(cx.resolve(time)?).filter(|&time| time != Timestamp::NEVER).ok_or(too_late)?)
}

/// A number must be in the range that the matching Redis command accepts.
fn signed(number: u64) -> Result<i64, Refusal> {
    i64::try_from(number).map_err(|_| Refusal::NOT_AN_INTEGER)
}

fn put(
    cx: &mut Context<'_>,
    key: &[u8],
    value: &[u8],
    ttl: &Ttl,
    must_exist: Option<bool>,
) -> Result<bool, Stop> {
    let now = cx.now()?;
    let deadline = match ttl {
        Ttl::Clear => None,
        Ttl::Keep => cx.get(key)?.and_then(|old| old.deadline),
        Ttl::Set(Expiry::AfterMillis(millis)) => {
            Some(Unit::Millis.deadline_of(cx, signed(*millis)?, "set")?)
        }
        Ttl::Set(Expiry::At(time)) => {
            let time = resolve_deadline(cx, time)?;
            if time.unix_ms() <= now.unix_ms() {
                let (time, now) = (format_time(time), format_time(now));
                let message =
                    format!("ERR the deadline {time} is not after the cluster's time, {now}");
                return Err(Refusal::new(message).into());
            }
            Some(Unit::UnixMillis.deadline_of(cx, time.unix_ms(), "set")?)
        }
    };
    if let Some(must_exist) = must_exist
        && cx.get(key)?.is_some() != must_exist
    {
        return Ok(false);
    }
    let manner = if *ttl == Ttl::Keep { Manner::REPLACE_VALUE } else { Manner::REPLACE };
    cx.change_as(cx.key(key), Change::Value(value, deadline), manner).map(|_| true)
}

/// The version that this request has made, or else the live one, without its value.
fn header(cx: &Context<'_>, name: &[u8]) -> Result<Option<Version<'static>>, Stop> {
    let version = match cx.write_set.get(cx.key(name)) {
        Some(write) => Some(write.version.borrowed()),
        None => cx.get(name)?,
    };
    let Some(header) = version.as_ref().map(Version::header) else { return Ok(None) };
    cx.charge_reply(header.record().len(), "make fewer writes at a time")?;
    Ok(Some(header))
}
