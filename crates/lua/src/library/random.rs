//! `math.random`, with the `lrand48` generator that Redis uses.

use mlua::Result;

use super::Library;
use crate::call::Call;
use crate::run_state::Random;

pub(super) fn install(math: &Library<'_>) -> Result<()> {
    math.add("random", random)?;
    math.add("randomseed", |call| {
        let seed = call.integer(1)? as u32;
        call.update_options(|options| options.random = Random::seeded(seed));
        Ok(())
    })
}

fn random(call: &Call<'_>) -> Result<f64> {
    let fraction = call.update_options(|options| options.random.fraction());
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
