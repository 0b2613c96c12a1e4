//! The running sums that a query's aggregates need, and what each row adds to them.
//!
//! A *term* is a power of an aggregate's argument `x`: 1 where it is not NULL, `x`, or `x²`. Counts, sums,
//! means and variances are all functions of the terms' totals. A *form* is a coefficient for each term.

use crate::estimate::interval::form::Form;
use crate::expr::map::zip;
use crate::{Batch, Expr};
use ballparkdb_catalog::{Data, DataType, Result, Vector};
use std::sync::Arc;

#[derive(Debug)]
pub struct Argument {
    /// The first aggregate that has it.
    pub aggregate: usize,
    pub(crate) ty: DataType,
    /// How many terms it has, and the first of them.
    pub(crate) powers: usize,
    pub(crate) first_term: usize,
    /// Whether it is taken from a centre, so that a mean far from zero does not cancel its variance.
    pub(crate) is_centred: bool,
    /// Its place among the arguments whose values are kept, and among those whose extremes are.
    pub(crate) kept: Option<usize>,
    pub(crate) extremes: Option<usize>,
}

/// A group's *slots* are the sum of each term, the sum of each pair's product, and then the greatest
/// `x` and `-x` of each argument that needs them. Values are raw: a decimal is its digits.
#[derive(Debug, Default)]
pub struct Measures {
    pub arguments: Vec<Argument>,
    pub(crate) terms: usize,
    /// The pairs of terms that some cell uses together, in order, each with its lesser term first.
    pub(crate) pairs: Vec<(usize, usize)>,
    pub(crate) kept: usize,
    pub(crate) extremes: usize,
}

impl Measures {
    /// The slots that are added up.
    pub(crate) fn sums(&self) -> usize {
        self.terms + self.pairs.len()
    }

    pub(crate) fn slots(&self) -> usize {
        self.sums() + 2 * self.extremes
    }

    /// Adds empty groups, up to this many.
    pub(crate) fn extend(&self, slots: &mut Vec<f64>, groups: usize) {
        while slots.len() < groups * self.slots() {
            slots.resize(slots.len() + self.sums(), 0.0);
            slots.resize(slots.len() + 2 * self.extremes, f64::NEG_INFINITY);
        }
    }

    /// The place of the argument that a term is a power of.
    pub(crate) fn argument_of(&self, term: usize) -> usize {
        self.arguments.partition_point(|argument| argument.first_term <= term) - 1
    }

    /// Whether a term is its argument's first, and so counts the values that are not NULL.
    pub(crate) fn is_count(&self, term: usize) -> bool {
        self.arguments[self.argument_of(term)].first_term == term
    }

    /// The sum of a form's values, given the sum of each term. A group with no sums yet has zero.
    pub(crate) fn sum(&self, form: &Form, of_term: &[f64]) -> f64 {
        form.coefficients().iter().filter_map(|&(term, c)| Some(c * of_term.get(term)?)).sum()
    }

    /// The sum of a form's squares, given the sum of each pair's product.
    pub(crate) fn squares(&self, form: &Form, of_pair: &[f64]) -> f64 {
        let used = form.coefficients();
        let pairs = (0..used.len()).flat_map(|a| (a..used.len()).map(move |b| (used[a], used[b])));
        let addends = pairs.filter_map(|((a, of_a), (b, of_b))| {
            let sum = of_pair.get(self.pairs.binary_search(&(a, b)).ok()?)?;
            Some(of_a * of_b * sum * if a == b { 1.0 } else { 2.0 })
        });
        addends.sum()
    }

    /// The estimated time to add a row, in nanoseconds.
    pub fn cost_per_row(&self, is_grouped: bool) -> f64 {
        const KEPT_COST: f64 = 40.0;
        let slots = self.slots() as f64 * if is_grouped { 1.0 } else { 0.3 };
        slots + KEPT_COST * self.kept as f64
    }
}

fn as_floats(values: &Vector) -> Vec<f64> {
    match &values.data {
        Data::Int(values) => values.iter().map(|&value| value as f64).collect(),
        // Most fit 64 bits, which convert much faster.
        Data::Wide(values) => values
            .iter()
            .map(|&value| i64::try_from(value).map_or_else(|_| value as f64, |small| small as f64))
            .collect(),
        _ => values.floats().to_vec(),
    }
}

/// What a batch's rows add. A column of one value holds for every row.
pub(crate) struct Addends {
    pub terms: Vec<Vec<f64>>,
    /// For each argument whose values or extremes are kept, those values; for the others, none.
    pub values: Vec<Vec<f64>>,
}

/// Reads a sampling pipeline's outputs. They are the arguments, the groups' keys, the two weights, and
/// then origins. The second weight is for arguments that count `once` for a sampled row.
pub(crate) struct Reader {
    pub measures: Arc<Measures>,
    pub keys: usize,
    pub centres: Vec<f64>,
    pub once: Vec<bool>,
}

impl Reader {
    pub fn keys<'a>(&self, outputs: &'a [Expr]) -> &'a [Expr] {
        &outputs[self.once.len()..][..self.keys]
    }

    pub fn origins<'a>(&self, outputs: &'a [Expr]) -> &'a [Expr] {
        &outputs[self.once.len() + self.keys + 2..]
    }

    pub fn read(&self, batch: &Batch, outputs: &[Expr]) -> Result<Addends> {
        let mut weights = [None, None];
        let mut addends =
            Addends { terms: Vec::with_capacity(self.measures.terms), values: Vec::new() };
        for (index, argument) in self.measures.arguments.iter().enumerate() {
            let which = usize::from(self.once[index]);
            let weight: &Vec<f64> = match &mut weights[which] {
                Some(weight) => weight,
                unread => unread
                    .insert(as_floats(&*outputs[self.once.len() + self.keys + which].eval(batch)?)),
            };
            let values = outputs[index].eval(batch)?;
            addends.terms.push(match &values.nulls {
                Some(nulls) => zip(weight, nulls, |weight, null| if null { 0.0 } else { weight }),
                None => weight.clone(),
            });
            let is_kept = argument.kept.or(argument.extremes).is_some();
            let xs = if is_kept || argument.powers > 1 { as_floats(&values) } else { Vec::new() };
            let centre = self.centres[index];
            // What lies under a NULL may be NaN, which a product with zero would keep.
            let raise = |term: f64, x: f64| if term == 0.0 { 0.0 } else { term * (x - centre) };
            for _ in 1..argument.powers {
                addends.terms.push(zip(&addends.terms[addends.terms.len() - 1], &xs, raise));
            }
            addends.values.push(if is_kept { xs } else { Vec::new() });
        }
        Ok(addends)
    }
}

/// The sum of a column over so many rows.
pub(crate) fn sum_of(column: &[f64], rows: usize) -> f64 {
    sum_of_products(column, &[1.0], rows)
}

pub(crate) fn sum_of_products(a: &[f64], b: &[f64], rows: usize) -> f64 {
    /// Separate sums, which the processor can add at once.
    fn in_lanes(a: &[f64], b: &[f64], f: impl Fn(f64, f64) -> f64) -> f64 {
        let (a, a_rest) = a.as_chunks::<8>();
        let (b, b_rest) = b.as_chunks::<8>();
        let mut lanes = [0.0; 8];
        for (a, b) in a.iter().zip(b) {
            (0..8).for_each(|lane| lanes[lane] += f(a[lane], b[lane]));
        }
        lanes.into_iter().chain(a_rest.iter().zip(b_rest).map(|(&a, &b)| f(a, b))).sum()
    }
    match (a, b) {
        ([a], [b]) => a * b * rows as f64,
        ([each], all) | (all, [each]) => each * in_lanes(all, all, |x, _| x),
        _ => in_lanes(a, b, |a, b| a * b),
    }
}
