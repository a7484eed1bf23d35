//! `math.random`, with the `lrand48` generator that Redis uses.

use std::hash::{BuildHasher, RandomState};

use mlua::Result;

use super::Library;
use crate::call::Call;

#[derive(Clone, Copy)]
pub struct Random(u64);

/// Each run starts with a random seed, regardless of the seed that the previous script set.
impl Default for Random {
    fn default() -> Self {
        Self::seeded(RandomState::new().hash_one(()) as u32)
    }
}

impl Random {
    fn seeded(seed: u32) -> Self {
        Self(u64::from(seed) << 16 | 0x330e)
    }

    fn fraction(&mut self) -> f64 {
        const RANGE: u64 = i32::MAX as u64;
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(11) % (1 << 48);
        ((self.0 >> 17) % RANGE) as f64 / RANGE as f64
    }
}

pub(super) fn install(math: &Library<'_>) -> Result<()> {
    math.add("random", random)?;
    math.add("randomseed", |call| {
        let seed = call.integer(1)? as u32;
        call.choose(|choices| choices.random = Random::seeded(seed));
        Ok(())
    })
}

fn random(call: &Call<'_>) -> Result<f64> {
    let fraction = call.choose(|choices| choices.random.fraction());
    let (low, high) = match call.args.len() {
        0 => return Ok(fraction),
        1 => (1.0, call.number(1)?.trunc()),
        2 => (call.number(1)?.trunc(), call.number(2)?.trunc()),
        _ => return Err(call.error("wrong number of arguments")),
    };
    if low > high {
        return Err(call.bad_argument(call.args.len(), "interval is empty"));
    }
    Ok((fraction * (high - low + 1.0)).floor() + low)
}
