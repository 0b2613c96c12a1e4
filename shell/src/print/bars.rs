//! Draws a bar beside each row of a grouped estimate.
//!
//! A bar runs from zero to the estimated value, and is shaded where the confidence interval lies,
//! so the reader can see which groups clearly differ.

use ballparkdb::{Estimate, QueryResult, Row, Status};

const WIDEST: usize = 30;
const NARROWEST: usize = 10;

/// The scale that all the bars of one column share. Its range always includes zero.
pub struct Bars {
    column: usize,
    low: f64,
    high: f64,
    width: usize,
}

/// The cell's value and the low and high ends of its interval, if it has a finite value.
pub fn numbers(row: Row, column: usize) -> Option<[f64; 3]> {
    let cell: Estimate = row.get::<Option<Estimate>>(column).ok()??;
    let value = cell
        .value()
        .as_f64()
        .filter(|value| value.is_finite() && cell.status() != Status::Unknown)?;
    let (low, high) = cell.interval().into_inner();
    Some([value, low, high])
}

impl Bars {
    /// Chooses a scale for the first estimated column. Returns `None` if the result has fewer than
    /// two rows, or if `room`, in characters, is too narrow for bars.
    pub fn new(result: &QueryResult, room: usize) -> Option<Self> {
        let column = result.columns().iter().position(|column| column.is_estimated())?;
        let all = result.rows().filter_map(|row| numbers(row, column)).flatten();
        let (low, high) = all
            .filter(|x| x.is_finite())
            .fold((0.0, 0.0), |(low, high), x| (x.min(low), x.max(high)));
        let is_useful = result.row_count() > 1 && room >= NARROWEST && (high - low).is_normal();
        is_useful.then_some(Self { column, low, high, width: room.min(WIDEST) })
    }

    pub fn draw(&self, row: Row) -> String {
        let Some([value, low, high]) = numbers(row, self.column) else { return String::new() };
        let place =
            |x: f64| ((x - self.low) / (self.high - self.low)).clamp(0.0, 1.0) * self.width as f64;
        let cells = |from: f64, to: f64| {
            let first = (place(from).round() as usize).min(self.width - 1);
            first..(place(to).round() as usize).max(first + 1)
        };
        let solid = cells(value.min(0.0), value.max(0.0));
        let shaded = cells(low, high);
        let mark =
            |at| match (low < high && shaded.contains(&at), value != 0.0 && solid.contains(&at)) {
                (true, true) => '▒',
                (true, false) => '░',
                (false, true) => '█',
                (false, false) => ' ',
            };
        (0..self.width).map(mark).collect::<String>().trim_end().into()
    }
}
