//! Compares AsofKV with etcd. Each system starts empty, and runs while the other is stopped.

use anyhow::Result;
use asofkv_load::{Report, fill};

use crate::callers::{Etcd, Grpc, Sdk, Unary};
use crate::servers::Servers;
use crate::table::Figure::PerSecond;
use crate::table::Target::{self, AtLeast, AtMost};
use crate::table::{Table, milliseconds};
use crate::{measure, mix};

/// Measures puts by 512 callers, gets by 512 callers, and puts by a single caller.
async fn over_grpc<C: Grpc>(servers: &Servers, node: usize) -> Result<[Report; 3]> {
    Ok([
        measure(C::callers(servers, node, 512).await?, &mix(0.0), 1).await?,
        measure(C::callers(servers, node, 512).await?, &mix(1.0), 1).await?,
        measure(C::callers(servers, node, 1).await?, &mix(0.0), 1).await?,
    ])
}

async fn filled<C: Grpc>(servers: Servers) -> Result<Servers> {
    fill(C::callers(&servers, servers.leader, 512).await?, &mix(0.0)).await.map(|_| servers)
}

pub async fn compare(table: &mut Table) -> Result<()> {
    let servers = filled::<Etcd>(Servers::etcd().await?).await?;
    let etcd = [
        over_grpc::<Etcd>(&servers, servers.leader).await?,
        over_grpc::<Etcd>(&servers, servers.follower()).await?,
    ];
    drop(servers);

    let servers = filled::<Sdk>(Servers::asofkv().await?).await?;
    let routes = [
        ("", over_grpc::<Sdk>(&servers, servers.leader).await?, &etcd[0]),
        (", through a follower", over_grpc::<Sdk>(&servers, servers.follower()).await?, &etcd[1]),
        (", unary", over_grpc::<Unary>(&servers, servers.leader).await?, &etcd[0]),
    ];
    let figures = |[puts, gets, lone]: &[Report; 3]| {
        [
            PerSecond(puts.per_second()),
            milliseconds(puts, 99.0),
            PerSecond(gets.per_second()),
            milliseconds(lone, 50.0),
        ]
    };
    let works = [
        ("Put", AtLeast(8.0)),
        ("Put, p99", AtMost(1.0)),
        ("Get", AtLeast(10.0)),
        ("Put by one caller, median", AtMost(0.7)),
    ];
    for (index, (work, target)) in works.into_iter().enumerate() {
        for (route, ours, theirs) in &routes {
            let target = if route.is_empty() { target } else { Target::None };
            table.add(
                &format!("{work}{route}"),
                figures(ours)[index],
                ("etcd", figures(theirs)[index]),
                target,
            );
        }
    }
    Ok(())
}
