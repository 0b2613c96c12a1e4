//! Draws histograms of a bootstrap's resamples with block characters, below the result's table.

use super::printable;
use ballparkdb::{QueryResult, Value};
use std::io::{self, Write};

const BINS: usize = 40;
const LEVELS: [char; 9] = [' ', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
/// The height in lines of a result's only histogram. If there are several, each gets one line.
const TALLEST: usize = 6;
/// The most histograms that are drawn for one result.
const MOST_DRAWN: usize = 20;

/// Returns the lines of one histogram, from the top down. `sorted` must not be empty.
fn bars(sorted: &[f64], height: usize) -> Vec<String> {
    let low = sorted[0];
    let span = sorted[sorted.len() - 1] - sorted[0];
    let is_whole = sorted.iter().all(|value| value.fract() == 0.0);
    // Integers get bins of integer width. Otherwise some bins would span one more possible value
    // than others, and show as false peaks.
    let width = if is_whole { ((span + 1.0) / BINS as f64).ceil() } else { span / BINS as f64 };
    let bin = |value: f64| (((value - low) / width) as usize).min(BINS - 1);
    let mut counts = vec![0usize; bin(low + span) + 1];
    sorted.iter().for_each(|&value| counts[bin(value)] += 1);
    let most = counts.iter().copied().max().unwrap_or(1);
    let steps = LEVELS.len() - 1;
    let line = |line: usize| {
        let level =
            |count: &usize| (count * height * steps).div_ceil(most).saturating_sub(line * steps);
        counts.iter().map(|count| LEVELS[level(count).min(steps)]).collect()
    };
    (0..height).rev().map(line).collect()
}

/// Draws a histogram for each group and column, if the result lists a bootstrap's resamples.
pub fn draw(out: &mut impl Write, result: &QueryResult) -> io::Result<()> {
    let Some((report, rank)) = result.bootstrap().and_then(|one| Some((one, one.rank_column()?)))
    else {
        return Ok(());
    };
    let resamples = report.resamples();
    let columns = rank + 1..result.columns().len();
    let height = if result.row_count() == resamples && columns.len() == 1 { TALLEST } else { 1 };
    let groups = (0..result.row_count()).step_by(resamples);
    for (first, column) in
        groups.flat_map(|first| columns.clone().map(move |column| (first, column))).take(MOST_DRAWN)
    {
        let cell =
            |row: usize, column: usize| result.get::<Value>(row, column).unwrap_or(Value::Null);
        let values = (first..first + resamples).filter_map(|row| cell(row, column).as_f64());
        let sorted: Vec<f64> = values.filter(|value| value.is_finite()).collect();
        let (Some(low), Some(high)) = (sorted.first(), sorted.last()) else { continue };
        let names = (0..rank)
            .map(|key| cell(first, key).to_string())
            .chain([result.columns()[column].name().into()]);
        let short = |number: &f64| format!("{number:.5e}").parse().unwrap_or(*number);
        let label = format!(
            "{} from {} to {}",
            names.collect::<Vec<_>>().join(" "),
            short(low),
            short(high)
        );
        match &bars(&sorted, height)[..] {
            [only] => writeln!(out, "{only:BINS$}  {}", printable(&label))?,
            lines => {
                lines.iter().try_for_each(|line| writeln!(out, "{}", line.trim_end()))?;
                writeln!(out, "{}", printable(&label))?;
            }
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn bars_are_in_proportion_and_whole_numbers_have_a_bin_each() {
        assert_eq!(super::bars(&[1.0, 2.0, 2.0, 2.0, 2.0, 4.0, 4.0], 2), [" █  ", "▄█ █"]);
        assert_eq!(super::bars(&[0.5, 0.5], 1), ["█"]);
    }
}
