//! Passing keys along a graph's equalities before an exact plan joins it. A table's conditions then thin
//! out its neighbours, and theirs, as they are scanned: less is hashed, grouped and probed.

use super::graph::{Edge, GUESSED_SELECTIVITY, Graph, Leaf, Side};
use super::order::{Order, miss_cost};
use super::pipeline_builder::PipelineBuilder;
use crate::logical::OuterJoinKind;
use ballparkdb_catalog::Physical;
use ballparkdb_exec::{ColumnId, Expr, Query, SemiJoinFilter, Shared, Source};

/// The time to make a sieve, to put a key in it, and to test a row.
const SEMI_JOIN_FILTER_COST: f64 = 3000.0;
const KEY_COST: f64 = 8.0;
const TEST_COST: f64 = 1.5;
/// The least that a row costs once it has left the scan that drives the pipeline.
const PROBED_ROW_COST: f64 = 10.0;
/// A sieve that costs under this share of the plan is made for the sake of those that it may lead to.
const NEGLIGIBLE_SHARE: f64 = 0.04;
/// One that passes more than this share of the rows is not made.
const MOST_PASSING: f64 = 0.7;

/// A sieve of one side's keys, on the other side's column.
#[derive(Clone)]
pub struct Transfer {
    from: Side,
    to: Side,
    domain: f64,
}

/// What the sieves so far have made of a leaf.
#[derive(Clone, Copy)]
struct Thinned {
    /// The share that is left of the rows that pass its own conditions.
    share: f64,
    /// The time that its sieves add to reading it.
    testing: f64,
}

struct Sieving<'a> {
    graph: &'a Graph,
    order: &'a Order,
    leaves: Vec<Thinned>,
    /// For the columns that sieves have touched, the share of their values that can still occur.
    values_left: Vec<(ColumnId, f64)>,
}

/// A sieve's source is read apart from the join, so it skips the conditions that could tell.
fn is_repeatable(expr: &Expr) -> bool {
    !expr.can_fail() && !expr.is_volatile()
}

impl Graph {
    /// Whether every row that comes out has a match in this leaf.
    fn is_required(&self, leaf: usize) -> bool {
        let mark = self.leaves[leaf].relation.columns.first().copied();
        let is_mark = |edge: &Edge| edge.owner.is_none() && edge.condition.as_column() == mark;
        match self.leaves[leaf].outer_join_kind() {
            Some(kind) => kind == OuterJoinKind::Exists && self.edges.iter().any(is_mark),
            None => true,
        }
    }

    /// The transfers that cannot change the result.
    fn possible_transfers(&self, order: &Order) -> Vec<Transfer> {
        let mut all = Vec::new();
        for edge in &self.edges {
            let Some(equality) = edge.equality.as_ref().filter(|one| !one.nulls_match) else {
                continue;
            };
            let [a, b] = &equality.sides;
            for (from, to) in [(a, b), (b, a)] {
                let (source, target) = (from.leaf(), to.leaf());
                let is_inner = |leaf: usize| self.leaves[leaf].outer_join_kind().is_none();
                let drops_no_match = match edge.owner {
                    None => is_inner(source) && is_inner(target),
                    Some(owner) if owner == target => is_inner(source),
                    Some(owner) => owner == source && self.is_required(source) && is_inner(target),
                };
                let is_looked_up =
                    order.steps.iter().any(|step| step.leaf == target && step.index.is_some());
                // The root's rows stream through the pipeline, and may be too many to keep.
                let can_be_read_twice =
                    source != order.root || self.leaves[source].scan().is_some();
                if edge.leaves.count_ones() == 2
                    && drops_no_match
                    && can_be_read_twice
                    && !is_looked_up
                    && is_repeatable(&from.expr)
                    && to.expr.as_column().is_some()
                    && to.expr.ty.physical() == Physical::Int
                {
                    let domain = equality.domain().min(from.distinct);
                    all.push(Transfer { from: from.clone(), to: to.clone(), domain });
                }
            }
        }
        all
    }

    /// The transfers that pay, in the order to make them. The order's costs are lowered to match.
    pub fn choose_transfers(&self, order: &mut Order) -> Vec<Transfer> {
        let whole = self.total_cost(order);
        let mut open = if whole > 2.0 * SEMI_JOIN_FILTER_COST {
            self.possible_transfers(order)
        } else {
            Vec::new()
        };
        if open.is_empty() {
            return Vec::new();
        }
        let leaves = vec![Thinned { share: 1.0, testing: 0.0 }; self.leaves.len()];
        let mut sieving = Sieving { graph: self, order, leaves, values_left: Vec::new() };
        let (mut chosen, mut making) = (Vec::new(), 0.0);
        loop {
            let rank = |&at: &usize| sieving.rank(&open[at]);
            let paying = (0..open.len()).filter(|&at| sieving.pays(&open[at], whole));
            let Some(next) =
                paying.min_by(|a, b| rank(a).partial_cmp(&rank(b)).unwrap_or(a.cmp(b)))
            else {
                break;
            };
            making += sieving.making_cost(&open[next]);
            sieving.apply(&open[next]);
            chosen.push(open.remove(next));
        }
        let thinned = sieving.leaves;
        self.lower_costs(order, &thinned);
        order.startup_cost += making;
        chosen
    }

    fn lower_costs(&self, order: &mut Order, thinned: &[Thinned]) {
        let root = &self.leaves[order.root];
        let mut most = root.selectivity() * thinned[order.root].share;
        order.cost_per_row += thinned[order.root].testing / root.rows.max(1.0);
        for step in &order.steps {
            let Thinned { share, testing } = thinned[step.leaf];
            let thinnable = (step.startup_cost - self.leaves[step.leaf].scan_cost()).max(0.0);
            order.startup_cost += testing - (1.0 - share) * thinnable;
            order.cost_per_row -= (step.entering - most).max(0.0) * step.cost_per_row;
            most *= step.growth.max(1.0);
        }
    }

    pub fn add_semi_join_filters(&mut self, transfers: Vec<Transfer>) {
        for Transfer { from, to, .. } in transfers {
            let giver = self.leaves[from.leaf()].read_twice();
            let cost = giver.cost_per_row() + giver.selectivity();
            let semi_join_filter = SemiJoinFilter::new(
                PipelineBuilder::from(&giver, false).finish(vec![from.expr.clone()], cost),
            );
            let target = &self.leaves[to.leaf()].source;
            if let Some(filtered_by_semi_join) =
                to.expr.as_column().and_then(|column| target.through(&semi_join_filter, column))
            {
                self.leaves[to.leaf()].source = filtered_by_semi_join;
                self.leaves[from.leaf()].source = giver.source;
            }
        }
    }
}

impl Leaf {
    /// The time to test its stored rows, which no sieve saves.
    fn scan_cost(&self) -> f64 {
        self.scan().map_or(0.0, |scan| self.rows * scan.cost_per_row())
    }

    /// The leaf as a sieve reads it. A subquery becomes shared, so that it still runs once.
    fn read_twice(&self) -> Self {
        let mut source = self.source.clone();
        if let Source::Query { query, .. } = &mut source
            && !matches!(query, Query::Shared(_))
        {
            *query =
                Query::Shared(Shared { query: query.clone(), rows: Default::default() }.into());
        }
        let filters = self.filters.iter().filter(|filter| is_repeatable(filter)).cloned().collect();
        self.with(source, filters)
    }
}

impl Sieving<'_> {
    fn values_left(&self, side: &Side) -> f64 {
        let own =
            self.values_left.iter().filter(|(column, _)| Some(*column) == side.expr.as_column());
        own.map(|(_, share)| *share).fold(1.0, f64::min)
    }

    fn rows_left(&self, leaf: usize) -> f64 {
        self.graph.leaves[leaf].passing_rows() * self.leaves[leaf].share
    }

    fn keys(&self, from: &Side) -> f64 {
        let skipped =
            self.graph.leaves[from.leaf()].filters.iter().filter(|one| !is_repeatable(one));
        self.rows_left(from.leaf()) / GUESSED_SELECTIVITY.powi(skipped.count() as i32)
    }

    /// The share of all values that the sieve holds.
    fn held(&self, Transfer { from, domain, .. }: &Transfer) -> f64 {
        // A subquery's size is only a bound, and one that is joined is mostly there to select.
        let is_subquery = matches!(self.graph.leaves[from.leaf()].source, Source::Query { .. });
        let is_filter = is_subquery && self.graph.leaves[from.leaf()].outer_join_kind().is_some();
        let most = if is_filter { GUESSED_SELECTIVITY } else { 1.0 };
        (self.keys(from) / domain).min(self.values_left(from)).min(most)
    }

    /// The share of its target's remaining rows that the sieve passes.
    fn passing(&self, transfer: &Transfer) -> f64 {
        (self.held(transfer) / self.values_left(&transfer.to)).min(1.0)
    }

    fn making_cost(&self, Transfer { from, .. }: &Transfer) -> f64 {
        let leaf = &self.graph.leaves[from.leaf()];
        let reading = leaf.rows * leaf.cost_per_row() + self.leaves[from.leaf()].testing;
        SEMI_JOIN_FILTER_COST + reading + self.keys(from) * KEY_COST
    }

    fn testing_cost(&self, Transfer { from, to, .. }: &Transfer) -> f64 {
        let leaf = &self.graph.leaves[to.leaf()];
        let rows = leaf.rows * leaf.scan_selectivity * self.leaves[to.leaf()].share;
        rows * (TEST_COST + miss_cost(self.keys(from)) / 3.0)
    }

    /// Small tables come first, so that they are as thin as they will be when they pass their keys on, and
    /// attached ones last. Of one table's sieves, the first is the one that drops a row for the least.
    fn rank(&self, transfer: &Transfer) -> (bool, f64, f64) {
        let target = &self.graph.leaves[transfer.to.leaf()];
        let price = self.testing_cost(transfer) / (1.0 - self.passing(transfer));
        (target.outer_join_kind().is_some(), target.rows, price)
    }

    fn pays(&self, transfer: &Transfer, whole: f64) -> bool {
        let (target, passing) = (transfer.to.leaf(), self.passing(transfer));
        let leaf = &self.graph.leaves[target];
        let at_stake = match self.order.steps.iter().find(|step| step.leaf == target) {
            Some(step) => (step.startup_cost - leaf.scan_cost()) * self.leaves[target].share,
            None => {
                self.rows_left(target) * PROBED_ROW_COST
                    + leaf.startup_cost * self.leaves[target].share
            }
        };
        let cost = self.making_cost(transfer) + self.testing_cost(transfer);
        passing <= MOST_PASSING && cost < ((1.0 - passing) * at_stake).max(NEGLIGIBLE_SHARE * whole)
    }

    fn apply(&mut self, transfer: &Transfer) {
        let (target, held, passing) =
            (transfer.to.leaf(), self.held(transfer), self.passing(transfer));
        self.leaves[target].testing += self.testing_cost(transfer);
        self.leaves[target].share *= passing;
        let columns = [&transfer.from, &transfer.to].map(|side| side.expr.as_column());
        self.values_left.extend(columns.into_iter().flatten().map(|column| (column, held)));
    }
}
