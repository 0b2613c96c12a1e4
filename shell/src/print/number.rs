//! Formats numbers, durations and estimates for people to read.
//!
//! An estimate is rounded to the digits that its interval supports, and shown with a percentage
//! margin. Where a margin would mislead, the interval's two ends are shown instead.

use ballparkdb::{Estimate, Status, Value};
use std::fmt::Display;
use std::time::Duration;

/// Adds thousands separators, so that `1234567.5` becomes `1,234,567.5`.
pub fn grouped(number: impl Display) -> String {
    let mut text = number.to_string();
    let start = usize::from(text.starts_with('-'));
    let digits = text[start..].bytes().take_while(u8::is_ascii_digit).count();
    (1..digits)
        .rev()
        .filter(|place| (digits - place) % 3 == 0)
        .for_each(|place| text.insert(start + place, ','));
    text
}

pub fn rows(count: u64) -> String {
    format!("{} row{}", grouped(count), if count == 1 { "" } else { "s" })
}

/// The number of decimal places that shows two significant digits of `number`.
fn places(number: f64) -> usize {
    if number > 0.0 { (1.0 - number.log10().floor()).clamp(0.0, 12.0) as usize } else { 0 }
}

pub fn duration(time: Duration) -> String {
    let (number, unit) = if time.as_secs() > 0 {
        (time.as_secs_f64(), "s")
    } else {
        (time.as_secs_f64() * 1e3, "ms")
    };
    format!("{number:.*} {unit}", places(number))
}

/// Formats `part` as a percentage of `whole`.
pub fn share(part: u64, whole: u64) -> String {
    let percent = 100.0 * part as f64 / whole.max(1) as f64;
    // A partial read must never round up to 100%.
    format!("{:.*}%", places(percent), if part < whole { percent.min(99.0) } else { percent })
}

/// Formats an estimate as `284,000 ± 1.9%`, with only the digits that the interval supports. An
/// interval so wide or lopsided that `±` would mislead is shown as `[0, 130]`.
///
/// A list shows each element in that way. A decision is `true` or `false`, and says if it is not sure.
pub fn estimate(cell: &Estimate) -> String {
    if cell.status() == Status::Exact {
        return if cell.value().as_f64().is_some() {
            grouped(cell.value())
        } else {
            cell.value().to_string()
        };
    }
    match (cell.value(), cell.low()) {
        (Value::Boolean(outcome), _) if cell.status() == Status::Met => outcome.to_string(),
        (Value::Boolean(outcome), _) => format!("{outcome} (not sure)"),
        (_, Value::List(_)) => {
            let elements: Vec<String> = cell.elements().iter().map(estimate).collect();
            format!("[{}]", elements.join(", "))
        }
        _ => with_margin(cell).unwrap_or_else(|| ends(cell)),
    }
}

/// Formats the interval as `[low, high]`, rounding each end outward.
fn ends(cell: &Estimate) -> String {
    let (low, high) = cell.interval().into_inner();
    let decimals = places(high - low) + 1;
    let scale = 10f64.powi(decimals as i32);
    let end = |end: &Value, open: &str, outward: fn(f64) -> f64| match *end {
        Value::Null => open.into(),
        Value::Double(x) if (1e-9..1e15).contains(&(high - low)) => {
            grouped(format!("{:.decimals$}", outward(x * scale) / scale))
        }
        _ => grouped(end),
    };
    format!("[{}, {}]", end(cell.low(), "-∞", f64::floor), end(cell.high(), "∞", f64::ceil))
}

/// Formats the cell as `value ± margin`, or returns `None` if the margin would mislead.
///
/// That includes a cell that met its bound but whose margin would print as wider than the bound. A
/// bound is relative to the true answer and a margin to the estimate, so the far end of an interval
/// that meets 5% can be 5.3% from the estimate.
fn with_margin(cell: &Estimate) -> Option<String> {
    let (low, high) = cell.interval().into_inner();
    let value = cell.value().as_f64()?;
    let near = (value - low).min(high - value);
    let far = (value - low).max(high - value);
    if !(far > 0.0 && far <= 2.0 * near && far <= value.abs() / 3.0) {
        return None;
    }
    let allowed = cell.allowed_error().filter(|_| cell.status() == Status::Met);
    // The factor allows for floating-point error, so that a margin of 5.0% counts as within 5%.
    let widest = allowed.map_or(f64::INFINITY, |error| 100.0 * error / value.abs() * (1.0 + 1e-9));
    let is_whole = matches!(cell.value(), Value::Integer(_) | Value::HugeInt(_));
    let rounded_to = |unit: f64| {
        let shown = (value / unit).round() * unit;
        let margin = 100.0 * (shown - low).max(high - shown) / shown.abs();
        let digits = places(margin);
        let scale = 10f64.powi(digits as i32);
        let mut steps = (margin * scale).round();
        if margin <= widest && steps / scale > widest {
            steps -= 1.0;
        }
        let decimals = if is_whole { 0 } else { (-unit.log10()).round().max(0.0) as usize };
        let shown = grouped(format!("{shown:.decimals$}"));
        (steps / scale <= widest).then(|| format!("{shown} ± {:.digits$}%", steps / scale))
    };
    // Rounding moves the value by at most a sixth of the distance to the far end, and the margin is
    // measured from the rounded value. If that takes the margin past the bound, the value keeps
    // more digits.
    let unit = 10f64.powf((far / 3.0).log10().floor());
    [unit, unit / 10.0, unit / 100.0].into_iter().find_map(rounded_to)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn digits_are_grouped() {
        assert_eq!(
            ["1", "999", "-1000", "1234567.1234"].map(grouped),
            ["1", "999", "-1,000", "1,234,567.1234"]
        );
    }

    #[test]
    fn a_met_bound_never_prints_wider_than_asked() {
        let db = ballparkdb::Database::new();
        db.execute("CREATE TABLE t AS SELECT range * 7919 % 1000 AS x FROM range(400000)").unwrap();
        let mut margins = 0;
        for (percent, below) in [(5.0, 170), (2.55, 400), (1.0, 800), (20.0, 20)] {
            for seed in 0..200 {
                let sql = format!(
                    "ESTIMATE COUNT(*) FROM t WHERE x < {below} WITHIN {percent}% SAMPLING random SEED {seed}"
                );
                let cell: Estimate = db.execute(&sql).unwrap().get(0, 0).unwrap();
                let text = estimate(&cell);
                let Some((value, margin)) = text.split_once(" ± ") else { continue };
                let value: f64 = value.replace(',', "").parse().unwrap();
                let margin: f64 = margin.trim_end_matches('%').parse().unwrap();
                assert!(margin <= percent, "{sql} printed {text}");
                // The margin has two digits, so it can fall short of the far end by a twentieth.
                let (low, high) = cell.interval().into_inner();
                let far = (value - low).max(high - value);
                assert!(far <= 1.06 * value * margin / 100.0, "{cell} printed as {text}");
                margins += 1;
            }
        }
        assert!(margins > 760, "only {margins} of 800 cells had a margin");
    }

    #[test]
    fn decisions_and_lists_have_forms_of_their_own() {
        let db = ballparkdb::Database::new();
        db.execute("CREATE TABLE t AS SELECT range * 7919 % 1000 AS x FROM range(400000)").unwrap();
        let text = |cell: &str| {
            let sql = format!("ESTIMATE {cell} FROM t SAMPLING random SEED 1");
            estimate(&db.execute(&sql).unwrap().get(0, 0).unwrap())
        };
        assert_eq!(text("AVG(x) > 100"), "true");
        assert!(text("AVG(x) > 499.5").ends_with("e (not sure)"));
        let list = text("quantile_cont(x, [0.5, 0.9])");
        assert!(list.starts_with('[') && list.matches(" ± ").count() == 2, "{list}");
    }

    #[test]
    fn shares_keep_two_digits_and_never_round_up_to_all() {
        assert_eq!(
            [(8, 1000), (999, 1000), (5, 5), (0, 0)].map(|(part, whole)| share(part, whole)),
            ["0.80%", "99%", "100%", "0%"]
        );
    }
}
