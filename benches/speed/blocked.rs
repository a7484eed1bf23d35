//! Measures how long one push takes to reach many blocked clients.

use std::io::{Read, Write};
use std::time::Instant;

use anyhow::Result;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::servers::{Servers, wait_until};
use crate::table::{Figure, Table, Target};

const CLIENTS: usize = 2000;
const REPLY: &[u8] = b"*2\r\n$1\r\nl\r\n$1\r\nx\r\n";

pub async fn one_push(table: &mut Table) -> Result<()> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    let (ours, valkey) = (measure(&Servers::asofkv().await?).await?, Servers::valkey().await?);
    let theirs = (valkey.name, measure(&valkey).await?);
    table.add("One RPUSH to 2,000 blocked clients", ours, theirs, Target::None);
    Ok(())
}

async fn measure(servers: &Servers) -> Result<Figure> {
    let mut clients =
        (0..=CLIENTS).map(|_| servers.connect(servers.leader)).collect::<Result<Vec<_>>>()?;
    clients[1..].iter_mut().try_for_each(|client| client.write_all(b"BLPOP l 0\r\n"))?;
    let all_blocked = format!("blocked_clients:{CLIENTS}");
    wait_until("the clients", async || servers.says(servers.leader, "INFO clients", &all_blocked))
        .await?;

    let began = Instant::now();
    clients[0].write_all(format!("RPUSH l{}\r\n", " x".repeat(CLIENTS)).as_bytes())?;
    clients[1..].iter_mut().try_for_each(|client| client.read_exact(&mut [0; REPLY.len()]))?;
    Ok(Figure::of_time(began.elapsed()))
}
