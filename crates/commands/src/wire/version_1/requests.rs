//! Converts typed updates to and from the words of cluster version 1.

use asofkv_store::{Db, Timestamp};
use bytes::Bytes;

use crate::operations::{
    Comparison, Expected, Expiry, Get, Operand, PlaceHold, Relation, RevertPrefix, Step, Ttl, Txn,
    Update, Write,
};
use crate::time::{TimeArg, format_time};
use crate::{Args, Body, Command, Refusal, SubscriberCounts, Topic};

const RELATIONS: [(&str, Relation); 4] = [
    ("=", Relation::Equal),
    ("!=", Relation::NotEqual),
    ("<", Relation::Less),
    (">", Relation::Greater),
];

/// The commands that stand for a typed update.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Words {
    pub commands: Vec<(Db, Vec<Bytes>)>,
    /// For a typed transaction: how many of the commands are comparisons, and how many after those
    /// are the branch `then`. Any other request has a single command.
    pub branches: Option<(usize, usize)>,
}

macro_rules! words {
    ($($word:expr),*) => { vec![$(Bytes::from($word.clone())),*] };
}

pub fn update_to_words(update: &Update) -> Words {
    let (db, words) = match update {
        Update::Txn(txn) => return txn_to_words(txn),
        Update::RevertPrefix(db, revert) => {
            let RevertPrefix { at, as_of, prefix, from, unfinished_at, limit, .. } = revert;
            let mut words = words!["revertprefix", time(at), time(as_of), prefix, from];
            words.extend([decimal(unfinished_at.0), decimal(limit)]);
            words.extend(revert.writer.iter().flat_map(|writer| words!["writer", writer]));
            words.extend(revert.is_exact.then(|| "exact".into()));
            words.extend(revert.skips_compacted.then(|| "skipcompacted".into()));
            (*db, words)
        }
        Update::SetSettings(pairs) => {
            let mut words = words!["config", "set"];
            words.extend(pairs.iter().cloned().flat_map(<[Bytes; 2]>::from));
            (Db::default(), words)
        }
        Update::PlaceHold(PlaceHold { name, at, prefix, for_millis, skips_compacted }) => {
            let mut words = words!["temporal", "hold", name, "at", time(at), "prefix", prefix];
            words.extend(skips_compacted.then(|| "skipcompacted".into()));
            words.extend(for_millis.iter().flat_map(|millis| words!["for", format!("{millis}ms")]));
            (Db::default(), words)
        }
        // No node sends this at cluster version 1.
        Update::Upkeep(_) | Update::Erase(..) | Update::Undo(..) => {
            (Db::default(), words!["upkeep"])
        }
        Update::ReleaseHold { name } => (Db::default(), words!["temporal", "release", name]),
        Update::CountSubscribers(SubscriberCounts { node, is_complete, counts }) => {
            let mut words = words!["subscribed", node, if *is_complete { "all" } else { "some" }];
            for (topic, name, count) in counts {
                words.extend([topic.word().into(), name.clone(), decimal(count)]);
            }
            (Db::default(), words)
        }
    };
    Words { commands: vec![(db, words)], branches: None }
}

fn txn_to_words(txn: &Txn) -> Words {
    let mut commands: Vec<_> = txn.comparisons.iter().map(comparison_to_words).collect();
    txn.then.iter().for_each(|step| push_step(step, &mut commands));
    let branches = Some((txn.comparisons.len(), commands.len() - txn.comparisons.len()));
    txn.otherwise.iter().for_each(|step| push_step(step, &mut commands));
    Words { commands, branches }
}

fn comparison_to_words(Comparison { db, key, relation, operand }: &Comparison) -> (Db, Vec<Bytes>) {
    let (field, operand) = match operand {
        Operand::Version(number) => ("version", decimal(number)),
        Operand::Timestamp(time) => ("timestamp", decimal(time.0)),
        Operand::CreatedAt(time) => ("created", decimal(time.0)),
        Operand::Value(value) => ("value", value.clone()),
    };
    (*db, words!["compare", key, field, RELATIONS[*relation as usize].0, operand])
}

/// A write is two commands: the write itself, and `header`, which returns the version that it left.
fn push_step(step: &Step, commands: &mut Vec<(Db, Vec<Bytes>)>) {
    match step {
        Step::Get(db, Get { key, at: None }) => commands.push((*db, words!["entry", key])),
        Step::Get(db, Get { key, at: Some(at) }) => {
            commands.push((*db, words!["asof", time(at), "entry", key]))
        }
        Step::Write(db, key, write) => {
            commands.extend([(*db, write_to_words(key, write)), (*db, words!["header", key])])
        }
        Step::Command(command) => commands.push((command.db, command.words().to_vec())),
    }
}

fn write_to_words(key: &Bytes, write: &Write) -> Vec<Bytes> {
    match write {
        Write::Put { value, ttl, must_exist } => {
            let mut words = match ttl {
                Ttl::Clear => words!["set", key, value],
                Ttl::Keep => words!["set", key, value, "keepttl"],
                Ttl::Set(Expiry::AfterMillis(ms)) => words!["set", key, value, "px", decimal(ms)],
                Ttl::Set(Expiry::At(at)) => words!["setuntil", key, value, time(at)],
            };
            words.extend(must_exist.map(|must_exist| if must_exist { "xx" } else { "nx" }.into()));
            words
        }
        Write::Delete => words!["del", key],
        Write::Expire(Expiry::AfterMillis(millis)) => words!["pexpire", key, decimal(millis)],
        Write::Expire(Expiry::At(at)) => words!["expireby", key, time(at)],
        Write::Persist => words!["persist", key],
        Write::Increment(by) => words!["incrby", key, decimal(by)],
        Write::CompareAndSwap { expected, value } => match expected {
            Expected::Number(number) => words!["cas", key, decimal(number), value],
            Expected::Timestamp(time) => words!["casat", key, decimal(time.0), value],
        },
        Write::Revert(at) => words!["revert", key, "at", time(at)],
    }
}

fn decimal(number: impl ToString) -> Bytes {
    number.to_string().into()
}

fn time(time: &TimeArg) -> Bytes {
    match time {
        TimeArg::Exact(time) => format_time(*time).into(),
        TimeArg::Text(text) => text.clone(),
    }
}

/// Reads a typed transaction. `branches` is that of [`Words`].
pub fn txn_from_words(
    commands: &[(Db, Vec<Bytes>)],
    branches: (usize, usize),
) -> Result<Body, Refusal> {
    let (comparisons, steps) = commands.split_at_checked(branches.0).ok_or(Refusal::SYNTAX)?;
    let (then, otherwise) = steps.split_at_checked(branches.1).ok_or(Refusal::SYNTAX)?;
    Ok(Body::Update(Box::new(Update::Txn(Txn {
        comparisons: comparisons.iter().map(parse_comparison).collect::<Result<_, _>>()?,
        then: parse_steps(then)?,
        otherwise: parse_steps(otherwise)?,
    }))))
}

/// Reads a request of one command, which is a Redis command unless it is one of two hidden ones.
///
/// An update of the settings or holds comes back as the Redis command that it was written as. That
/// command has the same effect, and its reply is what the sender expects.
pub fn single_from_words(db: Db, words: Vec<Bytes>) -> Result<Body, Refusal> {
    let mut args = Args(&words);
    let update = match () {
        () if args.keyword("revertprefix") => Update::RevertPrefix(db, parse_revert(args)?),
        () if args.keyword("subscribed") => Update::CountSubscribers(parse_counts(args)?),
        () => return Command::new(db, words).map(Body::Single),
    };
    Ok(Body::Update(Box::new(update)))
}

fn parse_comparison((db, words): &(Db, Vec<Bytes>)) -> Result<Comparison, Refusal> {
    let [_, key, field, rest @ ..] = &words[..] else { return Err(Refusal::SYNTAX) };
    let mut args = Args(rest);
    let relation = args.choice(&RELATIONS).ok_or(Refusal::SYNTAX)?;
    let operand = match &field[..] {
        b"version" => Operand::Version(number(&mut args)?),
        b"timestamp" => Operand::Timestamp(Timestamp(number(&mut args)?)),
        b"created" => Operand::CreatedAt(Timestamp(number(&mut args)?)),
        b"value" => Operand::Value(args.bytes()?.clone()),
        _ => return Err(Refusal::SYNTAX),
    };
    Ok(Comparison { db: *db, key: key.clone(), relation, operand })
}

fn parse_steps(mut commands: &[(Db, Vec<Bytes>)]) -> Result<Vec<Step>, Refusal> {
    let mut steps = Vec::new();
    while let Some(&(db, ref words)) = commands.split_off_first() {
        // A client cannot send `header`, so it marks the command before it as a typed write.
        let is_write = commands.first().is_some_and(|(_, next)| Args(next).keyword("header"));
        steps.push(match &words[..] {
            [name, key, args @ ..] if is_write => {
                commands = &commands[1..];
                Step::Write(db, key.clone(), parse_write(name, Args(args))?)
            }
            [entry, key] if entry == "entry" => Step::Get(db, Get { key: key.clone(), at: None }),
            [asof, at, entry, key] if asof == "asof" && entry == "entry" => {
                Step::Get(db, Get { key: key.clone(), at: Some(TimeArg::Text(at.clone())) })
            }
            _ => Step::Command(Command::new(db, words.clone())?),
        });
    }
    Ok(steps)
}

fn parse_write(name: &[u8], mut args: Args<'_>) -> Result<Write, Refusal> {
    let write = match name {
        b"set" | b"setuntil" => Write::Put {
            value: args.bytes()?.clone(),
            ttl: match () {
                () if name == b"setuntil" => Ttl::Set(Expiry::At(args.time()?)),
                () if args.keyword("px") => Ttl::Set(Expiry::AfterMillis(number(&mut args)?)),
                () if args.keyword("keepttl") => Ttl::Keep,
                () => Ttl::Clear,
            },
            must_exist: args.choice(&[("nx", false), ("xx", true)]),
        },
        b"del" => Write::Delete,
        b"pexpire" => Write::Expire(Expiry::AfterMillis(number(&mut args)?)),
        b"expireby" => Write::Expire(Expiry::At(args.time()?)),
        b"persist" => Write::Persist,
        b"incrby" => Write::Increment(args.integer()?),
        b"cas" => Write::CompareAndSwap {
            expected: Expected::Number(number(&mut args)?),
            value: args.bytes()?.clone(),
        },
        b"casat" => Write::CompareAndSwap {
            expected: Expected::Timestamp(Timestamp(number(&mut args)?)),
            value: args.bytes()?.clone(),
        },
        b"revert" if args.keyword("at") => Write::Revert(args.time()?),
        _ => return Err(Refusal::SYNTAX),
    };
    args.end().map(|()| write)
}

fn parse_revert(mut args: Args<'_>) -> Result<RevertPrefix, Refusal> {
    Ok(RevertPrefix {
        at: args.time()?,
        as_of: args.time()?,
        prefix: args.bytes()?.clone(),
        from: args.bytes()?.clone(),
        unfinished_at: Timestamp(number(&mut args)?),
        limit: number(&mut args)?,
        writer: args.keyword("writer").then(|| args.bytes().cloned()).transpose()?,
        user: None,
        is_exact: args.keyword("exact"),
        skips_compacted: args.keyword("skipcompacted"),
    })
}

fn parse_counts(mut args: Args<'_>) -> Result<SubscriberCounts, Refusal> {
    let node = args.bytes()?.clone();
    let is_complete = args.choice(&[("all", true), ("some", false)]).ok_or(Refusal::SYNTAX)?;
    let mut counts = Vec::new();
    while let Some(topic) = args.choice(&Topic::ALL.map(|topic| (topic.word(), topic))) {
        counts.push((topic, args.bytes()?.clone(), number(&mut args)?));
    }
    args.end().map(|()| SubscriberCounts { node, is_complete, counts })
}

fn number<T: std::str::FromStr>(args: &mut Args<'_>) -> Result<T, Refusal> {
    let text = str::from_utf8(args.bytes()?).ok();
    text.and_then(|text| text.parse().ok()).ok_or(Refusal::NOT_AN_INTEGER)
}
