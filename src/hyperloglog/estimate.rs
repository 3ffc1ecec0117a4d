//! Otmar Ertl's improved estimator, which needs no table of corrections at either end of the range.
//!
//! With m registers, of which C(k) have rank k, and a highest rank of q + 1:
//!
//! ```text
//! count = m² / (2 ln 2) / (m σ(C(0) / m) + Σ C(k) / 2^k for k in 1..=q + m τ(1 − C(q + 1) / m) / 2^q)
//! ```

use super::hash::MAX_RANK;
use super::{REGISTERS, dense};
use std::f64::consts::LN_2;

/// How many registers have each rank. A string from a client may hold ranks that no element gives.
pub struct Histogram([u32; 1 << dense::RANK_BITS]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; _])
    }
}

impl Histogram {
    #[inline]
    pub fn add(&mut self, rank: u8, registers: usize) {
        self.0[usize::from(rank)] += registers as u32;
    }

    /// Never negative.
    pub fn estimate(&self) -> i64 {
        let m = REGISTERS as f64;
        let share = |rank: u8| f64::from(self.0[usize::from(rank)]) / m;
        let saturated = m * tau(1.0 - share(MAX_RANK));
        let ranked = self.0[1..usize::from(MAX_RANK)].iter().rfold(saturated, |sum, &at| (sum + f64::from(at)) / 2.0);
        (m * m / (2.0 * LN_2) / (ranked + m * sigma(share(0)))).round() as i64
    }
}

/// Adds terms to `sum` until one no longer changes it.
fn converge(mut sum: f64, terms: impl Iterator<Item = f64>) -> f64 {
    for term in terms {
        if sum + term == sum {
            break;
        }
        sum += term;
    }
    sum
}

/// σ(x) = x + Σ x^(2^k) 2^(k − 1), for k from 1. It accounts for the registers that are still empty.
fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let powers = std::iter::successors(Some(x * x), |power| Some(power * power));
    converge(x, powers.zip(0..).map(|(power, doublings)| power * 2f64.powi(doublings)))
}

/// τ(x) = (1 − x − Σ (1 − x^(2^−k))² 2^−k) / 3, for k from 1. It accounts for those that can rise no further.
fn tau(x: f64) -> f64 {
    if x == 0.0 {
        return 0.0;
    }
    let roots = std::iter::successors(Some(x.sqrt()), |root| Some(root.sqrt()));
    converge(1.0 - x, roots.zip(1..).map(|(root, k)| -(1.0 - root).powi(2) / 2f64.powi(k))) / 3.0
}
