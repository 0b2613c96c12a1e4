//! Builds the grouping for `GROUPING SETS`, `ROLLUP` and `CUBE`, as a union of one ordinary grouping for each set.
//!
//! The input is read once. Counts, sums, averages and extremes are first computed for all the keys together, and each
//! set is then *rolled up* from the smallest grouping so far that has its keys. With any other aggregate, the input's
//! rows are kept, and each set groups them.
//!
//! An estimate adds each sampled row to every set at once, so the relation also keeps the grouping in that form.

use super::Binder;
use super::expr::coalesce;
use crate::logical::{Block, Relation, Source, Subtotals};
use ballparkdb_catalog::{DataType, Field, Result, Scalar};
use ballparkdb_exec::aggregate::{Aggregate, AggregateFunction, Kind};
use ballparkdb_exec::estimate::GroupingSet;
use ballparkdb_exec::{ColumnId, Expr, Order, function};
use std::sync::Arc;

/// The sets of a `GROUP BY`. Each `usize` is the index of a grouping key.
pub struct GroupingSets {
    /// The keys of each set, in ascending order.
    pub sets: Vec<Vec<usize>>,
    /// The stand-in and the arguments of each call of `grouping`.
    pub calls: Vec<(ColumnId, Vec<usize>)>,
}

/// Rows that some sets can be computed from: an output for each aggregate, and then one for each of `keys`.
struct Level {
    keys: Vec<usize>,
    block: Block,
}

fn applied(name: &str, argument: Expr) -> Result<(Aggregate, Expr)> {
    let aggregate =
        AggregateFunction::named(name).and_then(|function| function.apply(argument.ty, false, 0.5));
    Ok((aggregate.expect("a part takes the type that its aggregate does"), argument))
}

/// Returns the aggregates from which one can be rolled up, or `None` if it needs the rows themselves.
fn parts_of(aggregate: &Aggregate) -> Option<&'static [&'static str]> {
    match aggregate.kind {
        _ if aggregate.distinct => None,
        Kind::Count => Some(&["count"]),
        Kind::Sum => Some(&["sum"]),
        Kind::Min => Some(&["min"]),
        Kind::Max => Some(&["max"]),
        // The sum of wider values could overflow where their average does not.
        Kind::Average
            if aggregate.input.is_numeric()
                && aggregate.input.physical() != ballparkdb_catalog::Physical::Wide =>
        {
            Some(&["sum", "count"])
        }
        _ => None,
    }
}

/// Computes an aggregate from the next of the rolled-up `parts`.
fn from_parts(aggregate: &Aggregate, parts: &mut impl Iterator<Item = Expr>) -> Result<Expr> {
    let mut next = |ty| parts.next().expect("a column for each part").cast_to(ty);
    match aggregate.kind {
        Kind::Count => coalesce(vec![
            next(DataType::BigInt)?,
            Expr::constant(Scalar::Int(0), DataType::BigInt),
        ]),
        Kind::Average => {
            function::call("/", vec![next(DataType::Double)?, next(DataType::Double)?])
        }
        _ => next(aggregate.returns),
    }
}

/// The values that a set has in the columns after the keys: that of each call of `grouping`, and then its `number`.
fn labels(
    number: usize,
    set: &[usize],
    calls: &[(ColumnId, Vec<usize>)],
) -> impl Iterator<Item = Scalar> {
    let bits = |(_, arguments): &(_, Vec<usize>)| {
        arguments.iter().fold(0, |bits, key| bits << 1 | i64::from(!set.contains(key)))
    };
    calls.iter().map(bits).chain([number as i64]).map(Scalar::Int)
}

/// Describes the sets as one aggregation of `input`, whose outputs are the aggregates' arguments and then the keys.
fn subtotals(
    mut input: Block,
    aggregates: &[Aggregate],
    GroupingSets { sets, calls }: &GroupingSets,
) -> Subtotals {
    let keys = input.outputs.len() - aggregates.len();
    let constants = |(number, set): (usize, &Vec<usize>)| -> GroupingSet {
        let left_out = (0..keys).map(|key| (!set.contains(&key)).then_some(Scalar::Null));
        left_out.chain(labels(number, set, calls).map(Some)).collect()
    };
    let sets = sets.iter().enumerate().map(constants).collect();
    input.outputs.extend(vec![Expr::constant(Scalar::Int(0), DataType::BigInt); calls.len() + 1]);
    Subtotals { input, aggregates: aggregates.to_vec(), sets }
}

impl Binder<'_> {
    /// Groups a block by `keys`. The result's outputs are the aggregates, and then the keys.
    fn grouped_by(
        &mut self,
        input: Block,
        calls: Vec<(Aggregate, Expr)>,
        keys: Vec<Expr>,
    ) -> Result<Block> {
        let (aggregates, mut outputs): (Vec<Aggregate>, Vec<Expr>) = calls.into_iter().unzip();
        outputs.extend(keys);
        let input = Block { outputs, ..input };
        let mut fields = self.fields_of(&input).to_vec();
        fields
            .iter_mut()
            .zip(&aggregates)
            .for_each(|(field, one)| *field = Field::new(one.name, one.returns));
        Ok(Block::of(self.relation(fields.into(), Source::Aggregate { input, aggregates })?))
    }

    /// Returns the relation that has a row for each group of each set. `input` and `fields` are as for one grouping by
    /// all the keys. The relation has those columns, then one for each call of `grouping`, and last the set's number.
    pub(super) fn grouping_sets(
        &mut self,
        input: Block,
        aggregates: &[Aggregate],
        mut fields: Vec<Field>,
        grouping_sets: &GroupingSets,
    ) -> Result<Arc<Relation>> {
        let GroupingSets { sets, calls } = grouping_sets;
        let subtotals = subtotals(input.clone(), aggregates, grouping_sets);
        let keys = input.outputs[aggregates.len()..].to_vec();
        let parts: Option<Vec<_>> = aggregates.iter().map(parts_of).collect();
        let mut finest = input;
        if let Some(parts) = &parts {
            let arguments = std::mem::take(&mut finest.outputs);
            let calls = parts.iter().zip(&arguments).flat_map(|(names, argument)| {
                names.iter().map(|name| applied(name, argument.clone()))
            });
            finest = self.grouped_by(finest, calls.collect::<Result<_>>()?, keys.clone())?;
        }
        let mut levels =
            vec![Level { keys: (0..keys.len()).collect(), block: self.shared(finest)? }];
        let mut by_size: Vec<(usize, &Vec<usize>)> = sets.iter().enumerate().collect();
        by_size.sort_by_key(|(_, set)| std::cmp::Reverse(set.len()));
        let mut branches = Vec::new();
        for (number, set) in by_size {
            let has_set =
                |level: &&Level| set.iter().all(|key| level.keys.binary_search(key).is_ok());
            let finer = levels.iter().rfind(has_set).expect("the first level has every key");
            let mut block = finer.block.clone();
            if parts.is_none() || finer.keys.len() > set.len() {
                let mut values = std::mem::take(&mut block.outputs);
                let finer_keys = values.split_off(values.len() - finer.keys.len());
                let own_keys = set
                    .iter()
                    .map(|key| finer_keys[finer.keys.partition_point(|other| other < key)].clone());
                let calls = match &parts {
                    None => aggregates.iter().cloned().zip(values).collect(),
                    Some(parts) => {
                        let names = parts
                            .concat()
                            .into_iter()
                            .map(|name| if name == "count" { "sum" } else { name });
                        names
                            .zip(values)
                            .map(|(name, value)| applied(name, value))
                            .collect::<Result<_>>()?
                    }
                };
                block = self.grouped_by(block, calls, own_keys.collect())?;
                if parts.is_some() {
                    block = self.shared(block)?;
                    levels.push(Level { keys: set.clone(), block: block.clone() });
                }
            }
            let mut values = std::mem::take(&mut block.outputs).into_iter();
            for aggregate in aggregates {
                block.outputs.push(if parts.is_some() {
                    from_parts(aggregate, &mut values)?
                } else {
                    values.next().expect("a column")
                });
            }
            for (place, key) in keys.iter().enumerate() {
                block.outputs.push(if set.contains(&place) {
                    values.next().expect("a column")
                } else {
                    Expr::null(key.ty)
                });
            }
            let labels = labels(number, set, calls);
            block.outputs.extend(labels.map(|label| Expr::constant(label, DataType::BigInt)));
            branches.push(block);
        }
        fields.extend(calls.iter().map(|_| Field::new("grouping", DataType::BigInt)));
        fields.push(Field::new("grouping set", DataType::BigInt));
        let columns = self.ids.take(fields.len());
        let mut relation = Relation::new(columns, fields.into(), Source::Union(branches));
        Arc::get_mut(&mut relation).expect("the relation is new").subtotals =
            Some(subtotals.into());
        self.register(relation)
    }

    /// Gives each column of a `FROM` clause an id of its own, unless its values already tell them apart. A merged
    /// derived table's column may be a constant, or the same as another.
    pub(super) fn with_own_columns(&mut self, side: &mut super::join::Side) -> Result<()> {
        let values = side.scope.values();
        let named: Vec<Expr> = side.scope.star(None)?.into_iter().map(|(_, value)| value).collect();
        let index = ballparkdb_exec::ExprIndex::new(&named);
        let is_repeated = |(place, value): (usize, &Expr)| {
            index.candidates(value).any(|other| other != place && named[other] == *value)
        };
        if values.iter().any(|value| value.columns().iter().all(|id| !side.block.defines(id)))
            || named.iter().enumerate().any(is_repeated)
        {
            side.block = self.slice(
                Block { outputs: values, ..std::mem::take(&mut side.block) },
                Order::default(),
            )?;
            side.scope = side.scope.with_values(std::mem::take(&mut side.block.outputs));
        }
        Ok(())
    }
}
