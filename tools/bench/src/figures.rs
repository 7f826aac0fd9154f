//! Figures rounded for reading.

pub(crate) fn count(value: f64) -> String {
    scaled(value, 1000.0, &["", "k", "M", "G"])
}

pub(crate) fn bytes(value: f64) -> String {
    scaled(value, 1024.0, &[" B", " KiB", " MiB", " GiB", " TiB"])
}

pub(crate) fn latency(nanos: f64) -> String {
    scaled(nanos, 1000.0, &[" ns", " µs", " ms", " s"])
}

/// To three digits, without trailing zeros.
fn scaled(mut value: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while value.round() >= step && unit + 1 < units.len() {
        (value, unit) = (value / step, unit + 1);
    }
    let precision = if value < 10.0 {
        100.0
    } else if value < 100.0 {
        10.0
    } else {
        1.0
    };
    format!("{}{}", (value * precision).round() / precision, units[unit])
}
