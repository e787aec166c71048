//! Numbers as people read them.

/// Three significant digits and a metric suffix: `1.25M`.
pub fn abbreviated(value: f64) -> String {
    let suffixes = [(1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k")];
    let fitting = suffixes
        .into_iter()
        .find(|(unit, _)| value >= unit * 0.9995);
    let (unit, suffix) = fitting.unwrap_or((1.0, ""));
    format!("{}{suffix}", significant(value / unit))
}

/// A whole number with its thousands set apart: `1,250,000`.
pub fn grouped(value: f64) -> String {
    let mut text = format!("{value:.0}");
    for at in (1..text.len()).rev().skip(2).step_by(3) {
        text.insert(at, ',');
    }
    text
}

/// Rounds to three significant digits, but keeps every digit before the point.
fn significant(value: f64) -> f64 {
    if value == 0.0 {
        return 0.0;
    }
    let scale = 10f64.powi((2 - value.log10().floor() as i32).max(0));
    (value * scale).round() / scale
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_grouped_and_abbreviated() {
        let values = [0.0, 999.0, 1000.0, 999_999.0, 1_254_000.0];
        assert_eq!(
            values.map(grouped),
            ["0", "999", "1,000", "999,999", "1,254,000"]
        );
        assert_eq!(values.map(abbreviated), ["0", "999", "1k", "1M", "1.25M"]);
        assert_eq!(abbreviated(0.1 + 0.2), "0.3");
    }
}
