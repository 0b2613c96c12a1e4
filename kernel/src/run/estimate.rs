//! Planning and running one `ESTIMATE`.
//!
//! [`plan`] chooses a [`Route`]: a sampling plan if the planner can make one, or else the exact plan. Either route
//! leaves its result in the [`PlannedEstimate`], from which the caller can take it at any moment. That is how a deadline
//! is met without waiting for the task. The result's report and warnings are added when it is taken.

use super::{Output, warnings};
use crate::binder::{Accuracy, Bound};
use crate::logical::{Block, Relation, Source};
use crate::planner::{NotSampled, Planner, Sampled, Sampling, Shape, SourceUse, source_uses};
use crate::source::Storage;
use crate::{Column, EstimateReport, Phase, Stop};
use ballparkdb_catalog::{Field, Result, Table, error};
use ballparkdb_exec::estimate::{
    self, Answer, EstimateOptions, EstimatePlan, LatestResult, Outcome, Split, Watcher,
};
use ballparkdb_exec::{ColumnId, Context, Expr, Extension, Query, interrupted};
use ballparkdb_sampler::Goal;
use ballparkdb_sampler::stopping::stratified;
use ballparkdb_scheduler::Interrupt;
use parking_lot::Mutex;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

/// The plan of one execution of an estimate, and the place where that execution leaves its result.
pub struct PlannedEstimate {
    pub accuracy: Accuracy,
    pub route: Route,
    pub fields: Arc<[Field]>,
    /// For each column of the result, whether it is given with an interval.
    pub is_estimated: Arc<[bool]>,
    /// The result of the sampled route, as of its last complete round.
    latest_result: LatestResult,
    /// The result of the exact route, once it has ended.
    exact: Mutex<Option<Answer>>,
    /// The query, if the exact route reads text in place, whose rows are known only once it has been read.
    uncounted: Option<Block>,
}

/// How an estimate gets its answer.
pub enum Route {
    Sampled {
        plan: Box<EstimatePlan>,
        request: EstimateOptions,
        sampling: Sampling,
    },
    Exact {
        query: Query,
        /// Why the query is not sampled. It is `None` if the query asked for the exact answer.
        reason: Option<NotSampled>,
        /// The rows of the query's inputs, for the report.
        rows: u64,
        if_late: IfLate,
    },
}

/// What can be said of an exact result that was not ready in time.
#[derive(Clone)]
pub enum IfLate {
    /// The result has one row, of these outputs, whose estimated values are unknown.
    OneRow(Vec<Expr>),
    /// The result is grouped, and is returned empty with a warning that every group may be missing.
    NoGroups,
    /// Not even the number of rows is known, so being late is an error.
    Nothing,
}

// These walks skip what they have `seen`, as a shared relation can be reached by very many paths.
impl Block {
    /// Whether the column is an aggregate's value, or is computed from one.
    fn is_aggregated(&self, id: ColumnId, seen: &mut HashSet<ColumnId>) -> bool {
        self.relations.iter().any(|relation| match (&relation.source, relation.position(id)) {
            (_, None) => false,
            (Source::Aggregate { aggregates, .. }, Some(column)) if column < aggregates.len() => {
                true
            }
            (Source::Shared(_), _) if !seen.insert(id) => false,
            (Source::Recursive { .. }, _) => false,
            (Source::Extended { input, extension: Extension::Window(window) }, Some(column))
                if let Some(call) = window.calls.get(column) =>
            {
                let ranked = window.order.iter().map(|key| key.output).filter(|_| call.is_rank());
                let default = call.arguments.get(2).copied();
                ranked
                    .chain([column])
                    .chain(default)
                    .any(|output| input.gives_aggregate(output, seen))
            }
            (source, Some(column)) => {
                source.inputs().iter().any(|input| input.gives_aggregate(column, seen))
            }
        })
    }

    /// The total rows of the tables, ranges and lists that the block reads. `rows_of` gives those of a stored table.
    pub(super) fn source_rows(
        &self,
        seen: &mut HashSet<*const Relation>,
        rows_of: &mut dyn FnMut(&Table) -> u64,
    ) -> u64 {
        let rows = self.relations.iter().map(|relation| match &relation.source {
            Source::Table { table, .. } => rows_of(table),
            Source::External(source) => source.statistics().rows,
            // A query with no FROM has one row of no columns.
            Source::Values(rows) if !relation.columns.is_empty() => rows.len() as u64,
            Source::Shared(_) if !seen.insert(&raw const **relation) => 0,
            source => source
                .inputs()
                .iter()
                .map(|input| input.source_rows(seen, rows_of))
                .fold(0, u64::saturating_add),
        });
        rows.fold(0, u64::saturating_add)
    }

    /// For each of the block's first `count` outputs, whether it is an aggregate's value or is computed from one.
    pub(crate) fn aggregated_outputs(&self, count: usize) -> Vec<bool> {
        (0..count).map(|output| self.gives_aggregate(output, &mut HashSet::new())).collect()
    }

    fn gives_aggregate(&self, output: usize, seen: &mut HashSet<ColumnId>) -> bool {
        self.outputs[output].columns().iter().any(|id| self.is_aggregated(id, seen))
    }
}

fn if_late(query: &Block) -> IfLate {
    let Ok(shape) = Shape::of(query) else { return IfLate::Nothing };
    let (input, aggregates) = shape.grouping();
    match input.outputs.len() > aggregates.len() {
        true => IfLate::NoGroups,
        false if shape.has_one_row() => IfLate::OneRow(shape.block.outputs),
        false => IfLate::Nothing,
    }
}

/// Plans an estimate to run in this context. `at` is where the query starts.
pub fn plan(
    bound: &Bound,
    accuracy: Accuracy,
    planner: &mut Planner,
    context: &Context,
    at: usize,
) -> Result<PlannedEstimate> {
    let is_estimated = bound.block.aggregated_outputs(bound.names.len());
    if !is_estimated.contains(&true) && Shape::of(&bound.block).is_err() {
        return Err(error!(
            Syntax,
            "ESTIMATE needs an aggregate, such as COUNT(*); use SELECT for rows"
        )
        .at(at));
    }
    let fields = bound.fields().into();
    let time_left = context.task.time_left();
    let has_goal =
        accuracy.bound != Default::default() || time_left.is_some() || accuracy.is_watched;
    let mut reason = None;
    if let Some(confidence) = accuracy.confidence.filter(|_| has_goal) {
        match planner.estimate_nested(&bound.block, &is_estimated, &accuracy, time_left)? {
            Ok(Sampled { plan, sampling }) => {
                let Accuracy { mut bound, method, pilot, seed, .. } = accuracy;
                // With no groups the one value is the total, so a bound `OF TOTAL` is a relative one.
                if plan.cells.estimands.keys().is_empty() {
                    bound.relative =
                        bound.relative.into_iter().chain(bound.of_total.take()).reduce(f64::max);
                }
                let request = EstimateOptions {
                    goal: Goal { bound, confidence },
                    method,
                    pilot,
                    seed,
                    has_seed: accuracy.has_seed,
                    is_systematic: sampling.is_systematic,
                    is_method_forced: accuracy.is_prescribed(),
                };
                let route = Route::Sampled { plan, request, sampling };
                return Ok(PlannedEstimate::new(accuracy, route, fields, is_estimated.into()));
            }
            Err(NotSampled::Refused { reason, .. }) if accuracy.is_prescribed() => {
                return Err(
                    error!(Unsupported, "this query cannot be sampled as asked: {reason}").at(at)
                );
            }
            Err(cause) => reason = Some(cause),
        }
    }
    let query = planner.select(&bound.block)?.query;
    let rows = bound.block.source_rows(&mut HashSet::new(), &mut Table::stored_rows);
    let route = Route::Exact { query, reason, rows, if_late: if_late(&bound.block) };
    let is_uncounted = |one: &SourceUse| {
        one.source.statistics().storage == Storage::File && one.source.most_rows().is_none()
    };
    let uncounted = source_uses(&bound.block).iter().any(is_uncounted).then(|| bound.block.clone());
    Ok(PlannedEstimate {
        uncounted,
        ..PlannedEstimate::new(accuracy, route, fields, is_estimated.into())
    })
}

impl PlannedEstimate {
    pub fn new(
        accuracy: Accuracy,
        route: Route,
        fields: Arc<[Field]>,
        is_estimated: Arc<[bool]>,
    ) -> Self {
        let latest_result = LatestResult::default();
        Self {
            accuracy,
            route,
            fields,
            is_estimated,
            latest_result,
            exact: Mutex::default(),
            uncounted: None,
        }
    }

    /// Runs the estimate until it ends or reaches its deadline. [`Self::take_output`] then gives the result.
    pub async fn run(&self, watcher: Option<&dyn Watcher>, context: &Context) -> Result<()> {
        match &self.route {
            Route::Sampled { plan, request, .. } => {
                plan.run(*request, &self.latest_result, watcher, context).await
            }
            Route::Exact { query, .. } => {
                context.task.begin_exact_work().await;
                let answer = async {
                    Answer::exact(query.run(context).await?, &self.is_estimated, context).await
                };
                *self.exact.lock() = estimate::unless_interrupted(answer.await)?;
                Ok(())
            }
        }
    }

    /// Whether a round or the exact plan has finished, so that the result rests on some rows.
    pub fn has_answer(&self) -> bool {
        self.latest_result.has_answer() || self.exact.lock().is_some()
    }

    /// Takes the latest result, and the rounds behind it. If the estimate has not ended, `interruption` is reported as
    /// the reason that it stopped.
    pub fn take_output(
        &self,
        interruption: estimate::Stop,
        context: &Context,
    ) -> Result<(Output, Vec<estimate::Phase>)> {
        let outcome = match &self.route {
            Route::Sampled { plan, .. } => {
                let outcome = self.latest_result.take(plan, interruption, &context.memory)?;
                if context.task.time_left().is_some() && outcome.stop != estimate::Stop::Exact {
                    plan.build_indexes_later(context);
                }
                outcome
            }
            Route::Exact { query, rows, if_late, .. } => {
                let recount =
                    |block: &Block| block.source_rows(&mut HashSet::new(), &mut Table::stored_rows);
                let rows = &self.uncounted.as_ref().map_or(*rows, recount);
                let (answer, stop, phases) = match (self.exact.lock().take(), if_late) {
                    (Some(answer), _) => {
                        let read = query.rows_to_read().map_or(*rows, |read| read.min(*rows));
                        let phase = estimate::Phase::exact(read, Duration::ZERO);
                        (answer, estimate::Stop::Exact, vec![phase])
                    }
                    (None, IfLate::OneRow(outputs)) => (
                        Answer::unknown(outputs, &self.is_estimated, &context.memory)?,
                        interruption,
                        Vec::new(),
                    ),
                    (None, IfLate::NoGroups) => {
                        (Answer::no_groups(*rows, &context.memory), interruption, Vec::new())
                    }
                    (None, IfLate::Nothing) => return Err(interrupted(Interrupt::Deadline)),
                };
                Outcome::new(answer, stop, *rows, phases)
            }
        };
        Ok(self.output_of(outcome))
    }

    /// Runs the estimate and takes its result, for a statement that goes on to use it, such as `CREATE TABLE … AS`.
    pub async fn output(&self, context: &Context) -> Result<(Output, Vec<estimate::Phase>)> {
        self.run(None, context).await?;
        self.take_output(estimate::Stop::Deadline, context)
    }

    /// Makes a statement's output from an outcome, by adding the report and the warnings. Also returns its rounds.
    pub fn output_of(&self, outcome: Outcome) -> (Output, Vec<estimate::Phase>) {
        let (sampling, mut warnings) = match &self.route {
            Route::Sampled { plan, request, sampling } => {
                let ran = if outcome.split == Some(Split::Partitions) {
                    Sampling::PARTITIONED
                } else if outcome.has_left_points {
                    Sampling::simple_random(true)
                } else {
                    *sampling
                };
                (ran.name, warnings::of_outcome(self, plan, request.goal, &outcome))
            }
            Route::Exact { reason, .. } => {
                let is_small = matches!(reason, Some(NotSampled::Small));
                let sampling = if is_small { Sampling::simple_random(false).name } else { "none" };
                (sampling, reason.iter().map(|why| warnings::not_sampled(self, why)).collect())
            }
        };
        warnings.extend(warnings::rows_may_be_missing(self, &outcome));
        let Accuracy { method, confidence, seed, .. } = self.accuracy;
        let answer = outcome.answer;
        let report = EstimateReport {
            stop: stop_of(outcome.stop),
            method: if outcome.split == Some(Split::Workload) {
                stratified::NAME
            } else {
                method.name()
            },
            sampling,
            confidence: confidence.map_or(1.0, |confidence| confidence.level()),
            seed,
            rows_total: outcome.rows_total,
            phases: outcome.phases.iter().map(|phase| Phase { rows: phase.rows }).collect(),
            max_missed_group_rows: answer.max_missed_group_rows,
            undecided_rows: answer.undecided,
            undecided_left_out: answer.undecided_left_out,
            bound: match &self.route {
                Route::Sampled { request, .. } => request.goal.bound,
                Route::Exact { .. } => self.accuracy.bound,
            },
        };
        let columns = self.fields.iter().zip(self.is_estimated.iter());
        let columns = columns
            .map(|(field, is_estimated)| Column::new(field.clone(), *is_estimated))
            .collect();
        let rows = Output::of(Vec::new(), answer.rows);
        (Output { columns, warnings, estimate: Some(report), ..rows }, outcome.phases)
    }
}

fn stop_of(stop: estimate::Stop) -> Stop {
    match stop {
        estimate::Stop::BoundMet => Stop::BoundMet,
        estimate::Stop::Exact => Stop::Exact,
        estimate::Stop::Deadline => Stop::Deadline,
        estimate::Stop::SampleLimit => Stop::SampleLimit,
        estimate::Stop::Cancelled => Stop::Cancelled,
        estimate::Stop::Running => Stop::Running,
    }
}
