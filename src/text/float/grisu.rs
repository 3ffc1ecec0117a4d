//! Decimal digits of a double by Loitsch's Grisu2.
//!
//! Its digits always read back exactly, but about one number in two thousand does not get the shortest ones. Valkey
//! prints scores this way, so a shortest-digits library would answer differently for those.

use std::sync::LazyLock;

use super::LongDouble;

const FRACTION_BITS: u32 = 52;
const LOWEST_POWER: i32 = -348;
const POWER_STEP: i32 = 8;
/// Scaled numbers keep at most this many bits after the point, so that multiplying them by ten cannot overflow.
const MOST_POINT_BITS: i32 = 60;

/// Every eighth power of ten as a 64-bit significand and a binary exponent.
static POWERS: LazyLock<[(u64, i32); 87]> = LazyLock::new(|| {
    std::array::from_fn(|index| {
        let text = format!("1e{}", LOWEST_POWER + index as i32 * POWER_STEP);
        LongDouble::parse(text.as_bytes()).expect("within a long double's range").magnitude()
    })
});

/// `(digits, scale)` such that `digits * 10^scale` reads back as `value`, which is finite and above zero.
pub fn decimal(value: f64) -> (u64, i32) {
    let (biased, fraction) = ((value.to_bits() >> FRACTION_BITS) as i32, value.to_bits() & ((1 << FRACTION_BITS) - 1));
    let significand = if biased == 0 { fraction } else { fraction | 1 << FRACTION_BITS };

    // The value and the midpoints to its neighbours, on one exponent. Below a power of two, doubles are twice as dense.
    let shift = significand.leading_zeros();
    let (exact, half_gap) = (significand << shift, 1 << (shift - 1));
    let (low, high) = (exact - if fraction == 0 { half_gap / 2 } else { half_gap }, exact + half_gap);
    let exponent = biased.max(1) - 1075 - shift as i32;

    let point_bits = |power_exponent: i32| -(exponent + power_exponent + 64);
    let index = POWERS.partition_point(|&(_, power_exponent)| point_bits(power_exponent) > MOST_POINT_BITS);
    let (power, power_exponent) = POWERS[index];
    let scaled = |number: u64| ((u128::from(number) * u128::from(power) + (1 << 63)) >> 64) as u64;

    // Scaling may be off by one, so the interval shrinks by that much at each end.
    let (digits, scale) = cut(scaled(low) + 1, scaled(exact), scaled(high) - 1, point_bits(power_exponent) as u32);
    (digits, scale - (LOWEST_POWER + index as i32 * POWER_STEP))
}

/// The decimal in `low..=high` with the fewest digits that is nearest to `exact`. All three are fixed-point numbers.
fn cut(low: u64, exact: u64, high: u64, point_bits: u32) -> (u64, i32) {
    let (mut width, mut above_exact) = (high - low, high - exact);
    let mut scale = (high >> point_bits).ilog10() as i32;
    let mut unit = 10u64.pow(scale as u32) << point_bits;
    let (mut digits, mut dropped) = (high / unit, high % unit);
    while dropped > width {
        scale -= 1;
        if scale >= 0 {
            unit /= 10;
        } else {
            (dropped, width, above_exact) = (dropped * 10, width * 10, above_exact * 10);
        }
        (digits, dropped) = (digits * 10 + dropped / unit, dropped % unit);
    }
    while width - dropped >= unit && (dropped + unit).abs_diff(above_exact) < dropped.abs_diff(above_exact) {
        (digits, dropped) = (digits - 1, dropped + unit);
    }
    (digits, scale)
}
