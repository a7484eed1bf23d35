//! Moves log time forward while nobody writes.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::Request;

use crate::apply::Replica;
use crate::environment::Env;
use crate::error::Result;
use crate::forwarder::Forwarder;
use crate::raft::Raft;

const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// How far log time falls behind on an idle cluster. Without a quorum, a node can serve no instant
/// that is later than its log time.
const TICK_INTERVAL: Duration = Duration::from_secs(1);

/// On the leader, commits an empty request whenever log time has stood still for too long.
pub async fn run(env: Env, raft: Raft, replica: Arc<Replica>, forwarder: Forwarder) -> Result<()> {
    let (mut last_time, mut last_moved) = (replica.progress().time, env.now());
    loop {
        env.sleep(CHECK_INTERVAL).await;
        let time = replica.progress().time;
        if time != last_time {
            (last_time, last_moved) = (time, env.now());
        }
        if raft.is_leader() && env.since(last_moved) + CHECK_INTERVAL >= TICK_INTERVAL {
            forwarder.write(vec![Request::tick()]).await;
        }
    }
}
