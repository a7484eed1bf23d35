//! How a stream's entries are stored. Each is a member whose name is the entry's id, and whose
//! value holds the entry's fields and values.

use std::fmt;

use asofkv_store::encoding::{Decoder, put_bytes};
use asofkv_store::{Collection, Member};

use crate::Refusal;

const INVALID: Refusal =
    Refusal::fixed("ERR Invalid stream ID specified as stream command argument");

/// An entry's id. It has milliseconds in the high half, and a sequence number in the low half.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub u128);

impl Id {
    pub const MAX: Self = Self(u128::MAX);

    pub fn new([millis, sequence]: [u64; 2]) -> Self {
        Self(u128::from(millis) << 64 | u128::from(sequence))
    }

    pub fn parts(self) -> [u64; 2] {
        [(self.0 >> 64) as u64, self.0 as u64]
    }

    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }

    pub fn of(name: &[u8]) -> Self {
        Self(name.first_chunk().copied().map_or(0, u128::from_be_bytes))
    }

    /// The id of a stream's first entry, or `0-0` if it has none.
    pub fn first_of(stream: &Collection) -> Self {
        stream.at(0).map_or(Self(0), |entry| Self::of(entry.name()))
    }

    /// The highest id that a stream has ever had.
    pub fn last_of(stream: &Collection) -> Self {
        Self::new(stream.counters)
    }

    pub fn name(self) -> [u8; 16] {
        self.0.to_be_bytes()
    }

    /// How many of a stream's entries have a lower id.
    pub fn rank_in(self, stream: &Collection) -> usize {
        stream.partition_point(|entry| Self::of(entry.name()) < self)
    }

    /// How many of a stream's entries have this id or a lower one.
    pub fn rank_after(self, stream: &Collection) -> usize {
        stream.partition_point(|entry| Self::of(entry.name()) <= self)
    }

    pub fn parse(text: &[u8], default_sequence: u64) -> Result<Self, Refusal> {
        let text = str::from_utf8(text).map_err(|_| INVALID)?;
        let number = |text: &str| text.trim_ascii_start().parse().map_err(|_| INVALID);
        Ok(Self::new(match text.split_once('-') {
            Some((millis, sequence)) => [number(millis)?, number(sequence)?],
            None => [number(text)?, default_sequence],
        }))
    }

    /// Parses one end of a range. It may also be `-` or `+`, and a leading `(` makes it exclusive.
    pub fn parse_end(text: &[u8], is_last: bool) -> Result<Self, Refusal> {
        let default_sequence = if is_last { u64::MAX } else { 0 };
        match text {
            b"-" => Ok(Self(0)),
            b"+" => Ok(Self::MAX),
            [b'(', excluded @ ..] if !excluded.is_empty() => {
                let Self(id) = Self::parse(excluded, default_sequence)?;
                let (step, end) = if is_last { (-1, "end") } else { (1, "start") };
                let beyond = || Refusal::new(format!("ERR invalid {end} ID for the interval"));
                id.checked_add_signed(step).map(Self).ok_or_else(beyond)
            }
            _ => Self::parse(text, default_sequence),
        }
    }

    /// `place` is how many entries the stream has had with this one, or 0 if that is not recorded.
    pub fn entry(self, place: u64, fields: &[impl AsRef<[u8]>]) -> Member {
        let mut value = Vec::new();
        fields.iter().for_each(|word| put_bytes(&mut value, word.as_ref()));
        Member::new(&self.name(), place, &value)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [millis, sequence] = self.parts();
        write!(f, "{millis}-{sequence}")
    }
}

pub fn words(value: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut words = Decoder(value);
    std::iter::from_fn(move || words.bytes().ok())
}
