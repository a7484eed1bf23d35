//! The typed encoding of updates, their results and errors.
//!
//! A struct is its fields in order, and an enum is a tag byte followed by the fields of its variant.
//! Results are stored in the Raft log, so the tables below must never change. A new variant takes a
//! new tag, and needs a cluster feature.

use asofkv_store::encoding::{Decoder, put_bytes, put_varint};
use asofkv_store::{Db, Kind, Timestamp, Version};
use bytes::Bytes;

use super::{Encoding, decode_reply, encode_reply};
use crate::history::feeds::compaction::Compaction;
use crate::operations::{
    By, Comparison, Erase, Expected, Expiry, Get, Operand, PlaceHold, Relation, RevertPrefix, Step,
    Ttl, Txn, Undo, Update, Upkeep, Write,
};
use crate::pages::{
    Conflict, ConflictReason, ErasePage, RevertAction, RevertChange, RevertPage, UndoItem, UndoPage,
};
use crate::time::TimeArg;
use crate::value::stream_entry::Id;
use crate::{
    Command, Refusal, RefusalKind, Reply, StepResult, SubscriberCounts, Topic, TxnResult,
    UpdateResult,
};

pub fn encode_update(update: &Update) -> Bytes {
    let (bytes, arguments) = update.size();
    let mut out = Vec::with_capacity(bytes + 8 * arguments);
    update.put(&mut out);
    out.into()
}

/// The sender may run a later release. An update that this one cannot read fails by itself, and
/// leaves the other requests of its batch alone.
pub fn decode_update(bytes: &[u8]) -> Result<Update, Refusal> {
    let mut input = Decoder(bytes);
    let update = Update::take(&mut input).filter(|_| input.is_empty());
    update.ok_or(Refusal::fixed("ERR the leader runs a release that cannot read this request"))
}

/// A type that has a typed encoding.
pub trait Field: Sized {
    fn put(&self, out: &mut Vec<u8>);

    /// Returns `None` if the input is malformed.
    fn take(input: &mut Decoder<'_>) -> Option<Self>;
}

macro_rules! structs {
    ($($name:ident { $($field:ident),* })*) => {$(
        impl Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }

            fn take(input: &mut Decoder<'_>) -> Option<Self> {
                Some(Self { $($field: Field::take(input)?),* })
            }
        }
    )*};
}

macro_rules! enums {
    ($($name:ident {
        $($tag:literal => $variant:ident $(($($item:ident),*))? $({ $($field:ident),* })?,)*
    })*) => {$(
        impl Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                match self {
                    $(Self::$variant $(($($item),*))? $({ $($field),* })? => {
                        out.push($tag);
                        $($($item.put(out);)*)?
                        $($($field.put(out);)*)?
                    })*
                }
            }

            fn take(input: &mut Decoder<'_>) -> Option<Self> {
                match input.byte().ok()? {
                    $($tag => {
                        $($(let $item = Field::take(input)?;)*)?
                        $($(let $field = Field::take(input)?;)*)?
                        Some(Self::$variant $(($($item),*))? $({ $($field),* })?)
                    })*
                    _ => None,
                }
            }
        }
    )*};
}

/// Encodes each type as one unsigned integer, given the conversions to and from that integer.
macro_rules! integers {
    ($($name:ty: $to:expr, $from:expr;)*) => {$(
        impl Field for $name {
            fn put(&self, out: &mut Vec<u8>) {
                let to: fn(Self) -> u64 = $to;
                put_varint(out, to(*self));
            }

            fn take(input: &mut Decoder<'_>) -> Option<Self> {
                input.varint().ok().and_then($from)
            }
        }
    )*};
}

structs! {
    Txn { comparisons, then, otherwise }
    Comparison { db, key, relation, operand }
    Get { key, at }
    RevertPrefix {
        at, as_of, prefix, from, unfinished_at, limit, writer, user, is_exact, skips_compacted
    }
    Undo { by, after, through, as_of, prefix, is_exact, from, skip, limit }
    PlaceHold { name, at, prefix, for_millis, skips_compacted }
    Compaction { db, name, created_at, through }
    SubscriberCounts { node, is_complete, counts }

    TxnResult { succeeded, results }
    RevertPage { at, as_of, next, unfinished_at, compacted, changes }
    ErasePage { keys, timestamp, next }
    RevertChange { action, key, newest, target, other_writers }
    UndoPage { after, through, as_of, next, keys, changes, conflicts, items }
    UndoItem { key, kind, member, is_deadline, now, after, conflict }
    Conflict { reason, writer, user, timestamp }
}

enums! {
    Update {
        0 => Txn(txn),
        1 => RevertPrefix(db, revert),
        2 => SetSettings(pairs),
        3 => PlaceHold(hold),
        4 => ReleaseHold { name },
        5 => CountSubscribers(report),
        6 => Upkeep(upkeep),
        7 => Erase(db, erase),
        8 => Undo(db, undo),
    }
    By { 0 => Writer(name), 1 => User(name), }
    Erase { 0 => Keys(names), 1 => Under { prefix, from }, }
    Upkeep {
        0 => RemoveExpiredFields(reminders),
        1 => RemoveStreamStates(states),
        2 => AnnounceExpiries { keys, through },
        3 => AnnounceBlockedClients(payload),
        4 => FinishErasures { keys, through },
        5 => CompactFeeds(compactions),
    }
    Step { 0 => Get(db, get), 1 => Write(db, key, write), 2 => Command(command), }
    Write {
        0 => Put { value, ttl, must_exist },
        1 => Delete,
        2 => Expire(expiry),
        3 => Persist,
        4 => Increment(by),
        5 => CompareAndSwap { expected, value },
        6 => Revert(time),
    }
    Ttl { 0 => Clear, 1 => Keep, 2 => Set(expiry), }
    Expiry { 0 => AfterMillis(millis), 1 => At(time), }
    Expected { 0 => Number(number), 1 => Timestamp(time), }
    Relation { 0 => Equal, 1 => NotEqual, 2 => Less, 3 => Greater, }
    Operand { 0 => Version(number), 1 => Timestamp(time), 2 => CreatedAt(time), 3 => Value(value), }
    TimeArg { 0 => Exact(time), 1 => Text(text), }
    Topic { 0 => Channel, 1 => Pattern, 2 => Shard, }

    UpdateResult {
        0 => Txn(txn),
        1 => Revert(page),
        2 => Done,
        3 => Released(was_held),
        4 => Subscriptions(count),
        5 => Erase(page),
        6 => Undo(page),
    }
    ConflictReason { 1 => Overwritten, 2 => BuiltOn, 3 => ChangedSince, }
    StepResult {
        0 => Read(version),
        1 => Written { applied, version },
        2 => Incremented { value, version },
        3 => Command(reply),
    }
}

integers! {
    u64: |number| number, Some;
    i64: i64::cast_unsigned, |number| Some(number.cast_signed());
    usize: |number| number as u64, |number| number.try_into().ok();
    bool: u64::from, |number| Some(number != 0);
    Timestamp: |time| time.0, |nanos| Some(Timestamp(nanos));
    Db: |db| db.number().into(), Db::new;
    Kind: |kind| kind as u64, |number| Kind::ALL.into_iter().find(|it| *it as u64 == number);
    RevertAction: |action| action as u64, RevertAction::from_number;
    RefusalKind: |kind| kind as u64, |number| Some(RefusalKind::from_number(number));
}

impl Field for Bytes {
    fn put(&self, out: &mut Vec<u8>) {
        put_bytes(out, self);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        input.bytes().ok().map(Self::copy_from_slice)
    }
}

impl<T: Field> Field for Option<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        Some(if bool::take(input)? { Some(T::take(input)?) } else { None })
    }
}

impl<T: Field> Field for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        put_list(self, out);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        (0..usize::take(input)?).map(|_| T::take(input)).collect()
    }
}

fn put_list(items: &[impl Field], out: &mut Vec<u8>) {
    items.len().put(out);
    items.iter().for_each(|item| item.put(out));
}

impl<A: Field, B: Field> Field for (A, B) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?))
    }
}

impl<A: Field, B: Field, C: Field> Field for (A, B, C) {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
        self.1.put(out);
        self.2.put(out);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        Some((A::take(input)?, B::take(input)?, C::take(input)?))
    }
}

impl Field for Id {
    fn put(&self, out: &mut Vec<u8>) {
        self.parts().iter().for_each(|part| part.put(out));
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        Some(Self::new([u64::take(input)?, u64::take(input)?]))
    }
}

impl Field for Command {
    fn put(&self, out: &mut Vec<u8>) {
        self.db.put(out);
        put_list(self.words(), out);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        Self::new(Db::take(input)?, Vec::take(input)?).ok()
    }
}

impl Field for Version<'static> {
    fn put(&self, out: &mut Vec<u8>) {
        self.timestamp.put(out);
        put_bytes(out, self.record());
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        Version::decode(Timestamp::take(input)?, input.bytes().ok()?).ok().map(Version::into_owned)
    }
}

impl Field for Reply {
    fn put(&self, out: &mut Vec<u8>) {
        encode_reply(self, Encoding::Typed, out);
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        decode_reply(input).ok()
    }
}

impl Field for Refusal {
    fn put(&self, out: &mut Vec<u8>) {
        self.kind.put(out);
        put_bytes(out, self.text.as_bytes());
    }

    fn take(input: &mut Decoder<'_>) -> Option<Self> {
        let (kind, text) = (RefusalKind::take(input)?, input.bytes().ok()?);
        Some(Self::with_kind(kind, String::from_utf8_lossy(text).into_owned()))
    }
}
