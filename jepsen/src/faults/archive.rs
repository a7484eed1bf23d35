//! Archive faults: the shared directory fails or is slow, for some nodes or for all.

use std::time::{Duration, Instant};

use rand::Rng;
use tokio::time::sleep;

use super::{FaultRecord, Injection, Kind, names};

/// Long enough for the leader to have a segment to upload, and for a read to time out.
const SHORTEST: Duration = Duration::from_millis(3500);

impl Injection<'_> {
    pub(super) async fn disturb_archive(mut self) -> anyhow::Result<FaultRecord> {
        let _guard = self.cluster.archive_lock.lock().await;
        let nodes = match self.rng.random() {
            true => self.cluster.nodes.iter().collect(),
            false => self.victims().await,
        };
        // An archive that fails only some calls lets an upload fail at any of its steps.
        let (millis, percent) = match self.kind {
            Kind::SlowArchive => (self.rng.random_range(100..4000), 0),
            _ if self.rng.random() => (0, 100),
            _ => (0, self.rng.random_range(20..60)),
        };
        let hits = || nodes.iter().map(|node| node.disturbed_archive_calls()).sum::<u64>();

        let (began, before) = (Instant::now(), hits());
        nodes.iter().try_for_each(|node| node.controls.disturb_archive(millis, percent))?;
        sleep(self.lasts.max(SHORTEST)).await;
        nodes.iter().try_for_each(|node| node.controls.restore_archive())?;

        let (what, effect) = match self.kind {
            Kind::SlowArchive => (format!("each call takes {millis} ms"), "waited"),
            _ => (format!("{percent}% of calls fail"), "failed"),
        };
        let calls = hits() - before;
        let evidence = (calls > 0).then(|| format!("{calls} calls {effect}"));
        Ok(self.record(began, format!("{what} for {}", names(&nodes)), evidence))
    }
}
