//! Special functions whose logarithms stay accurate far into the tails. statrs gives neither those
//! logarithms nor, at shapes in the millions, the digits.

use std::f64::consts::{LN_2, PI, SQRT_2, TAU};

/// A distribution at one point: the logarithms of the probabilities below and above it.
#[derive(Clone, Copy, Debug)]
pub struct Tails {
    pub below: f64,
    pub above: f64,
}

impl Tails {
    pub const ALL_BELOW: Self = Self { below: 0.0, above: f64::NEG_INFINITY };
    pub const ALL_ABOVE: Self = Self { below: f64::NEG_INFINITY, above: 0.0 };

    /// From the logarithm of one tail.
    fn from_one(ln_tail: f64, is_above: bool) -> Self {
        let one = ln_tail.min(0.0);
        let other = ln_one_minus_exp(ln_tail.min(0.0));
        if is_above { Self { below: other, above: one } } else { Self { below: one, above: other } }
    }

    /// The logarithm of how much more lies below in `self` than in `less`, by whichever tails are small.
    pub fn ln_excess_over(self, less: Self) -> f64 {
        let (large, small) =
            if self.below < -LN_2 { (self.below, less.below) } else { (less.above, self.above) };
        if small >= large { f64::NEG_INFINITY } else { large + ln_one_minus_exp(small - large) }
    }
}

fn ln_one_minus_exp(x: f64) -> f64 {
    if x > -LN_2 { (-x.exp_m1()).ln() } else { (-x.exp()).ln_1p() }
}

/// `ln(e^a + e^b)`.
pub fn ln_add(a: f64, b: f64) -> f64 {
    let large = a.max(b);
    let small = a.min(b);
    if small == f64::NEG_INFINITY { large } else { large + (small - large).exp().ln_1p() }
}

/// `erfc(x) * e^(x^2)`, for `x >= 0`.
fn scaled_erfc(x: f64) -> f64 {
    if x < 20.0 {
        return libm::erfc(x) * (x * x).exp();
    }
    let step = -0.5 / (x * x);
    (1..9).rev().fold(1.0, |sum, k| 1.0 + f64::from(2 * k - 1) * step * sum) / (x * PI.sqrt())
}

/// The standard normal distribution at `z`.
pub fn normal(z: f64) -> Tails {
    let x = z.abs() / SQRT_2;
    let ln_tail = if x < 20.0 { libm::erfc(x).ln() } else { scaled_erfc(x).ln() - x * x };
    Tails::from_one(ln_tail - LN_2, z > 0.0)
}

/// `ln(n!)` less Stirling's approximation of it.
fn stirling_error(n: f64) -> f64 {
    if n < 20.0 {
        return libm::lgamma(n + 1.0) - (n + 0.5) * n.ln() + n - 0.5 * TAU.ln();
    }
    let r = 1.0 / (n * n);
    (1.0 / 12.0 - r * (1.0 / 360.0 - r * (1.0 / 1260.0 - r * (1.0 / 1680.0 - r / 1188.0)))) / n
}

/// `n ln(n / mean) + mean - n`, without cancellation where the two are close (Loader, 2000).
fn deviance(n: f64, mean: f64) -> f64 {
    let v = (n - mean) / (n + mean);
    if v.abs() > 0.1 {
        return n * (n.ln() - mean.ln()) + mean - n;
    }
    let odd_powers = (1..=8).rev().fold(0.0, |sum, k| v * v * (1.0 / f64::from(2 * k + 1) + sum));
    v * (n - mean + 2.0 * n * odd_powers)
}

/// `ln(mean^n e^-mean / n!)`, for any real `n >= 0`.
pub fn ln_poisson(n: f64, mean: f64) -> f64 {
    if n == 0.0 {
        return -mean;
    }
    -deviance(n, mean) - stirling_error(n) - 0.5 * (TAU * n).ln()
}

/// One tail of the gamma distribution of this shape at `x > 0`, as a multiple of the Poisson term
/// `x^shape e^-x / shape!`; and whether it is the tail above.
pub fn gamma_tail_ratio(shape: f64, x: f64) -> (f64, bool) {
    let off = (x - shape) / shape;
    if shape >= 2000.0 && off.abs() < 0.3 {
        // Temme's uniform expansion (DLMF 8.12), where the other two ways would take sqrt(shape) steps.
        let eta = (2.0 * deviance(shape, x) / shape).sqrt().copysign(off);
        let series = |terms: &[f64]| terms.iter().rev().fold(0.0, |sum, term| term + eta * sum);
        let (c0, c1) = if eta.abs() < 0.02 {
            let c0 = series(&[
                -1.0 / 3.0,
                1.0 / 12.0,
                -2.0 / 135.0,
                1.0 / 864.0,
                1.0 / 2835.0,
                -139.0 / 777_600.0,
            ]);
            (c0, series(&[-1.0 / 540.0, -1.0 / 288.0, 1.0 / 378.0]))
        } else {
            (1.0 / off - 1.0 / eta, eta.powi(-3) - off.powi(-3) - off.powi(-2) - 1.0 / (12.0 * off))
        };
        let correction = c0 + (c1 + series(&[25.0 / 6048.0, -139.0 / 51_840.0]) / shape) / shape;
        let normal = 0.5 * scaled_erfc(eta.abs() * (shape / 2.0).sqrt()) * (TAU * shape).sqrt();
        let ratio = if off >= 0.0 { normal + correction } else { normal - correction };
        return (ratio * stirling_error(shape).exp(), off >= 0.0);
    }
    if x < shape + 1.0 {
        let mut sum = 1.0;
        let mut term = 1.0;
        let mut k = shape;
        while term > sum * 1e-17 {
            k += 1.0;
            term *= x / k;
            sum += term;
        }
        return (sum, false);
    }
    // Legendre's continued fraction (DLMF 8.9.2), by Lentz's method. It settles within 500 steps.
    let mut b = x + 1.0 - shape;
    let mut c = f64::MAX;
    let mut d = 1.0 / b;
    let mut fraction = 1.0 / b;
    for k in (1..2000).map(f64::from) {
        let a = k * (shape - k);
        b += 2.0;
        c = b + a / c;
        d = 1.0 / (b + a * d);
        fraction *= c * d;
        if (c * d - 1.0).abs() < 3e-16 {
            break;
        }
    }
    (shape * fraction, true)
}

/// The gamma distribution of this shape and a scale of one, at `x`.
pub fn gamma(shape: f64, x: f64) -> Tails {
    if shape == 0.0 {
        return Tails::ALL_BELOW;
    } else if x == 0.0 {
        return Tails::ALL_ABOVE;
    }
    let (ratio, is_above) = gamma_tail_ratio(shape, x);
    Tails::from_one(ln_poisson(shape, x) + ratio.ln(), is_above)
}
