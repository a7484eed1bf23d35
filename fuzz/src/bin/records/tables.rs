//! Checks the store's own records: its state, its counters, its manifest and its tables' keys.

use crate::disk::layout::{self, DeadKeyRecord, DiskCounters, ManifestEntry, StoreState};
use crate::disk::timeline::{IndexKind, IndexPosition};
use crate::model::{Error, Result, SegmentId, Timestamp, Watermarks};

pub fn index_position(db_key: &[u8]) -> Result<()> {
    let position = IndexPosition::decode(db_key)?;
    assert!(db_key[1..].starts_with(&position.key(IndexKind::Changes)[1..]));
    Ok(())
}

pub fn watermarks(record: &[u8]) -> Result<()> {
    let watermarks = Watermarks::decode(record)?;
    assert_eq!(Watermarks::decode(&watermarks.encode()).unwrap(), watermarks);
    for (prefix, _) in watermarks.iter().take(8) {
        let name = [prefix, b"\x80"].concat();
        let covering = watermarks.iter().filter(|(prefix, _)| name.starts_with(prefix));
        let longest = covering.max_by_key(|(prefix, _)| prefix.len());
        let time = longest.map_or(Timestamp::ZERO, |(_, time)| time);
        assert_eq!(watermarks.of(&name), time);
        assert!(watermarks.lowest() <= time && time <= watermarks.highest_under(prefix));
    }
    assert_eq!(watermarks.highest_under(b""), watermarks.highest());
    Ok(())
}

pub fn store_state(record: &[u8]) -> Result<()> {
    let state = StoreState::decode(record)?;
    let decoded = StoreState::decode(&state.encode()).unwrap();
    let fields = |it: StoreState| {
        (it.time, it.appended_versions, it.resident_keys, it.watermarks, it.caller_state)
    };
    assert_eq!(fields(decoded), fields(state));
    Ok(())
}

pub fn counters(record: &[u8]) -> Result<()> {
    let counters = DiskCounters::decode(record)?;
    assert!(DiskCounters::decode(&counters.encode()).unwrap() == counters);
    Ok(())
}

pub fn scan_key(db_key: &[u8]) -> Result<()> {
    let (position, key) = layout::decode_scan_key(db_key)?;
    assert_eq!(layout::scan_key(position, key.as_key()), db_key);
    Ok(())
}

pub fn dead_key(record: &[u8]) -> Result<()> {
    let dead = DeadKeyRecord::decode(record)?;
    let decoded = DeadKeyRecord::decode(&dead.encode()).unwrap();
    assert_eq!((decoded.last, decoded.hash), (dead.last, dead.hash));
    Ok(())
}

pub fn manifest_entry(record: &[u8]) -> Result<()> {
    let entry = ManifestEntry::decode(record)?;
    let decoded = ManifestEntry::decode(&entry.encode()).unwrap();
    assert_eq!((decoded.segment, decoded.pointers), (entry.segment, entry.pointers));
    Ok(())
}

/// The leader deletes files from the archive by their ids, so no other name may have the same id.
pub fn segment_name(name: &[u8]) -> Result<()> {
    let id = str::from_utf8(name).ok().and_then(SegmentId::from_file_name);
    let id = id.ok_or(Error::Damaged("this is not the name of a segment"))?;
    assert_eq!(id.to_string().as_bytes(), name);
    Ok(())
}
