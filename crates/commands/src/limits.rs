//! The limits that clients can meet. `docs/commands.md` lists them.

use crate::Refusal;

pub const KEY_BYTES: usize = 64 << 10;
pub const VALUE_BYTES: usize = 16 << 20;
/// The limit on the arguments of a command or transaction, and separately on the versions that it
/// writes.
pub const REQUEST_BYTES: usize = 64 << 20;
/// The limit on the versions that a request writes, if the excess is in large collections. A version
/// must fit in one message of a snapshot.
pub const STAGED_BYTES: usize = 200 << 20;
pub const REQUEST_ARGUMENTS: usize = 1_000_000;
pub const REPLY_BYTES: usize = 64 << 20;
pub const INLINE_BYTES: usize = 64 << 10;
pub const CLIENTS: usize = 10_000;
/// The limit on a hold's name, a retention rule's prefix, a channel, a consumer group, a consumer,
/// and a writer's name, which is stored in each of its versions.
pub const NAME_BYTES: usize = 1 << 10;
/// How far ahead of the cluster a time may be, and still be waited for.
pub const FUTURE: std::time::Duration = std::time::Duration::from_secs(1);
/// The limit on all users with their rules. They are written to the log each time that a setting
/// changes.
pub const USERS_BYTES: usize = 1 << 20;
pub const USER_RULES: usize = 1000;
/// The limit on a command from a client that has not logged in.
pub const ANONYMOUS_BYTES: usize = 16 << 10;
/// Compiling cannot be interrupted, and takes about a second for the worst script of this size.
pub const SCRIPT_BYTES: usize = 128 << 10;
pub const LOADED_SCRIPTS_BYTES: usize = 32 << 20;
/// The limit on all the scripts of a request together. Other writes wait meanwhile, and give up
/// after five seconds.
pub const SCRIPT_TIME: std::time::Duration = std::time::Duration::from_secs(2);
/// The most members that a union, an intersection or a similar command may visit. That many take a
/// few seconds.
pub const COMMAND_STEPS: usize = 10_000_000;
/// The limit on the keys of two databases that `SWAPDB` exchanges. Each gets new versions, and other
/// writes wait meanwhile.
pub const SWAPPED_KEYS: usize = 100_000;
pub const RULES: usize = 1000;
pub const SAMPLING_RULES: usize = 100;
pub const FEEDS: usize = 2000;
pub const HOLDS: usize = 1000;
/// The most prefixes with a watermark of their own. All of them are written to the log each time
/// that they move.
pub const WATERMARKS: usize = 4000;
/// A page of a listing or a watch ends once it has about this many bytes.
pub(crate) const PAGE_BYTES: usize = 1 << 20;
/// The bytes that a version's field names and times add to a reply.
pub(crate) const VERSION_FIELD_BYTES: usize = 220;

pub(crate) fn check_value(len: usize) -> Result<(), Refusal> {
    let message = "ERR string exceeds maximum allowed size (proto-max-bulk-len): \
                   a value is limited to 16 MiB";
    if len > VALUE_BYTES { Err(Refusal::fixed(message)) } else { Ok(()) }
}

pub fn check_key(name: &[u8]) -> Result<(), Refusal> {
    let message = "ERR key is longer than the limit of 64 KiB";
    if name.len() > KEY_BYTES { Err(Refusal::fixed(message)) } else { Ok(()) }
}
