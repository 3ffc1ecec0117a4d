//! `math.random` on the POSIX 48-bit generator, so that a seed gives the sequence that it gives in Redis.

use crate::lua::ffi::{Lua, Outcome, Raise};

/// The generator's state. Every run starts from a random one.
pub struct Random(u64);

impl Random {
    fn seeded(seed: u32) -> Random {
        Random(u64::from(seed) << 16 | 0x330e)
    }

    /// A number in `[0, 1)`.
    fn next(&mut self) -> f64 {
        const RANGE: u32 = i32::MAX as u32;
        self.0 = self.0.wrapping_mul(0x5_deec_e66d).wrapping_add(11) & ((1 << 48) - 1);
        f64::from((self.0 >> 17) as u32 % RANGE) / f64::from(RANGE)
    }
}

/// Replaces the two functions in the `math` table on top.
pub fn install(lua: &mut Lua) {
    lua.set_natives(&[("random", random), ("randomseed", seed)]);
}

fn random(lua: &mut Lua) -> Outcome {
    let fraction = lua.with_run(|_, run| run.random.get_or_insert_with(|| Random(fastrand::u64(..))).next());
    let bound = |argument| lua.check_integer(argument).map(|bound| f64::from(bound as i32));
    let (low, high) = match lua.top() {
        0 => {
            lua.push_number(fraction);
            return Ok(1);
        }
        1 => (1.0, bound(1)?),
        2 => (bound(1)?, bound(2)?),
        _ => return Err(Raise::located("wrong number of arguments")),
    };
    if low > high {
        return Err(Raise::argument(lua.top(), "interval is empty"));
    }
    lua.push_number((fraction * (high - low + 1.0)).floor() + low);
    Ok(1)
}

fn seed(lua: &mut Lua) -> Outcome {
    let seed = lua.check_integer(1)? as u32;
    lua.with_run(|_, run| run.random = Some(Random::seeded(seed)));
    Ok(0)
}
