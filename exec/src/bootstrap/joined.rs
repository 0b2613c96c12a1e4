//! The input of the bootstrap: the query's rows before aggregation, which are read once and kept in memory.
//!
//! Each joined row is kept with its group, the values that it adds to the aggregates, and the number of the row that it
//! came from in each incomplete table. A resample tree turns those numbers into the row's weight in every resample.

use super::BootstrapPlan;
use super::quantile::Ranked;
use crate::Context;
use crate::aggregate::{Aggregate, Kind};
use crate::expr::cast;
use crate::sink::GroupKeys;
use ballparkdb_catalog::{
    Address, DataType, Reservation, Result, Runner, Table, Vector, error, part_of, position_of,
};
use std::sync::Arc;

/// One appearance of an incomplete table in the `FROM` clause.
pub struct Use {
    /// Identifies the table. Uses of the same table have the same number, and so get the same resamples.
    pub table: usize,
    /// The number of live rows in the table.
    pub table_rows: u32,
    /// For each joined row, the number of the row that it came from, counted among the table's live rows.
    pub numbers: Vec<u32>,
}

/// How an aggregate is computed from the weighted rows.
pub enum Recipe {
    /// From the weighted sums of these entries of [`Joined::terms`]. They are the powers 0, 1 and 2 of its argument, or
    /// as many of those as it needs.
    Sums(Kind, Vec<usize>),
    /// From the rows in order of value.
    Quantile(Ranked),
}

/// The joined rows, stored by column. They are sorted by their row numbers in the first use, which is of the largest
/// table.
pub struct Joined {
    pub uses: Vec<Use>,
    /// The group of each row.
    pub groups: Vec<u32>,
    pub group_count: usize,
    /// The values that are summed, indexed by term and then by row. Aggregates share the terms that are equal.
    pub terms: Vec<Vec<f64>>,
    /// One recipe for each aggregate.
    pub recipes: Vec<Recipe>,
    pub _reservation: Reservation,
}

/// Numbers a table's live rows from zero, without gaps. It is a rank index over the bitmaps of deleted rows.
struct Numbering<'a> {
    table: &'a Table,
    /// For each part and each word of 64 positions in it, the number of the table's live rows before that word.
    before: Vec<Vec<u32>>,
}

impl<'a> Numbering<'a> {
    fn new(table: &'a Table) -> Result<Self> {
        const MOST_ROWS: u64 = 1 << 31;
        if table.live_rows() > MOST_ROWS {
            return Err(error!(
                Limit,
                "{:?} has over {MOST_ROWS} rows, too many to resample; bootstrap a smaller table made from a random part of it",
                table.name()
            ));
        }
        let mut numbering = Self { table, before: Vec::new() };
        let mut live = 0;
        for (index, part) in table.parts().iter().enumerate() {
            let mut before = Vec::new();
            for start in (0..part.segment.rows()).step_by(64) {
                before.push(live);
                live += (part.segment.rows() - start).min(64) as u32
                    - numbering.dead(index, start).count_ones();
            }
            numbering.before.push(before);
        }
        Ok(numbering)
    }

    /// A bit for each of the 64 positions from `start` in a part, which is set if that row is deleted.
    fn dead(&self, part: usize, start: usize) -> u64 {
        self.table.parts()[part].deleted.as_ref().map_or(0, |deleted| deleted.word_from(start))
    }

    /// The number of the live row at this address.
    fn of(&self, row: Address) -> u32 {
        let part = part_of(row);
        let word = position_of(row) / 64;
        let bit = position_of(row) % 64;
        self.before[part][word] + (!self.dead(part, 64 * word) & ((1 << bit) - 1)).count_ones()
    }
}

/// Converts an aggregate's argument to floats, with `None` for NULL. A count may have an argument of any type, and gets
/// 1 for each value. Fails on NaN or an infinity.
fn values_of(aggregate: &Aggregate, values: &Vector) -> Result<Vec<Option<f64>>> {
    let numbers = (aggregate.kind != Kind::Count)
        .then(|| cast(values, aggregate.input, DataType::Double))
        .transpose()?;
    let number = |row: usize| numbers.as_ref().map_or(1.0, |numbers| numbers.floats()[row]);
    let values: Vec<_> =
        (0..values.len()).map(|row| (!values.is_null(row)).then(|| number(row))).collect();
    if values.iter().flatten().any(|value| !value.is_finite()) {
        return Err(error!(
            Value,
            "{} cannot be resampled over infinities or NaN; leave those rows out with WHERE isfinite(…)",
            aggregate.name
        ));
    }
    Ok(values)
}

impl Joined {
    /// Runs the plan's join, and keeps the rows of the groups that are already in `groups`. The other groups were left
    /// out of the result by `HAVING` or `LIMIT`.
    pub async fn read(
        plan: &BootstrapPlan,
        mut groups: GroupKeys,
        context: &Context,
    ) -> Result<Self> {
        let aggregates = &plan.estimands.aggregates;
        let group_count = groups.count();
        let numberings =
            plan.tables.iter().map(|table| Numbering::new(table)).collect::<Result<Vec<_>>>()?;
        let mut group_of = Vec::new();
        let mut numbers = vec![Vec::new(); plan.tables.len()];
        let mut arguments = vec![Vec::new(); aggregates.len()];
        let mut reservation = context.memory.open();
        for chunk in plan.joined.run(context).await?.into_chunks() {
            context.pause().await?;
            let keys = &chunk.columns[aggregates.len()..chunk.columns.len() - plan.tables.len()];
            let (found, _) = groups.find(&keys.iter().collect::<Vec<_>>(), chunk.rows)?;
            let kept: Vec<u32> = (0..chunk.rows as u32)
                .filter(|&row| (found[row as usize] as usize) < group_count)
                .collect();
            group_of.extend(kept.iter().map(|&row| found[row as usize]));
            let chunk = if kept.len() < chunk.rows { chunk.take(&kept) } else { chunk };
            reservation.grow(
                chunk.rows
                    * (size_of::<[f64; 3]>() * aggregates.len()
                        + size_of::<u64>() * (plan.tables.len() + 1)),
            )?;
            for ((all, aggregate), values) in
                arguments.iter_mut().zip(aggregates).zip(&chunk.columns)
            {
                all.extend(values_of(aggregate, values)?);
            }
            let addresses = &chunk.columns[chunk.columns.len() - plan.tables.len()..];
            for ((all, numbering), addresses) in numbers.iter_mut().zip(&numberings).zip(addresses)
            {
                all.extend(addresses.ints().iter().map(|&row| numbering.of(row)));
            }
        }

        // If the largest table's rows are visited in order, its resample tree computes each node only once.
        let mut uses: Vec<_> = plan.tables.iter().zip(numbers).collect();
        uses.sort_by_key(|(table, _)| std::cmp::Reverse(table.live_rows()));
        let mut order: Vec<(u32, usize)> = uses[0].1.iter().copied().zip(0..).collect();
        order.sort_unstable();
        fn arranged<T: Copy>(values: &[T], order: &[(u32, usize)]) -> Vec<T> {
            order.iter().map(|&(_, row)| values[row]).collect()
        }
        let first_use = |table| {
            plan.tables
                .iter()
                .position(|other| Arc::ptr_eq(other, table))
                .expect("every use is of a table in the plan")
        };
        let uses = uses.iter().map(|(table, numbers)| Use {
            table: first_use(table),
            table_rows: table.live_rows() as u32,
            numbers: arranged(numbers, &order),
        });
        let uses = uses.collect();
        let groups = arranged(&group_of, &order);
        let mut joined = Self {
            uses,
            groups,
            group_count,
            terms: Vec::new(),
            recipes: Vec::new(),
            _reservation: reservation,
        };
        for (aggregate, values) in aggregates.iter().zip(arguments) {
            context.pause().await?;
            joined.add(aggregate, &arranged(&values, &order));
        }
        Ok(joined)
    }

    /// Adds the recipe and the terms for an aggregate, whose argument has these `values` in the joined rows.
    pub fn add(&mut self, aggregate: &Aggregate, values: &[Option<f64>]) {
        let powers = match aggregate.kind {
            Kind::Quantile { interpolates } => {
                let ranked = Ranked::new(
                    values,
                    &self.groups,
                    self.group_count,
                    aggregate.quantile,
                    interpolates,
                );
                return self.recipes.push(Recipe::Quantile(ranked));
            }
            Kind::Count => 1,
            Kind::Variance { .. } => 3,
            _ => 2,
        };
        // For a variance, one of the group's own values is subtracted from all of them. That avoids catastrophic
        // cancellation when the mean is far from zero.
        let mut centres = vec![0.0; self.group_count];
        for (value, &group) in values.iter().zip(&self.groups).filter(|_| powers == 3) {
            centres[group as usize] = value.unwrap_or(centres[group as usize]);
        }
        let place = |power: i32| {
            let raised = |(value, &group): (&Option<f64>, &u32)| {
                value.map_or(0.0, |value| (value - centres[group as usize]).powi(power))
            };
            let term: Vec<f64> = values.iter().zip(&self.groups).map(raised).collect();
            self.terms.iter().position(|known| *known == term).unwrap_or_else(|| {
                self.terms.push(term);
                self.terms.len() - 1
            })
        };
        let terms = (0..powers).map(place).collect();
        self.recipes.push(Recipe::Sums(aggregate.kind, terms));
    }
}
