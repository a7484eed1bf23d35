//! Implementations of the group's traits for tests, and a few helpers.

mod environment;
mod host;
mod log;
mod network;

use std::sync::Arc;

use asofkv_commands::{Body, Command, Request};
use asofkv_store::{Db, Key, StoreOptions};
use bytes::Bytes;

pub use self::environment::{TestEnvironment, now};
pub use self::host::{TempDirectory, TestHost};
pub use self::log::MemoryLog;
pub use self::network::LocalNetwork;
use crate::apply::{Replica, ReplicaConfig};
use crate::environment::Env;

/// Opens a replica on a new temporary directory.
pub fn replica(env: Env) -> Arc<Replica> {
    let (dir, observer) = (Arc::new(TempDirectory::new()), Arc::new(TestHost::default()));
    let store_options = StoreOptions::new(16 << 20);
    Arc::new(Replica::open(ReplicaConfig { env, dir, observer, store_options }).unwrap())
}

/// Parses a command whose words are separated by spaces.
pub fn request(line: &str) -> Request {
    let words = line.split(' ').map(|word| Bytes::copy_from_slice(word.as_bytes())).collect();
    Request {
        author: Arc::default(),
        body: Body::Single(Command::new(Db::default(), words).unwrap()),
    }
}

/// Returns the string that a key holds on a replica.
pub fn value(replica: &Replica, key: &str) -> Option<String> {
    let state = replica.state();
    let view = state.store.view();
    let version = view.alive(Key::new(Db::default(), key.as_bytes())).unwrap()?;
    Some(String::from_utf8(version.value()?.to_vec()).unwrap())
}
