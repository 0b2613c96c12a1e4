//! Prints a result as a table for people to read, with a summary line below it.
//!
//! On a terminal, the table is fitted to the screen: middle rows are left out, long text is
//! truncated, and then columns are dropped from the right. Any other output gets every row in full,
//! streamed a page at a time.

use super::bars::Bars;
use super::chart::Chart;
use super::number::{duration, estimate, grouped, rows, share};
use super::{Rest, printable};
use ballparkdb::{Column, QueryResult, Row, Stop, Type, Value};
use console::{Alignment, measure_text_width, pad_str, truncate_str};
use std::io::{self, Write};

/// Column widths are measured on this many rows. A wider cell further down overflows its column.
const MEASURED_ROWS: usize = 1000;
/// When a table is too wide for the terminal, text is truncated, but never below this width.
const NARROW_CELL: usize = 32;

/// The space that a table may take on a terminal.
#[derive(Clone, Copy)]
pub struct Screen {
    pub rows: usize,
    pub columns: usize,
    /// Text for the summary line that tells the user how to see more rows.
    pub hint: &'static str,
}

/// Formats a value as it appears in a table's cell.
pub fn cell_text(value: &Value) -> String {
    match value {
        Value::Estimate(cell) => estimate(cell),
        other => printable(&other.to_string()).into(),
    }
}

fn cells(row: Row) -> Vec<String> {
    row.values().map(|value| cell_text(&value)).collect()
}

pub fn is_number(column: &Column) -> bool {
    use Type::*;
    matches!(
        column.data_type(),
        TinyInt | SmallInt | Integer | BigInt | HugeInt | Float | Double | Decimal { .. }
    )
}

fn alignment(column: &Column) -> Alignment {
    if is_number(column) { Alignment::Right } else { Alignment::Left }
}

/// The width and alignment of each column that fits on the screen.
struct Layout {
    columns: Vec<(usize, Alignment)>,
    truncates_cells: bool,
}

impl Layout {
    fn new(
        columns: &[Column],
        rows: impl Iterator<Item = Vec<String>>,
        screen: Option<Screen>,
    ) -> Self {
        let mut columns: Vec<_> = columns.iter().map(|column| (1, alignment(column))).collect();
        for row in rows {
            columns
                .iter_mut()
                .zip(&row)
                .for_each(|((width, _), cell)| *width = measure_text_width(cell).max(*width));
        }
        let room = screen.map_or(usize::MAX, |screen| screen.columns);
        let is_too_wide = |columns: &[(usize, _)]| {
            columns.iter().map(|(width, _)| width + 3).sum::<usize>() + 1 > room
        };
        let truncates_cells = is_too_wide(&columns);
        if truncates_cells {
            let widest =
                (room.saturating_sub(1) / columns.len()).saturating_sub(3).max(NARROW_CELL);
            let text = columns.iter_mut().filter(|(_, alignment)| *alignment == Alignment::Left);
            text.for_each(|(width, _)| *width = widest.min(*width));
        }
        while columns.len() > 1 && is_too_wide(&columns) {
            columns.pop();
        }
        Self { columns, truncates_cells }
    }

    fn rule(&self, out: &mut impl Write, [left, middle, right]: [&str; 3]) -> io::Result<()> {
        let lines: Vec<String> =
            self.columns.iter().map(|(width, _)| "─".repeat(width + 2)).collect();
        writeln!(out, "{left}{}{right}", lines.join(middle))
    }

    fn row(&self, out: &mut impl Write, cells: &[String], bar: &str) -> io::Result<()> {
        for (&(width, alignment), cell) in self.columns.iter().zip(cells) {
            let is_truncated = self.truncates_cells && measure_text_width(cell) > width;
            let cell = if is_truncated { truncate_str(cell, width, "…") } else { cell.into() };
            write!(out, "│ {} ", pad_str(&cell, width, alignment, None))?;
        }
        writeln!(out, "│{}{bar}", if bar.is_empty() { "" } else { " " })
    }
}

pub fn result(
    out: &mut impl Write,
    result: &QueryResult,
    rest: &mut Rest,
    screen: Option<Screen>,
) -> io::Result<()> {
    let mut total = result.row_count();
    let shown = screen.map_or(total, |screen| screen.rows.min(total));
    let last_rows = if shown < total { shown / 2 } else { 0 };
    let first = || result.rows().take(shown - last_rows);
    let last: Vec<_> = (total - last_rows..total).filter_map(|index| result.row(index)).collect();
    let measured = first().take(MEASURED_ROWS).chain(last.iter().copied()).map(cells);
    let names: Vec<String> =
        result.columns().iter().map(|column| printable(column.name()).into()).collect();
    let layout = Layout::new(result.columns(), [names.clone()].into_iter().chain(measured), screen);
    let used = layout.columns.iter().map(|(width, _)| width + 3).sum::<usize>() + 2;
    let bars =
        Bars::new(result, screen.map_or(usize::MAX, |screen| screen.columns.saturating_sub(used)));
    let print = |out: &mut _, row: Row| {
        layout.row(out, &cells(row), &bars.as_ref().map_or(String::new(), |bars| bars.draw(row)))
    };

    layout.rule(out, ["┌", "┬", "┐"])?;
    layout.row(out, &names, "")?;
    layout.rule(out, ["├", "┼", "┤"])?;
    let is_elided = shown < total;
    let mut elapsed = result.elapsed();
    let mut chart = Chart::new(result);
    if is_elided {
        if let Some(chart) = &mut chart {
            result.rows().for_each(|row| chart.add(row));
        }
        first().try_for_each(|row| print(out, row))?;
        layout.row(out, &vec!["…".to_owned(); names.len()], "")?;
        last.into_iter().try_for_each(|row| print(out, row))?;
    } else {
        total = 0;
        elapsed = rest.each_row(result, |row| {
            if let Some(chart) = &mut chart {
                chart.add(row);
            }
            print(out, row).inspect(|()| total += 1)
        })?;
    }
    layout.rule(out, ["└", "┴", "┘"])?;

    if let Some(chart) = chart {
        chart.draw(out, screen.map_or(usize::MAX, |screen| screen.columns))?;
    }
    super::histogram::draw(out, result)?;
    let mut notes = notes(result, total);
    if is_elided {
        notes.push(format!("{shown} shown{}", screen.map_or("", |screen| screen.hint)));
    }
    if layout.columns.len() < names.len() {
        notes.push(format!("{} of {} columns fit", layout.columns.len(), names.len()));
    }
    writeln!(out, "{} · {}", notes.join(" · "), duration(elapsed))
}

/// Formats a result as it would appear on a terminal, given limits on its rows and its width.
pub fn table_text(shown: &QueryResult, rows: usize, columns: usize) -> String {
    let mut text = Vec::new();
    result(&mut text, shown, &mut Rest::default(), Some(Screen { rows, columns, hint: "" }))
        .expect("writing to memory");
    String::from_utf8_lossy(&text).trim_end().into()
}

fn notes(result: &QueryResult, total: usize) -> Vec<String> {
    let mut notes = estimate_notes(result).unwrap_or_else(|| vec![rows(total as u64)]);
    if let Some(report) = result.bootstrap() {
        notes.extend(
            report
                .confidence()
                .map(|level| format!("{}% percentile intervals", (level * 1e8).round() / 1e6)),
        );
        notes.push(format!("{} resamples · seed {}", grouped(report.resamples()), report.seed()));
    }
    notes
}

fn estimate_notes(result: &QueryResult) -> Option<Vec<String>> {
    let report = result.estimate()?;
    let confidence = format!("{}% confidence", (report.confidence() * 1e8).round() / 1e6);
    let mut notes = match report.stop() {
        Stop::Exact => vec!["exact".into()],
        Stop::BoundMet => vec![confidence, "bound met".into()],
        Stop::Deadline if report.rows_read() == 0 => {
            vec!["deadline reached before any estimate".into()]
        }
        Stop::Deadline => vec![confidence, "deadline reached".into()],
        Stop::Cancelled => vec![confidence, "cancelled".into()],
        _ => vec![confidence, "bound not met".into()],
    };
    notes.push(format!(
        "read {} of {}",
        share(report.rows_read(), report.rows_total()),
        rows(report.rows_total())
    ));
    notes.extend(missed_groups(result));
    if !report.undecided_rows().is_empty() {
        notes.push(format!("{} undecided", grouped(report.undecided_rows().len())));
    }
    if report.undecided_left_out() > 0 {
        notes.push(format!("{} left out undecided", grouped(report.undecided_left_out())));
    }
    Some(notes)
}

/// A note on the largest group that the sample may have missed, if it may have missed any.
pub fn missed_groups(result: &QueryResult) -> Option<String> {
    let missed = result.estimate()?.max_missed_group_rows();
    (missed > 0).then(|| format!("groups of up to {} may be missing", rows(missed)))
}

/// A one-line summary of a statement's outcome and running time.
pub fn summary(result: &QueryResult) -> String {
    let done = match result.rows_affected() {
        _ if !result.columns().is_empty() => notes(result, result.row_count()).join(" · "),
        0 => "done".into(),
        affected => rows(affected),
    };
    format!("{done} · {}", duration(result.elapsed()))
}
