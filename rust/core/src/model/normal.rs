//! The standard normal distribution, on the log scale so that tails do not underflow.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// The tail underflows at 38. From here, three terms of its continued fraction are exact enough.
const FAR_OUT: f64 = 30.0;

pub fn log_density(z: f64) -> f64 {
    -0.5 * (z * z + TAU.ln())
}

/// The log of the probability above `z`.
pub fn log_tail(z: f64) -> f64 {
    if z < FAR_OUT {
        (0.5 * libm::erfc(z * FRAC_1_SQRT_2)).ln()
    } else {
        log_density(z) - (z + 1.0 / (z + 2.0 / (z + 3.0 / z))).ln()
    }
}

/// The log of the probability between `low` and `high`, of which one may be infinite.
pub fn log_between(low: f64, high: f64) -> f64 {
    // By symmetry, take the difference of the two smaller tails.
    let (near, far) = if low + high < 0.0 { (-high, -low) } else { (low, high) };
    let whole = log_tail(near);
    if far.is_finite() { whole + (-(log_tail(far) - whole).exp_m1()).ln() } else { whole }
}
