//! The TTL workload: short-lived values that are read with their deadlines while they expire and
//! are overwritten.

use rand::Rng;
use rand::rngs::StdRng;

use super::versioned::{self, Answer, Call, Write};
use super::{UniqueIds, Workload};
use crate::client::{Connection, Protocol};
use crate::history::Failure;

const KEYS: u64 = 8;

#[derive(Default)]
pub struct Ttl(UniqueIds);

impl Workload for Ttl {
    type Call = Call;
    type Answer = Answer;
    type Memory = ();

    const PROTOCOLS: &[Protocol] = Protocol::ALL;

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        let key = format!("ttl:{}", rng.random_range(0..KEYS));
        // The longest TTLs outlast an election.
        let ttl_ms = match rng.random_range(0..20) {
            0 => None,
            1 | 2 => Some(rng.random_range(500..3000)),
            3..=5 => Some(rng.random_range(5..200)),
            _ => return Call::Read { key, timed: rng.random() },
        };
        let value = self.0.take().to_string();
        Call::Write(Write { keys: vec![key], value, ttl_ms, deletes: Vec::new() })
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<Answer, Failure> {
        versioned::perform(call, connection).await
    }

    fn closing_calls(&self, through: u64) -> Vec<Call> {
        (0..KEYS).map(|key| Call::History { key: format!("ttl:{key}"), through }).collect()
    }
}
