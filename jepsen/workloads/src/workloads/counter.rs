//! The counter workload, whose increments can be told apart.
//!
//! A counter's n-th increment adds 4ⁿ, so the n-th base-four digit of a sum says how often that
//! increment was applied. With equal increments, one of unknown outcome could hide the fact that
//! another was applied twice.

use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;

use super::{UniqueIds, Workload};
use crate::client::{Connection, number};
use crate::history::Failure;

/// The number of base-four digits that fit in a counter.
pub const PLACES: u64 = 31;

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    Add { key: String, place: u64 },
    Read { key: String },
}

#[derive(Default)]
pub struct Counter(UniqueIds);

fn key(id: u64) -> String {
    format!("counter:{}", id / PLACES)
}

impl Workload for Counter {
    type Call = Call;
    type Answer = i64;
    type Memory = ();

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        if rng.random_bool(0.25) {
            return Call::Read { key: key(self.0.taken()) };
        }
        let id = self.0.take();
        Call::Add { key: key(id), place: id % PLACES }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<i64, Failure> {
        match (call, connection) {
            (Call::Read { key }, connection) => {
                connection.get(key).await?.as_deref().map_or(Ok(0), number)
            }
            (Call::Add { key, place }, Connection::Resp(resp)) => {
                resp.call(&format!("INCRBY {key} {}", 1i64 << (2 * place))).await
            }
            (Call::Add { key, place }, Connection::Sdk(sdk)) => {
                Ok(sdk.increment(key, 1 << (2 * place)).await?)
            }
            (Call::Add { .. }, Connection::Http(_)) => unreachable!("HTTP has no increments"),
        }
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        let firsts = (0..self.0.taken()).step_by(PLACES as usize);
        firsts.map(|id| Call::Read { key: key(id) }).collect()
    }
}
