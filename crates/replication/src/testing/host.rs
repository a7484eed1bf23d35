//! A host whose answers a test sets, and a temporary directory for a store.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Instant;

use asofkv_commands::{Features, Refusal, RefusalKind};
use asofkv_store::{Archive, SegmentId, Timestamp};
use parking_lot::Mutex;
use tempfile::TempDir;

use crate::error::Result;
use crate::host::{Host, Observer, Shortage, StoreDirectory};

#[derive(Default)]
pub struct TestHost {
    pub clock: Mutex<Timestamp>,
    pub oldest_pin: Mutex<Option<Timestamp>>,
    pub is_full: Mutex<bool>,
}

impl Host for TestHost {
    fn now(&self) -> Timestamp {
        *self.clock.lock()
    }

    fn is_clock_synchronized(&self) -> bool {
        true
    }

    fn oldest_pin(&self, _: Timestamp) -> Option<Timestamp> {
        *self.oldest_pin.lock()
    }

    fn shortage(&self, _: u64) -> Option<Shortage> {
        let refusal = Refusal::fixed_with_kind(RefusalKind::Full, "OOM the test says so");
        self.is_full.lock().then_some(Shortage { refusal, allows_only_deletes: false })
    }

    fn check_collection(&self, _: u64) -> std::result::Result<(), Refusal> {
        Ok(())
    }

    fn note_proposed(&self, _: u64) {}

    fn free_disk_bytes(&self) -> u64 {
        u64::MAX
    }

    fn applied_by_all(&self) -> Option<u64> {
        None
    }

    fn supported_features(&self) -> Vec<Vec<String>> {
        vec![Features::SUPPORTED.names(); 3]
    }

    fn archive(&self, _: Instant) -> Box<dyn Archive + '_> {
        Box::new(NoArchive)
    }
}

impl Observer for TestHost {}

struct NoArchive;

impl Archive for NoArchive {
    fn read(&self, _: SegmentId, _: Range<u64>) -> asofkv_store::Result<Vec<u8>> {
        Err(asofkv_store::Error::ArchiveDown("there is none".to_owned()))
    }
}

pub struct TempDirectory(TempDir);

impl TempDirectory {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }
}

impl StoreDirectory for TempDirectory {
    fn cluster_id(&self) -> Option<u64> {
        None
    }

    fn store(&self) -> Result<PathBuf> {
        Ok(self.0.path().join("store"))
    }

    fn temporary_store(&self) -> PathBuf {
        self.0.path().join("temporary")
    }

    fn promote(&self, _: &Path) -> Result<PathBuf> {
        unreachable!("these tests never purge the log, so they need no snapshot");
    }

    fn remove(&self, _: &Path) {}

    fn require(&self, _: Features) -> Result<()> {
        Ok(())
    }
}
