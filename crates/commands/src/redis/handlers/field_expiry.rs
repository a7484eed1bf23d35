//! The commands that set and read the deadlines of a hash's fields, and `HGETDEL`.

use asofkv_store::Kind::Hash;
use asofkv_store::{Deadline, Member};
use bytes::Bytes;

use super::expiry::{Conditions, Ttl, Unit, invalid_time};
use super::hashes::value_of;
use crate::eval::{Answer, Context, Edit, Stop};
use crate::{Args, EventClass, Refusal, Reply, limits, parse_integer};

const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;
const CONDITION_NOT_MET: i64 = 0;
const CHANGED: i64 = 1;
const DELETED: i64 = 2;

const WRONG_COUNT: Refusal = Refusal::fixed(
    "ERR numfields should be greater than 0 and match the provided number of fields",
);

/// Splits `option ... FIELDS count word ...` into the options and what follows `FIELDS`.
fn split_options(args: Args<'_>) -> Result<(Args<'_>, Args<'_>), Refusal> {
    let at = args.0.iter().position(|word| word.eq_ignore_ascii_case(b"fields"));
    let (options, rest) = args.0.split_at(at.ok_or(WRONG_COUNT)?);
    if rest.len() < 2 { Err(WRONG_COUNT) } else { Ok((Args(options), Args(&rest[1..]))) }
}

/// Parses `count word ...`, where each field has `words_each` words.
fn counted(mut args: Args<'_>, words_each: usize) -> Result<&[Bytes], Refusal> {
    let words = usize::try_from(args.integer()?).ok().and_then(|it| it.checked_mul(words_each));
    Some(args.0).filter(|rest| !rest.is_empty() && words == Some(rest.len())).ok_or(WRONG_COUNT)
}

/// Parses `FIELDS count field ...`.
fn fields(mut args: Args<'_>) -> Result<&[Bytes], Refusal> {
    args.keyword("fields").then_some(args).ok_or(Refusal::SYNTAX).and_then(|it| counted(it, 1))
}

/// What a command does to the deadlines of its fields.
#[derive(Clone, Copy, PartialEq)]
enum NewDeadline {
    Keep,
    Clear,
    At(Deadline),
    /// The deadline has passed, so the fields are removed.
    Past,
}

impl NewDeadline {
    fn parse(cx: &Context<'_>, unit: Unit, amount: &[u8], command: &str) -> Result<Self, Stop> {
        Self::at(cx, Self::unix_ms(cx, unit, amount, command)?)
    }

    fn unix_ms(cx: &Context<'_>, unit: Unit, amount: &[u8], command: &str) -> Result<i64, Stop> {
        match parse_integer(amount).ok_or(Refusal::NOT_AN_INTEGER)? {
            ..0 => Err(invalid_time(command).into()),
            amount => unit.to_unix_ms(cx, amount, command),
        }
    }

    fn at(cx: &Context<'_>, unix_ms: i64) -> Result<Self, Stop> {
        let is_ahead = unix_ms > cx.now()?.unix_ms();
        Ok(Deadline::from_unix_ms(unix_ms).filter(|_| is_ahead).map_or(Self::Past, Self::At))
    }

    /// Gives a field a value and this deadline.
    fn write(self, hash: &mut Edit, name: &[u8], value: &[u8]) {
        match self {
            Self::Keep => {
                _ = hash.put_field(name, value, hash.get(name).and_then(Member::deadline))
            }
            Self::Clear => _ = hash.put_field(name, value, None),
            Self::At(deadline) => _ = hash.put_field(name, value, Some(deadline)),
            Self::Past => _ = hash.remove(name),
        }
    }

    /// Changes the deadline of an existing field. Returns false if there is nothing to do.
    fn apply(self, hash: &mut Edit, field: &Member) -> bool {
        let applies = self != Self::Keep && (self != Self::Clear || field.deadline().is_some());
        if applies && field.deadline().map(Self::At) != Some(self) {
            self.write(hash, field.name(), field.value());
        }
        applies
    }

    fn event(self) -> Option<&'static str> {
        match self {
            Self::Keep => None,
            Self::Clear => Some("hpersist"),
            Self::At(_) => Some("hexpire"),
            Self::Past => Some("hexpired"),
        }
    }
}

fn save(
    cx: &mut Context<'_>,
    name: &[u8],
    hash: Edit,
    events: &[Option<&'static str>],
) -> Result<(), Stop> {
    let (key, is_deleted) = (cx.key(name), hash.is_empty() && !hash.is_new());
    cx.save(name, hash)?;
    events.iter().flatten().for_each(|event| cx.note_event(EventClass::Hash, event, key));
    if is_deleted {
        cx.note_event(EventClass::Generic, "del", key);
    }
    Ok(())
}

pub fn hexpire(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::Seconds, "hexpire")
}

pub fn hpexpire(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::Millis, "hpexpire")
}

pub fn hexpireat(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::UnixSeconds, "hexpireat")
}

pub fn hpexpireat(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    expire_in(cx, args, Unit::UnixMillis, "hpexpireat")
}

fn expire_in(cx: &mut Context<'_>, mut args: Args<'_>, unit: Unit, command: &str) -> Answer {
    let (name, amount) = (args.bytes()?, args.bytes()?);
    let (options, rest) = split_options(args)?;
    let (conditions, names) = (Conditions::parse(options)?, counted(rest, 1)?);
    let unix_ms = NewDeadline::unix_ms(cx, unit, amount, command)?;
    let (deadline, mut hash, mut event) =
        (NewDeadline::at(cx, unix_ms)?, cx.edit(name, Hash)?, None);
    let results = names.iter().map(|field| match hash.get(field).cloned() {
        None => NO_FIELD,
        Some(field) if !conditions.allow(field.deadline(), unix_ms) => CONDITION_NOT_MET,
        Some(field) => {
            deadline.apply(&mut hash, &field);
            event = deadline.event();
            if deadline == NewDeadline::Past { DELETED } else { CHANGED }
        }
    });
    let reply = Reply::Array(results.map(Reply::Integer).collect());
    save(cx, name, hash, &[event]).map(|()| reply)
}

pub fn hpersist(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, names) = (args.bytes()?, fields(args)?);
    let (mut hash, mut event) = (cx.edit(name, Hash)?, None);
    let results = names.iter().map(|field| match hash.get(field).cloned() {
        None => NO_FIELD,
        Some(field) if NewDeadline::Clear.apply(&mut hash, &field) => {
            event = NewDeadline::Clear.event();
            CHANGED
        }
        Some(_) => NO_DEADLINE,
    });
    let reply = Reply::Array(results.map(Reply::Integer).collect());
    save(cx, name, hash, &[event]).map(|()| reply)
}

pub fn httl(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadlines(cx, args, Unit::Seconds)
}

pub fn hpttl(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadlines(cx, args, Unit::Millis)
}

pub fn hexpiretime(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadlines(cx, args, Unit::UnixSeconds)
}

pub fn hpexpiretime(cx: &mut Context<'_>, args: Args<'_>) -> Answer {
    read_deadlines(cx, args, Unit::UnixMillis)
}

fn read_deadlines(cx: &Context<'_>, mut args: Args<'_>, unit: Unit) -> Answer {
    let name = args.bytes()?;
    let names = fields(args).map_err(|it| if it == WRONG_COUNT { Refusal::SYNTAX } else { it })?;
    let read = |field: &Bytes| {
        Ok(Reply::Integer(match cx.member(name, Hash, field)?.map(|field| field.deadline()) {
            None => NO_FIELD,
            Some(None) => NO_DEADLINE,
            Some(Some(deadline)) => unit.amount_until(deadline, cx.now()?),
        }))
    };
    cx.each(names, read).map(Reply::Array)
}

pub fn hgetex(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut ttl) = (args.bytes()?, Ttl::Unspecified);
    let (mut options, rest) = split_options(args)?;
    while !options.is_empty() {
        ttl = ttl.parse(&mut options, "persist")?;
    }
    let (names, mut hash, mut event) = (counted(rest, 1)?, cx.edit(name, Hash)?, None);
    let deadline = match ttl {
        Ttl::Unspecified => NewDeadline::Keep,
        Ttl::Keyword => NewDeadline::Clear,
        Ttl::Amount(unit, amount) => NewDeadline::parse(cx, unit, amount, "hgetex")?,
    };
    let values = cx.each(names, |field| {
        let field = hash.get(field).cloned();
        if field.as_ref().is_some_and(|field| deadline.apply(&mut hash, field)) {
            event = deadline.event();
        }
        value_of(cx, field)
    })?;
    save(cx, name, hash, &[event]).map(|()| Reply::Array(values))
}

pub fn hsetex(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, mut ttl) = (args.bytes()?, Ttl::Unspecified);
    let (mut options, rest) = split_options(args)?;
    let (mut key_must_exist, mut fields_must_exist) = (None, None);
    while !options.is_empty() {
        let is_contradiction = if let Some(exist) = options.choice(&[("nx", false), ("xx", true)]) {
            key_must_exist.replace(exist) == Some(!exist)
        } else if let Some(exist) = options.choice(&[("fnx", false), ("fxx", true)]) {
            fields_must_exist.replace(exist) == Some(!exist)
        } else {
            ttl = ttl.parse(&mut options, "keepttl")?;
            false
        };
        if is_contradiction {
            return Err(Refusal::SYNTAX.into());
        }
    }
    let (pairs, _) = counted(rest, 2)?.as_chunks::<2>();
    pairs.iter().try_for_each(|[_, value]| limits::check_value(value.len()))?;
    let mut hash = cx.edit(name, Hash)?;
    if key_must_exist == Some(hash.is_new()) {
        return Ok(Reply::flag(false));
    }
    let deadline = match ttl {
        Ttl::Unspecified => NewDeadline::Clear,
        Ttl::Keyword => NewDeadline::Keep,
        Ttl::Amount(unit, amount) => NewDeadline::parse(cx, unit, amount, "hsetex")?,
    };
    if pairs.iter().any(|[field, _]| fields_must_exist == Some(hash.get(field).is_none())) {
        return Ok(Reply::flag(false));
    }
    pairs.iter().for_each(|[field, value]| deadline.write(&mut hash, field, value));
    let events = match deadline {
        NewDeadline::Keep | NewDeadline::Clear => [Some("hset"), None, None],
        NewDeadline::At(_) => [Some("hset"), Some("hexpire"), None],
        NewDeadline::Past => [Some("hset"), Some("hexpire"), Some("hexpired")],
    };
    save(cx, name, hash, &events).map(|()| Reply::flag(true))
}

pub fn hgetdel(cx: &mut Context<'_>, mut args: Args<'_>) -> Answer {
    let (name, names) = (args.bytes()?, fields(args)?);
    let mut hash = cx.edit(name, Hash)?;
    let values = cx.each(names, |field| value_of(cx, hash.remove(field)))?;
    cx.save(name, hash).map(|()| Reply::Array(values))
}
