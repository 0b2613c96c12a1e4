//! The running sums that a query's aggregates need, and what each row adds to them.
//!
//! A *term* is a power of an aggregate's argument `x`: 1, `x` or `x²`, times the row's weight, and zero where `x` is
//! NULL. Counts, sums, means and variances are all functions of the terms' totals. A statistic of two numbers, such as a
//! correlation, has one argument for each, and one more term for their product.
//!
//! The delta method reduces such a function to a [`Form`], which is a linear combination of terms. Its coefficients are
//! known only after a round, so its sum of squares cannot be accumulated directly. The sums of the products of pairs of
//! terms are kept instead, and give the sum of squares for any coefficients.

use super::bounds::Bounds;
use crate::Few;
use crate::cost;
use crate::estimate::interval::form::Form;
use crate::expr::map::zip;
use crate::function::{self, packing::members_of_pair};
use crate::{Batch, Expr};
use ballparkdb_catalog::{Data, DataType, Result, Vector};
use ballparkdb_sampler::Moments;
use std::sync::Arc;

/// How an [`Argument`] is obtained from the expression that its aggregate reads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Part {
    Whole,
    /// The natural logarithm, for a geometric mean.
    Logarithm,
    /// The first number of a pair. The next argument is the second, and a row counts only if it has both.
    Y,
    /// The second number of a pair. Its three powers are followed by the term `x y`.
    X,
}

impl Part {
    /// Returns this part of an aggregate's argument, or `None` if the expression has no such part.
    pub fn of(self, whole: &Expr) -> Option<Expr> {
        match self {
            Self::Whole => Some(whole.clone()),
            Self::Logarithm => function::call("ln", vec![whole.clone()]).ok(),
            Self::Y => members_of_pair(whole).map(|[y, _]| y),
            Self::X => members_of_pair(whole).map(|[_, x]| x),
        }
    }
}

/// An expression that one or more aggregates are taken over.
#[derive(Debug)]
pub struct Argument {
    /// The index of the first aggregate that has this argument.
    pub aggregate: usize,
    pub(crate) part: Part,
    pub(crate) ty: DataType,
    /// The number of its terms: 1 for a count, 2 for a sum or mean, 3 for a variance, and 4 for [`Part::X`].
    pub(crate) powers: usize,
    /// The index of its first term, which counts the values. Higher powers follow it.
    pub(crate) first_term: usize,
    /// Whether a constant may be subtracted from its values before they are summed. That avoids catastrophic
    /// cancellation in the variance of values that are far from zero.
    pub(crate) is_centred: bool,
    /// If a quantile needs its values, its index among the arguments whose values are kept.
    pub(crate) kept: Option<usize>,
    /// If a `MIN` or `MAX` uses it, its index among the arguments whose extremes are kept.
    pub(crate) extremes: Option<usize>,
}

/// The layout of the numbers that are kept for each group, which are called its *slots*.
///
/// The slots are the sum of each term, then the sum of each pair's product, and then the greatest `x` and the greatest
/// `-x` of each argument whose extremes are kept. Values are *raw*: a decimal is its unscaled integer.
#[derive(Debug, Default)]
pub struct Measures {
    pub arguments: Vec<Argument>,
    /// The number of terms, over all the arguments.
    pub(crate) terms: usize,
    /// The pairs of terms that some formula uses together, including each term with itself. The list is sorted, and
    /// each pair has its lesser term first.
    pub(crate) pairs: Vec<(usize, usize)>,
    /// The number of arguments whose values are kept.
    pub(crate) kept: usize,
    /// The number of arguments whose extremes are kept.
    pub(crate) extremes: usize,
    /// The sets in each of which a row is added to one group. The list is empty for a plain `GROUP BY`.
    pub(crate) grouping_sets: Vec<super::subtotals::GroupingSet>,
}

impl Measures {
    /// The expression of each argument, given those that the aggregates read. It is `None` only if those have changed
    /// their form since the cells were compiled.
    pub fn expressions(&self, of_aggregates: &[Expr]) -> Option<Vec<Expr>> {
        self.arguments.iter().map(|one| one.part.of(&of_aggregates[one.aggregate])).collect()
    }

    /// Whether some term is the product of two arguments.
    pub fn has_product(&self) -> bool {
        self.arguments.iter().any(|argument| argument.part == Part::X)
    }

    /// The terms 1, `y`, `y²`, `x`, `x²` and `x y` of the pair whose first number is the argument `y`.
    pub(crate) fn terms_of_pair(&self, y: usize) -> [usize; 6] {
        [0, 1, 2, 4, 5, 6].map(|offset| self.arguments[y].first_term + offset)
    }

    /// The number of slots that are sums. They come before the extremes.
    pub(crate) fn sums(&self) -> usize {
        self.terms + self.pairs.len()
    }

    /// The number of slots in a group.
    pub(crate) fn slots(&self) -> usize {
        self.sums() + 2 * self.extremes
    }

    /// One group's slots, out of those of `all` the groups. The slice is empty if the group is not among them.
    pub(crate) fn slots_of<'a>(&self, group: usize, all: &'a [f64]) -> &'a [f64] {
        all.get(group * self.slots()..(group + 1) * self.slots()).unwrap_or_default()
    }

    /// Appends empty groups to `slots` until it holds `groups` of them.
    pub(crate) fn extend(&self, slots: &mut Few<f64>, groups: usize) {
        while slots.len() < groups * self.slots() {
            slots.resize(slots.len() + self.sums(), 0.0);
            slots.resize(slots.len() + 2 * self.extremes, f64::NEG_INFINITY);
        }
    }

    /// The index of the argument that a term is a power of.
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

    /// The sum of a form's squared values, given the sum of each pair's product. It expands `Σ (Σ cᵢ tᵢ)²` as
    /// `Σ cᵢ cⱼ Σ tᵢ tⱼ` over all `i` and `j`.
    pub(crate) fn squares(&self, form: &Form, of_pair: &[f64]) -> f64 {
        let used = form.coefficients();
        let pairs = (0..used.len()).flat_map(|a| (a..used.len()).map(move |b| (used[a], used[b])));
        let addends = pairs.filter_map(|((a, of_a), (b, of_b))| {
            let sum = of_pair.get(self.pairs.binary_search(&(a, b)).ok()?)?;
            Some(of_a * of_b * sum * if a == b { 1.0 } else { 2.0 })
        });
        addends.sum()
    }

    /// The moments of a form over a sample of `rows` units, given one group's slots.
    pub(crate) fn moments(&self, form: &Form, rows: u64, slots: &[f64]) -> Moments {
        let of_pair = slots.get(self.terms..).unwrap_or_default();
        Moments { rows, sum: self.sum(form, slots), squares: self.squares(form, of_pair) }
    }

    /// The estimated time to add a row, in nanoseconds.
    pub fn cost_per_row(&self, is_grouped: bool) -> f64 {
        let slots = self.slots() as f64 * if is_grouped { 1.0 } else { 0.3 };
        slots + cost::KEPT_VALUE * self.kept as f64
    }
}

/// Converts raw values to floats. Decimals are not scaled.
pub(crate) fn as_floats(values: &Vector) -> Vec<f64> {
    match &values.data {
        Data::Int(values) => values.iter().map(|&value| value as f64).collect(),
        // Most wide values fit in 64 bits, from which conversion is much faster.
        Data::Wide(values) => values
            .iter()
            .map(|&value| i64::try_from(value).map_or_else(|_| value as f64, |small| small as f64))
            .collect(),
        _ => values.floats().to_vec(),
    }
}

/// What the rows of a batch add to the sums. A column with a single value stands for that value in every row.
pub(crate) struct Addends {
    /// A column for each term.
    pub terms: Few<Vec<f64>>,
    /// A column for each argument. It is empty unless the argument's values or extremes are kept.
    pub values: Few<Vec<f64>>,
}

/// Evaluates a sampling pipeline's outputs into [`Addends`].
///
/// The outputs are the arguments, the `GROUP BY` keys, two weights, and then the origins. An *origin* is the number of
/// the sampled row that a joined row came from. The second weight is for the arguments marked in `once`.
pub(crate) struct Reader {
    pub measures: Arc<Measures>,
    /// The number of `GROUP BY` keys.
    pub keys: usize,
    /// The constant that is subtracted from each argument.
    pub centres: Few<f64>,
    /// For each argument, whether a sampled row adds it to a group only once, however many matches the row has.
    pub once: Few<bool, 16>,
}

impl Reader {
    /// The reader for a query with no `GROUP BY`, in which every joined row adds to every argument.
    pub fn ungrouped(measures: &Arc<Measures>, bounds: &Bounds) -> Self {
        let once = Few::from_elem(false, measures.arguments.len());
        Self { measures: Arc::clone(measures), keys: 0, centres: bounds.centres.clone(), once }
    }

    pub fn keys<'a>(&self, outputs: &'a [Expr]) -> &'a [Expr] {
        &outputs[self.once.len()..][..self.keys]
    }

    pub fn origins<'a>(&self, outputs: &'a [Expr]) -> &'a [Expr] {
        &outputs[self.once.len() + self.keys + 2..]
    }

    /// Computes every term for the rows of a batch.
    pub fn read(&self, batch: &Batch, outputs: &[Expr]) -> Result<Addends> {
        let mut weights = [None, None];
        let mut addends =
            Addends { terms: Few::with_capacity(self.measures.terms), values: Few::new() };
        for (index, argument) in self.measures.arguments.iter().enumerate() {
            let which = usize::from(self.once[index]);
            let weight: &Vec<f64> = match &mut weights[which] {
                Some(weight) => weight,
                unread => unread
                    .insert(as_floats(&*outputs[self.once.len() + self.keys + which].eval(batch)?)),
            };
            match argument.part {
                Part::Whole | Part::Logarithm => {}
                Part::Y => {
                    self.read_pair(index, weight, batch, outputs, &mut addends)?;
                    continue;
                }
                Part::X => continue,
            }
            let values = outputs[index].eval(batch)?;
            addends.terms.push(unless_null(weight, &values));
            let is_kept = argument.kept.or(argument.extremes).is_some();
            let xs = if is_kept || argument.powers > 1 { as_floats(&values) } else { Vec::new() };
            for _ in 1..argument.powers {
                let last = &addends.terms[addends.terms.len() - 1];
                addends.terms.push(raised(last, &xs, self.centres[index]));
            }
            addends.values.push(if is_kept { xs } else { Vec::new() });
        }
        Ok(addends)
    }

    /// Adds the terms of both arguments of the pair that starts at `index`. Each of its numbers is evaluated once.
    fn read_pair(
        &self,
        index: usize,
        weight: &[f64],
        batch: &Batch,
        outputs: &[Expr],
        addends: &mut Addends,
    ) -> Result<()> {
        let ys = outputs[index].eval(batch)?;
        let xs = outputs[index + 1].eval(batch)?;
        let times_y = |term: &[f64]| raised(term, ys.floats(), self.centres[index]);
        let times_x = |term: &[f64]| raised(term, xs.floats(), self.centres[index + 1]);
        let count = unless_null(&unless_null(weight, &ys), &xs);
        let y = times_y(&count);
        let x = times_x(&count);
        let [yy, xx, xy] = [times_y(&y), times_x(&x), times_y(&x)];
        addends.terms.extend([count.clone(), y, yy, count, x, xx, xy]);
        addends.values.extend([Vec::new(), Vec::new()]);
        Ok(())
    }
}

/// The weights, with zero in the rows whose value is NULL.
fn unless_null(weights: &[f64], values: &Vector) -> Vec<f64> {
    match &values.nulls {
        Some(nulls) => zip(weights, nulls, |weight, null| if null { 0.0 } else { weight }),
        None => weights.to_vec(),
    }
}

/// Multiplies a term by the centred values.
fn raised(term: &[f64], values: &[f64], centre: f64) -> Vec<f64> {
    // The value stored under a NULL may be NaN, and multiplying that by zero would not remove it.
    zip(term, values, |term, x| if term == 0.0 { 0.0 } else { term * (x - centre) })
}

/// The sum of a column over `rows` rows. A column with a single value stands for that value in every row.
pub(crate) fn sum_of(column: &[f64], rows: usize) -> f64 {
    sum_of_products(column, &[1.0], rows)
}

/// The dot product of two columns over `rows` rows. Either may be a single value, as in [`sum_of`].
pub(crate) fn sum_of_products(a: &[f64], b: &[f64], rows: usize) -> f64 {
    /// Sums `f` over the pairs in eight independent accumulators, so that the loop can be vectorised.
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
