//! Records which rows of a segment's float column hold NaN or an infinity.
//!
//! One such row makes the column's range infinite, and the confidence interval for a sum needs a finite range. With
//! their positions known, an estimate can check that those rows are deleted or filtered out, or read them exactly, and
//! sample the others within the finite range.

use super::{Bitmap, Column, Extent, Values};
use crate::limits::BATCH_ROWS;
use crate::{Reservation, Result, Runner};

const WORD_BITS: usize = u64::BITS as usize;
const ROWS_PER_STEP: usize = 4 * BATCH_ROWS;

#[derive(Debug)]
pub struct NonFinite {
    /// The least and greatest ordinals of the finite values, if there are any.
    pub finite: Option<(i128, i128)>,
    /// The distinct ordinals of the values that are not finite. There are at most three: NaN and the two infinities.
    pub ordinals: Vec<i128>,
    /// A sparse bitmap of the non-finite rows. It lists each non-zero word, after the position of the word's first bit.
    words: Vec<(usize, u64)>,
    reservation: Reservation,
}

impl NonFinite {
    /// Finds the column's non-finite rows. Returns `None`, without reading any row, if the zone map shows that there
    /// are none.
    pub(super) async fn of(
        column: &Column,
        rows: usize,
        runner: &impl Runner,
    ) -> Result<Option<Box<Self>>> {
        let (Values::Numbers { domain, base, codes }, &Extent::Ordinals { min, max }) =
            (&column.values, &column.summary.extent)
        else {
            return Ok(None);
        };
        let (least, greatest) = domain.finite_ordinals();
        if least <= min && max <= greatest {
            return Ok(None);
        }
        let reservation = runner.memory().open();
        let mut found = Self { finite: None, ordinals: Vec::new(), words: Vec::new(), reservation };
        for start in (0..rows).step_by(ROWS_PER_STEP) {
            runner.pause().await?;
            let positions = start..rows.min(start + ROWS_PER_STEP);
            for position in positions.filter(|&position| !column.is_null(position)) {
                let ordinal = base.wrapping_add_unsigned(codes.get(position));
                if (least..=greatest).contains(&ordinal) {
                    let (low, high) = found.finite.unwrap_or((ordinal, ordinal));
                    found.finite = Some((low.min(ordinal), high.max(ordinal)));
                } else {
                    found.add(position, ordinal);
                }
            }
            found.reservation.resize(found.words.capacity() * size_of::<(usize, u64)>())?;
        }
        Ok(Some(found.into()))
    }

    fn add(&mut self, position: usize, ordinal: i128) {
        if !self.ordinals.contains(&ordinal) {
            self.ordinals.push(ordinal);
        }
        let bit = position % WORD_BITS;
        match self.words.last_mut() {
            Some((first, word)) if *first == position - bit => *word |= 1 << bit,
            _ => self.words.push((position - bit, 1 << bit)),
        }
    }

    /// Returns the positions of the non-finite rows that are not deleted, in ascending order.
    pub fn live_positions<'a>(
        &'a self,
        deleted: Option<&'a Bitmap>,
    ) -> impl Iterator<Item = usize> + 'a {
        self.words.iter().flat_map(move |&(first, word)| {
            let live = word & !deleted.map_or(0, |deleted| deleted.word_from(first));
            super::bitmap::ones_of(first / WORD_BITS, live)
        })
    }
}
