//! The benchmark behind the capacity figures in `docs/performance.md`. `make capacity` runs all its
//! parts, and `make capacity PARTS="steady restart"` runs some. It fails if a target is missed.

mod costs;
#[allow(dead_code, unused_imports, reason = "the rest is for the tests")]
#[path = "../../tests/harness/mod.rs"]
mod harness;
mod targets;

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use crate::harness::{Node, noise};

const PARTS: [(&str, fn()); 7] = [
    ("memory", targets::memory),
    ("steady", targets::steady),
    ("restart", targets::restart),
    ("revert", targets::revert),
    ("sizes", costs::sizes),
    ("members", costs::members),
    ("collection", costs::collection),
];

fn main() {
    let asked: Vec<_> = std::env::args().skip(1).filter(|arg| arg != "--bench").collect();
    let names = PARTS.map(|(name, _)| name);
    assert!(asked.iter().all(|name| names.contains(&name.as_str())), "the parts are {names:?}");
    for (name, run) in PARTS {
        if asked.is_empty() || asked.iter().any(|asked| asked == name) {
            println!("\n# {name}");
            run();
        }
    }
}

/// Returns incompressible text. It is a slice of a shared pool, which is cheaper than generating
/// it.
fn value(len: usize) -> &'static str {
    static POOL: LazyLock<String> = LazyLock::new(|| noise(16 << 20));
    &POOL[rand::random_range(0..POOL.len() - len)..][..len]
}

/// Sends a `SET` for each number, to the key `number % keys`, as fast as the node accepts them.
fn write(node: &Node, numbers: Range<u64>, keys: u64, value_bytes: usize) {
    const CLIENTS: usize = 4;
    const PIPELINE: u64 = 250;
    std::thread::scope(|threads| {
        for client_number in 0..CLIENTS {
            let (numbers, mut client) = (numbers.clone(), node.client());
            threads.spawn(move || {
                for first in
                    numbers.clone().step_by(PIPELINE as usize).skip(client_number).step_by(CLIENTS)
                {
                    let set =
                        |number| format!("SET key:{:012} {}", number % keys, value(value_bytes));
                    let replies =
                        client.pipeline((first..numbers.end.min(first + PIPELINE)).map(set));
                    assert_eq!(replies.items().iter().find(|reply| **reply != "+OK"), None);
                }
            });
        }
    });
}

impl Node {
    fn resident_bytes(&self) -> u64 {
        self.memory_bytes("VmRSS:")
    }

    fn cpu_time(&self) -> Duration {
        let stat = std::fs::read_to_string(self.in_proc("stat")).unwrap();
        let hundredths =
            stat.split(' ').skip(13).take(2).map(|field| field.parse::<u64>().unwrap());
        Duration::from_millis(10 * hundredths.sum::<u64>())
    }
}

fn mebibytes(bytes: u64) -> u64 {
    bytes >> 20
}
