//! The commands that set and read deadlines. The leader turns a TTL into an absolute deadline once,
//! so no retry or replay can move it.

use asofkv_store::{Deadline, Timestamp};
use bytes::Bytes;

use crate::eval::{Answer, Change, Context, Manner, Stop};
use crate::{Args, Refusal, Reply, parse_integer, printable};

/// How a number is converted to a deadline.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl Unit {
    pub const KEYWORDS: [(&str, Self); 4] = [
        ("ex", Self::Seconds),
        ("px", Self::Millis),
        ("exat", Self::UnixSeconds),
        ("pxat", Self::UnixMillis),
    ];

    fn millis(self) -> i64 {
        if matches!(self, Self::Seconds | Self::UnixSeconds) { 1000 } else { 1 }
    }

    fn origin_ms(self, now: Timestamp) -> i64 {
        if matches!(self, Self::Seconds | Self::Millis) { now.unix_ms() } else { 0 }
    }

    /// Expresses a deadline in this unit, rounded to the nearest whole one.
    pub fn amount_until(self, deadline: Deadline, now: Timestamp) -> i64 {
        let (ms, per_unit) = (deadline.unix_ms() - self.origin_ms(now), self.millis());
        ms / per_unit + i64::from(ms % per_unit * 2 >= per_unit)
    }

    pub fn to_unix_ms(self, cx: &Context<'_>, amount: i64, command: &str) -> Result<i64, Stop> {
        let origin_ms = self.origin_ms(cx.now()?);
        let unix_ms = amount.checked_mul(self.millis()).and_then(|ms| ms.checked_add(origin_ms));
        let unix_ms = unix_ms.ok_or_else(|| invalid_time(command))?;
        if matches!(self, Self::Seconds | Self::Millis) {
            cx.note_relative_deadline(unix_ms);
        }
        cx.replayed_deadline(unix_ms)
    }

    /// Parses the deadline of `SET` and similar commands, whose amount must be positive.
    pub fn deadline(
        self,
        cx: &Context<'_>,
        amount: &[u8],
        command: &str,
    ) -> Result<Deadline, Stop> {
        self.deadline_of(cx, parse_integer(amount).ok_or(Refusal::NOT_AN_INTEGER)?, command)
    }

    pub fn deadline_of(
        self,
        cx: &Context<'_>,
        amount: i64,
        command: &str,
    ) -> Result<Deadline, Stop> {
        let deadline = Deadline::from_unix_ms(self.to_unix_ms(cx, amount, command)?);
        Ok(deadline.filter(|_| amount > 0).ok_or_else(|| invalid_time(command))?)
    }
}

pub fn invalid_time(command: &str) -> Refusal {
    Refusal::new(format!("ERR invalid expire time in '{command}' command"))
}

/// The deadline option of `SET`, `GETEX` and similar commands.
#[derive(Clone, Copy)]
pub enum Ttl<'a> {
    Unspecified,
    /// `KEEPTTL` or `PERSIST`.
    Keyword,
    Amount(Unit, &'a Bytes),
}

impl<'a> Ttl<'a> {
    /// Parses one more deadline option. It may repeat the previous option, but must not contradict
    /// it.
    pub fn parse(self, args: &mut Args<'a>, keyword: &str) -> Result<Self, Refusal> {
        match (self, args.choice(&Unit::KEYWORDS)) {
            (Self::Unspecified, Some(unit)) => Ok(Self::Amount(unit, args.bytes()?)),
            (Self::Amount(old, _), Some(unit)) if old == unit => {
                Ok(Self::Amount(unit, args.bytes()?))
            }
            (Self::Unspecified | Self::Keyword, None) if args.keyword(keyword) => Ok(Self::Keyword),
            _ => Err(Refusal::SYNTAX),
        }
    }
}

/// Sets or removes the deadline of a live key. A deadline that has already passed deletes the key.
pub fn set_deadline(cx: &mut Context<'_>, name: &[u8], unix_ms: Option<i64>) -> Result<(), Stop> {
    let Some(old) = cx.get(name)? else { return Ok(()) };
    let (old, now_ms) = (old.into_owned(), cx.now()?.unix_ms());
    let deadline = unix_ms.and_then(Deadline::from_unix_ms);
    let change = match (old.value(), old.kind()) {
        _ if unix_ms.is_some_and(|unix_ms| unix_ms <= now_ms) => Change::Delete,
        (Some(value), _) => Change::Deadline(value, deadline),
        (None, kind) => Change::Members(cx.edit(name, kind.unwrap_or_default())?.until(deadline)),
    };
    let manner = if matches!(change, Change::Delete) { Manner::REPLACE } else { Manner::DEADLINE };
    cx.change_as(cx.key(name), change, manner).map(drop)
}

pub fn expire(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::Seconds, "expire")
}

pub fn pexpire(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::Millis, "pexpire")
}

pub fn expireat(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::UnixSeconds, "expireat")
}

pub fn pexpireat(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::UnixMillis, "pexpireat")
}

fn expire_in(cx: &mut Context<'_>, mut args: Args<'_>, unit: Unit, command: &str) -> Answer {
    let (name, amount) = (args.bytes()?, args.bytes()?);
    let conditions = Conditions::parse(args)?;
    let amount = parse_integer(amount).ok_or(Refusal::NOT_AN_INTEGER)?;
    expire_key(cx, name, (unit, amount), &conditions, command).map(Reply::flag)
}

/// Returns whether the key is alive and meets the conditions. `command` is named in an error.
pub fn expire_key(
    cx: &mut Context<'_>,
    name: &[u8],
    (unit, amount): (Unit, i64),
    conditions: &Conditions,
    command: &str,
) -> Result<bool, Stop> {
    let unix_ms = unit.to_unix_ms(cx, amount, command)?;
    let allowed = cx.get(name)?.is_some_and(|old| conditions.allow(old.deadline, unix_ms));
    if allowed {
        set_deadline(cx, name, Some(unix_ms))?;
    }
    Ok(allowed)
}

/// The options `NX`, `XX`, `GT` and `LT` of `EXPIRE`.
#[derive(Default)]
pub struct Conditions {
    if_none: bool,
    if_some: bool,
    if_later: bool,
    if_sooner: bool,
}

impl Conditions {
    pub fn parse(mut args: Args<'_>) -> Result<Self, Refusal> {
        let mut only = Self::default();
        while let Some(word) = args.0.first() {
            *match () {
                () if args.keyword("nx") => &mut only.if_none,
                () if args.keyword("xx") => &mut only.if_some,
                () if args.keyword("gt") => &mut only.if_later,
                () if args.keyword("lt") => &mut only.if_sooner,
                () => {
                    return Err(Refusal::new(format!(
                        "ERR Unsupported option {}",
                        printable(word)
                    )));
                }
            } = true;
        }
        if only.if_none && (only.if_some || only.if_later || only.if_sooner) {
            Err(Refusal::fixed(
                "ERR NX and XX, GT or LT options at the same time are not compatible",
            ))
        } else if only.if_later && only.if_sooner {
            Err(Refusal::fixed("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(only)
        }
    }

    /// A key without a deadline counts as expiring later than any time.
    pub fn allow(&self, old: Option<Deadline>, new_ms: i64) -> bool {
        match old.map(Deadline::unix_ms) {
            None => !self.if_some && !self.if_later,
            Some(old_ms) if self.if_later => new_ms > old_ms,
            Some(old_ms) if self.if_sooner => new_ms < old_ms,
            Some(_) => !self.if_none,
        }
    }
}

pub fn persist(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    remove_deadline(cx, args.bytes()?).map(Reply::flag)
}

/// Returns whether the key had a deadline.
pub fn remove_deadline(cx: &mut Context<'_>, name: &[u8]) -> Result<bool, Stop> {
    let has_deadline = cx.get(name)?.is_some_and(|old| old.deadline.is_some());
    if has_deadline {
        set_deadline(cx, name, None)?;
    }
    Ok(has_deadline)
}

pub fn ttl(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadline(cx, args, Unit::Seconds)
}

pub fn pttl(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadline(cx, args, Unit::Millis)
}

pub fn expiretime(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadline(cx, args, Unit::UnixSeconds)
}

pub fn pexpiretime(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadline(cx, args, Unit::UnixMillis)
}

fn read_deadline(cx: &mut Context<'_>, mut args: Args<'_>, unit: Unit) -> Answer {
    const NO_KEY: i64 = -2;
    const NO_DEADLINE: i64 = -1;
    Ok(Reply::Integer(match cx.get(args.bytes()?)?.map(|version| version.deadline) {
        None => NO_KEY,
        Some(None) => NO_DEADLINE,
        Some(Some(deadline)) => unit.amount_until(deadline, cx.now()?),
    }))
}
