//! The bar that shows a load going on. It is drawn on stderr, and only if that is a terminal.

use crate::print::number::grouped;
use crate::print::printable;
use ballparkdb::LoadProgress;
use indicatif::{ProgressBar, ProgressStyle};
use std::sync::{Arc, Mutex, PoisonError};

const STEPS: u64 = 1000;

#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Option<ProgressBar>>>);

impl Progress {
    pub fn show(&self, load: &LoadProgress) {
        let style = || {
            ProgressStyle::with_template("{bar:24} {percent:>3}% {wide_msg}")
                .expect("the template is valid")
        };
        let mut bar = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let bar = bar.get_or_insert_with(|| ProgressBar::new(STEPS).with_style(style()));
        bar.set_position((load.fraction.unwrap_or(0.0) * STEPS as f64) as u64);
        bar.set_message(format!("{}: {} rows", printable(load.source), grouped(load.rows)));
    }

    pub fn clear(&self) {
        if let Some(bar) = self.0.lock().unwrap_or_else(PoisonError::into_inner).take() {
            bar.finish_and_clear();
        }
    }
}
