//! The rows that the aggregates would be taken over, each with the numbers of the rows that it was made from.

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

/// One use of an incomplete table.
pub struct Use {
    /// The same for every use of the table.
    pub table: usize,
    pub table_rows: u32,
    /// For each joined row, the number of its row among the table's live ones.
    pub numbers: Vec<u32>,
}

/// Where an aggregate comes from.
pub enum Recipe {
    /// The sums of these terms: its argument's powers from 0, as far as it needs them.
    Sums(Kind, Vec<usize>),
    Quantile(Ranked),
}

/// The rows are in order of the first use's numbers.
pub struct Joined {
    pub uses: Vec<Use>,
    pub groups: Vec<u32>,
    pub group_count: usize,
    /// By term, then by row.
    pub terms: Vec<Vec<f64>>,
    pub recipes: Vec<Recipe>,
    pub _reservation: Reservation,
}

/// Numbers a table's live rows.
struct Numbering<'a> {
    table: &'a Table,
    /// For each part, the live rows before each 64 of its positions.
    before: Vec<Vec<u32>>,
}

impl<'a> Numbering<'a> {
    fn new(table: &'a Table) -> Result<Self> {
        const MOST_ROWS: u64 = 1 << 31;
        if table.live_rows() > MOST_ROWS {
            return Err(error!(
                Limit,
                "{:?} has over {MOST_ROWS} rows, too many to resample",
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

    fn dead(&self, part: usize, start: usize) -> u64 {
        self.table.parts()[part].deleted.as_ref().map_or(0, |deleted| deleted.word_from(start))
    }

    fn of(&self, row: Address) -> u32 {
        let part = part_of(row);
        let word = position_of(row) / 64;
        let bit = position_of(row) % 64;
        self.before[part][word] + (!self.dead(part, 64 * word) & ((1 << bit) - 1)).count_ones()
    }
}

/// An argument's values, with `None` for NULL. A count needs none.
fn values_of(aggregate: &Aggregate, values: &Vector) -> Result<Vec<Option<f64>>> {
    let numbers = (aggregate.kind != Kind::Count)
        .then(|| cast(values, aggregate.input, DataType::Double))
        .transpose()?;
    let number = |row: usize| numbers.as_ref().map_or(1.0, |numbers| numbers.floats()[row]);
    let values: Vec<_> =
        (0..values.len()).map(|row| (!values.is_null(row)).then(|| number(row))).collect();
    if values.iter().flatten().any(|value| !value.is_finite()) {
        return Err(error!(Value, "{} cannot be resampled over infinities or NaN", aggregate.name));
    }
    Ok(values)
}

impl Joined {
    /// Keeps the rows of the groups that `groups` has already.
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

        // With the largest table's rows in order, its tree makes each node once.
        let mut uses: Vec<_> = plan.tables.iter().zip(numbers).collect();
        uses.sort_by_key(|(table, _)| std::cmp::Reverse(table.live_rows()));
        let mut order: Vec<(u32, usize)> = uses[0].1.iter().copied().zip(0..).collect();
        order.sort_unstable();
        fn arranged<T: Copy>(values: &[T], order: &[(u32, usize)]) -> Vec<T> {
            order.iter().map(|&(_, row)| values[row]).collect()
        }
        let first_use = |table| {
            plan.tables.iter().position(|other| Arc::ptr_eq(other, table)).expect("it is one")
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
        // A variance is taken about one of its group's values, so that a mean far from zero does not cancel it.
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
