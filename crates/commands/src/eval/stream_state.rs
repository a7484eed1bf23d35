//! What a stream has besides its entries: its consumer groups, and counts of what it has had.
//!
//! That state changes with every delivery and acknowledgement. So it is kept in a [key of its
//! own](crate::system_keys::STREAM_STATE), where it adds nothing to the stream's history. That key
//! is a collection which is sorted by name, and has these members:
//!
//! | Name | Value |
//! |---|---|
//! | 0 | the stream's [`Totals`] |
//! | 1, group | a [`Group`] |
//! | 2, group, consumer | a [`Consumer`] |
//! | 3, group, entry id | a [`Delivery`] |
//! | 4, group, consumer, entry id | nothing: this indexes the deliveries by consumer |
//!
//! The leading number has eight bytes. A name that is followed by another part has its length before
//! it, in four bytes.

use std::ops::{Deref, Range};

use asofkv_store::encoding::{Decoder, put_varints};
use asofkv_store::{Collection, Key, Kind, Member};

use super::{Context, Edit, Stop};
use crate::system_keys::state_of_stream;
use crate::value::stream_entry::Id;
use crate::{Feature, Refusal, limits};

#[derive(Clone, Copy)]
enum Table {
    Totals = 0,
    Groups = 1,
    Consumers = 2,
    Deliveries = 3,
    DeliveriesByConsumer = 4,
}

impl Table {
    fn name(self, owners: &[&[u8]], last: &[u8]) -> Vec<u8> {
        let mut name = (self as u64).to_be_bytes().to_vec();
        for owner in owners {
            name.extend((owner.len() as u32).to_be_bytes());
            name.extend_from_slice(owner);
        }
        name.extend_from_slice(last);
        name
    }
}

/// What a stream has had, including the entries that are gone.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Totals {
    pub entries_added: u64,
    /// The highest id that `XDEL` has removed or, for a feed, that is no longer retained.
    pub max_deleted: Id,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Group {
    pub last_delivered: Id,
    /// How many entries the stream had had up to that one, if that is known.
    pub entries_read: Option<u64>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct Consumer {
    /// When it last tried to read or claim, in Unix milliseconds.
    pub seen_ms: i64,
    /// When it last got an entry.
    pub active_ms: Option<i64>,
}

/// An entry that has been delivered and not yet acknowledged.
#[derive(Clone)]
pub struct Delivery {
    pub id: Id,
    pub consumer: Vec<u8>,
    pub at_ms: i64,
    pub count: u64,
}

fn encode<const N: usize>(numbers: [u64; N], rest: &[u8]) -> Vec<u8> {
    let mut value = Vec::new();
    put_varints(&mut value, numbers);
    value.extend_from_slice(rest);
    value
}

fn decode<const N: usize>(member: &Member) -> ([u64; N], &[u8]) {
    let mut fields = Decoder(member.value());
    (fields.varints().unwrap_or([0; N]), fields.0)
}

impl Group {
    fn of(member: &Member) -> Self {
        let ([millis, sequence, read], _) = decode(member);
        Self { last_delivered: Id::new([millis, sequence]), entries_read: read.checked_sub(1) }
    }
}

impl Consumer {
    fn of(member: &Member) -> Self {
        let ([seen_ms, active_ms], _) = decode(member);
        Self { seen_ms: seen_ms as i64, active_ms: active_ms.checked_sub(1).map(|ms| ms as i64) }
    }
}

/// A stream's state, for reading.
pub struct State<C = Box<Collection>>(C);

/// A private copy of a stream's state. It takes effect when it is [saved](StateEdit::save).
pub type StateEdit = State<Edit>;

impl State {
    pub fn of(cx: &Context<'_>, stream: &[u8]) -> Result<Self, Stop> {
        cx.stream_state(cx.key(stream)).map(Self::new)
    }

    pub fn new(stored: Option<Collection>) -> Self {
        Self(Box::new(stored.unwrap_or_else(|| Collection::new(Kind::Stream))))
    }
}

impl<C: Deref<Target = Collection>> State<C> {
    /// Returns the ranks of the members whose names start with `prefix`, from `prefix + from` through
    /// `prefix + through`.
    fn ranks(&self, prefix: &[u8], from: &[u8], through: Option<&[u8]>) -> Range<usize> {
        let is_before = |member: &Member, is_early: &dyn Fn(&[u8]) -> bool| {
            member.name().strip_prefix(prefix).map_or(member.name() < prefix, is_early)
        };
        let start = self.0.partition_point(|it| is_before(it, &|rest| rest < from));
        let is_within = |rest: &[u8]| through.is_none_or(|through| rest <= through);
        start..self.0.partition_point(|it| is_before(it, &is_within)).max(start)
    }

    /// Iterates over the members under a prefix, each with the rest of its name.
    fn under(&self, prefix: Vec<u8>) -> impl ExactSizeIterator<Item = (&[u8], &Member)> {
        let members = self.0.range(self.ranks(&prefix, b"", None), false);
        members.map(move |member| (&member.name()[prefix.len()..], member))
    }

    /// The last entry's place says how many entries the stream had had when it was added. The stored
    /// count is needed only if that entry is gone, so that `XADD` seldom has to write it.
    pub fn totals(&self, stream: &Collection) -> Totals {
        let stored = self.stored_totals();
        let entries_added = entries_added_by_place(stream).unwrap_or(stored.entries_added);
        Totals { entries_added: entries_added.max(stream.len() as u64), ..stored }
    }

    pub fn stored_totals(&self) -> Totals {
        let stored = self.0.get(&Table::Totals.name(&[], b"")).map(|member| decode(member).0);
        let [entries_added, millis, sequence] = stored.unwrap_or_default();
        Totals { entries_added, max_deleted: Id::new([millis, sequence]) }
    }

    pub fn group(&self, name: &[u8]) -> Option<Group> {
        self.0.get(&Table::Groups.name(&[], name)).map(Group::of)
    }

    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], Group)> {
        self.under(Table::Groups.name(&[], b"")).map(|(name, member)| (name, Group::of(member)))
    }

    pub fn consumer(&self, group: &[u8], name: &[u8]) -> Option<Consumer> {
        self.0.get(&Table::Consumers.name(&[group], name)).map(Consumer::of)
    }

    pub fn consumers(
        &self,
        group: &[u8],
    ) -> impl ExactSizeIterator<Item = (&[u8], Consumer)> + use<'_, C> {
        self.under(Table::Consumers.name(&[group], b"")).map(|(name, it)| (name, Consumer::of(it)))
    }

    pub fn delivery(&self, group: &[u8], id: Id) -> Option<Delivery> {
        let ([at_ms, count], consumer) =
            decode(self.0.get(&Table::Deliveries.name(&[group], &id.name()))?);
        Some(Delivery { id, consumer: consumer.to_vec(), at_ms: at_ms as i64, count })
    }

    /// Iterates over the ids between two that a group, or one of its consumers, has not acknowledged.
    pub fn pending(
        &self,
        group: &[u8],
        consumer: Option<&[u8]>,
        [first, last]: [Id; 2],
        is_reversed: bool,
    ) -> impl ExactSizeIterator<Item = Id> + use<'_, C> {
        let prefix = match consumer {
            None => Table::Deliveries.name(&[group], b""),
            Some(consumer) => Table::DeliveriesByConsumer.name(&[group, consumer], b""),
        };
        let ranks = self.ranks(&prefix, &first.name(), Some(&last.name()));
        self.0.range(ranks, is_reversed).map(move |member| Id::of(&member.name()[prefix.len()..]))
    }

    pub fn all_pending(
        &self,
        group: &[u8],
        consumer: Option<&[u8]>,
    ) -> impl ExactSizeIterator<Item = Id> + use<'_, C> {
        self.pending(group, consumer, [Id(0), Id::MAX], false)
    }
}

pub fn entries_added_by_place(stream: &Collection) -> Option<u64> {
    let last = stream.at(stream.len().checked_sub(1)?)?;
    Some(last.place()).filter(|&place| place > 0 && Id::of(last.name()) == Id::last_of(stream))
}

pub fn check_name(name: &[u8]) -> Result<(), Refusal> {
    let too_long = Refusal::fixed("ERR the name of a group or a consumer is limited to 1 KiB");
    (name.len() <= limits::NAME_BYTES).then_some(()).ok_or(too_long)
}

impl StateEdit {
    pub fn begin(cx: &mut Context<'_>, stream: &[u8]) -> Result<Self, Stop> {
        let key = state_of_stream(cx.key(stream));
        cx.in_system_db(|cx| cx.edit(key.as_key().name, Kind::Stream)).map(Self)
    }

    pub fn empty() -> Self {
        Self(Edit::replacing(Collection::new(Kind::Stream)))
    }

    /// Copies a state, and takes its groups back to `last_id` if they have read beyond it.
    pub fn rewound(cx: &Context<'_>, state: Collection, last_id: Id) -> Result<Self, Stop> {
        let (old, mut new) = (State::new(Some(state.clone())), Self(Edit::replacing(state)));
        for (name, _) in old.groups().filter(|(_, group)| group.last_delivered > last_id) {
            new.set_group(name, Group { last_delivered: last_id, entries_read: None });
            for id in cx.each(old.all_pending(name, None), Ok)? {
                (id > last_id).then(|| new.remove_delivery(name, id));
            }
        }
        Ok(new)
    }

    /// Does nothing before the upgrade is finalized, when a stream has no state.
    pub fn save(self, cx: &mut Context<'_>, stream: &[u8]) -> Result<(), Stop> {
        let key = state_of_stream(cx.key(stream));
        let Key { name, .. } = key.as_key();
        if !cx.settings.features.has(Feature::Redis74) || (self.0.is_new() && self.0.is_empty()) {
            return Ok(());
        }
        cx.in_system_db(|cx| cx.save(name, self.0))
    }

    pub fn into_members(self) -> Option<Collection> {
        (!self.0.is_empty()).then(|| Collection::clone(&self.0))
    }

    fn put(&mut self, name: &[u8], value: &[u8]) {
        if self.0.get(name).is_none_or(|old| old.value() != value) {
            self.0.put(Member::new(name, 0, value));
        }
    }

    fn remove_under(&mut self, cx: &Context<'_>, prefix: &[u8]) -> Result<(), Stop> {
        let ranks = self.ranks(prefix, b"", None);
        cx.before_visiting(ranks.len())?;
        self.0.remove_range(ranks, false);
        Ok(())
    }

    /// Stores a stream's totals, unless they follow from what is stored already.
    pub fn set_totals(&mut self, stream: &Collection, totals: Totals) {
        if self.totals(stream) != totals {
            let [millis, sequence] = totals.max_deleted.parts();
            let value = encode([totals.entries_added, millis, sequence], b"");
            self.put(&Table::Totals.name(&[], b""), &value);
        }
    }

    pub fn set_group(&mut self, name: &[u8], group: Group) {
        let [millis, sequence] = group.last_delivered.parts();
        let read = group.entries_read.map_or(0, |read| read.saturating_add(1));
        self.put(&Table::Groups.name(&[], name), &encode([millis, sequence, read], b""));
    }

    /// Returns whether there was such a group.
    pub fn remove_group(&mut self, cx: &Context<'_>, group: &[u8]) -> Result<bool, Stop> {
        for table in [Table::Consumers, Table::Deliveries, Table::DeliveriesByConsumer] {
            self.remove_under(cx, &table.name(&[group], b""))?;
        }
        Ok(self.0.remove(&Table::Groups.name(&[], group)).is_some())
    }

    pub fn set_consumer(&mut self, group: &[u8], name: &[u8], consumer: Consumer) {
        let active_ms = consumer.active_ms.map_or(0, |ms| (ms as u64).saturating_add(1));
        let value = encode([consumer.seen_ms as u64, active_ms], b"");
        self.put(&Table::Consumers.name(&[group], name), &value);
    }

    /// Also removes what is pending for the consumer, and returns how much that was.
    pub fn remove_consumer(
        &mut self,
        cx: &Context<'_>,
        group: &[u8],
        name: &[u8],
    ) -> Result<usize, Stop> {
        let pending = cx.each(self.all_pending(group, Some(name)), Ok)?;
        pending.iter().for_each(|&id| _ = self.remove_delivery(group, id));
        self.0.remove(&Table::Consumers.name(&[group], name));
        Ok(pending.len())
    }

    pub fn set_delivery(&mut self, group: &[u8], delivery: &Delivery) {
        let Delivery { id, consumer, at_ms, count } = delivery;
        if self.delivery(group, *id).is_some_and(|old| old.consumer != *consumer) {
            self.remove_delivery(group, *id);
        }
        let value = encode([*at_ms as u64, *count], consumer);
        self.put(&Table::Deliveries.name(&[group], &id.name()), &value);
        self.put(&Table::DeliveriesByConsumer.name(&[group, consumer], &id.name()), b"");
    }

    /// Returns whether the entry was pending.
    pub fn remove_delivery(&mut self, group: &[u8], id: Id) -> bool {
        let Some(old) = self.delivery(group, id) else { return false };
        self.0.remove(&Table::Deliveries.name(&[group], &id.name()));
        self.0.remove(&Table::DeliveriesByConsumer.name(&[group, &old.consumer], &id.name()));
        true
    }
}
