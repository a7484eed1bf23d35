//! Adds `maxmemory` to the reply of `CONFIG GET`. It is a flag of the node that the client is
//! connected to, so it is not among the replicated settings that the command evaluates.

use asofkv_commands::{Command, Refusal, Reply, glob_matches};

use crate::resp::Server;

const MAXMEMORY: &str = "maxmemory";

pub fn asks_for_maxmemory(command: &Command) -> bool {
    let matches = |glob: &[u8]| glob_matches(&glob.to_ascii_lowercase(), MAXMEMORY.as_bytes());
    command.spec.name == "config|get" && command.args().0.iter().any(|glob| matches(glob))
}

/// An error reply is passed on as it is.
pub async fn with_maxmemory(server: &Server, reply: Reply) -> Reply {
    let Reply::Map(mut settings) = reply else { return reply };
    match server.gateway.node.status().await {
        Ok(status) => {
            let budget = status.memory_budget_bytes.to_string();
            settings.push((Reply::bulk(MAXMEMORY), Reply::bulk(budget)));
            Reply::Map(settings)
        }
        Err(error) => Refusal::new(format!("ERR {error}")).into(),
    }
}
