//! Runs `EXPLAIN` and `EXPLAIN ANALYZE`. The result has one text column, `plan`, with a row for each line.
//!
//! The operators and sampling designs describe themselves, through [`Explain`]. For an estimate, this module adds the
//! bound, the method and the exact plan to fall back on, or else the reason that the query is not sampled. `ANALYZE`
//! also runs the query, and adds what each round read and found, or the rows and time of an exact query.

use super::estimate::{PlannedEstimate, Route};
use super::read::Binding;
use super::warnings::percent;
use super::{Execution, Output};
use crate::parser::ast::Read;
use crate::planner::{NotSampled, Planner};
use ballparkdb_catalog::{Chunk, Data, DataType, Field, Result, error};
use ballparkdb_exec::estimate::{Phase, Shortcuts};
use ballparkdb_exec::{Explain, Rows};
use ballparkdb_sampler::{Bound, Interval};
use std::time::Duration;

fn milliseconds(time: Duration) -> String {
    format!("{:.3} ms", time.as_secs_f64() * 1e3)
}

/// Writes an estimate's goal, its sampling plan and its exact plan, or only the last if it is not sampled.
fn describe_estimate(planned: &PlannedEstimate, text: &mut Explain) -> Result<()> {
    let (plan, request, sampling) = match &planned.route {
        Route::Sampled { plan, request, sampling } => (plan, request, sampling),
        Route::Exact { query, reason, .. } => {
            let reason = match reason {
                Some(NotSampled::Refused { reason, .. }) => &**reason,
                Some(NotSampled::Small) => "that costs no more than a sample",
                None => "the query allows no error",
            };
            text.section(format!("exact plan, as {reason}"), |text| text.query(query));
            return Ok(());
        }
    };
    let Bound { relative, absolute, of_total } = request.goal.bound;
    let parts: Vec<String> = relative
        .map(percent)
        .into_iter()
        .chain(of_total.map(|e| percent(e) + " of the total"))
        .chain(absolute.map(|e| format!("{e} absolute")))
        .collect();
    let bound = if parts.is_empty() {
        "as closely as time allows".into()
    } else {
        format!("within {}", parts.join(" or "))
    };
    let level = percent(request.goal.confidence.level());
    let method = request.method.name();
    text.line(format!(
        "estimate {bound} at {level} confidence, by method {method} and {} sampling",
        sampling.name
    ));
    plan.design.explain(&plan.cells, text);
    plan.outer.iter().for_each(|outer| outer.explain(text));
    let exact = (plan.exact)()?;
    let when = if request.is_method_forced {
        "if every row is needed"
    } else {
        "if the sample would cost more"
    };
    text.section(format!("exact plan, {when}"), |text| text.query(&exact));
    Ok(())
}

/// Returns the line for one round of sampling, or for the exact plan that ended the estimate. `number` counts from 0.
fn describe_phase(number: usize, phase: &Phase) -> String {
    let name = match number {
        _ if phase.found.is_none() => "exact".into(),
        0 => "pilot".into(),
        _ => format!("phase {}", number + 1),
    };
    let mut line = format!("{name}: {} rows in {}", phase.rows, milliseconds(phase.elapsed));
    if let Some((groups, intervals)) = &phase.found {
        line += &if *groups == 1 { String::new() } else { format!("; {groups} groups") };
        let Shortcuts { known_groups, rare_groups, has_listed_filter } = phase.shortcuts;
        for (is_used, shortcut) in [
            (known_groups > 0, format!("; {known_groups} known in advance")),
            (rare_groups > 0, format!("; {rare_groups} drawn from lists of their rows")),
            (has_listed_filter, "; drawn from a list of the filter's rows".into()),
        ] {
            line += if is_used { &shortcut } else { "" };
        }
        let short = |number: f64| format!("{number:.5e}").parse().unwrap_or(number);
        for &Interval { value, low, high } in intervals {
            let [value, low, high] =
                [value, low, high].map(|x| if x.fract() == 0.0 { x } else { short(x) });
            let value = if value.is_nan() { "no value".into() } else { value.to_string() };
            line += &format!("; found {value} [{low}, {high}]");
        }
    }
    line + &phase
        .wanted
        .map_or(String::new(), |rows| format!("; the formula asks for {rows} rows in all"))
}

impl Execution {
    /// Describes the plan of a query. If `analyze` is set, the query is run too, and its rows are discarded.
    pub(super) async fn explain(&self, read: &Read, analyze: bool) -> Result<Output> {
        let Binding { bound, binder, mut warnings } =
            self.bind_read(&read.query, || self.demand(read), |_| {}).await?;
        let mut planner = self.planner(binder.ids);
        let describe = |planner: &Planner, body: &dyn Fn(&mut Explain) -> Result<()>| {
            let name_of = |id| binder.column_name(planner.original(id));
            let mut text = Explain::new(&name_of);
            body(&mut text).map(|()| text.lines)
        };
        let mut lines;
        if read.is_estimate {
            let planned = self.plan_estimate(&bound, &mut planner, read.query.at)?;
            lines = describe(&planner, &|text| describe_estimate(&planned, text))?;
            if analyze {
                let (mut output, phases) = planned.output(&self.context).await?;
                warnings.append(&mut output.warnings);
                let rounds = phases
                    .iter()
                    .enumerate()
                    .filter(|_| matches!(planned.route, Route::Sampled { .. }));
                lines.extend(rounds.map(|(number, phase)| describe_phase(number, phase)));
                lines.extend(output.estimate.map(|report| {
                    let read = report.rows_read();
                    let total = report.rows_total();
                    format!(
                        "stop: {}, having read {read} of {total} rows with seed {}",
                        report.stop().as_str(),
                        report.seed()
                    )
                }));
            }
        } else if read.bootstrap().is_some() {
            return Err(
                error!(Unsupported, "EXPLAIN is not supported on BOOTSTRAP; to see its joins, explain the same query as a plain SELECT").at(read.query.at)
            );
        } else {
            let query = planner.select(&bound.block)?.query;
            lines = describe(&planner, &|text| {
                text.query(&query);
                Ok(())
            })?;
            if analyze {
                let started = self.context.task.now();
                let rows = query.run(&self.context).await?.len();
                lines.push(format!(
                    "gave {rows} rows in {}",
                    milliseconds(self.context.task.now() - started)
                ));
            }
        }
        let column = Data::Bytes(lines.iter().map(String::as_bytes).collect()).into();
        let rows =
            Rows::of(Chunk { rows: lines.len(), columns: vec![column] }, &self.context.memory)?;
        Ok(Output { warnings, ..Output::of(vec![Field::new("plan", DataType::Varchar)], rows) })
    }
}
