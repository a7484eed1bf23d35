//! The state of one script run that lives in Rust: its budget, and the options that the script can
//! change.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::rc::Rc;

use crate::Protocol;
use crate::budget::Budget;

/// The hard limit on JSON nesting. `cjson` is recursive, so no setting can raise it.
pub const JSON_DEPTH: i64 = 1000;

/// Everything that a script can change besides its own Lua values. It is reset before each run.
#[derive(Clone, Copy, Default)]
pub struct ScriptOptions {
    pub protocol: Protocol,
    pub random: Random,
    pub json: JsonSettings,
}

#[derive(Default)]
pub struct RunState {
    pub budget: Rc<Budget>,
    pub options: Cell<ScriptOptions>,
    /// The line at which the script raised an uncaught error.
    pub failed_line: Cell<Option<usize>>,
}

/// The state of the `lrand48` generator behind `math.random`.
#[derive(Clone, Copy)]
pub struct Random(u64);

/// Each run starts with a random seed, regardless of the seed that the previous script set.
impl Default for Random {
    fn default() -> Self {
        Self::seeded(RandomState::new().hash_one(()) as u32)
    }
}

impl Random {
    pub fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330e)
    }

    pub fn fraction(&mut self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        ((self.0 >> 17) % RANGE) as f64 / RANGE as f64
    }
}

/// The settings of the `cjson` library.
#[derive(Clone, Copy)]
pub struct JsonSettings {
    pub encode_depth: i64,
    pub decode_depth: i64,
    pub precision: i64,
    /// An array is too sparse if its length exceeds both `sparse_safe` and `sparse_ratio` times its
    /// number of items. It is then encoded as an object if this is set, and is an error otherwise.
    pub sparse_as_object: bool,
    pub sparse_ratio: i64,
    pub sparse_safe: i64,
    pub encode_invalid: bool,
    pub decode_invalid: bool,
    pub keep_buffer: bool,
}

impl Default for JsonSettings {
    fn default() -> Self {
        Self {
            encode_depth: JSON_DEPTH,
            decode_depth: JSON_DEPTH,
            precision: 14,
            sparse_as_object: false,
            sparse_ratio: 2,
            sparse_safe: 10,
            encode_invalid: false,
            decode_invalid: true,
            keep_buffer: true,
        }
    }
}
