//! The exact one-sided binomial test.

/// The chance of `least` or more hits in `trials`, each with the chance `p`.
pub(super) fn tail(trials: usize, least: usize, p: f64) -> f64 {
    if least == 0 {
        return 1.0;
    }
    // In logarithms, as the first terms of a large domain underflow and its later ones do not.
    let log_odds = (p / (1.0 - p)).ln();
    let mut log_term = trials as f64 * (-p).ln_1p();
    let mut sum = 0.0;
    for hits in 1..=trials {
        log_term += ((trials - hits + 1) as f64 / hits as f64).ln() + log_odds;
        if hits >= least {
            sum += log_term.exp();
        }
    }
    sum
}

#[cfg(test)]
mod tests {
    use super::tail;

    #[test]
    fn agrees_with_exact_rational_arithmetic() {
        for (trials, least, p, exact) in [
            (10, 8, 0.5, 5.46875000000e-02),
            (19, 1, 0.001, 1.88299651356e-02),
            (19, 2, 0.001, 1.69073581623e-04),
            (999, 20, 0.001, 1.31027885746e-19),
            (2000, 1000, 0.5, 5.08919505573e-01),
        ] {
            assert!((tail(trials, least, p) / exact - 1.0).abs() < 1e-9, "{least} of {trials}");
        }
        assert_eq!((tail(5, 0, 0.1), tail(5, 6, 0.1)), (1.0, 0.0));
    }
}
