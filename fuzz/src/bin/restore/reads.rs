//! Uses a restored store in the ways that a node would, so that all its records are decoded.
//!
//! A restore does not verify every record. So any of these steps may report damage, but none may
//! panic, hang or exhaust the memory.

use std::ops::ControlFlow::Continue;
use std::ops::Range;

use asofkv_store::{Archive, Audit, Db, Effect, Error, Key, Keys, Result, ScanPosition};
use asofkv_store::{SegmentId, Store, View};

struct InMemory<'a>(&'a [(SegmentId, Vec<u8>)]);

impl Archive for InMemory<'_> {
    fn read(&self, segment: SegmentId, range: Range<u64>) -> Result<Vec<u8>> {
        let file = self.0.iter().find(|(id, _)| *id == segment);
        let bytes = file.and_then(|(_, file)| file.get(range.start as usize..range.end as usize));
        bytes.map(Vec::from).ok_or(Error::Segment(segment, "lacks those bytes".to_owned()))
    }
}

/// Returns whether every step succeeded.
pub fn read_everything(store: &Store, segments: &[(SegmentId, Vec<u8>)]) -> bool {
    let archive = InMemory(segments);
    let view = store.view().with_archive(&archive);
    let mut results = vec![read_events(&view), audit(store, &archive)];
    for db in Db::all().chain([Db::SYSTEM]) {
        results.push(read_database(&view, db));
    }
    drop(view);
    results.push(collect_all_history(store));
    results.iter().all(Result::is_ok)
}

fn read_database(view: &View<'_>, db: Db) -> Result<()> {
    view.scan(db, b"", ScanPosition(0), 1000)?;
    let results = view.names(db, b"", b"")?.map(|key| read_key(view, key?.as_key()));
    // Damage to one key must not keep the later ones from being read.
    Vec::from_iter(results).into_iter().collect()
}

fn read_key(view: &View<'_>, key: Key<'_>) -> Result<()> {
    let mut versions = Vec::new();
    view.history(key, |version| {
        versions.push(version.borrowed().into_owned());
        Continue(())
    })?;
    view.history_after(key, view.watermarks().of(key.name), |_| Continue(()))?;
    view.count_versions(key)?;
    for version in versions {
        let past = view.rewind(version.timestamp.max(view.watermarks().of(key.name)));
        past.alive(key)?;
        if version.collection_header().is_some() {
            past.members(key, &version)?;
        }
    }
    Ok(())
}

fn read_events(view: &View<'_>) -> Result<()> {
    let mut found = Ok(());
    view.events(Keys::Under(b""), view.watermarks().highest(), |event| {
        if let Err(error) = view.version_of(&event) {
            found = Err(error);
        }
        Continue(())
    })?;
    found
}

fn audit(store: &Store, archive: &dyn Archive) -> Result<()> {
    let pin = store.pin();
    let audit = Audit { prefix: b"", time: store.time(), pin: &pin, archive, page_steps: 50 };
    let mut cursor = store.audit(&audit, b"")?.cursor;
    while !cursor.is_empty() {
        cursor = store.audit(&audit, &cursor)?.cursor;
    }
    Ok(())
}

/// Raises the watermark to the present, and runs the maintenance that follows from that.
fn collect_all_history(store: &Store) -> Result<()> {
    let (watermarks, now) = (store.pin().watermarks().clone(), store.time());
    store.apply(now.next(), [Effect::Watermarks(watermarks.raised([], |_| now))])?;
    store.begin_write_behind().write(b"")?;
    store.next_to_adopt()?;
    while store.collect_garbage()? {}
    store.obsolete_segments(10).map(drop)
}
