//! The naive model that says what a store should answer. It keeps a list of every version, and a
//! watermark for each key.

use std::collections::BTreeMap;

use asofkv_store::*;

/// Key names that are prefixes of each other, and contain the bytes that the disk layout escapes.
pub const NAMES: [&[u8]; 5] = [b"", b"a", b"a\0", b"a\0\x01\0", b"a\0\xff"];

pub fn keys() -> Vec<Key<'static>> {
    Db::all().take(2).flat_map(|db| NAMES.map(|name| Key::new(db, name))).collect()
}

pub const MEMBERS: u8 = 6;

/// Returns a member's name. Some names share their first eight bytes, and some are so long that the
/// store hashes them.
pub fn member_name(number: u8) -> Vec<u8> {
    [vec![number / 2; 8], vec![number; usize::from(number % 2 * number) * 10]].concat()
}

pub type Members = BTreeMap<Vec<u8>, Vec<u8>>;

#[derive(Clone, Default)]
pub struct Model {
    versions: BTreeMap<Key<'static>, Vec<Version<'static>>>,
    members: BTreeMap<(Key<'static>, Timestamp), Members>,
    /// The chunked strings as they are stored. `versions` has them as they are read.
    chunked: BTreeMap<(Key<'static>, Timestamp), (Version<'static>, Collection)>,
    watermarks: BTreeMap<&'static [u8], Timestamp>,
}

fn is_alive(version: &Version<'_>, time: Timestamp) -> bool {
    let expired = version.deadline.is_some_and(|deadline| time.unix_ms() >= deadline.unix_ms());
    !version.is_tombstone() && !expired
}

impl Model {
    pub fn watermark(&self, name: &[u8]) -> Timestamp {
        self.watermarks.get(name).copied().unwrap_or_default()
    }

    pub fn raise(&mut self, prefix: &[u8], time: Timestamp) {
        for name in NAMES.into_iter().filter(|name| name.starts_with(prefix)) {
            self.watermarks.insert(name, self.watermark(name).max(time));
        }
    }

    pub fn all(&self, key: Key<'static>) -> &[Version<'static>] {
        self.versions.get(&key).map_or(&[], Vec::as_slice)
    }

    pub fn alive(&self, key: Key<'static>, time: Timestamp) -> Option<Version<'static>> {
        let newest = self.all(key).iter().rfind(|version| version.timestamp <= time);
        newest.filter(|version| is_alive(version, time)).cloned()
    }

    /// Returns the key's visible versions, oldest first.
    pub fn visible(&self, key: Key<'static>, time: Timestamp) -> Vec<Version<'static>> {
        let floor = self.watermark(key.name).min(time);
        let later = self.all(key).iter().filter(|v| floor < v.timestamp && v.timestamp <= time);
        self.alive(key, floor).into_iter().chain(later.cloned()).collect()
    }

    /// Returns each write and expiry of a key that is later than `after`: its time, whether it is
    /// an expiry, and the timestamp of its version.
    pub fn events(
        &self,
        key: Key<'static>,
        after: Timestamp,
        through: Timestamp,
    ) -> Vec<(Timestamp, bool, Timestamp)> {
        let (all, mut events) = (self.all(key), Vec::new());
        for (index, version) in all.iter().enumerate() {
            events.push((version.timestamp, false, version.timestamp));
            let next = all.get(index + 1).map_or(Timestamp::NEVER, |next| next.timestamp);
            let deadline = version.deadline.filter(|_| !version.is_tombstone());
            let expiry =
                deadline.map(|at| at.timestamp().max(version.timestamp)).filter(|&at| at <= next);
            events.extend(expiry.map(|at| (at, true, version.timestamp)));
        }
        events.retain(|(at, ..)| after < *at && *at <= through);
        events
    }

    pub fn members(&self, key: Key<'static>, version: &Version<'_>) -> &Members {
        &self.members[&(key, version.timestamp)]
    }

    pub fn edit(
        &mut self,
        key: Key<'static>,
        time: Timestamp,
        starts_anew: bool,
        changes: &[(u8, Option<usize>)],
        deadline: Option<Deadline>,
    ) -> Version<'static> {
        let old =
            self.alive(key, time).filter(|old| old.collection_header().is_some() && !starts_anew);
        let new_kind = Kind::ALL[1 + time.unix_ms() as usize % 5];
        let (kind, generation) = (old.as_ref().and_then(Version::collection_header))
            .map_or((new_kind, time), |header| (header.kind, header.generation));
        let mut members = old.map(|old| self.members(key, &old).clone()).unwrap_or_default();
        let changes = BTreeMap::from_iter(changes.iter().map(|&(number, bytes)| {
            (member_name(number), bytes.map(|bytes| vec![time.unix_ms() as u8; bytes]))
        }));
        members.retain(|name, _| !changes.contains_key(name));
        members
            .extend(changes.clone().into_iter().filter_map(|(name, value)| Some((name, value?))));

        let mut whole = Collection::new(kind);
        members.iter().for_each(|(name, value)| _ = whole.insert(Member::new(name, 0, value)));
        let changes = changes.iter().map(|(name, value)| {
            let (is_removal, value) = (value.is_none(), value.as_deref().unwrap_or_default());
            MemberChange { is_removal, name, place: 0, value }
        });
        let value = CollectionHeader::encode(time, generation, &whole, changes);
        self.members.insert((key, time), members);
        self.add(key, time, Fields { kind, value: Some(&value), deadline, ..Fields::default() })
    }

    /// Returns a version as it is stored, with its chunks if it is a chunked string.
    pub fn stored<'a>(
        &'a self,
        key: Key<'static>,
        version: &'a Version<'static>,
    ) -> (&'a Version<'static>, Option<&'a Collection>) {
        let chunked = self.chunked.get(&(key, version.timestamp));
        chunked.map_or((version, None), |(stored, chunks)| (stored, Some(chunks)))
    }

    /// Overwrites part of a string, which is chunked from then on.
    pub fn patch(
        &mut self,
        key: Key<'static>,
        time: Timestamp,
        part: std::ops::Range<usize>,
        deadline: Option<Deadline>,
    ) -> Version<'static> {
        let (old, patch) = (self.alive(key, time), vec![time.unix_ms() as u8; part.len()]);
        let mut value = old.as_ref().and_then(Version::value).unwrap_or_default().to_vec();
        let (generation, before) = match old.and_then(|old| self.chunked.get(&(key, old.timestamp)))
        {
            Some((stored, chunks)) => (stored.members_header().unwrap().generation, chunks.clone()),
            None => (time, Collection::new(Kind::String)),
        };
        let mut after = if generation == time { chunks::whole(&value) } else { before.clone() };
        value.resize(value.len().max(part.end), 0);
        value[part.clone()].copy_from_slice(&patch);
        chunks::patched(&after, part.start, &patch).into_iter().for_each(|it| _ = after.insert(it));
        after.counters = chunks::counters_for(value.len());
        chunks::replaced_base(&after).into_iter().for_each(|base| _ = after.remove(base));

        let removed = before.iter().filter(|old| after.get(old.name()).is_none());
        let removed =
            removed.map(|old| MemberChange { is_removal: true, value: b"", ..old.into() });
        let new = after.iter().filter(|new| before.get(new.name()) != Some(new));
        let header =
            CollectionHeader::encode(time, generation, &after, removed.chain(new.map(Into::into)));
        let read =
            self.add(key, time, Fields { value: Some(&value), deadline, ..Fields::default() });
        let stored = Version::with_members(
            time,
            Fields { value: Some(&header), ..read.fields() },
            read.marks(),
        );
        self.chunked.insert((key, time), (stored, after));
        read
    }

    pub fn add(
        &mut self,
        key: Key<'static>,
        time: Timestamp,
        fields: Fields<'_>,
    ) -> Version<'static> {
        let last = self.visible(key, time).pop();
        let number = last.map_or(VersionNumber::FIRST, |last| last.number.next());
        let version = Version::new(time, Fields { number, ..fields });
        self.versions.entry(key).or_default().push(version.clone());
        version
    }
}
