//! The feed workload. Clients write unique values under a prefix, and read its feed: each from its own
//! position, and together in one consumer group.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rand::Rng;
use rand::rngs::StdRng;
use serde::Serialize;

use super::consumer_group::{Entry, strings, unless_upgrading};
use super::{UniqueIds, Workload};
use crate::client::{Connection, Protocol, Resp, number};
use crate::history::Failure;

pub const PREFIX: &str = "fed:";
/// How many entries a read asks for.
pub const COUNT: usize = 20;

#[derive(Clone, Debug, Serialize)]
#[serde(tag = "f", rename_all = "lowercase")]
pub enum Call {
    Write {
        key: u8,
        value: i64,
    },
    /// Reads the entries after an id, or from the start.
    Read {
        after: Option<String>,
        blocks: bool,
    },
    /// Reads the group's next entries, and never acknowledges them.
    Consume {
        blocks: bool,
    },
    /// Lets the group take all that is left. It then lists the pending ids, and the whole feed.
    Finish,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Answer {
    pub entries: Vec<Entry>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub pending: Vec<String>,
}

pub struct Feed {
    start: u64,
    values: UniqueIds,
    exists: AtomicBool,
}

impl Workload for Feed {
    type Call = Call;
    type Answer = Answer;
    /// The id of the last entry that the client has read.
    type Memory = Option<String>;

    const PROTOCOLS: &[Protocol] = &[Protocol::Resp];
    const CLUSTER_VERSION: u32 = 2;

    fn choose(&self, last_id: &Self::Memory, rng: &mut StdRng) -> Call {
        match rng.random_range(0..5) {
            0 => Call::Read { after: last_id.clone(), blocks: rng.random() },
            1 => Call::Consume { blocks: rng.random() },
            _ => {
                Call::Write { key: rng.random_range(0..4), value: self.values.take().cast_signed() }
            }
        }
    }

    async fn perform(
        &self,
        call: &Call,
        connection: &mut Connection,
        last_id: &mut Self::Memory,
    ) -> Result<Answer, Failure> {
        let Connection::Resp(resp) = connection else { unreachable!("the clients use only RESP") };
        let performed = async {
            self.create(resp).await.map_err(Failure::before_the_write)?;
            perform(call, resp).await
        };
        let answer = performed.await.map_err(unless_upgrading)?;
        if let (Call::Read { .. }, Some((id, _))) = (call, answer.entries.last()) {
            *last_id = Some(id.clone());
        }
        Ok(answer)
    }

    fn closing_calls(&self, _: u64) -> Vec<Call> {
        vec![Call::Finish]
    }
}

impl Feed {
    pub fn starting_at(start: u64) -> Self {
        Self { start, values: UniqueIds::default(), exists: AtomicBool::new(false) }
    }

    /// Once one client has succeeded, none tries again, so a feed that is lost stays lost.
    async fn create(&self, resp: &mut Resp) -> Result<(), Failure> {
        let commands = [
            format!("FEED CREATE feed PREFIX {PREFIX} FROM {}", self.start),
            "XGROUP CREATE feed g 0".to_owned(),
        ];
        for command in commands.iter().filter(|_| !self.exists.load(Relaxed)) {
            match resp.call::<()>(command).await {
                Err(Failure::Unexpected(text)) if text.contains("already") => {}
                other => other?,
            }
        }
        self.exists.store(true, Relaxed);
        Ok(())
    }
}

async fn perform(call: &Call, resp: &mut Resp) -> Result<Answer, Failure> {
    let options = |blocks| format!("COUNT {COUNT}{}", if blocks { " BLOCK 300" } else { "" });
    let consume = |options: &str| format!("XREADGROUP GROUP g c {options} STREAMS feed >");
    let (mut pending, command) = (
        Vec::new(),
        match call {
            Call::Write { key, value } => {
                return resp
                    .call::<()>(&format!("SET {PREFIX}{key} {value}"))
                    .await
                    .map(|()| Answer::default());
            }
            Call::Read { after, blocks } => {
                format!(
                    "XREAD {} STREAMS feed {}",
                    options(*blocks),
                    after.as_deref().unwrap_or("0")
                )
            }
            Call::Consume { blocks } => consume(&options(*blocks)),
            Call::Finish => "XRANGE feed - +".to_owned(),
        },
    );
    if let Call::Finish = call {
        while !strings(resp.call(&consume("COUNT 1000")).await?).is_empty() {}
        pending.extend(
            strings(resp.call("XPENDING feed g - + 1000000").await?).into_iter().step_by(2),
        );
    }
    Ok(Answer { entries: entries(&strings(resp.call(&command).await?))?, pending })
}

/// Each entry starts with its id, and then has the fields `key`, `op`, `type` and `value`.
fn entries(words: &[String]) -> Result<Vec<Entry>, Failure> {
    let starts = words.windows(9).filter(|words| words[1] == "key" && words[7] == "value");
    starts.map(|words| Ok((words[0].clone(), number(&words[8])?))).collect()
}
