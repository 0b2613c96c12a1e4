//! Running an `ESTIMATE`: sampling what can be sampled, and turning the outcome into cells.

use super::{Output, Run};
use crate::binder::{Accuracy, Bound, Sampling};
use crate::logical::{Block, Relation, Source};
use crate::planner::{Planner, Sampled};
use crate::{Column, EstimateReport, Phase, Status, Stop};
use ballparkdb_catalog::{
    Chunk, DataType, ErrorKind, Field, Result, Scalar, Vector, Warning, error,
};
use ballparkdb_exec::estimate::{self, Cell, EstimatePlan, Outcome, Request};
use ballparkdb_exec::{ColumnId, Expr, Order, Query, Rows};
use ballparkdb_sampler::Goal;
use std::collections::HashSet;

pub struct PlannedEstimate {
    pub accuracy: Accuracy,
    pub route: Route,
    fields: Vec<Field>,
    is_estimated: Vec<bool>,
    /// For each column, its value if it is a constant.
    constants: Vec<Option<Scalar>>,
}

pub enum Route {
    /// `counts` gives the place of each column's count among the plan's; constants have none.
    Sampled {
        plan: Box<EstimatePlan>,
        request: Request,
        sampling: Sampling,
        counts: Vec<Option<usize>>,
    },
    /// `reason` is why it cannot be sampled, unless exact is what was asked for.
    Exact { query: Query, reason: Option<&'static str>, rows: u64, is_one_row: bool },
}

/// The block that computes a query's outputs from its aggregates, under any `LIMIT` that leaves a row.
fn under_limit(block: &Block) -> &Block {
    match block.as_whole_relation().map(|only| &only.source) {
        Some(Source::Slice { input, order: Order { limit: None | Some(1..), offset: 0, .. } }) => {
            under_limit(input)
        }
        _ => block,
    }
}

/// The block whose rows a query counts, and which count each output is.
fn as_counts(block: &Block) -> Result<(&Block, Vec<Option<usize>>), &'static str> {
    let reason = "only plain counts with no groups are sampled";
    let ([relation], []) = (&block.relations[..], &block.conditions[..]) else {
        return Err(reason);
    };
    let input = relation.source.as_counts().ok_or(reason)?;
    let count = |output: &Expr| match output.as_constant() {
        Some(_) => Some(None),
        None => relation
            .position(output.as_column().filter(|_| output.ty == DataType::BigInt)?)
            .map(Some),
    };
    Ok((input, block.outputs.iter().map(count).collect::<Option<_>>().ok_or(reason)?))
}

// Both walks skip what they have `seen`, as a shared relation can be reached by very many paths.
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

    fn stored_rows(&self, seen: &mut HashSet<*const Relation>) -> u64 {
        let rows = self.relations.iter().map(|relation| match &relation.source {
            Source::Table { table, .. } => table.stored_rows(),
            Source::Shared(_) if !seen.insert(&raw const **relation) => 0,
            source => source.inputs().iter().map(|input| input.stored_rows(seen)).sum(),
        });
        rows.sum()
    }
}

impl Run {
    /// `at` is where the query starts.
    pub(super) fn plan_estimate(
        &self,
        bound: &Bound,
        planner: &mut Planner,
        at: usize,
    ) -> Result<PlannedEstimate> {
        let accuracy = self.binder().accuracy(&self.statement.clauses)?;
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
        let block = under_limit(&bound.block);
        let constants = block.outputs.iter().map(|output| output.as_constant().cloned()).collect();
        let planned = |route| PlannedEstimate {
            accuracy,
            route,
            fields: bound.fields(),
            is_estimated,
            constants,
        };
        let time_left = self.context.task.time_left();
        let has_bound = accuracy.bound != Default::default();
        let reason = match (accuracy.confidence, as_counts(block)) {
            (None, _) => None,
            _ if !has_bound && time_left.is_none() => None,
            (_, Err(reason)) => Some(reason),
            (Some(confidence), Ok((input, counts))) => {
                match planner.estimate(input, &accuracy, time_left)? {
                    Sampled::Impossible(reason) => Some(reason),
                    Sampled::Plan { plan, sampling } => {
                        let Accuracy { bound, method, pilot, seed, .. } = accuracy;
                        let request = Request {
                            goal: Goal { bound, confidence },
                            method,
                            pilot,
                            seed,
                            obey: accuracy.is_prescribed(),
                        };
                        return Ok(planned(Route::Sampled { plan, request, sampling, counts }));
                    }
                }
            }
        };
        if let Some(reason) = reason.filter(|_| accuracy.is_prescribed()) {
            return Err(
                error!(Unsupported, "this query cannot be sampled as asked: {reason}").at(at)
            );
        }
        let is_one_row = block.conditions.is_empty()
            && block.relations.iter().all(|one| matches!(&one.source, Source::Aggregate { input, aggregates } if input.outputs.len() == aggregates.len()));
        Ok(planned(Route::Exact {
            query: planner.select(&bound.block)?.query,
            reason,
            rows: block.stored_rows(&mut HashSet::new()),
            is_one_row,
        }))
    }

    /// The output, and the rounds behind it.
    pub(super) async fn estimate(
        &self,
        planned: &PlannedEstimate,
    ) -> Result<(Output, Vec<estimate::Phase>)> {
        let mut output = Output::none(&self.context.memory);
        let columns = planned.fields.iter().zip(&planned.is_estimated);
        output.columns = columns
            .map(|(field, is_estimated)| Column::new(field.clone(), *is_estimated))
            .collect();
        let Accuracy { method, confidence, seed, .. } = planned.accuracy;
        let report = |stop, sampling, rows_total, phases| EstimateReport {
            stop,
            method: method.name(),
            sampling,
            confidence: confidence.map_or(1.0, |confidence| confidence.level()),
            seed,
            rows_total,
            phases,
        };
        match &planned.route {
            Route::Sampled { plan, request, sampling, counts } => {
                let outcome = plan.run(*request, &self.context).await?;
                let overflows = |cell: &Cell| matches!(cell, Cell::Sampled { interval, .. } if interval.value >= i64::MAX as f64);
                if outcome.cells.iter().any(overflows) {
                    return Err(error!(Value, "the estimated count overflows BIGINT"));
                }
                let cell = |column: usize| {
                    cell_parts(&outcome.cells[counts[column].expect("an estimated column")])
                };
                output.rows.push(planned.one_row(cell))?;
                output.warnings = planned.warnings(&outcome, counts);
                let phases =
                    outcome.phases.iter().map(|phase| Phase { rows: phase.rows }).collect();
                output.estimate = Some(report(
                    stop_of(outcome.stop),
                    sampling.name(),
                    outcome.rows_total,
                    phases,
                ));
                Ok((output, outcome.phases))
            }
            Route::Exact { query, reason, rows, is_one_row } => {
                let message = |reason| format!("this is not sampled but run exactly, as {reason}");
                output.warnings.extend(
                    reason.map(|reason| Warning { code: "not_sampled", message: message(reason) }),
                );
                output.estimate = Some(match query.run(&self.context).await {
                    Err(error) if error.kind == ErrorKind::Timeout && *is_one_row => {
                        output.rows.push(
                            planned.one_row(|_| ([const { Scalar::Null }; 3], Status::Unknown)),
                        )?;
                        report(Stop::Deadline, "none", *rows, Vec::new())
                    }
                    exact => {
                        planned.add_exact_rows(exact?, &mut output.rows)?;
                        report(Stop::Exact, "none", *rows, vec![Phase { rows: *rows }])
                    }
                });
                Ok((output, Vec::new()))
            }
        }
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

/// A count's value, low end and high end. An end beyond `BIGINT` is no bound.
fn cell_parts(cell: &Cell) -> ([Scalar; 3], Status) {
    let count =
        |count: f64| if count < i64::MAX as f64 { Scalar::Int(count as i64) } else { Scalar::Null };
    match *cell {
        Cell::Exact(ref value) => ([value.clone(), value.clone(), value.clone()], Status::Exact),
        Cell::Sampled { interval, met } => (
            [interval.value, interval.low, interval.high].map(count),
            if met { Status::Met } else { Status::Wide },
        ),
        Cell::Unknown { low, high } => ([Scalar::Null, count(low), count(high)], Status::Unknown),
    }
}

impl PlannedEstimate {
    fn one_row(&self, cell: impl Fn(usize) -> ([Scalar; 3], Status)) -> Chunk {
        let mut columns = Vec::with_capacity(4 * self.fields.len());
        for (index, (field, constant)) in self.fields.iter().zip(&self.constants).enumerate() {
            let vector = |value: &Scalar| Vector::of(value, field.ty.physical());
            match constant {
                Some(value) => columns.push(vector(value)),
                None if !self.is_estimated[index] => columns.push(vector(&Scalar::Null)),
                None => {
                    let (parts, status) = cell(index);
                    columns.extend(parts.iter().map(vector).chain([vec![status as i64].into()]));
                }
            }
        }
        Chunk { rows: 1, columns }
    }

    fn add_exact_rows(&self, exact: Rows, rows: &mut Rows) -> Result<()> {
        for chunk in exact.into_chunks() {
            let mut columns = Vec::new();
            for (values, is_estimated) in chunk.columns.into_iter().zip(&self.is_estimated) {
                let ends = is_estimated.then(|| {
                    [values.clone(), values.clone(), vec![Status::Exact as i64; chunk.rows].into()]
                });
                columns.extend([values].into_iter().chain(ends.into_iter().flatten()));
            }
            rows.push(Chunk { rows: chunk.rows, columns })?;
        }
        Ok(())
    }

    fn warnings(&self, outcome: &Outcome, counts: &[Option<usize>]) -> Vec<Warning> {
        let mut warnings = Vec::new();
        let asked_for_less = self.accuracy.bound != Default::default();
        if let Some(column) = counts
            .iter()
            .position(|&count| count.is_some() && count == outcome.forced_exact && asked_for_less)
        {
            let name = &self.fields[column].name;
            let message = format!(
                "{name} was computed exactly: its bound needs so many rows that sampling would not be faster"
            );
            warnings.push(Warning { code: "finished_exactly", message });
        }
        if outcome.cut_may_be_biased {
            let message = "the deadline cut a round of a join whose rows differ in their number of matches; \
                           rows with many are the likelier to be cut, so the estimate may be low";
            warnings.push(Warning { code: "cut_may_be_biased", message: message.into() });
        }
        warnings
    }
}
