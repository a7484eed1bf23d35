//! The session table: each session's next sequence number, and the replies that it may ask for
//! again.
//!
//! Everything here follows from the log, so every node that becomes leader knows the same.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use asofkv_proto::internal as pb;
use asofkv_store::Timestamp;
use bytes::Bytes;

use crate::error::Result;
use crate::wire::Wire;

const MAX_SESSIONS: usize = 1024;
const MAX_REPLY_BYTES: usize = 32 << 20;
/// How long replies are cached, in log time. This is far longer than any retry takes.
const REPLY_LIFETIME: Duration = Duration::from_secs(60);
const SESSION_LIFETIME: Duration = Duration::from_secs(600);

/// The replicated record of the sessions, which is limited in size and age.
#[derive(Clone, Default)]
pub struct SessionTable {
    by_id: BTreeMap<u64, SessionRecord>,
    /// The latest activity of any session that has been forgotten.
    evicted_through: Timestamp,
}

#[derive(Clone, Default)]
struct SessionRecord {
    next_sequence: u64,
    last_active: Timestamp,
    cached_replies: VecDeque<(Timestamp, pb::CachedReplies)>,
}

fn end_of(cached: &pb::CachedReplies) -> u64 {
    cached.first_sequence + cached.count
}

impl SessionTable {
    /// Returns the session's next unused sequence number. Returns `None` if the session is unknown
    /// but may have been evicted, because an evicted session was active after `since`.
    pub fn next_sequence(&self, session: u64, since: Timestamp) -> Option<u64> {
        match self.by_id.get(&session) {
            Some(session) => Some(session.next_sequence),
            None => (self.evicted_through <= since).then_some(0),
        }
    }

    /// Returns the cached replies that cover a sequence number, or else the first ones after it.
    pub fn replies_from(&self, session: u64, sequence: u64) -> Option<&pb::CachedReplies> {
        let mut cached_replies =
            self.by_id.get(&session)?.cached_replies.iter().map(|(_, cached)| cached);
        cached_replies.find(|cached| sequence < end_of(cached))
    }

    /// Records an applied entry's replies, and evicts what is acknowledged, too old or over a
    /// limit.
    pub fn record(&mut self, time: Timestamp, cached_replies: Vec<pb::CachedReplies>) {
        for mut cached in cached_replies {
            let session = self.by_id.entry(cached.session).or_default();
            (session.next_sequence, session.last_active) = (end_of(&cached), time);
            let is_acknowledged = |(_, old): &mut (_, _)| end_of(old) <= cached.acknowledged;
            while session.cached_replies.pop_front_if(is_acknowledged).is_some() {}
            // A slice would keep the whole log entry in memory.
            cached.replies = Bytes::copy_from_slice(&cached.replies);
            session.cached_replies.push_back((time, cached));
        }
        self.evict_sessions(time);
        self.evict_replies(time);
    }

    /// Drops the replies that may have a value that was erased by `time`.
    pub fn forget_replies_through(&mut self, time: Timestamp) {
        // The entry that has an erasure may have a slightly later time than the erasure itself.
        let time = time.plus(Duration::from_secs(1));
        for session in self.by_id.values_mut() {
            session.cached_replies.retain(|(kept_at, _)| *kept_at > time);
        }
    }

    fn evict_sessions(&mut self, time: Timestamp) {
        while let Some((&id, idlest)) =
            self.by_id.iter().min_by_key(|(_, session)| session.last_active)
            && (self.by_id.len() > MAX_SESSIONS
                || time.since(idlest.last_active) > SESSION_LIFETIME)
        {
            self.evicted_through = self.evicted_through.max(idlest.last_active);
            self.by_id.remove(&id);
        }
    }

    fn evict_replies(&mut self, time: Timestamp) {
        let kept = self.by_id.values().flat_map(|session| &session.cached_replies);
        let mut bytes: usize = kept.map(|(_, cached)| cached.replies.len()).sum();
        loop {
            let queues = self.by_id.values_mut().map(|session| &mut session.cached_replies);
            let oldest = queues.filter_map(|queue| Some((queue.front()?.0, queue)));
            match oldest.min_by_key(|(kept_at, _)| *kept_at) {
                Some((at, queue)) if bytes > MAX_REPLY_BYTES || time.since(at) > REPLY_LIFETIME => {
                    bytes -= queue.pop_front().map_or(0, |(_, cached)| cached.replies.len());
                }
                _ => return,
            }
        }
    }
}

impl Wire for SessionTable {
    type Message = (Vec<pb::applied_state::Session>, u64);

    fn to_wire(&self) -> Self::Message {
        let sessions = self.by_id.iter().map(|(&id, session)| pb::applied_state::Session {
            id,
            next_sequence: session.next_sequence,
            last_active: session.last_active.0,
            cached_replies: (session.cached_replies.iter().cloned())
                .map(|(at, cached)| pb::applied_state::session::Kept {
                    time: at.0,
                    cached: Some(cached),
                })
                .collect(),
        });
        (sessions.collect(), self.evicted_through.0)
    }

    fn from_wire((sessions, evicted_through): Self::Message) -> Result<Self> {
        let sessions = sessions.into_iter().map(|session| {
            let kept = session.cached_replies.into_iter();
            let cached_replies =
                kept.filter_map(|kept| Some((Timestamp(kept.time), kept.cached?))).collect();
            let last_active = Timestamp(session.last_active);
            (
                session.id,
                SessionRecord { next_sequence: session.next_sequence, last_active, cached_replies },
            )
        });
        Ok(Self { by_id: sessions.collect(), evicted_through: Timestamp(evicted_through) })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cached(
        session: u64,
        first_sequence: u64,
        acknowledged: u64,
        bytes: usize,
    ) -> pb::CachedReplies {
        pb::CachedReplies {
            session,
            first_sequence,
            count: 2,
            acknowledged,
            replies: vec![0; bytes].into(),
        }
    }

    fn first_kept(sessions: &SessionTable, session: u64) -> Option<u64> {
        sessions.replies_from(session, 0).map(|cached| cached.first_sequence)
    }

    #[test]
    fn replies_are_kept_until_acknowledged_and_survive_a_restart() {
        let mut sessions = SessionTable::default();
        sessions.record(Timestamp(1), vec![cached(7, 0, 0, 1), cached(7, 2, 1, 1)]);
        assert_eq!(first_kept(&sessions, 7), Some(0));
        sessions.record(Timestamp(2), vec![cached(7, 4, 2, 1)]);

        let sessions = SessionTable::from_wire(sessions.to_wire()).unwrap();
        assert_eq!(first_kept(&sessions, 7), Some(2));
        assert_eq!(sessions.next_sequence(7, Timestamp::ZERO), Some(6));
    }

    #[test]
    fn too_many_reply_bytes_drop_the_oldest_but_not_its_sequence_number() {
        let mut sessions = SessionTable::default();
        sessions.record(Timestamp(1), vec![cached(9, 0, 0, MAX_REPLY_BYTES)]);
        sessions.record(Timestamp(2), vec![cached(8, 0, 0, 1)]);
        assert_eq!((first_kept(&sessions, 9), first_kept(&sessions, 8)), (None, Some(0)));
        assert_eq!(sessions.next_sequence(9, Timestamp::ZERO), Some(2));
    }

    #[test]
    fn an_evicted_session_is_told_from_a_new_one() {
        let mut sessions = SessionTable::default();
        for id in 1..=MAX_SESSIONS as u64 + 1 {
            sessions.record(Timestamp(id * 10), vec![cached(id, 0, 0, 1)]);
        }
        assert_eq!(sessions.next_sequence(1, Timestamp(9)), None, "it may be a retry");
        assert_eq!(sessions.next_sequence(1, Timestamp(10)), Some(0), "first sent since");
        assert_eq!(sessions.next_sequence(2, Timestamp(9)), Some(2));
    }
}
