//! Stopping rules, which decide how many rows an estimate reads. `METHOD name` chooses one.
//!
//! Each rule is one file that implements [`StoppingRule`], and one entry in [`Method::ALL`]. The planner and the
//! executor never ask which rule they have; they call its methods.

pub mod auto;
pub mod cox;
mod finite_sample;
mod ilns;
pub mod lns;
pub mod partitioned;
pub mod stratified;

use crate::points::PointSample;
use crate::{Goal, Moments, Population};
use std::fmt;

/// A registered stopping rule. It dereferences to the rule, and two are equal if their names are.
#[derive(Clone, Copy)]
pub struct Method(&'static dyn StoppingRule);

impl Method {
    /// Every rule. The first is the default.
    pub const ALL: &[Self] = &[
        Self(&auto::Auto),
        Self(&cox::Cox),
        Self(&lns::Lns),
        Self(&ilns::ImprovedLns),
        Self(&finite_sample::FiniteSample),
        Self(&stratified::Stratified),
    ];

    /// The rule of a query that names none.
    pub const DEFAULT: Self = Self::ALL[0];

    /// The first rule that accepts a query with these features, or else the default, which will say why it does not.
    pub fn first_accepting(query: &QueryFeatures) -> Self {
        Self::ALL
            .iter()
            .copied()
            .find(|rule| rule.refusal(query).is_none())
            .unwrap_or(Self::DEFAULT)
    }
}

impl std::ops::Deref for Method {
    type Target = dyn StoppingRule;

    fn deref(&self) -> &Self::Target {
        self.0
    }
}

impl PartialEq for Method {
    fn eq(&self, other: &Self) -> bool {
        self.name() == other.name()
    }
}

impl fmt::Debug for Method {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// Decides how large a sample must be, and what that decision requires of the sample and of the query.
///
/// Only the name is required. The defaults describe sequential sampling of single rows, sized as [`auto`] sizes it.
pub trait StoppingRule: Sync {
    /// The name that follows `METHOD`, and that results report.
    fn name(&self) -> &'static str;

    /// When the rule looks at the sample, and what ends the sampling.
    fn schedule(&self) -> Schedule {
        Schedule::Sequential
    }

    /// How rows must be drawn for the rule's formulas to hold.
    fn row_selection(&self) -> RowSelection {
        RowSelection::Rows
    }

    /// How a total's interval is computed.
    fn interval_kind(&self) -> IntervalKind {
        IntervalKind::Normal
    }

    /// Whether the engine may save work by departing from a plain sample: by following only some of a row's matches,
    /// drawing rare groups through an index, adding a take-all stratum midway, merging small rounds, or changing to
    /// another design. A rule that reproduces a published procedure allows none of that.
    fn lets_design_adapt(&self) -> bool {
        false
    }

    /// The rows in the first round, unless the query has a `PILOT` clause.
    fn pilot_rows(&self, _goal: Goal) -> u64 {
        crate::PILOT_ROWS
    }

    /// The next size of a sample from one table, given that a total's interval does not yet meet the goal.
    fn next_size(&self, population: &Population, sample: Moments, goal: Goal) -> Next<u64> {
        auto::next(population, sample, goal)
    }

    /// The next size when no variance is at hand, and a sample of `sampled` out of `rows` is only known to need about
    /// `factor` times its rows. The factor is infinite if the sample has given no value yet.
    fn grow_by(&self, factor: f64, sampled: u64, rows: u64) -> Next<u64> {
        auto::towards(factor * sampled.max(1) as f64, sampled, rows)
    }

    /// The next size of each table's sample in a point-space design, whose interval is `excess` times too wide.
    fn next_point_sizes(&self, sample: &PointSample, excess: f64, _goal: Goal) -> Next<Vec<u64>> {
        auto::next_points(&sample.tables, excess)
    }

    /// The factor that corrects the bias of a count or sum, after the last round of a size fixed in advance. `share`
    /// is the share of hits, if every value is 0 or 1.
    fn bias_factor(&self, _value: f64, _share: Option<f64>, _goal: Goal) -> f64 {
        1.0
    }

    /// Why the rule cannot answer such a query, in words for the user, or `None` if it can.
    fn refusal(&self, query: &QueryFeatures) -> Option<&'static str> {
        query.common_refusal()
    }

    /// Why the rule cannot size a point-space sample. `only_counts` says that the outputs are all plain counts.
    fn point_refusal(&self, _only_counts: bool) -> Option<&'static str> {
        Some(
            "SAMPLING points works only with METHOD auto or cox; use one of those, or SAMPLING urn",
        )
    }

    /// Why the rule cannot estimate a sum whose values may be negative.
    fn negative_value_refusal(&self) -> Option<&'static str> {
        None
    }
}

/// Gives the next size for one count or sum, or `None` once the sum has passed its threshold. The `Option<f64>` is the
/// rule's own state for that sum. It starts as `None`, and is kept from round to round.
pub type ThresholdTest = fn(&Population, Moments, &mut Option<f64>, Goal) -> Option<Next<u64>>;

/// When a rule looks at the sample, and what ends the sampling.
#[derive(Clone, Copy, Debug)]
pub enum Schedule {
    /// The intervals are tested after every round, and sampling stops when they meet the bound.
    Sequential,
    /// Double sampling: a pilot fixes the size of one more round, which is the last.
    TwoPhase,
    /// The size is that of a sample made by `CREATE SAMPLE`, so the first round is the last.
    TunedSample,
    /// Sampling stops when every count and sum passes this test, whatever the intervals say.
    Threshold(ThresholdTest),
}

impl Schedule {
    /// Whether the size is chosen once, and never revised in the light of later rows.
    pub fn fixes_size(self) -> bool {
        matches!(self, Self::TwoPhase | Self::TunedSample)
    }

    pub fn uses_tuned_sample(self) -> bool {
        matches!(self, Self::TunedSample)
    }
}

/// How the rows of a sample are drawn.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RowSelection {
    /// Blocks of adjacent rows, which is fastest. Segments are stored shuffled, so their rows are random all the same.
    Blocks,
    /// Single rows, without replacement.
    Rows,
    /// Single rows, without replacement, from the whole table as the papers do: no segment is pruned or counted from
    /// its zone map, and the unshuffled tail is sampled like the rest.
    WholeTable,
    /// As [`Self::WholeTable`], but with replacement.
    WithReplacement,
}

impl RowSelection {
    pub fn covers_whole_table(self) -> bool {
        matches!(self, Self::WholeTable | Self::WithReplacement)
    }
}

/// Gives the ends of a total's interval, from the whole sample as it stood after each round.
pub type SequenceInterval = fn(&Population, &[Moments], Goal) -> (f64, f64);

/// How a total's interval is computed.
#[derive(Clone, Copy, Debug)]
pub enum IntervalKind {
    /// The normal approximation of [`Population::interval`]. Ratios and other arithmetic use the delta method.
    Normal,
    /// A confidence sequence, which holds at every round at once. The design must then keep each round's sums and fix
    /// the range of the values before the first round. Ratios use interval arithmetic on their totals.
    ConfidenceSequence(SequenceInterval),
}

impl IntervalKind {
    pub fn is_sequence(self) -> bool {
        matches!(self, Self::ConfidenceSequence(_))
    }
}

/// What to do after a round that leaves the bound unmet. `Size` is a number of rows, or one for each table in a
/// point-space design.
#[derive(Clone, Debug, PartialEq)]
pub enum Next<Size> {
    /// The sample so far says too little to size the rest, so the pilot is extended to this size.
    Pilot(Size),
    /// The sample grows to `now`, on the way to the `wanted` that the formula gave.
    Grow { now: Size, wanted: Size },
}

impl Next<u64> {
    /// The size of the next round, and the size that is wanted in the end.
    pub fn now_and_wanted(&self) -> (u64, u64) {
        match *self {
            Self::Pilot(size) => (size, size),
            Self::Grow { now, wanted } => (now, wanted),
        }
    }
}

/// The features of a query that a rule may refuse.
#[derive(Clone, Copy, Debug, Default)]
pub struct QueryFeatures {
    pub has_quantile: bool,
    /// Whether every aggregate is a count or a sum, with no `GROUP BY`.
    pub has_only_ungrouped_totals: bool,
    /// Whether the rows come from several union branches.
    pub is_union: bool,
    pub has_absolute_bound: bool,
    /// Whether the query says `SAMPLING systematic`.
    pub is_systematic: bool,
    /// Whether the query says `SAMPLING partitioned`.
    pub is_partitioned: bool,
    /// Whether the query says `SAMPLING points` or `walk`, which see only some of a sampled row's matches.
    pub samples_matches: bool,
}

impl QueryFeatures {
    /// Refuses the features that each need one particular rule: quantiles, systematic samples and partitions.
    fn common_refusal(&self) -> Option<&'static str> {
        self.quantile_refusal().or(self.systematic_refusal()).or(self.partition_refusal())
    }

    fn quantile_refusal(&self) -> Option<&'static str> {
        self.has_quantile
            .then_some("only METHOD auto estimates quantiles; leave out METHOD and SAMPLING")
    }

    fn systematic_refusal(&self) -> Option<&'static str> {
        self.is_systematic.then_some("a systematic sample is sized by METHOD cox; leave out METHOD")
    }

    fn partition_refusal(&self) -> Option<&'static str> {
        self.is_partitioned
            .then_some("SAMPLING partitioned works only with METHOD auto; leave out METHOD")
    }

    fn match_refusal(&self) -> Option<&'static str> {
        self.samples_matches
            .then_some("this METHOD needs every match of each sampled row, and SAMPLING points and walk see only some; use SAMPLING urn")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::interval::MILLION;
    use crate::{Bound, Confidence};

    fn named(name: &str) -> Method {
        *Method::ALL.iter().find(|rule| rule.name() == name).unwrap()
    }

    fn within_a_tenth() -> Goal {
        Goal { bound: Bound::relative(0.1), confidence: Confidence::new(0.95).unwrap() }
    }

    #[test]
    fn no_two_rules_share_a_name() {
        for rule in Method::ALL {
            assert_eq!(Method::ALL.iter().filter(|other| *other == rule).count(), 1, "{rule:?}");
        }
    }

    #[test]
    fn each_rule_refuses_what_it_cannot_size() {
        let accepting = |query: QueryFeatures| {
            let rules = Method::ALL.iter().filter(|rule| rule.refusal(&query).is_none());
            rules.map(|rule| rule.name()).collect::<Vec<_>>().join(" ")
        };
        let count = QueryFeatures { has_only_ungrouped_totals: true, ..Default::default() };
        assert_eq!(accepting(count), "auto cox lns ilns finite_sample stratified");
        assert_eq!(accepting(QueryFeatures { has_quantile: true, ..count }), "auto");
        assert_eq!(accepting(QueryFeatures { is_partitioned: true, ..count }), "auto");
        assert_eq!(accepting(QueryFeatures { is_systematic: true, ..count }), "cox");
        assert_eq!(accepting(QueryFeatures { samples_matches: true, ..count }), "auto cox");
        assert_eq!(accepting(QueryFeatures { is_union: true, ..count }), "auto cox stratified");
        assert_eq!(
            accepting(QueryFeatures { has_absolute_bound: true, ..count }),
            "auto cox finite_sample stratified"
        );
    }

    /// The threshold of `lns` for a count is 5.002 × 10 × 11.
    #[test]
    fn pilot_sizes() {
        let sizes = ["auto", "lns", "ilns"].map(|name| named(name).pilot_rows(within_a_tenth()));
        assert_eq!(sizes, [1024, 550, 100]);
    }

    #[test]
    fn a_sample_with_no_value_grows_at_each_rules_own_rate() {
        let grown = |name| named(name).grow_by(f64::INFINITY, 1000, 1_000_000);
        assert_eq!(grown("auto"), Next::Grow { now: 4000, wanted: 1_000_000 });
        assert_eq!(grown("cox"), Next::Pilot(2000));
        assert_eq!(grown("finite_sample"), Next::Grow { now: 1100, wanted: 1_000_000 });
    }

    /// Equation 5.3 gives 1,359.1 for p = 0.2, a pilot of 200 and 10,000 rows.
    #[test]
    fn cox_sizes_its_second_phase_at_once() {
        let population = Population { rows: 10_000, ..MILLION };
        let after = |hits| {
            named("cox").next_size(&population, Moments::of_hits(200, hits), within_a_tenth())
        };
        assert_eq!(after(40), Next::Grow { now: 1360, wanted: 1360 });
        assert_eq!([after(0), after(200)], [Next::Pilot(400), Next::Pilot(400)]);
    }
}
