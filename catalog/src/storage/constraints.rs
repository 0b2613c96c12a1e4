//! Checks `NOT NULL`, `UNIQUE` and `PRIMARY KEY` constraints.
//!
//! A write first makes its new version of the table, and then checks that version before publishing it. `NOT NULL` is
//! checked from the segments' NULL counts, and uniqueness by looking up each new row's key in the constraint's index.

use super::{Address, DeclaredIndex, IndexRole, Table, address};
use crate::limits::BATCH_ROWS;
use crate::{Error, Index, Keys, Result, Runner, Scalar, Vector, error, text};

impl Table {
    /// Fails if the table breaks a constraint. The first `checked` stored rows, in load order, are known to have no
    /// duplicate keys among themselves, so only the later rows are looked up.
    pub async fn check_constraints(&self, checked: u64, runner: &impl Runner) -> Result<()> {
        if let Some(&column) = self.not_null.iter().find(|&&column| self.has_nulls(column)) {
            return Err(error!(
                Constraint,
                "the column {:?} of {:?} cannot be NULL",
                self.fields[column].name,
                self.name()
            ));
        }
        for declared in &self.declared_indexes {
            if declared.role != IndexRole::Plain {
                self.check_unique(declared, checked, runner).await?;
            }
        }
        Ok(())
    }

    async fn check_unique(
        &self,
        declared: &DeclaredIndex,
        mut checked: u64,
        runner: &impl Runner,
    ) -> Result<()> {
        let index = self.index_from_cached_runs(&declared.key, runner).await?;
        if index.largest_fanout() <= 1 {
            return Ok(());
        }
        for part in 0..self.parts.len() {
            let segment = &self.parts[part].segment;
            let first = checked.min(segment.rows() as u64) as usize;
            checked -= first as u64;
            for start in (first..segment.rows()).step_by(BATCH_ROWS) {
                runner.pause().await?;
                let offsets = (start..segment.rows()).take(BATCH_ROWS);
                let rows: Vec<Address> = offsets
                    .map(|offset| address(part, segment.position(offset)))
                    .filter(|&row| self.is_live(row))
                    .collect();
                let mut batches = self.batches(declared.key.columns.iter().copied(), &rows);
                if let Some(row) =
                    batches.find_map(|rows| self.first_repeated(declared, &index, rows))
                {
                    return Err(self.duplicate(declared, row));
                }
            }
        }
        Ok(())
    }

    /// Returns the first of `rows` that has the same key as some other live row.
    fn first_repeated(
        &self,
        declared: &DeclaredIndex,
        index: &Index,
        rows: &[Address],
    ) -> Option<Address> {
        let columns: Vec<Vector> =
            declared.key.columns.iter().map(|&column| self.gather(column, rows)).collect();
        let keys = Keys::encode(&columns.iter().collect::<Vec<_>>(), rows.len(), false);
        let found: Vec<_> = index.runs().map(|(base, map)| (base, map, map.probe(&keys))).collect();
        let is_repeated = |&(at, &row): &(usize, &Address)| {
            found.iter().any(|(base, map, matches)| {
                let mut others = map.rows(matches[at]).iter().map(|&other| base + i64::from(other));
                others.any(|other| other != row && self.is_live(other))
            })
        };
        rows.iter().enumerate().find(is_repeated).map(|(_, &row)| row)
    }

    /// Builds the error for a row whose key is a duplicate.
    fn duplicate(&self, declared: &DeclaredIndex, row: Address) -> Error {
        let part = |&column: &usize| {
            let field = &self.fields[column];
            match self.gather(column, &[row]).get(0) {
                Scalar::Bytes(string) => format!("{} = {}", field.name, text::quoted(&string)),
                value => format!("{} = {}", field.name, text::display(&value, field.ty)),
            }
        };
        let key: Vec<String> = declared.key.columns.iter().map(part).collect();
        let rule = if declared.role == IndexRole::PrimaryKey {
            "is its primary key"
        } else {
            "must be unique"
        };
        error!(
            Constraint,
            "duplicate key: {:?} would have two rows with {}, which {rule}",
            self.name(),
            key.join(", ")
        )
    }
}
