//! Turning a model round.

/// The point from `good` towards `bad` up to which `holds` does, to a relative `tolerance`. It holds
/// at `good`, not at `bad`, and changes once between; both are above zero. What is returned holds.
pub fn boundary(
    mut good: f64,
    mut bad: f64,
    tolerance: f64,
    mut holds: impl FnMut(f64) -> bool,
) -> f64 {
    while (good - bad).abs() > tolerance.max(1e-15) * good {
        // Halving the ratio finds the order of magnitude as quickly as the digits.
        let middle = good.sqrt() * bad.sqrt();
        if holds(middle) { good = middle } else { bad = middle }
    }
    good
}
