//! Tests of applying entries.

use asofkv_store::{Db, Fields, Key, Version};

use super::*;
use crate::testing::{self, TestEnvironment};
use crate::types::LeaderId;

/// openraft can reject one proposal for an expired lease and accept the next in the same term.
#[test]
fn a_batch_evaluated_on_a_rejected_one_has_no_effect() {
    let replica = testing::replica(TestEnvironment::frozen());
    let apply = |index: u64, id: u64, predecessor: u64, key: &'static str| {
        let version =
            Version::new(Timestamp(id), Fields { value: Some(b"v"), ..Fields::default() });
        let record = version.into_record().into();
        let effects =
            vec![pb::Effect { timestamp: id, key: key.into(), record, ..Default::default() }];
        let cached_replies =
            vec![pb::CachedReplies { session: id, count: 1, ..Default::default() }];
        let batch =
            pb::Batch { id, predecessor, time: id, effects, cached_replies, ..Default::default() };
        let payload = EntryPayload::Normal(Proposal::Batch(batch.encode_to_vec().into()));
        let log_id = LogId::new(LeaderId { term: 1, node_id: 1 }, index);
        replica.apply(Entry { log_id, payload }).unwrap().0
    };

    assert!(apply(1, 10, 0, "first"));
    assert!(!apply(2, 12, 11, "on the rejected one"));
    assert!(!apply(3, 13, 12, "on the skipped one"));
    assert!(apply(4, 14, 10, "evaluated again"));

    let state = replica.state();
    let view = state.store.view();
    let exists =
        |name: &str| view.alive(Key::new(Db::default(), name.as_bytes())).unwrap().is_some();
    let names = ["first", "on the rejected one", "on the skipped one", "evaluated again"];
    assert_eq!(names.map(exists), [true, false, false, true]);
    let next_sequence =
        |id| replica.applied_state.lock().sessions.next_sequence(id, Timestamp::ZERO);
    assert_eq!([12, 14].map(next_sequence), [Some(0), Some(1)], "a skipped request can run again");
    assert_eq!(replica.progress().index, Some(4));
}
