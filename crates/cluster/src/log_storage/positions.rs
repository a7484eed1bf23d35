//! Detects a data directory that has gone back in time, such as a restored volume snapshot.
//!
//! Such a directory is consistent in itself, but its node has forgotten votes and entries that it
//! acknowledged. Only its peers can tell. So every node reports how far it has synced its log, as a
//! sequence number, and its peers store the highest number that they have heard. Each call
//! carries that number back. A node that was started with less has been rolled back.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Acquire, Ordering::Release};
use std::time::{Duration, Instant};

use asofkv_proto::internal::{LogPosition, PeerPositions};
use asofkv_replication::NodeId;
use parking_lot::Mutex;

use crate::data_dir::random_id;

/// The peers' positions change with every entry, but are stored only this often.
const SAVE_INTERVAL: Duration = Duration::from_millis(100);

/// This node's log position, and the highest position that it has heard from each peer.
#[derive(Default)]
pub struct Positions {
    /// Where the log was when this process started. Its `run` identifies the process.
    start: LogPosition,
    synced: AtomicU64,
    peers: Mutex<Remembered>,
}

#[derive(Default)]
struct Remembered {
    positions: BTreeMap<NodeId, LogPosition>,
    has_changed: bool,
    last_saved: Option<Instant>,
}

impl Positions {
    pub fn new(sequence: u64, saved: PeerPositions) -> Self {
        let positions = saved.positions.into_iter().collect();
        Self {
            start: LogPosition { run: random_id(), sequence },
            synced: sequence.into(),
            peers: Mutex::new(Remembered { positions, ..Remembered::default() }),
        }
    }

    pub fn at_start(&self) -> LogPosition {
        self.start
    }

    pub fn own(&self) -> LogPosition {
        LogPosition { sequence: self.synced.load(Acquire), ..self.start }
    }

    pub fn note_synced(&self, sequence: u64) {
        self.synced.store(sequence, Release);
    }

    pub fn of_peer(&self, peer: NodeId) -> Option<LogPosition> {
        self.peers.lock().positions.get(&peer).copied()
    }

    /// Records the position that a peer has reported. A peer of release 0.1.0 reports none.
    pub fn note_peer(&self, peer: NodeId, reported: Option<LogPosition>) {
        let Some(reported) = reported else { return };
        let mut peers = self.peers.lock();
        if peers.positions.get(&peer).is_none_or(|known| known.sequence < reported.sequence) {
            peers.positions.insert(peer, reported);
            peers.has_changed = true;
        }
    }

    pub fn retain_peers(&self, is_member: impl Fn(&NodeId) -> bool) {
        self.peers.lock().positions.retain(|peer, _| is_member(peer));
    }

    /// Returns the peers' positions, if it is time to store them again.
    pub fn due_to_be_saved(&self, is_last_chance: bool) -> Option<PeerPositions> {
        let mut peers = self.peers.lock();
        let is_due =
            is_last_chance || peers.last_saved.is_none_or(|at| at.elapsed() > SAVE_INTERVAL);
        (peers.has_changed && is_due).then(|| {
            (peers.has_changed, peers.last_saved) = (false, Some(Instant::now()));
            PeerPositions { positions: peers.positions.clone().into_iter().collect() }
        })
    }

    /// Whether a peer remembers more of this node's log than it has. Within one run, that happens
    /// when a whole machine is resumed from a snapshot.
    pub fn is_behind(&self, remembered: LogPosition) -> bool {
        let own = if remembered.run == self.start.run { self.own() } else { self.start };
        own.sequence < remembered.sequence
    }

    /// Whether a peer has started with less than this node heard from an earlier run of it.
    pub fn peer_is_behind(&self, peer: NodeId, start: LogPosition) -> bool {
        self.of_peer(peer).is_some_and(|it| it.run != start.run && start.sequence < it.sequence)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_restart_is_behind_only_if_it_began_with_less_however_much_it_has_written_since() {
        let (first_run, observer) =
            (Positions::new(10, PeerPositions::default()), Positions::default());
        first_run.note_synced(50);
        observer.note_peer(1, Some(first_run.own()));
        let observer = Positions::new(0, observer.due_to_be_saved(false).unwrap());
        let remembered = observer.of_peer(1).unwrap();
        assert!(
            !first_run.is_behind(remembered) && !observer.peer_is_behind(1, first_run.at_start())
        );

        for (start, is_behind) in [(49, true), (50, false)] {
            let next_run = Positions::new(start, PeerPositions::default());
            next_run.note_synced(1000);
            assert_eq!(next_run.is_behind(remembered), is_behind);
            assert_eq!(observer.peer_is_behind(1, next_run.at_start()), is_behind);
        }
    }
}
