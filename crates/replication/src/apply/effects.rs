//! Turns a batch of the log into the changes that the store applies.

use asofkv_proto::internal as pb;
use asofkv_store::{Db, Effect, Key, Mutation, Put, Timestamp, Version};

use crate::error::{Error, Result};
use crate::wire::Wire;

pub(super) fn mutations_of(batch: &pb::Batch) -> Result<Vec<Mutation<'_>>> {
    let mut mutations = Vec::with_capacity(batch.effects.len());
    mutations.extend(batch.discards_staged.then_some(Mutation::DiscardStaged));
    if let Some(pb::StagedPiece { part, bytes }) = &batch.staged_piece {
        mutations.push(Mutation::Stage { part: *part, bytes });
    }
    for effect in &batch.effects {
        mutations.push(decode_effect(effect)?);
    }
    if !batch.watermarks.is_empty() {
        mutations.push(Effect::Watermarks(Wire::from_wire(batch.watermarks.clone())?).into());
    }
    if let Some(segment) = &batch.added_segment {
        mutations.push(Effect::AddSegment(Wire::from_wire(segment.clone())?).into());
    }
    for &id in &batch.removed_segments {
        mutations.push(Effect::RemoveSegment(Wire::from_wire(id)?).into());
    }
    Ok(mutations)
}

fn decode_effect(effect: &pb::Effect) -> Result<Mutation<'_>> {
    let db = Db::decode(effect.db)?;
    let version = Version::decode(Timestamp(effect.timestamp), &effect.record)?;
    match pb::effect::Kind::try_from(effect.kind) {
        Ok(pb::effect::Kind::Put) => {
            let mut put = Put::new(Key::new(db, &effect.key), version);
            (put.chunks, put.staged_part) = (&effect.chunks, effect.staged_part);
            put.previous_end = match (effect.previous(), effect.previous_deadline) {
                (pb::effect::Previous::Unknown, _) => None,
                (pb::effect::Previous::Dead, _) => Some(Timestamp::ZERO),
                (pb::effect::Previous::Alive, 0) => Some(Timestamp::NEVER),
                (pb::effect::Previous::Alive, deadline) => Some(Timestamp(deadline)),
            };
            Ok(Mutation::Put(put))
        }
        Ok(pb::effect::Kind::Flush) => Ok(Effect::Flush(db, version).into()),
        Err(_) => Err(Error::Damaged("a log entry has an unknown effect".to_owned())),
    }
}
