//! `EXPLAIN` and `EXPLAIN ANALYZE`: one column, with a row for each line.

use super::estimate::{PlannedEstimate, Route};
use super::read::Binding;
use super::{Output, Run};
use crate::parser::ast::Read;
use crate::planner::Planner;
use ballparkdb_catalog::{Chunk, Data, DataType, Field, Result};
use ballparkdb_exec::estimate::{Design, Phase};
use ballparkdb_exec::{Explain, Rows};
use ballparkdb_sampler::Bound;
use std::time::Duration;

fn milliseconds(time: Duration) -> String {
    format!("{:.3} ms", time.as_secs_f64() * 1e3)
}

fn percent(share: f64) -> String {
    format!("{}%", (share * 1e8).round() / 1e6)
}

fn describe_estimate(planned: &PlannedEstimate, text: &mut Explain) -> Result<()> {
    let (plan, request, sampling) = match &planned.route {
        Route::Sampled { plan, request, sampling, .. } => (plan, request, sampling),
        Route::Exact { query, reason, .. } => {
            text.section(format!("exact plan, as {}", reason.unwrap_or("asked")), |text| {
                text.query(query)
            });
            return Ok(());
        }
    };
    let Bound { relative, absolute } = request.goal.bound;
    let parts: Vec<String> = relative
        .map(percent)
        .into_iter()
        .chain(absolute.map(|e| format!("{e} absolute")))
        .collect();
    let bound = if parts.is_empty() {
        "as closely as time allows".into()
    } else {
        format!("within {}", parts.join(" or "))
    };
    let (level, method) = (percent(request.goal.confidence.level()), request.method.name());
    text.line(format!(
        "estimate {bound} at {level} confidence, by method {method} and {} sampling",
        sampling.name()
    ));
    let (scans, pipeline) = match &plan.design {
        Design::Urn(urn) => (std::slice::from_ref(&urn.scan), &urn.pipeline),
        Design::Points(points) => (&points.scans[..], &points.pipeline),
    };
    let tables: Vec<String> = scans
        .iter()
        .map(|scan| format!("{} ({} rows)", scan.name, scan.table.stored_rows()))
        .collect();
    text.section(format!("sample {}", tables.join(" and ")), |text| {
        text.pipeline(pipeline, "running sums of")
    });
    let exact = (plan.exact)()?;
    let when =
        if request.obey { "if every row is needed" } else { "if the sample would cost more" };
    text.section(format!("exact plan, {when}"), |text| text.query(&exact));
    Ok(())
}

fn describe_phase(number: usize, phase: &Phase) -> String {
    let name = match number {
        _ if phase.intervals.is_empty() => "exact".into(),
        0 => "pilot".into(),
        _ => format!("phase {}", number + 1),
    };
    let mut line = format!("{name}: {} rows in {}", phase.rows, milliseconds(phase.elapsed));
    for interval in phase.intervals.iter().map(|interval| interval.whole()) {
        line += &format!("; found {} [{}, {}]", interval.value, interval.low, interval.high);
    }
    line + &phase
        .wanted
        .map_or(String::new(), |rows| format!("; the formula asks for {rows} rows in all"))
}

impl Run {
    pub(super) async fn explain(&self, read: &Read, analyze: bool) -> Result<Output> {
        let Binding { bound, binder, mut warnings } =
            self.bind(|binder| binder.query(&read.query)).await?;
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
                let (mut output, phases) = self.estimate(&planned).await?;
                warnings.append(&mut output.warnings);
                lines.extend(
                    phases.iter().enumerate().map(|(number, phase)| describe_phase(number, phase)),
                );
                lines.extend(output.estimate.map(|report| {
                    let (read, total) = (report.rows_read(), report.rows_total());
                    format!(
                        "stop: {}, having read {read} of {total} rows with seed {}",
                        report.stop().as_str(),
                        report.seed()
                    )
                }));
            }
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
