//! Running an `ESTIMATE`: sampling what can be sampled, and running the rest exactly.

use super::{Output, Run, warnings};
use crate::binder::{Accuracy, Bound, Sampling};
use crate::logical::{Block, Source};
use crate::planner::{NotSampled, Planner, Sampled, Shape};
use crate::{Column, EstimateReport, Phase, Stop};
use ballparkdb_catalog::{ErrorKind, Field, Result, error};
use ballparkdb_exec::estimate::{self, Answer, EstimatePlan, Request};
use ballparkdb_exec::{ColumnId, Context, Expr, Query};
use ballparkdb_sampler::Goal;
use std::collections::HashSet;

pub struct PlannedEstimate {
    pub accuracy: Accuracy,
    pub route: Route,
    pub fields: Vec<Field>,
    pub is_estimated: Vec<bool>,
}

pub enum Route {
    Sampled {
        plan: Box<EstimatePlan>,
        request: Request,
        sampling: Sampling,
    },
    Exact {
        query: Query,
        /// Why it cannot be sampled, unless exact is what was asked for.
        reason: Option<NotSampled>,
        rows: u64,
        /// Its outputs, if it is sure to give one row.
        one_row: Option<Vec<Expr>>,
    },
}

// The walk skips what it has `seen`, as a shared relation can be reached by very many paths.
impl Block {
    /// Whether the column is an aggregate's value, or is computed from one.
    fn is_aggregated(&self, id: ColumnId, seen: &mut HashSet<ColumnId>) -> bool {
        self.relations.iter().any(|relation| match (&relation.source, relation.position(id)) {
            (_, None) => false,
            (Source::Aggregate { aggregates, .. }, Some(column)) if column < aggregates.len() => {
                true
            }
            (Source::Shared(_), _) if !seen.insert(id) => false,
            (source, Some(column)) => {
                source.inputs().iter().any(|input| input.gives_aggregate(column, seen))
            }
        })
    }

    fn gives_aggregate(&self, output: usize, seen: &mut HashSet<ColumnId>) -> bool {
        self.outputs[output].columns().iter().any(|id| self.is_aggregated(id, seen))
    }
}

/// The outputs of a query that is sure to give one row.
fn one_row(query: &Block) -> Option<Vec<Expr>> {
    let shape = Shape::of(query).ok()?;
    let (input, aggregates) = shape.grouping();
    let is_kept = shape.block.conditions.is_empty()
        && shape.order.offset == 0
        && shape.order.limit != Some(0);
    (is_kept && input.outputs.len() == aggregates.len()).then_some(shape.block.outputs)
}

/// Plans an estimate to run in this context. `at` is where the query starts.
pub fn plan(
    bound: &Bound,
    accuracy: Accuracy,
    planner: &mut Planner,
    context: &Context,
    at: usize,
) -> Result<PlannedEstimate> {
    let is_estimated: Vec<bool> = (0..bound.names.len())
        .map(|output| bound.block.gives_aggregate(output, &mut HashSet::new()))
        .collect();
    if !is_estimated.contains(&true) {
        return Err(error!(
            Syntax,
            "ESTIMATE needs an aggregate, such as COUNT(*); use SELECT for rows"
        )
        .at(at));
    }
    let (fields, time_left) = (bound.fields(), context.task.time_left());
    let has_goal = accuracy.bound != Default::default() || time_left.is_some();
    let mut reason = None;
    if let Some(confidence) = accuracy.confidence.filter(|_| has_goal) {
        match planner.estimate(&bound.block, &is_estimated, &accuracy, time_left)? {
            Ok(Sampled { plan, sampling }) => {
                let Accuracy { mut bound, method, pilot, seed, .. } = accuracy;
                if plan.cells.question.keys().is_empty() {
                    bound.relative =
                        bound.relative.into_iter().chain(bound.of_total.take()).reduce(f64::max);
                }
                let request = Request {
                    goal: Goal { bound, confidence },
                    method,
                    pilot,
                    seed,
                    obey: accuracy.is_prescribed(),
                };
                return Ok(PlannedEstimate {
                    accuracy,
                    route: Route::Sampled { plan, request, sampling },
                    fields,
                    is_estimated,
                });
            }
            Err(NotSampled { reason, .. }) if accuracy.is_prescribed() => {
                return Err(
                    error!(Unsupported, "this query cannot be sampled as asked: {reason}").at(at)
                );
            }
            Err(cause) => reason = Some(cause),
        }
    }
    let (query, rows) = (planner.select(&bound.block)?.query, bound.block.stored_rows());
    let route = Route::Exact { query, reason, rows, one_row: one_row(&bound.block) };
    Ok(PlannedEstimate { accuracy, route, fields, is_estimated })
}

impl Run {
    /// `at` is where the query starts.
    pub(super) fn plan_estimate(
        &self,
        bound: &Bound,
        planner: &mut Planner,
        at: usize,
    ) -> Result<PlannedEstimate> {
        plan(bound, self.binder().accuracy(&self.statement.clauses)?, planner, &self.context, at)
    }
}

impl PlannedEstimate {
    /// The output, and the rounds behind it.
    pub async fn run(&self, context: &Context) -> Result<(Output, Vec<estimate::Phase>)> {
        let (answer, stop, sampling, rows_total, phases, warnings) = match &self.route {
            Route::Sampled { plan, request, sampling } => {
                let outcome = plan.run(*request, context).await?;
                let warnings = warnings::of_outcome(self, plan, &outcome);
                (
                    outcome.answer,
                    stop_of(outcome.stop),
                    sampling.name(),
                    outcome.rows_total,
                    outcome.phases,
                    warnings,
                )
            }
            Route::Exact { query, reason, rows, one_row } => {
                let warnings =
                    reason.iter().map(|&reason| warnings::not_sampled(self, reason)).collect();
                let started = context.task.now();
                match (query.run(context).await, one_row) {
                    (Err(error), Some(outputs)) if error.kind == ErrorKind::Timeout => {
                        let answer = Answer::unknown(outputs, &self.is_estimated, &context.memory)?;
                        (answer, Stop::Deadline, "none", *rows, Vec::new(), warnings)
                    }
                    (exact, _) => {
                        let answer = Answer::exact(exact?, &self.is_estimated, context).await?;
                        let phase = estimate::Phase {
                            rows: *rows,
                            elapsed: context.task.now() - started,
                            found: None,
                            wanted: None,
                        };
                        (answer, Stop::Exact, "none", *rows, vec![phase], warnings)
                    }
                }
            }
        };
        let Accuracy { method, confidence, seed, .. } = self.accuracy;
        let report = EstimateReport {
            stop,
            method: method.name(),
            sampling,
            confidence: confidence.map_or(1.0, |confidence| confidence.level()),
            seed,
            rows_total,
            phases: phases.iter().map(|phase| Phase { rows: phase.rows }).collect(),
            max_missed_group_rows: answer.max_missed_group_rows,
            undecided_rows: answer.undecided,
        };
        let columns = self.fields.iter().zip(&self.is_estimated);
        let columns = columns
            .map(|(field, is_estimated)| Column::new(field.clone(), *is_estimated))
            .collect();
        Ok((
            Output {
                columns,
                rows: answer.rows,
                rows_affected: 0,
                warnings,
                estimate: Some(report),
            },
            phases,
        ))
    }
}

fn stop_of(stop: estimate::Stop) -> Stop {
    match stop {
        estimate::Stop::BoundMet => Stop::BoundMet,
        estimate::Stop::Exact => Stop::Exact,
        estimate::Stop::Deadline => Stop::Deadline,
        estimate::Stop::SampleLimit => Stop::SampleLimit,
    }
}
