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

/// Where `map` gives back its argument, from `least` on. It gives no less at `least`, which is above zero, and less
/// far enough above. The method is false position, in its Illinois form, which takes about ten steps.
pub fn fixed_point(least: f64, map: impl Fn(f64) -> f64) -> f64 {
    const MAX_STEPS: usize = 100;
    const TOLERANCE: f64 = 1e-14;
    let with_excess = |at: f64| (at, map(at) - at);
    let mut kept = with_excess(least);
    let mut last = with_excess(least + kept.1);
    for _ in 0..MAX_STEPS {
        if last.1.abs().min((last.0 - kept.0).abs()) <= TOLERANCE * last.0 {
            break;
        } else if kept.1 > 0.0 && last.1 > 0.0 {
            // The point is not yet between the two.
            (kept, last) = (last, with_excess(last.0 + 2.0 * (last.0 - kept.0)));
        } else {
            let next = with_excess((kept.0 * last.1 - last.0 * kept.1) / (last.1 - kept.1));
            kept = if (next.1 > 0.0) == (last.1 > 0.0) { (kept.0, kept.1 / 2.0) } else { last };
            last = next;
        }
    }
    last.0
}
