//! Benchmarks collections and scripts against Valkey, and large collections against small ones.

use anyhow::{Result, ensure};

use crate::resp::{Workload, benchmark, rates};
use crate::servers::Servers;
use crate::table::{Figure, Table, Target};

const AGAINST_VALKEY: [(&str, &str); 4] = [
    ("HSET", "HSET h f:__rand_int__ value"),
    ("ZADD", "ZADD z __rand_int__ m:__rand_int__"),
    ("LPUSH", "LPUSH l element"),
    ("EVAL of one INCR", "EVAL return(redis.call('incr',KEYS[1])) 1 n:__rand_int__"),
];

/// Each `#` is replaced by the collection's size, so each size has its own key.
const BY_SIZE: [(&str, &str); 4] = [
    ("HSET", "-n 150000 HSET h# __rand_int__ value"),
    ("ZINCRBY", "-n 100000 ZINCRBY z# 1 __rand_int__"),
    ("ZRANK", "-n 600000 ZRANK z# __rand_int__"),
    ("ZRANGE of three", "-n 400000 ZRANGE z# __rand_int__ +inf BYSCORE LIMIT 0 3"),
];

pub const MILLION: usize = 1_000_000;

pub async fn against_valkey(table: &mut Table) -> Result<()> {
    let workloads = AGAINST_VALKEY.map(|(name, command)| Workload {
        name,
        command,
        requests: 100_000,
        target: 0.8,
    });
    let ours = rates(&Servers::asofkv().await?, &workloads, table).await?;
    let valkey = Servers::valkey().await?;
    let theirs = rates(&valkey, &workloads, table).await?;
    for ((workload, ours), theirs) in workloads.iter().zip(ours).zip(theirs) {
        table.add(workload.name, ours, (valkey.name, theirs), Target::AtLeast(workload.target));
    }
    Ok(())
}

/// Runs a Lua statement for each `n` below `count`. The variable `name` is `n` padded to twelve
/// digits.
pub fn repeat(servers: &Servers, count: usize, statement: &str) -> Result<()> {
    const STEP: usize = 20_000;
    for first in (0..count).step_by(STEP) {
        let last = count.min(first + STEP) - 1;
        let script = format!(
            "for n={first},{last} do local name=('%012d'):format(n) {statement} end return 'done'"
        );
        ensure!(servers.says(
            servers.leader,
            &format!("EVAL {} 0", script.replace(' ', "\t")),
            "done"
        ));
    }
    Ok(())
}

async fn with_both_sizes() -> Result<Servers> {
    let servers = Servers::asofkv().await?;
    for size in [10, MILLION] {
        let add =
            format!("redis.call('hset','h{size}',name,1) redis.call('zadd','z{size}',n,name)");
        repeat(&servers, size, &add)?;
    }
    Ok(servers)
}

/// Measures one client's changes to small and large collections. As a reference for the pipelined
/// results, it also measures how the number of keys affects `SET`.
pub async fn one_change(table: &mut Table) -> Result<()> {
    let servers = with_both_sizes().await?;
    for (work, arguments) in [
        ("HSET by one client", "-c 1 -n 4000 HSET h# __rand_int__ value"),
        ("ZINCRBY by one client", "-c 1 -n 4000 ZINCRBY z# 1 __rand_int__"),
        ("SET of string keys", "-P 16 -n 150000 SET s#:__rand_int__ value"),
    ] {
        let rate = |size: usize| {
            let arguments = format!("-r {size} {}", arguments.replace('#', &size.to_string()));
            benchmark(&servers, servers.leader, &arguments)
        };
        let (small, large) = (rate(10)?, rate(MILLION)?);
        table.add(&format!("{work}, in a million"), large, ("in ten", small), Target::None);
    }
    Ok(())
}

pub async fn large_against_small(table: &mut Table) -> Result<()> {
    let servers = with_both_sizes().await?;
    let rate = |size: usize, arguments: &str| -> Result<Figure> {
        let arguments = arguments.replace('#', &size.to_string());
        benchmark(&servers, servers.leader, &format!("-P 16 -r {size} {arguments}"))
    };
    repeat(&servers, 100, "redis.call('rpush','fresh',n) redis.call('rpush','used',n)")?;
    // Each `LMOVE` rotates the list by one element, and so adds a version to its history.
    let turns =
        |list: &str, count: usize| rate(1, &format!("-n {count} LMOVE {list} {list} LEFT RIGHT"));
    turns("used", MILLION)?;
    let (fresh, used) = (turns("fresh", 150_000)?, turns("used", 150_000)?);
    table.add("A queue, after a million pops", used, ("a new one", fresh), Target::None);
    for (work, arguments) in BY_SIZE {
        let (small, large) = (rate(10, arguments)?, rate(MILLION, arguments)?);
        table.add(&format!("{work}, in a million"), large, ("in ten", small), Target::None);
    }
    Ok(())
}
