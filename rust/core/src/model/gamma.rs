//! Differences of log gamma functions that keep their precision for any θ.

use std::f64::consts::TAU;

/// From here, five terms of Stirling's series are good to 1e-14.
const LARGE: f64 = 10.0;
/// The coefficients of 1/x, 1/x³ and so on in that series.
const STIRLING: [f64; 5] = [1.0 / 12.0, -1.0 / 360.0, 1.0 / 1260.0, -1.0 / 1680.0, 1.0 / 1188.0];

/// ln(1 + u) - u
pub fn log_shortfall(u: f64) -> f64 {
    // Below this, the difference loses more digits than five terms of the series do.
    if u.abs() < 1e-3 {
        -u * u * (0.5 - u * (1.0 / 3.0 - u * (0.25 - u * (0.2 - u / 6.0))))
    } else {
        u.ln_1p() - u
    }
}

/// ln Γ(y + θ) - ln Γ(θ) - y ln θ, and its first and second derivatives by ln θ.
pub fn log_rising(y: f64, theta: f64) -> (f64, f64, f64) {
    // For a small count the ratio of gammas is a short product, which is quicker.
    if y <= LARGE && y.fract() == 0.0 {
        let (mut excess, mut slope, mut bend) = (0.0, 0.0, 0.0);
        for j in (1..y as u32).map(f64::from) {
            let share = j / (theta + j);
            excess += (1.0 + excess) * j / theta;
            slope -= share;
            bend += share * (1.0 - share);
        }
        return (excess.ln_1p(), slope, bend);
    }
    let (u, share) = (y / theta, y / (y + theta));
    let (above, below) = (stirling_error(y + theta), stirling_error(theta));
    let [error, error_slope, error_bend] = [0, 1, 2].map(|k| above[k] - below[k]);
    (
        theta * log_shortfall(u) + (y - 0.5) * u.ln_1p() + error,
        theta * (log_shortfall(u) + error_slope) + 0.5 * share,
        theta * (error_slope + theta * error_bend - log_shortfall(-share))
            - 0.5 * share * (1.0 - share),
    )
}

/// ln Γ(x) less (x - ½) ln x - x + ½ ln 2π, with two derivatives.
fn stirling_error(x: f64) -> [f64; 3] {
    if x >= LARGE {
        let (mut sums, mut power) = ([0.0; 3], 1.0 / x);
        for (coefficient, k) in STIRLING.into_iter().zip([1.0, 3.0, 5.0, 7.0, 9.0]) {
            sums[0] += coefficient * power;
            sums[1] -= coefficient * power * k / x;
            sums[2] += coefficient * power * k * (k + 1.0) / (x * x);
            power /= x * x;
        }
        return sums;
    }
    // Digamma and trigamma come down from x + 10 by their recurrences.
    let far = x + LARGE;
    let [_, slope, bend] = stirling_error(far);
    let mut digamma = slope + far.ln() - 0.5 / far;
    let mut trigamma = bend + 1.0 / far + 0.5 / (far * far);
    for j in (0..LARGE as u32).map(f64::from) {
        digamma -= 1.0 / (x + j);
        trigamma += 1.0 / ((x + j) * (x + j));
    }
    [
        libm::lgamma(x) - (x - 0.5) * x.ln() + x - 0.5 * TAU.ln(),
        digamma - x.ln() + 0.5 / x,
        trigamma - 1.0 / x - 0.5 / (x * x),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_count_agrees_with_the_sum_over_its_factors() {
        for theta in [1e-3, 0.7, 9.0, 50.0, 1e6, 1e15] {
            let sum = |term: &dyn Fn(f64) -> f64| (0..40).map(f64::from).map(term).sum::<f64>();
            let (value, slope, bend) = log_rising(40.0, theta);
            for (found, wanted) in [
                (value, sum(&|j| (j / theta).ln_1p())),
                (slope, sum(&|j| -j / (theta + j))),
                (bend, sum(&|j| j * theta / (theta + j).powi(2))),
            ] {
                assert!((found / wanted - 1.0).abs() < 1e-9, "{theta}: {found} and {wanted}");
            }
        }
    }
}
