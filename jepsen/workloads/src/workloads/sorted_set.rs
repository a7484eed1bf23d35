//! The sorted-set workload: priority queues whose members are each added once, and are popped by
//! clients of every node.

use asofkv_client::Value;
use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;

use super::{UniqueIds, Workload};
use crate::client::{Connection, number, texts};
use crate::history::Failure;

const MEMBERS_PER_KEY: u64 = 40;

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    Add { key: String, member: i64, score: i64 },
    Pop { key: String, blocks: bool },
    Read { key: String },
}

/// The score and the member of everything that was popped or read.
pub type Scored = Vec<(i64, i64)>;

#[derive(Default)]
pub struct SortedSet(UniqueIds);

fn key(id: u64) -> String {
    format!("zset:{}", id / MEMBERS_PER_KEY)
}

impl Workload for SortedSet {
    type Call = Call;
    type Answer = Scored;
    type Memory = ();

    fn choose(&self, (): &(), rng: &mut StdRng) -> Call {
        match rng.random_range(0..10) {
            0..2 => Call::Read { key: key(self.0.taken()) },
            2..6 => Call::Pop { key: key(self.0.taken()), blocks: rng.random() },
            _ => {
                let id = self.0.take();
                Call::Add { key: key(id), member: id as i64, score: rng.random_range(-99..99) }
            }
        }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        (): &mut (),
    ) -> Result<Scored, Failure> {
        let command = match call {
            Call::Add { key, member, score } => format!("ZADD {key} {score} {member}"),
            Call::Pop { key, blocks: true } => format!("BZPOPMIN {key} 0.3"),
            Call::Pop { key, blocks: false } => format!("ZPOPMIN {key}"),
            Call::Read { key } => format!("ZRANGE {key} 0 -1 WITHSCORES"),
        };
        let words: Vec<String> = match connection {
            Connection::Resp(resp) if matches!(call, Call::Add { .. }) => {
                vec![resp.call(&command).await?]
            }
            Connection::Resp(resp) => resp.call(&command).await?,
            Connection::Sdk(sdk) => match sdk.command(command.split(' ')).await? {
                Value::Integer(count) => vec![count.to_string()],
                reply => texts(reply),
            },
            Connection::Http(_) => unreachable!("HTTP cannot change a sorted set"),
        };
        if matches!(call, Call::Add { .. }) && words != ["1"] {
            return Err(Failure::Unexpected(format!("a new member counted as {words:?}")));
        }
        // Take pairs from the end, because a blocking pop's reply starts with the key.
        let pairs = words.rchunks_exact(2).rev();
        pairs.map(|pair| Ok((number(&pair[1])?, number(&pair[0])?))).collect()
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        let firsts = (0..self.0.taken()).step_by(MEMBERS_PER_KEY as usize);
        firsts.map(|id| Call::Read { key: key(id) }).collect()
    }
}
