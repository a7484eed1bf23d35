//! The invariants that are checked while a run goes on.
//!
//! - Replicas are equal at equal log index, also across restarts and snapshots.
//! - Log time and the watermarks never go back as the index grows.
//! - Each request is applied at most once, and only to the state that it was evaluated on.

use std::collections::{BTreeMap, HashMap};

use asofkv_proto::internal as pb;
use asofkv_replication::Replica;
use asofkv_store::{Db, ScanPosition, Timestamp, View, Watermarks};

/// Hashing every key is slow, so it is done only at indexes that are a multiple of this.
const KEY_HASH_INTERVAL: u64 = 32;

/// What a replica held after it had applied some log index.
#[derive(Debug)]
pub struct ReplicaState {
    time: Timestamp,
    watermarks: Watermarks,
    /// Covers the members, the settings, and the sessions with their cached replies.
    applied_state: blake3::Hash,
    /// Covers the live keys, with their versions and their members.
    keys: Option<blake3::Hash>,
}

/// Everything that the nodes have been seen to apply.
#[derive(Default)]
pub struct Invariants {
    /// The first state that was seen at each index, and the node that had it.
    states: BTreeMap<u64, (ReplicaState, String)>,
    /// The index at which each request was applied, by its session and sequence number.
    requests: HashMap<(u64, u64), u64>,
    /// The id of each applied batch, by its index.
    batches: BTreeMap<u64, u64>,
    /// How many versions the cluster has committed.
    pub committed_versions: usize,
    /// How often a state was compared with an earlier one at the same index.
    pub comparisons: u64,
    /// How many of those comparisons included the keys.
    pub key_comparisons: u64,
}

impl ReplicaState {
    pub fn of(replica: &Replica, index: u64) -> asofkv_store::Result<Self> {
        let state = replica.state();
        let view = state.store.view();
        Ok(Self {
            time: view.time(),
            watermarks: view.watermarks().clone(),
            applied_state: blake3::hash(&replica.applied_state.lock().encode()),
            keys: index.is_multiple_of(KEY_HASH_INTERVAL).then(|| hash_keys(&view)).transpose()?,
        })
    }

    fn first_difference(&self, other: &Self) -> Option<&'static str> {
        let Self { time, watermarks, applied_state, keys } = self;
        let parts = [
            (*time != other.time, "log time"),
            (*watermarks != other.watermarks, "watermarks"),
            (*applied_state != other.applied_state, "members, settings or sessions"),
            (*keys != other.keys, "keys"),
        ];
        parts.into_iter().find_map(|(differs, part)| differs.then_some(part))
    }

    fn is_at_or_after(&self, earlier: &Self) -> bool {
        let mut prefixes = self.watermarks.iter().chain(earlier.watermarks.iter());
        self.time >= earlier.time
            && prefixes
                .all(|(prefix, _)| self.watermarks.of(prefix) >= earlier.watermarks.of(prefix))
    }
}

fn hash_keys(view: &View<'_>) -> asofkv_store::Result<blake3::Hash> {
    let (mut hash, mut next) = (blake3::Hasher::new(), Some(ScanPosition::default()));
    while let Some(from) = next {
        let page = view.scan(Db::default(), b"", from, 1000)?;
        for key in page.keys.iter().map(|key| key.as_key()) {
            let Some(version) = view.alive(key)? else { continue };
            hash.update(key.name).update(&version.timestamp.0.to_le_bytes());
            hash.update(version.header().record());
            if version.collection_header().is_some() {
                for member in view.members(key, &version)?.iter() {
                    hash.update(member.name()).update(member.value());
                    hash.update(&member.place().to_le_bytes());
                }
            }
            hash.update(version.value().unwrap_or_default());
        }
        next = page.next;
    }
    Ok(hash.finalize())
}

impl Invariants {
    /// Checks a batch that a node is about to apply.
    pub fn check_batch(&mut self, index: u64, batch: &pb::Batch) -> Result<(), String> {
        match self.batches.insert(index, batch.id) {
            None => self.committed_versions += batch.effects.len(),
            Some(id) if id == batch.id => {}
            Some(_) => return Err(format!("two different entries were applied at index {index}")),
        }
        let previous = self.batches.range(..index).next_back().map_or(0, |(_, &id)| id);
        if batch.predecessor != previous {
            return Err(format!(
                "entry {index} was applied to a state that it was not evaluated on"
            ));
        }
        for pb::CachedReplies { session, first_sequence, count, .. } in &batch.cached_replies {
            for sequence in *first_sequence..first_sequence + count {
                let first = *self.requests.entry((*session, sequence)).or_insert(index);
                if first != index {
                    return Err(format!(
                        "request {sequence} of session {session:x} was applied at index {first}, \
                         and again at {index}"
                    ));
                }
            }
        }
        Ok(())
    }

    /// Checks the state that a node has at a log index.
    pub fn check_state(
        &mut self,
        node: &str,
        index: u64,
        state: ReplicaState,
    ) -> Result<(), String> {
        if let Some((known, other)) = self.states.get(&index) {
            self.comparisons += 1;
            self.key_comparisons += u64::from(state.keys.is_some());
            return match known.first_difference(&state) {
                None => Ok(()),
                Some(part) => {
                    Err(format!("at index {index}, {node} has other {part} than {other} had"))
                }
            };
        }
        let before = self.states.range(..index).next_back().map(|(_, (known, _))| (known, &state));
        let after = self.states.range(index..).next().map(|(_, (known, _))| (&state, known));
        for (earlier, later) in before.into_iter().chain(after) {
            if !later.is_at_or_after(earlier) {
                return Err(format!(
                    "log time or a watermark went back near index {index} on {node}, from \
                     {earlier:?} to {later:?}"
                ));
            }
        }
        self.states.insert(index, (state, node.to_owned()));
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(time: u64, watermark: u64, keys: &str) -> ReplicaState {
        ReplicaState {
            time: Timestamp(time),
            watermarks: [(b"p".to_vec(), Timestamp(watermark))].into_iter().collect(),
            applied_state: blake3::hash(b""),
            keys: Some(blake3::hash(keys.as_bytes())),
        }
    }

    #[test]
    fn a_state_must_equal_others_at_its_index_and_lie_between_its_neighbours() {
        let check = |index, seen| {
            let mut invariants = Invariants::default();
            invariants.check_state("a", 10, state(100, 50, "x")).unwrap();
            invariants.check_state("a", 20, state(200, 60, "y")).unwrap();
            invariants.check_state("b", index, seen)
        };
        assert_eq!(check(10, state(100, 50, "x")), Ok(()));
        assert_eq!(check(15, state(100, 60, "z")), Ok(()));
        assert!(check(10, state(100, 50, "z")).unwrap_err().contains("b has other keys than a"));
        for (time, watermark) in [(99, 50), (201, 50), (150, 49), (150, 61), (150, 0)] {
            assert!(check(15, state(time, watermark, "x")).unwrap_err().contains("went back"));
        }
    }

    /// A batch with some requests of one session.
    fn batch(
        id: u64,
        predecessor: u64,
        session: u64,
        sequences: std::ops::Range<u64>,
    ) -> pb::Batch {
        let (first_sequence, count) = (sequences.start, sequences.end - sequences.start);
        let replies = pb::CachedReplies { session, first_sequence, count, ..Default::default() };
        pb::Batch { id, predecessor, cached_replies: vec![replies], ..Default::default() }
    }

    #[test]
    fn every_node_applies_the_same_chain_of_batches_and_each_request_in_only_one() {
        let check = |index, last: pb::Batch| {
            let mut invariants = Invariants::default();
            invariants.check_batch(1, &batch(11, 0, 7, 0..3)).unwrap();
            invariants.check_batch(2, &batch(12, 11, 8, 2..3)).unwrap();
            invariants.check_batch(index, &last)
        };
        assert_eq!(check(1, batch(11, 0, 7, 0..3)), Ok(()));
        assert_eq!(check(4, batch(14, 12, 7, 3..4)), Ok(()));
        let error = check(4, batch(14, 12, 7, 2..4)).unwrap_err();
        assert_eq!(error, "request 2 of session 7 was applied at index 1, and again at 4");
        assert!(check(4, batch(14, 11, 7, 3..4)).unwrap_err().contains("not evaluated on"));
        assert!(check(2, batch(13, 11, 8, 2..3)).unwrap_err().contains("two different entries"));
    }
}
