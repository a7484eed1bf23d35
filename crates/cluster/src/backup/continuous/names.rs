//! The names of the objects in a cluster's folder. Numbers are padded, so that names sort in the order
//! in which the objects were written.
//!
//! ```text
//! changes/SERIES-NUMBER                 a change file
//! full/SERIES-NUMBER-TIME.PART          a part of a full backup, which change file NUMBER continues
//! full/SERIES-NUMBER-TIME.done-PARTS    empty; written once all the parts are stored
//! erasures/TIME.PART                    a list of erasures, which was begun at that time
//! ```

use std::fmt;

use asofkv_store::Timestamp;

pub const CHANGES: &str = "changes";
pub const FULL: &str = "full";
pub const ERASURES: &str = "erasures";

/// Identifies a change file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId {
    pub series: u64,
    pub number: u64,
}

/// Identifies a full backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FullId {
    /// The first change file that may have a later change.
    pub next_file: FileId,
    pub time: Timestamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name {
    Changes(FileId),
    Part(FullId, u64),
    /// Holds the number of parts.
    Done(FullId, u64),
    Erasures(Timestamp, u64),
}

impl Name {
    /// Parses the last two segments of an object's path.
    pub fn parse(folder: &str, file: &str) -> Option<Self> {
        let (stem, suffix) = file.split_once('.').unwrap_or((file, ""));
        let numbers: Vec<u64> = stem.split('-').map(str::parse).collect::<Result<_, _>>().ok()?;
        let name = match numbers[..] {
            [time] => Self::Erasures(Timestamp(time), suffix.parse().ok()?),
            [series, number] => Self::Changes(FileId { series, number }),
            [series, number, time] => {
                let id = FullId { next_file: FileId { series, number }, time: Timestamp(time) };
                match suffix.strip_prefix("done-") {
                    Some(parts) => Self::Done(id, parts.parse().ok()?),
                    None => Self::Part(id, suffix.parse().ok()?),
                }
            }
            _ => return None,
        };
        (name.to_string() == format!("{folder}/{file}")).then_some(name)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Changes(id) => write!(f, "{CHANGES}/{id}"),
            Self::Part(id, part) => write!(f, "{id}.{part:06}"),
            Self::Erasures(time, part) => write!(f, "{ERASURES}/{:020}.{part:06}", time.0),
            Self::Done(id, parts) => write!(f, "{id}.done-{parts}"),
        }
    }
}

impl fmt::Display for FileId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:020}-{:012}", self.series, self.number)
    }
}

impl fmt::Display for FullId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{FULL}/{}-{:020}", self.next_file, self.time.0)
    }
}
