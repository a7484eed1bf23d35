//! The limits that clients can meet. `docs/commands.md` lists them.

pub const KEY_BYTES: usize = 64 << 10;
pub const VALUE_BYTES: usize = 16 << 20;
/// For the arguments of a command or transaction, and again for the versions that it writes.
pub const REQUEST_BYTES: usize = 64 << 20;
pub const REQUEST_ARGUMENTS: usize = 1_000_000;
pub const REPLY_BYTES: usize = 64 << 20;
pub const INLINE_BYTES: usize = 64 << 10;
pub const CLIENTS: usize = 10_000;
/// A writer's name is stored in each of its versions.
pub const NAME_BYTES: usize = 1 << 10;
/// How far ahead of the cluster a time may be, and still be waited for.
pub const FUTURE: std::time::Duration = std::time::Duration::from_secs(1);
