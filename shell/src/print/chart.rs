//! Draws an estimate whose rows are by time as a small chart, below the result's table.
//!
//! Each value is a dot, and its confidence interval is shaded around it. A second key gives one chart for each of its
//! values, and they all share their scales.

use super::bars::numbers;
use super::number::grouped;
use super::printable;
use ballparkdb::{QueryResult, Row, Type, Value};
use console::{measure_text_width, truncate_str};
use std::io::{self, Write};

const WIDEST: usize = 72;
const NARROWEST: usize = 20;
/// The height in lines of a result's only chart.
const TALL: usize = 9;
/// The height of each chart if there are several.
const SHORT: usize = 5;
const MOST_SERIES: usize = 4;
/// Two points are not joined if they are this many times further apart than is usual, as rows are missing between them.
const GAP: f64 = 1.5;

const VALUE: char = '●';
const LINE: char = '·';
const BAND: char = '░';

#[derive(Clone, Copy)]
struct Point {
    time: f64,
    /// The value and the ends of its interval. A row without them breaks the line.
    numbers: Option<[f64; 3]>,
}

/// The rows that have one value of the second key.
struct Series {
    label: Option<Value>,
    points: Vec<Point>,
}

/// Collects the rows of a result, which may come in pages and in any order, and then draws them.
pub struct Chart {
    time_column: usize,
    label_column: Option<usize>,
    value_column: usize,
    title: String,
    series: Vec<Series>,
    has_more_series: bool,
    /// The earliest and the latest time, each with the value that names it.
    ends: Option<[(f64, Value); 2]>,
}

/// Places a time on the horizontal axis. NULL and the infinite times have no place.
fn position(time: &Value) -> Option<f64> {
    match *time {
        Value::Date(days) if days.saturating_abs() < i32::MAX => Some(days.into()),
        Value::Timestamp(micros) | Value::TimestampTz { micros, .. }
            if micros.saturating_abs() < i64::MAX =>
        {
            Some(micros as f64)
        }
        _ => None,
    }
}

impl Chart {
    /// Starts a chart of the first estimated number. Returns `None` unless the columns that are not estimated are a
    /// date or timestamp and at most one other.
    pub fn new(result: &QueryResult) -> Option<Self> {
        use Type::*;
        let columns = result.columns();
        let value_column = columns
            .iter()
            .position(|column| column.is_estimated() && super::table::is_number(column))?;
        let mut keys: Vec<usize> =
            (0..columns.len()).filter(|&at| !columns[at].is_estimated()).collect();
        let is_time =
            |&at: &usize| matches!(columns[at].data_type(), Date | Timestamp | TimestampTz);
        let time_column = keys.remove(keys.iter().position(is_time)?);
        (keys.len() <= 1).then(|| Self {
            time_column,
            label_column: keys.first().copied(),
            value_column,
            title: format!("{} by {}", columns[value_column].name(), columns[time_column].name()),
            series: Vec::new(),
            has_more_series: false,
            ends: None,
        })
    }

    pub fn add(&mut self, row: Row) {
        let cell = |column: usize| row.get::<Value>(column).unwrap_or(Value::Null);
        let moment = cell(self.time_column);
        let Some(time) = position(&moment) else { return };
        let label = self.label_column.map(cell);
        let point = Point { time, numbers: numbers(row, self.value_column) };
        let has_room = self.series.len() < MOST_SERIES;
        match self.series.iter_mut().find(|series| series.label == label) {
            Some(series) => series.points.push(point),
            None if has_room => self.series.push(Series { label, points: vec![point] }),
            None => {
                self.has_more_series = true;
                return;
            }
        }
        let [first, last] =
            self.ends.get_or_insert_with(|| [(time, moment.clone()), (time, moment.clone())]);
        if time < first.0 {
            *first = (time, moment);
        } else if time > last.0 {
            *last = (time, moment);
        }
    }

    /// Draws the chart in at most `room` characters a line. It draws nothing if that is too narrow, if no series has two
    /// values, or if one has two rows for one time.
    pub fn draw(mut self, out: &mut impl Write, room: usize) -> io::Result<()> {
        for series in &mut self.series {
            series.points.sort_by(|a, b| a.time.total_cmp(&b.time));
        }
        let has_line = |series: &Series| {
            series.points.iter().filter(|point| point.numbers.is_some()).count() > 1
        };
        let repeats =
            |series: &Series| series.points.windows(2).any(|pair| pair[0].time == pair[1].time);
        let is_useful = self.series.iter().any(has_line) && !self.series.iter().any(repeats);
        let Some([first, last]) = self.ends.as_ref().filter(|_| is_useful) else { return Ok(()) };
        let points = self.series.iter().flat_map(|series| &series.points);
        let finite = points.filter_map(|point| point.numbers).flatten().filter(|x| x.is_finite());
        let (low, high) = finite
            .fold((f64::INFINITY, f64::NEG_INFINITY), |(low, high), x| (x.min(low), x.max(high)));
        let height = match self.series.len() {
            _ if low == high => 1,
            1 => TALL,
            _ => SHORT,
        };
        let ticks = ticks(low, high, height);
        let margin = ticks.iter().map(String::len).max().unwrap_or(0);
        let width = room.saturating_sub(margin + 2).min(WIDEST);
        if width < NARROWEST || !(high - low).is_finite() {
            return Ok(());
        }
        let frame = Frame { first: first.0, last: last.0, low, high, width, height };
        for series in &self.series {
            let label = series.label.as_ref().map_or(String::new(), |label| format!(", {label}"));
            writeln!(
                out,
                "{}",
                truncate_str(&printable(&format!("{}{label}", self.title)), room, "…")
            )?;
            for (tick, line) in ticks.iter().zip(frame.lines(&series.points)) {
                writeln!(out, "{tick:>margin$} {}{line}", if tick.is_empty() { '│' } else { '┤' })?;
            }
        }
        writeln!(out, "{:margin$} └{}", "", "─".repeat(width))?;
        for line in time_labels(&first.1.to_string(), &last.1.to_string(), width) {
            writeln!(out, "{:margin$}  {line}", "")?;
        }
        if self.has_more_series {
            writeln!(out, "first {MOST_SERIES} series drawn")?;
        }
        Ok(())
    }
}

/// Returns the label of each line from the top down. The top, middle and bottom lines have one.
fn ticks(low: f64, high: f64, height: usize) -> Vec<String> {
    let size = low.abs().max(high.abs());
    let step = if high > low { high - low } else { size };
    let decimals = if step > 0.0 { (2.0 - step.log10().floor()).max(0.0) as usize } else { 0 };
    let label = |line: usize| match high - (high - low) * (line as f64 / (height - 1).max(1) as f64)
    {
        _ if ![0, height / 2, height - 1].contains(&line) => String::new(),
        value if size >= 1e15 || decimals > 12 => format!("{value:.3e}"),
        value => grouped(format!("{value:.decimals$}")),
    };
    (0..height).map(label).collect()
}

/// Puts the first time at the left and the last at the right, on two lines if one cannot hold both.
fn time_labels(first: &str, last: &str, width: usize) -> Vec<String> {
    let [first, last] = [first, last].map(|label| truncate_str(label, width, "…"));
    match width - measure_text_width(&first) {
        rest if rest > measure_text_width(&last) => vec![format!("{first}{last:>rest$}")],
        _ => vec![first.into(), format!("{last:>width$}")],
    }
}

/// The scales of a chart, and its size in characters.
struct Frame {
    first: f64,
    last: f64,
    low: f64,
    high: f64,
    width: usize,
    height: usize,
}

impl Frame {
    fn column(&self, time: f64) -> usize {
        ((time - self.first) / (self.last - self.first) * (self.width - 1) as f64).round() as usize
    }

    /// Returns a number's line, counted from the top. An end without a bound runs to the edge.
    fn line(&self, number: f64) -> usize {
        let share =
            if self.high > self.low { (self.high - number) / (self.high - self.low) } else { 0.0 };
        (share.clamp(0.0, 1.0) * (self.height - 1) as f64).round() as usize
    }

    /// Draws points that are in order of time. Where several share a column, it shows them all, so no peak is lost.
    fn lines(&self, points: &[Point]) -> Vec<String> {
        let mut cells = vec![vec![' '; self.width]; self.height];
        let mut draw = |column: usize, [value, low, high]: [f64; 3], mark: char| {
            for line in &mut cells[self.line(high)..=self.line(low).max(self.line(high))] {
                if line[column] == ' ' {
                    line[column] = BAND;
                }
            }
            cells[self.line(value)][column] = mark;
        };
        let mut steps: Vec<f64> =
            points.windows(2).map(|pair| pair[1].time - pair[0].time).collect();
        steps.sort_by(f64::total_cmp);
        let usual_step = steps.get(steps.len().saturating_sub(1) / 2).copied().unwrap_or(0.0);
        for pair in points.windows(2).filter(|pair| pair[1].time - pair[0].time <= GAP * usual_step)
        {
            let (Some(from), Some(to)) = (pair[0].numbers, pair[1].numbers) else { continue };
            let left = self.column(pair[0].time);
            let right = self.column(pair[1].time);
            for column in left + 1..right {
                let share = (column - left) as f64 / (right - left) as f64;
                let between = |at: usize| {
                    let [from, to] = [from[at], to[at]].map(|x| x.max(self.low).min(self.high));
                    from + share * (to - from)
                };
                draw(column, [0, 1, 2].map(between), LINE);
            }
        }
        for point in points {
            if let Some(numbers) = point.numbers {
                draw(self.column(point.time), numbers, VALUE);
            }
        }
        cells.into_iter().map(|line| String::from_iter(line).trim_end().into()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::print::table_text;
    use ballparkdb::Database;

    /// Returns the lines between a query's table and its summary, on a screen of this width.
    fn chart(sql: &str, width: usize) -> Vec<String> {
        let text = table_text(&Database::new().execute(sql).unwrap(), 10, width);
        let mut lines: Vec<String> = text
            .lines()
            .skip_while(|line| !line.starts_with('└'))
            .skip(1)
            .map(String::from)
            .collect();
        lines.pop();
        lines
    }

    fn by_day(value: &str, rest: &str) -> String {
        format!("ESTIMATE DATE '2026-01-01' + range::INTEGER AS d, {value} AS v FROM {rest}")
    }

    #[test]
    fn a_band_joins_neighbours_and_stops_at_gaps_and_unknown_values() {
        let frame = Frame { first: 0.0, last: 6.0, low: 0.0, high: 4.0, width: 13, height: 5 };
        let points = [
            (0.0, Some([1.0, 0.0, 2.0])),
            (1.0, Some([3.0, 2.0, 4.0])),
            (4.0, Some([2.0, 2.0, f64::INFINITY])),
            (5.0, None),
            (6.0, Some([0.0; 3])),
        ];
        let lines = frame.lines(&points.map(|(time, numbers)| Point { time, numbers }));
        assert_eq!(lines, ["  ░     ░", " ░●     ░", "░·░     ●", "●░", "░           ●"]);
    }

    #[test]
    fn the_order_of_the_rows_does_not_matter() {
        let sorted = |order| {
            chart(
                &by_day("SUM(range * range)", &format!("range(9) GROUP BY 1 ORDER BY {order}")),
                60,
            )
        };
        let lines = sorted("1");
        assert_eq!(lines, sorted("dayofweek(d)"));
        assert_eq!(lines[0], "v by d");
        assert!(lines[1].starts_with("64.0 ┤") && lines[1].ends_with(VALUE), "{lines:#?}");
        assert_eq!(
            lines[TALL + 2].split_whitespace().collect::<Vec<_>>(),
            ["2026-01-01", "2026-01-09"]
        );
    }

    #[test]
    fn a_chart_fits_the_screen_and_keeps_one_peak_in_ten_thousand_rows() {
        let sql = by_day("SUM((range = 7777)::INTEGER)", "range(10000) GROUP BY 1");
        for width in [26, 40, 200] {
            let lines = chart(&sql, width);
            assert_eq!(lines[1].matches(VALUE).count(), 1, "{lines:#?}");
            assert!(lines.iter().all(|line| measure_text_width(line) <= width), "{lines:#?}");
        }
        assert!(chart(&sql, 25).is_empty());
    }

    #[test]
    fn two_equal_values_make_one_flat_line() {
        let lines = chart(&by_day("COUNT(*)", "range(2) GROUP BY 1"), 30);
        assert_eq!(lines[1], format!("1.00 ┤●{}●", "·".repeat(22)));
    }

    #[test]
    fn a_second_key_gives_a_chart_for_each_of_its_first_values() {
        let sql = "ESTIMATE chr(27) || range % 5 AS k, DATE '2026-01-01' + (range // 5)::INTEGER AS d, SUM(range) AS v
                   FROM range(20) GROUP BY 1, 2 ORDER BY 1";
        let lines = chart(sql, 80);
        let titles: Vec<&String> = lines.iter().filter(|line| line.starts_with("v by d")).collect();
        assert_eq!(titles.len(), MOST_SERIES);
        assert_eq!(titles[1], "v by d, \\u{1b}1");
        assert_eq!(lines.last().unwrap(), "first 4 series drawn");
    }

    #[test]
    fn other_results_have_no_chart() {
        for sql in [
            by_day("COUNT(*)", "range(1) GROUP BY 1"),
            by_day("SUM(NULL::INTEGER)", "range(5) GROUP BY 1"),
            by_day("COUNT(*)", "range(5) GROUP BY 1").replace("ESTIMATE", "SELECT"),
            "ESTIMATE range, COUNT(*) FROM range(5) GROUP BY 1".into(),
            "ESTIMATE IF(range = 0, DATE 'infinity', NULL), COUNT(*) FROM range(5) GROUP BY 1"
                .into(),
        ] {
            assert_eq!(chart(&sql, 80), [""; 0], "{sql}");
        }
    }
}
