//! Joins and unions of tables that hold estimates.
//!
//! A join's conditions are exact, so the planner makes an ordinary query for it. That query reads each estimated input
//! from a [`Feed`], and says which rows it has paired. Their cells are then copied by number.

use super::Evaluation;
use super::table::{Column, Table, check_size, numbered_rows, whole_column};
use crate::estimate::MissedGroups;
use crate::{Boxed, Context, External, Query, Rows};
use ballparkdb_catalog::{DataType, Result, Vector};
use parking_lot::Mutex;
use std::sync::Arc;

const UNSURE_MATCH: &str =
    "an outer join or a subquery depends on which groups exist, and a sample could have missed one";

/// The place from which a join reads one input: the values of its columns, followed by each row's number.
#[derive(Debug, Default)]
pub struct Feed(Mutex<Option<Rows>>);

impl External for Feed {
    fn describe(&self) -> String {
        "the estimates".into()
    }

    fn run<'a>(&'a self, context: &'a Context) -> Boxed<'a, Rows> {
        let rows = self.0.lock().as_ref().map(Rows::try_clone);
        Box::pin(async move { rows.unwrap_or_else(|| Ok(Rows::new(&context.memory))) })
    }
}

/// What a join does with a row that has no match in an input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum JoinRole {
    /// It drops the row.
    Inner,
    /// It gives NULL for the input's row number and columns.
    Padded,
    /// It only records that there was none. The input has no row number or columns in the result.
    Tested,
}

pub struct JoinInput {
    pub step: usize,
    pub role: JoinRole,
    pub feed: Arc<Feed>,
}

impl Table {
    pub(super) fn union<'a>(mut inputs: impl Iterator<Item = &'a Self>) -> Result<Self> {
        let mut all = inputs.next().expect("a union has branches").clone();
        for input in inputs {
            check_size(all.len() + input.len())?;
            all.columns.iter_mut().zip(&input.columns).for_each(|(all, more)| all.append(more));
            all.doubts.extend(&input.doubts);
            all.gaps.add(&input.gaps);
        }
        Ok(all)
    }

    /// Copies the rows that have these numbers. A NULL number gives a row of NULLs.
    fn take_padded(&self, numbers: &Vector) -> Self {
        let row =
            |at| if numbers.is_null(at) { self.len() as u32 } else { numbers.ints()[at] as u32 };
        let rows: Vec<u32> = (0..numbers.len()).map(row).collect();
        if !rows.contains(&(self.len() as u32)) {
            return self.take(&rows);
        }
        let mut padded = self.clone();
        for column in &mut padded.columns {
            column.append(&Column::new(column.ty, Vector::all_null(column.ty.physical(), 1), None));
        }
        padded.doubts.push(Default::default());
        padded.take(&rows)
    }
}

impl Evaluation<'_> {
    pub(super) async fn join(
        &mut self,
        inputs: &[JoinInput],
        query: &Query,
        types: &[DataType],
        tables: &[Table],
    ) -> Result<Table> {
        for input in inputs {
            let table = &tables[input.step];
            *input.feed.0.lock() =
                Some(numbered_rows(table.values(), table.len(), &self.context.memory)?);
        }
        let pairs = query.run(self.context).await;
        inputs.iter().for_each(|input| *input.feed.0.lock() = None);
        let pairs = pairs?;
        let mut joined = Table::of(&pairs, types)?;
        let mut next_number = types.len();
        let mut reservation = self.context.memory.open();
        for input in inputs {
            let table = &tables[input.step];
            let mut has_unmatched = true;
            if input.role != JoinRole::Tested {
                let numbers = whole_column(&pairs, next_number, DataType::BigInt);
                next_number += 1;
                has_unmatched = (0..numbers.len()).any(|row| numbers.is_null(row));
                // A row can be copied many times, so its text may take far more room than the input does.
                let paired = || (0..numbers.len()).filter(|&row| !numbers.is_null(row));
                let rows: Vec<usize> = paired().map(|row| numbers.ints()[row] as usize).collect();
                let bytes = |column: &Column| column.values.flat_bytes_of(rows.iter().copied());
                reservation.grow(table.columns.iter().map(bytes).sum())?;
                let own = table.take_padded(&numbers);
                joined.columns.extend(own.columns);
                for (all, own) in joined.doubts.iter_mut().zip(own.doubts) {
                    all.presence |= own.presence;
                }
            }
            joined.gaps.add(&table.gaps);
            let may_lack_match =
                has_unmatched && table.gaps.missed_groups != MissedGroups::Irrelevant;
            if input.role != JoinRole::Inner && (may_lack_match || table.has_undecided_rows()) {
                self.obstacle = Some(UNSURE_MATCH);
            }
        }
        // A pair is present only if the sample has seen both of its groups, so sums over pairs are biased.
        if inputs
            .iter()
            .filter(|input| tables[input.step].gaps.missed_groups != MissedGroups::Irrelevant)
            .count()
            > 1
        {
            joined.mark_selected();
        }
        Ok(joined)
    }
}
