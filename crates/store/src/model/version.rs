//! A version of a key, and its encoding, which is called its *record*.
//!
//! The log, RAM, the disk and the hashes all use the same bytes:
//!
//! ```text
//! kind: u8 | op and marks: u8 | deadline ms, number, age ns: varints | writer: bytes | user: bytes
//!          | salt: [u8; 8] | note: bytes | value
//! ```
//!
//! A deadline of 0 stands for none, and the marks say whether there is a salt and a note. So decoding
//! never has to inspect the bytes of a value.

use std::borrow::Cow;

use super::collection::{Collection, CollectionHeader, chunks};
use super::encoding::{Decoder, put_bytes, put_varint};
use super::error::{Error, Result};
use super::fields::{Fields, Kind, Op, VersionNumber};
use super::marks::{HAS_SALT, Marks, Method, OP_BITS, Salt};
use super::time::{Deadline, Timestamp};

const KIND_TOMBSTONE: u8 = 0;
/// The other kinds are the discriminants of [`Kind`].
const KIND_CHUNKED: u8 = 7;
const KIND_ERASED: u8 = 8;
const KIND_DROPPED: u8 = 9;

/// One MVCC version of a key. It borrows its record from RAM, or owns one that was read from disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version<'a> {
    pub timestamp: Timestamp,
    pub number: VersionNumber,
    pub op: Op,
    pub deadline: Option<Deadline>,
    /// When the key was created. Every version has this, because the first may have been garbage
    /// collected.
    pub created_at: Timestamp,
    record: Cow<'a, [u8]>,
    writer: Span,
    user: Span,
    value_start: u32,
}

/// The byte range of a field within a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Span {
    start: u32,
    end: u32,
}

impl Span {
    fn ending_at(end: usize, field: &[u8]) -> Self {
        Self { start: (end - field.len()) as u32, end: end as u32 }
    }

    fn of(self, record: &[u8]) -> &[u8] {
        &record[self.start as usize..self.end as usize]
    }
}

impl Version<'static> {
    pub fn new(timestamp: Timestamp, fields: Fields<'_>) -> Self {
        Self::marked(timestamp, fields, Marks::default())
    }

    pub fn marked(timestamp: Timestamp, fields: Fields<'_>, marks: Marks<'_>) -> Self {
        const MAX_FIXED_BYTES: usize = 48;
        let Fields { number, op, deadline, created_at, writer, user, kind, value } = fields;
        let created_at = created_at.unwrap_or(timestamp).min(timestamp);
        let kind = if value.is_some() { kind as u8 } else { KIND_TOMBSTONE };
        let value = value.unwrap_or_default();

        let mut record =
            Vec::with_capacity(MAX_FIXED_BYTES + writer.len() + user.len() + value.len());
        record.extend([kind, op as u8 | marks.bits()]);
        put_varint(&mut record, deadline.map_or(0, |deadline| deadline.unix_ms() as u64));
        put_varint(&mut record, number.0);
        put_varint(&mut record, timestamp.0 - created_at.0);
        put_bytes(&mut record, writer);
        let writer = Span::ending_at(record.len(), writer);
        put_bytes(&mut record, user);
        let user = Span::ending_at(record.len(), user);
        if let Some(Salt(salt)) = marks.salt {
            record.extend(salt);
        }
        if marks.method == Method::Undo {
            put_bytes(&mut record, marks.note);
        }
        let value_start = record.len() as u32;
        record.extend_from_slice(value);
        let record = record.into();
        Self { timestamp, number, op, deadline, created_at, record, writer, user, value_start }
    }

    /// Makes a version whose value is an encoded [`CollectionHeader`]. If the kind is a string, it
    /// is a [chunked](chunks) one, which release 0.1.0 cannot read.
    pub fn with_members(timestamp: Timestamp, fields: Fields<'_>, marks: Marks<'_>) -> Self {
        let mut version = Self::marked(timestamp, fields, marks);
        if version.value().is_some() {
            version.record.to_mut()[0] = KIND_CHUNKED;
        }
        version
    }

    /// Makes a version that has no value and no authorship.
    fn blank(kind: u8, timestamp: Timestamp, like: &Version<'_>) -> Self {
        let Version { number, deadline, created_at, .. } = *like;
        let op = if kind == KIND_TOMBSTONE { Op::Del } else { Op::Set };
        let fields =
            Fields { number, op, deadline, created_at: Some(created_at), ..Fields::default() };
        let marks = Marks { method: Method::Blank, ..Marks::default() };
        let mut version = Self::marked(timestamp, fields, marks);
        version.record.to_mut()[0] = kind;
        version
    }
}

impl<'a> Version<'a> {
    pub fn decode(timestamp: Timestamp, record: &'a [u8]) -> Result<Self> {
        let mut header = Decoder(record);
        let [kind, bits] = header.array()?;
        if kind > KIND_DROPPED {
            return Err(Error::Damaged("a version has an unknown type"));
        }
        let Some(&op) = Op::BY_NUMBER.get(usize::from(bits & OP_BITS)) else {
            return Err(Error::Damaged("a version has an unknown operation"));
        };
        let deadline = Deadline::from_unix_ms(header.varint()? as i64);
        let number = VersionNumber(header.varint()?);
        let created_at = Timestamp(timestamp.0.saturating_sub(header.varint()?));
        let mut span = || -> Result<Span> {
            let field = header.bytes()?;
            Ok(Span::ending_at(record.len() - header.0.len(), field))
        };
        let writer = span()?;
        let user = span()?;
        if bits & HAS_SALT != 0 {
            header.array::<{ size_of::<Salt>() }>()?;
        }
        if Method::in_bits(bits) == Method::Undo {
            header.bytes()?;
        }
        Ok(Self {
            timestamp,
            number,
            op,
            deadline,
            created_at,
            record: record.into(),
            writer,
            user,
            value_start: (record.len() - header.0.len()) as u32,
        })
    }

    pub fn record(&self) -> &[u8] {
        &self.record
    }

    pub fn into_record(self) -> Vec<u8> {
        self.record.into_owned()
    }

    pub fn into_owned(self) -> Version<'static> {
        Version { record: Cow::Owned(self.record.into_owned()), ..self }
    }

    pub fn borrowed(&self) -> Version<'_> {
        Version { record: Cow::Borrowed(&self.record), ..*self }
    }

    pub fn is_tombstone(&self) -> bool {
        self.record[0] == KIND_TOMBSTONE
    }

    pub fn method(&self) -> Method {
        Method::in_bits(self.record[1])
    }

    fn salt(&self) -> Option<Salt> {
        let after_user = &self.record[self.user.end as usize..];
        after_user.first_chunk().copied().filter(|_| self.record[1] & HAS_SALT != 0).map(Salt)
    }

    pub fn marks(&self) -> Marks<'_> {
        let salt = self.salt();
        let note = self.user.end as usize + salt.map_or(0, |salt| salt.0.len());
        let note = Decoder(&self.record[note..self.value_start as usize]).bytes();
        Marks::from_bits(self.record[1], salt, note.unwrap_or_default())
    }

    /// Returns whether this only stands for a version that was [erased](Version::is_erased) or
    /// [dropped](Version::is_dropped). It counts as a string, but has no value.
    #[inline]
    pub fn is_blank(&self) -> bool {
        self.record[0] >= KIND_ERASED || self.method() == Method::Blank
    }

    /// Returns whether an [`Erasure`](crate::Erasure) has removed the value and the authorship.
    pub fn is_erased(&self) -> bool {
        self.is_blank() && !self.is_dropped()
    }

    /// Returns whether this stands for one or more versions that [sampling](crate::SampledSpan) has
    /// dropped.
    pub fn is_dropped(&self) -> bool {
        self.record[0] == KIND_DROPPED
    }

    /// Returns what an erasure at `time` leaves of this version, or `None` if it leaves it as it is.
    pub(crate) fn erased_at(&self, time: Timestamp) -> Option<Version<'static>> {
        let is_affected =
            self.timestamp < time && !self.is_blank() && self.method() != Method::Erasure;
        let kind = if self.is_tombstone() { KIND_TOMBSTONE } else { KIND_ERASED };
        is_affected.then(|| Version::blank(kind, self.timestamp, self))
    }

    /// Returns what stands for the dropped versions from `start` through this one.
    pub(crate) fn dropped_from(&self, start: Timestamp) -> Version<'static> {
        Version::blank(KIND_DROPPED, start, self)
    }

    /// Returns the type of the value, or `None` for a tombstone.
    #[inline]
    pub fn kind(&self) -> Option<Kind> {
        let index = usize::from(self.record[0]).checked_sub(1)?;
        Some(Kind::ALL.get(index).copied().unwrap_or(Kind::String))
    }

    /// Returns whether this is a [chunked](chunks) string as it is stored, without its value. Of a
    /// view's reads, only [`View::alive_as_stored`](crate::View::alive_as_stored) returns those.
    #[inline]
    pub fn is_chunked(&self) -> bool {
        self.record[0] == KIND_CHUNKED
    }

    /// Returns a chunked string as a plain one, given its members.
    pub fn assembled(&self, members: &Collection) -> Version<'static> {
        let value = chunks::read(members, 0..usize::MAX);
        Version::marked(
            self.timestamp,
            Fields { value: Some(&value), ..self.fields() },
            self.marks(),
        )
    }

    /// Returns the length of a string, even if it is chunked.
    pub fn string_len(&self) -> Option<usize> {
        let chunked = || self.members_header().filter(|_| self.is_chunked());
        self.value().map(<[u8]>::len).or_else(|| Some(chunked()?.counters[0] as usize))
    }

    /// Returns the value if it is a string.
    #[inline]
    pub fn value(&self) -> Option<&[u8]> {
        (self.record[0] == Kind::String as u8).then(|| self.contents())
    }

    /// Returns the collection header if the value is a collection.
    pub fn collection_header(&self) -> Option<CollectionHeader<'_>> {
        self.members_header().filter(|_| !self.is_chunked())
    }

    /// Like [`Version::collection_header`], for a chunked string too.
    pub fn members_header(&self) -> Option<CollectionHeader<'_>> {
        self.members_header_in(&self.record).ok()?
    }

    /// Like [`Version::members_header`], but borrows from `record`, which is a longer-lived copy of
    /// this version's record.
    pub(crate) fn members_header_in<'r>(
        &self,
        record: &'r [u8],
    ) -> Result<Option<CollectionHeader<'r>>> {
        let value = &record[self.value_start as usize..];
        let kind = self.kind().filter(|_| self.value().is_none() && self.record[0] < KIND_ERASED);
        kind.map(|kind| CollectionHeader::decode(kind, self.timestamp, self.salt(), value))
            .transpose()
    }

    /// Returns a copy without a string's bytes or a collection's changes.
    pub fn header(&self) -> Version<'static> {
        let dropped =
            self.collection_header().map_or(self.contents().len(), |header| header.changes_bytes());
        let mut record = self.record[..self.record.len() - dropped].to_vec();
        if self.is_chunked() {
            record[0] = Kind::String as u8;
        }
        Version { record: record.into(), ..*self }
    }

    /// Splits a collection's version into its [header](Version::header) and its encoded changes.
    pub fn split_changes(self) -> (Version<'static>, Vec<u8>) {
        let (header, mut changes) = (self.header(), self.record.into_owned());
        changes.drain(..header.record.len());
        (header, changes)
    }

    /// Reverses [`Version::split_changes`]. It reuses the memory of the changes.
    pub(crate) fn with_changes(&self, mut changes: Vec<u8>) -> Version<'static> {
        changes.splice(..0, self.record.iter().copied());
        Version { record: changes.into(), ..*self }
    }

    /// Returns the same version with a later timestamp and this deadline. If it creates the key, or begins a
    /// generation, it then does so at that time.
    pub fn postponed(&self, timestamp: Timestamp, deadline: Option<Deadline>) -> Version<'static> {
        let postpone = |time| if time == self.timestamp { timestamp } else { time };
        let fields =
            Fields { created_at: Some(postpone(self.created_at)), deadline, ..self.fields() };
        let Some(header) = self.members_header() else {
            return Version::marked(timestamp, fields, self.marks());
        };
        let value = CollectionHeader::with_age(
            self.contents(),
            timestamp.0 - postpone(header.generation).0,
        );
        Version::with_members(timestamp, Fields { value: Some(&value), ..fields }, self.marks())
    }

    #[inline]
    fn contents(&self) -> &[u8] {
        &self.record[self.value_start as usize..]
    }

    pub fn fields(&self) -> Fields<'_> {
        Fields {
            number: self.number,
            op: self.op,
            deadline: self.deadline,
            created_at: Some(self.created_at),
            writer: self.writer.of(&self.record),
            user: self.user.of(&self.record),
            kind: self.kind().unwrap_or_default(),
            value: (!self.is_tombstone()).then(|| self.contents()),
        }
    }

    /// Returns the first instant at which the key is dead, unless a newer version comes first. That
    /// is the timestamp of a tombstone, the deadline of a version with a TTL, and otherwise never.
    pub fn end_of_life(&self) -> Timestamp {
        match self.deadline {
            _ if self.is_tombstone() => self.timestamp,
            Some(deadline) => deadline.timestamp().max(self.timestamp),
            None => Timestamp::NEVER,
        }
    }

    /// Returns when this version stops being the answer for its key, if the next is written at
    /// `next`. Even a tombstone lasts one nanosecond, so no two versions of a key end at the same
    /// time.
    pub(crate) fn valid_until(&self, next: Timestamp) -> Timestamp {
        self.end_of_life().max(self.timestamp.next()).min(next)
    }

    /// Returns whether the key is alive at `time`, assuming that this is its newest version then.
    pub fn is_alive_at(&self, time: Timestamp) -> bool {
        time < self.end_of_life()
    }
}

/// What the store knows about a key's newest version, even when that version is in the archive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LastWrite {
    pub timestamp: Timestamp,
    pub number: VersionNumber,
    /// The version's [end of life](Version::end_of_life).
    pub dies_at: Timestamp,
}

impl From<&Version<'_>> for LastWrite {
    fn from(version: &Version<'_>) -> Self {
        Self {
            timestamp: version.timestamp,
            number: version.number,
            dies_at: version.end_of_life(),
        }
    }
}
