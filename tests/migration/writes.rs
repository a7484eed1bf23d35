//! Seeded random writes of every kind, for a source that is being imported.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use rand::prelude::*;

use crate::harness::*;

/// `@` is a hash tag, `#` a small number, and `TTL` the lifetime. A server refuses the commands that it
/// lacks. Most of these give another result if they are applied twice.
#[rustfmt::skip]
const TEMPLATES: &[&str] = &[
    "SET @s# v#", "SET @s# # TTL", "APPEND @s# #", "INCR @n", "INCRBYFLOAT @f 0.#", "GETDEL @s#", "SETRANGE @s# # x",
    "GETEX @s# TTL", "PERSIST @s#", "MSET @s# a @s# b", "SET @s# k KEEPTTL", "SETBIT @bits 1# 1", "PFADD @hll ##",
    "PFCOUNT @hll", "RPUSH @l # #", "LPOP @l", "LMOVE @l @l2 LEFT RIGHT", "LTRIM @l2 -9 -1", "RPUSH @l2 #; BLPOP @l2 1",
    "SADD @set ## a#", "SPOP @set", "SUNIONSTORE @union @set @union", "ZINCRBY @z 1.# m#", "ZPOPMIN @z",
    "GEOADD @geo #.# #.# p#", "HSET @h f# ##", "HINCRBY @h n# #", "HINCRBYFLOAT @h x 0.#", "HDEL @h f#",
    "HSETEX @h TTL FIELDS 1 f# #", "HGETEX @h TTL FIELDS 2 f# n#", "HPERSIST @h FIELDS 1 f#", "HGETDEL @h FIELDS 1 f#",
    "HEXPIRE @h 9000 FIELDS 1 f#", "XADD @x MAXLEN ~ 20 * n #", "XADD @x * n #", "XGROUP CREATE @x g 0 MKSTREAM",
    "XREADGROUP GROUP g c# COUNT 2 STREAMS @x >", "XAUTOCLAIM @x g c# 0 0 COUNT 2", "XGROUP DELCONSUMER @x g c#",
    "RENAME @s# @s#", "COPY @l @copy REPLACE", "MOVE @s# 2", "UNLINK @s#", "SELECT 0", "SELECT 0", "SELECT 1",
    "MULTI; INCR @n; RPUSH @l t#; EXEC", "EVAL redis.call('incr',KEYS[1])redis.call('spop',KEYS[2]) 2 @n @set",
    "PUBLISH news #",
];

pub struct MixedWrites {
    random: StdRng,
    ttl: &'static str,
    waiting: VecDeque<String>,
}

impl MixedWrites {
    pub fn new(seed: u64, ttl: &'static str) -> Self {
        Self { random: StdRng::seed_from_u64(seed), ttl, waiting: VecDeque::new() }
    }
}

impl Iterator for MixedWrites {
    type Item = String;

    fn next(&mut self) -> Option<String> {
        if self.waiting.is_empty() {
            let template = TEMPLATES.choose(&mut self.random)?.replace("TTL", self.ttl);
            let line = template.replace('@', &format!("{{{}}}", self.random.random_range(0..6)));
            let digit = |c| if c == '#' { self.random.random_range('1'..='9') } else { c };
            self.waiting
                .extend(String::from_iter(line.chars().map(digit)).split("; ").map(str::to_owned));
        }
        self.waiting.pop_front()
    }
}

/// Writes in the background. Each command goes to every server, so a cluster's owner of a key gets it.
pub struct Writer {
    is_stopped: Arc<AtomicBool>,
    rounds: Arc<AtomicUsize>,
    thread: JoinHandle<()>,
}

impl Writer {
    pub fn start(mut clients: Vec<Client>, seed: u64) -> Self {
        let (is_stopped, rounds) = (Arc::<AtomicBool>::default(), Arc::<AtomicUsize>::default());
        let shared = (is_stopped.clone(), rounds.clone());
        let thread = thread::spawn(move || {
            // The brief lifetimes are about as long as the import's lag.
            let mut all =
                [MixedWrites::new(seed, "PX 30"), MixedWrites::new(seed + 1, "PX 9000000")];
            while !shared.0.load(SeqCst) {
                for writes in &mut all {
                    let mut lines = Vec::from_iter(writes.take(10));
                    lines.extend(writes.waiting.drain(..));
                    clients.iter_mut().for_each(|client| _ = client.pipeline(&lines));
                }
                shared.1.fetch_add(1, SeqCst);
                thread::sleep(Duration::from_millis(5));
            }
            // The last of the brief lifetimes must end before two servers can be compared.
            thread::sleep(Duration::from_millis(31));
        });
        Self { is_stopped, rounds, thread }
    }

    pub fn wait_for_more(&self) {
        let enough = self.rounds.load(SeqCst) + 100;
        wait_until("more writes", || self.rounds.load(SeqCst) >= enough);
    }

    pub fn stop(self) {
        self.is_stopped.store(true, SeqCst);
        self.thread.join().unwrap();
    }
}
