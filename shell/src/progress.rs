//! The progress bar, which shows a load advancing or an estimate narrowing.
//!
//! The `indicatif` crate draws the bar on stderr, and only if stderr is a terminal.

use crate::print::number::{estimate, grouped, share};
use crate::print::printable;
use ballparkdb::{LoadProgress, QueryResult, Value};
use indicatif::{ProgressBar, ProgressStyle};
use std::sync::{Arc, Mutex, PoisonError};

const STEPS: u64 = 1000;

/// A handle on the bar, which appears at the first update. Clones share one bar.
#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Option<ProgressBar>>>);

impl Progress {
    pub fn show_load(&self, load: &LoadProgress) {
        self.show(
            load.fraction.unwrap_or(0.0),
            format!("{}: {} rows", load.source, grouped(load.rows)),
        );
    }

    /// Shows the first row of an estimate that is still running, and how much has been read.
    pub fn show_estimate(&self, so_far: &QueryResult) {
        let Some(report) = so_far.estimate() else { return };
        let show = |value: Value| match value {
            Value::Estimate(cell) => estimate(&cell),
            other => other.to_string(),
        };
        let mut parts: Vec<String> = so_far
            .rows()
            .take(1)
            .flat_map(|row| row.values().map(show).collect::<Vec<_>>())
            .collect();
        if so_far.row_count() != 1 {
            parts.push(format!("{} groups so far", grouped(so_far.row_count())));
        }
        parts.push(format!(
            "read {}; Ctrl-C stops here",
            share(report.rows_read(), report.rows_total())
        ));
        self.show(report.rows_read() as f64 / report.rows_total() as f64, parts.join(" · "));
    }

    fn show(&self, fraction: f64, message: String) {
        let style = || {
            ProgressStyle::with_template("{bar:16} {percent:>3}% {wide_msg}")
                .expect("the template is valid")
        };
        let mut bar = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let bar = bar.get_or_insert_with(|| ProgressBar::new(STEPS).with_style(style()));
        bar.set_position((fraction * STEPS as f64) as u64);
        bar.set_message(printable(&message).into_owned());
    }

    pub fn clear(&self) {
        if let Some(bar) = self.0.lock().unwrap_or_else(PoisonError::into_inner).take() {
            bar.finish_and_clear();
        }
    }
}
