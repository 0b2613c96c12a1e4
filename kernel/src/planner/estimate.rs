//! Plans an `ESTIMATE`: decides whether the query can be sampled, and by which design.
//!
//! [`Planner::estimate`] finds the query's [`Shape`], and compiles its outputs into *cells*, which say what sums the
//! sample must keep. If a table source can run the aggregates' input, the source draws the sample (`remote.rs`).
//! Otherwise the input is split into union branches (`union.rs`), and each gets a simple random sample of one driving
//! table (`simple_random.rs`), which may be stratified (`strata.rs`). The design that the query names (`sampling/`)
//! accepts that plan or replaces it, as with a point-space sample (`points.rs`).
//!
//! A small query whose sample is forecast to cost as much as the exact plan gets none (`worth.rs`).
//!
//! The plan also carries the exact plan's estimated cost, so that the executor can switch to it if the sample would
//! cost more. A query that cannot be sampled is not an error here: the caller gets a [`NotSampled`], and decides
//! whether to run the query exactly or to refuse it.

use super::graph::{Graph, Leaves};
use super::order::Order;
use super::refusal::{refusal, unsampled_source};
use super::sampling::{Baseline, Chosen, Matches, Sampling};
use super::simple_random::{PlannedBranch, Wanted};
use super::strata::{strata_for, summed_argument};
use super::{Planner, Shape, remote, union};
use crate::binder::Accuracy;
use crate::logical::{Block, OuterJoinKind, Relation, Source};
use ballparkdb_catalog::{DataType, IndexKey, Physical, Result, Table};
use ballparkdb_exec::aggregate::{Aggregate, Kind};
use ballparkdb_exec::cost;
use ballparkdb_exec::estimate::{
    Ceiling, Cells, Estimands, EstimatePlan, ExactPlanner, SimpleRandomPlan, UnionBranch,
};
use ballparkdb_exec::limits::MOST_FOLLOWED_MATCHES;
use ballparkdb_exec::{Expr, ExprKind, Query};
use ballparkdb_sampler::{Bound, Goal, Method};
use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

/// The relative error at which driving tables are compared if the query gives none.
const TYPICAL_ERROR: f64 = 0.02;

/// A plan that samples, and the name of the design that was chosen for it.
pub struct Sampled {
    pub plan: Box<EstimatePlan>,
    pub sampling: Sampling,
}

/// Why a query has no sampling plan.
#[derive(Clone)]
pub enum NotSampled {
    /// The query cannot be sampled. `output` is the index of the output that prevents it, if one does.
    Refused { output: Option<usize>, reason: Cow<'static, str> },
    /// The exact plan is quick, and a sample is forecast to be no quicker.
    Small,
}

impl From<&'static str> for NotSampled {
    fn from(reason: &'static str) -> Self {
        Self::Refused { output: None, reason: reason.into() }
    }
}

/// Returns an upper bound on the block's number of rows, which is infinite if none is known.
fn ceiling(block: &Block) -> Ceiling {
    let factors = block.relations.iter().map(|relation| match &relation.source {
        Source::Table { table, .. } => Ceiling::Table(Arc::clone(table)),
        Source::Intersect(operands) => Ceiling::Least(operands.iter().map(ceiling).collect()),
        Source::OuterJoin { kind: OuterJoinKind::Single | OuterJoinKind::Exists, .. } => {
            Ceiling::Rows(1.0)
        }
        _ => Ceiling::Rows(f64::INFINITY),
    });
    let mut factors: Vec<Ceiling> = factors.collect();
    if factors.len() == 1 { factors.remove(0) } else { Ceiling::Product(factors) }
}

/// Whether building what is missing of these indexes would take more than half of the time that is left.
pub fn lacks_time_for(indexes: &[(Arc<Table>, IndexKey)], time_left: Option<Duration>) -> bool {
    time_left.is_some_and(|left| {
        let values =
            indexes.iter().map(|(table, key)| table.unindexed_rows(key) * key.columns.len());
        2.0 * values.sum::<usize>() as f64 * cost::INDEX_BUILD > left.as_nanos() as f64
    })
}

/// The time to find a row's group.
fn grouping_cost(keys: &[Expr]) -> f64 {
    let each = |key: &Expr| {
        if key.ty.physical() == Physical::Bytes { cost::TEXT_GROUP_KEY } else { cost::GROUP_KEY }
    };
    keys.iter().map(each).sum::<f64>() * if keys.len() > 1 { 1.5 } else { 1.0 }
}

/// The time for the exact plan to add a row to an aggregate.
pub(super) fn aggregate_cost(aggregate: &Aggregate) -> f64 {
    match aggregate.kind {
        _ if aggregate.distinct => cost::DISTINCT_AGGREGATE,
        Kind::Collected(_) => cost::DISTINCT_AGGREGATE,
        Kind::Quantile { .. }
        | Kind::Quantiles { .. }
        | Kind::MedianDeviation
        | Kind::First { .. } => cost::QUANTILE_AGGREGATE,
        Kind::Variance { .. } | Kind::Shape(_) | Kind::Bivariate(_) => cost::VARIANCE_AGGREGATE,
        _ => cost::SIMPLE_AGGREGATE,
    }
}

/// Returns a declared index on exactly the grouping keys, through which the rows of rare groups can be drawn. It is of
/// use only if every group must meet a relative bound, with no `HAVING` or `LIMIT` to leave the rare ones out.
fn group_index(
    simple_random: &SimpleRandomPlan,
    cells: &Cells,
    accuracy: &Accuracy,
) -> Option<IndexKey> {
    let [branch] = &simple_random.branches[..] else { return None };
    let Bound { relative: Some(_), absolute: None, of_total: None } = accuracy.bound else {
        return None;
    };
    let scan = branch
        .scan
        .as_ref()
        .filter(|_| accuracy.method.lets_design_adapt() && !cells.estimands.drops_groups())?;
    let keys = &branch.pipeline.outputs[branch.once.len()..][..cells.estimands.keys().len()];
    let places: Vec<usize> =
        keys.iter().map(|key| scan.place_of(key.as_column()?)).collect::<Option<_>>()?;
    let is_on_keys = |key: &&IndexKey| {
        key.columns.iter().all(|column| places.contains(column))
            && places.iter().all(|place| key.columns.contains(place))
    };
    let has_interval = keys.iter().any(|key| key.ty == DataType::Interval);
    scan.table
        .declared_indexes
        .iter()
        .map(|index| &index.key)
        .find(is_on_keys)
        .filter(|_| !has_interval)
        .cloned()
}

/// Whether the query has a `MIN` or `MAX` beside its estimates, and each is of a column of its largest table. The
/// driving table's zone maps and outliers can then find them.
fn has_searchable_extremes(cells: &Cells, input: &Block) -> bool {
    let Some(arguments) = cells.extremes_beside_estimates() else { return false };
    let input = union::flattened(input.clone());
    let table = Relation::largest_inner(&input.relations)
        .filter(|one| matches!(one.source, Source::Table { .. }));
    arguments.into_iter().all(|argument| {
        let column = input.outputs[cells.measures.arguments[argument].aggregate]
            .filtered_value()
            .as_column();
        column.zip(table).is_some_and(|(id, table)| table.position(id).is_some())
    })
}

impl Planner {
    /// Describes the shape's aggregates and the clauses above them for the executor, and plans its scalar subqueries.
    pub(super) fn estimands(&mut self, shape: &Shape, is_estimated: &[bool]) -> Result<Estimands> {
        let (_, aggregates) = shape.grouping();
        let Block { relations, conditions, outputs } = &shape.block;
        let columns_of = |relation| Block::of(Arc::clone(relation)).outputs;
        let mut scalars = Vec::new();
        for relation in &relations[1..] {
            scalars.push((self.select(&relation.source.inputs()[0])?.query, columns_of(relation)));
        }
        Ok(Estimands {
            aggregates: aggregates.to_vec(),
            columns: columns_of(&relations[0]),
            scalars,
            having: (!conditions.is_empty())
                .then(|| Expr::boolean(ExprKind::And(conditions.clone()))),
            outputs: outputs.clone(),
            order: shape.order.clone(),
            is_estimated: is_estimated.to_vec(),
            grouping_sets: shape.grouping_sets().to_vec(),
        })
    }

    /// Returns the exact plan's join order and its estimated time. `graph` is the aggregates' input, and is unchanged on
    /// return.
    fn exact_cost(&self, graph: &mut Graph, shape: &Shape) -> (Order, f64) {
        let (input, aggregates) = shape.grouping();
        if shape.block.relations[0].source.as_counts().is_some() {
            let (order, _) = self.exact_order(graph);
            let cost = graph.total_cost(&order);
            return (order, cost);
        }
        let listed = std::mem::replace(&mut graph.listed, Leaves::MAX);
        let (order, _) = self.exact_order(graph);
        graph.listed = listed;
        let per_row = aggregates.iter().map(aggregate_cost).sum::<f64>()
            + grouping_cost(&input.outputs[aggregates.len()..]);
        let cost = graph.total_cost(&order) + order.rows * per_row;
        (order, cost)
    }

    /// Plans a sample for `query`, or says why it has none. `is_estimated` marks the outputs that get intervals, and
    /// `time_left` is the time until the deadline, if there is one.
    pub fn estimate(
        &mut self,
        query: &Block,
        is_estimated: &[bool],
        accuracy: &Accuracy,
        time_left: Option<Duration>,
    ) -> Result<Result<Sampled, NotSampled>> {
        let shape = match Shape::of(query) {
            Ok(shape) => shape,
            Err(reason) => return Ok(Err(reason.into())),
        };
        let (input, aggregates) = shape.grouping();
        let mut cells = self.estimands(&shape, is_estimated)?.compile(&input.outputs)?;
        cells.finds_extremes = accuracy.bound != Bound::default()
            && !accuracy.is_prescribed()
            && has_searchable_extremes(&cells, input);
        // An estimate that has a deadline or no bound may be stopped before it is exact. The cells that can be sampled
        // are then worth having, even if others cannot be.
        let shows_partial = time_left.is_some() || accuracy.bound == Bound::default();
        if let Some((output, reason)) = cells.unsampled()
            && (!shows_partial || accuracy.is_prescribed() || cells.measures.arguments.is_empty())
        {
            return Ok(Err(NotSampled::Refused { output, reason: reason.into() }));
        }
        if cells.measures.arguments.is_empty() {
            return Ok(Err("the result uses only the aggregates of subqueries, which are always exact; estimate such a subquery by itself".into()));
        }
        if cells.estimands.has_grouping_sets()
            && (super::in_place::is_driven_by_file(input) || remote::is_sent_whole(input))
        {
            return Ok(Err("grouping sets are sampled only from tables in memory, and not from a file in place or an attached database; copy the rows with CREATE TABLE … AS".into()));
        }
        if super::in_place::is_driven_by_file(input) {
            return self.estimate_in_place(query, &shape, cells, accuracy);
        }
        let arguments = cells.measures.arguments.iter();
        let keys = &input.outputs[aggregates.len()..];
        let mut outputs =
            cells.measures.expressions(&input.outputs).expect("the compiled arguments");
        outputs.extend_from_slice(keys);
        let block = Block { outputs, ..input.clone() };
        if let Some(selection) = remote::selection(&block) {
            return self.remote_estimate(query, &block, &selection, cells, accuracy);
        }
        if remote::is_mostly_remote(&block) {
            let reason = "a table of an attached database must be copied whole, because its server cannot run all of the query's joins and subqueries; join only tables of one attached database, or copy the table once with CREATE TABLE … AS";
            return Ok(Err(reason.into()));
        }
        let wanted = Wanted {
            distinct: arguments.map(|one| aggregates[one.aggregate].distinct).collect(),
            has_quantile: cells.has_quantile(),
            error: accuracy.bound.relative.or(accuracy.bound.of_total).unwrap_or(TYPICAL_ERROR),
            cap: match accuracy.sampling.matches {
                Matches::One => Some(1),
                Matches::All => None,
                Matches::Capped | Matches::Sampled => {
                    accuracy.method.lets_design_adapt().then_some(MOST_FOLLOWED_MATCHES)
                }
            },
            sink_cost: cells.measures.cost_per_row(!keys.is_empty()) + grouping_cost(keys),
            has_deadline: time_left.is_some(),
            needs_sample: accuracy.method.schedule().uses_tuned_sample(),
        };
        let mut graph = self.counted_graph(&block)?;
        let (order, exact_cost) = self.exact_cost(&mut graph, &shape);
        let is_free = !shows_partial && !accuracy.is_prescribed() && accuracy.pilot.is_none();
        let only_counted = shape.block.relations[0].source.as_counts().is_some();
        if let Some(confidence) = accuracy.confidence.filter(|_| is_free)
            && let goal = (Goal { bound: accuracy.bound, confidence })
            && graph.is_too_small_to_sample((&order, exact_cost), &cells, only_counted, goal)?
        {
            return Ok(Err(NotSampled::Small));
        }
        Ok(self.design((&shape, &block), graph, &cells, &wanted, accuracy, time_left)?.map(
            |Chosen { design, sampling, indexes, exact }| {
                let (exact, exact_cost) =
                    exact.unwrap_or_else(|| (self.exact_planner(query), exact_cost));
                let plan = EstimatePlan {
                    cells: cells.into(),
                    design,
                    exact,
                    exact_cost,
                    ceiling: ceiling(&block),
                    indexes,
                    scratch: Arc::default(),
                    outer: None,
                };
                Sampled { plan: plan.into(), sampling }
            },
        ))
    }

    /// Returns a function that makes the exact plan. Most estimates never need that plan, so it is not made in advance.
    pub(super) fn exact_planner(&self, query: &Block) -> ExactPlanner {
        let query = query.clone();
        let ids = self.ids;
        let optimises = self.optimises;
        Box::new(move || Ok(Self::new(ids, optimises).select(&query)?.query))
    }

    /// As [`Self::exact_planner`], with the shape's aggregates taken from `grouping`, which has about so many rows.
    pub(super) fn exact_planner_from(
        &mut self,
        shape: &Shape,
        grouping: Query,
        rows: f64,
    ) -> ExactPlanner {
        let mut shape = shape.clone();
        let Relation { columns, fields, .. } = &*shape.block.relations[0];
        shape.block.relations[0] =
            Relation::new(Arc::clone(columns), Arc::clone(fields), Source::Fetched(grouping, rows));
        let block = shape.into_block(&mut self.ids);
        self.exact_planner(&block)
    }

    /// Plans a simple random sample of each union branch. Also returns whether any branch reads a large table in full
    /// for lack of an index. The inner error is the reason that the block cannot be sampled.
    pub(super) fn simple_random(
        &mut self,
        block: &Block,
        graph: Graph,
        wanted: &Wanted,
    ) -> Result<Result<(SimpleRandomPlan, bool), &'static str>> {
        // A union under a `DISTINCT` aggregate is not split, as a value in two branches would be counted twice.
        let blocks = match wanted.distinct.contains(&true) {
            true => vec![union::flattened(block.clone())],
            false => self.branches(block.clone()),
        };
        let is_unchanged = |only: &Block| {
            only.relations.iter().map(Arc::as_ptr).eq(block.relations.iter().map(Arc::as_ptr))
        };
        let mut graph = matches!(&blocks[..], [only] if is_unchanged(only)).then_some(graph);
        let mut plan = SimpleRandomPlan::default();
        let mut lacks_any = false;
        for block in &blocks {
            let Some(PlannedBranch { branch, startup_cost, is_fractional, lacks_index }) =
                self.branch(block, graph.take(), wanted)?
            else {
                return Ok(Err(
                    "a DISTINCT aggregate is sampled only if its value comes from one stored table that no outer join pads, and with a named METHOD or SAMPLING only on one plain column; store the values with CREATE TABLE … AS, and estimate from that table",
                ));
            };
            plan.branches.push(branch);
            plan.startup_cost += startup_cost;
            plan.is_fractional |= is_fractional;
            lacks_any |= lacks_index;
        }
        if plan.branches.iter().all(|branch| branch.scan.is_none()) {
            return Ok(Err(unsampled_source(&blocks)));
        }
        Ok(Ok((plan, lacks_any)))
    }

    /// Chooses the sampling design. The simple random design is always planned first, since its plan shows whether the
    /// joins have indexes, and it is the fallback of a point-space sample.
    fn design(
        &mut self,
        (shape, block): (&Shape, &Block),
        graph: Graph,
        cells: &Cells,
        wanted: &Wanted,
        accuracy: &Accuracy,
        time_left: Option<Duration>,
    ) -> Result<Result<Chosen, NotSampled>> {
        if wanted.distinct.contains(&true)
            && !cells.estimands.keys().is_empty()
            && accuracy.bound.of_total.is_some()
        {
            return Ok(Err(
                "OF TOTAL needs groups that add up to the total, and those of a DISTINCT aggregate do not; remove OF TOTAL, or use an ABSOLUTE bound"
                    .into(),
            ));
        }
        if accuracy.method == Method::DEFAULT
            && [Sampling::DEFAULT, Sampling::KEYS].contains(&accuracy.sampling)
            && let Some(design) = self.keys(block, wanted)?
        {
            return Ok(Ok(Chosen {
                design,
                sampling: Sampling::KEYS,
                indexes: Vec::new(),
                exact: None,
            }));
        }
        let (mut simple_random, lacks_index) = match self.simple_random(block, graph, wanted)? {
            Ok(planned) => planned,
            Err(reason) => return Ok(Err(reason.into())),
        };
        if let Some(reason) = refusal(accuracy, cells, simple_random.branches.len()) {
            return Ok(Err(reason.into()));
        }
        simple_random.group_index = group_index(&simple_random, cells, accuracy)
            .filter(|_| !cells.estimands.keys().is_empty() && !cells.estimands.has_grouping_sets());
        simple_random.strata =
            match strata_for(&simple_random, block, cells, accuracy, time_left.is_some()) {
                Ok(strata) => strata,
                Err(reason) => return Ok(Err(reason.into())),
            };
        simple_random.summed_argument = summed_argument(&simple_random, cells, accuracy);
        // A row's stratum is found from its origin, which a join passes on only if it is planned to.
        if let [UnionBranch { scan: Some(scan), pipeline, .. }] = &mut simple_random.branches[..]
            && simple_random.strata.is_some()
            && pipeline.joins().any(|join| join.kind.gives_pairs())
        {
            *pipeline = pipeline.keeping(scan.origin);
        }
        let baseline =
            Baseline { block, shape, cells, accuracy, time_left, plan: simple_random, lacks_index };
        Ok((accuracy.sampling.plan)(self, baseline)?.map_err(NotSampled::from))
    }
}
