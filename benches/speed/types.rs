//! Benchmarks collections and scripts against Redis, and large collections against small ones.

use anyhow::{Result, ensure};

use crate::peers::benchmark;
use crate::servers::Servers;
use crate::table::{Figure, Table, Target};

const AGAINST_REDIS: [(&str, &str); 4] = [
    ("HSET", "-r 100000 -n 60000 HSET h f:__rand_int__ value"),
    ("ZADD", "-r 100000 -n 60000 ZADD z __rand_int__ m:__rand_int__"),
    ("LPUSH", "-n 60000 LPUSH l element"),
    (
        "EVAL of one INCR",
        "-r 100000 -n 60000 EVAL return(redis.call('incr',KEYS[1])) 1 n:__rand_int__",
    ),
];

/// Each `#` is replaced by the collection's size, so each size has its own key.
const BY_SIZE: [(&str, &str); 4] = [
    ("HSET", "-n 150000 HSET h# __rand_int__ value"),
    ("ZINCRBY", "-n 100000 ZINCRBY z# 1 __rand_int__"),
    ("ZRANK", "-n 600000 ZRANK z# __rand_int__"),
    ("ZRANGE of three", "-n 400000 ZRANGE z# __rand_int__ +inf BYSCORE LIMIT 0 3"),
];

const MILLION: usize = 1_000_000;

pub async fn against_redis(table: &mut Table) -> Result<()> {
    let rates = |servers: Servers| -> Result<Vec<_>> {
        AGAINST_REDIS
            .iter()
            .map(|(_, arguments)| benchmark(&servers, servers.leader, arguments))
            .collect()
    };
    let (theirs, ours) = (rates(Servers::redis().await?)?, rates(Servers::asofkv().await?)?);
    for (((work, _), ours), theirs) in AGAINST_REDIS.into_iter().zip(ours).zip(theirs) {
        table.add(work, ours, ("Redis", theirs), Target::None);
    }
    Ok(())
}

/// Runs a Lua statement for each `n` below `count`. The variable `name` is `n` padded to twelve
/// digits.
fn repeat(servers: &Servers, count: usize, statement: &str) -> Result<()> {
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
