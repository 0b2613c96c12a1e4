//! `CREATE SAMPLE` and `DROP SAMPLE`.

use super::{Output, Run};
use crate::binder::{Binder, find_table};
use crate::parser::ast::{Amount, Argument, IfTaken, Name};
use crate::suggest::did_you_mean;
use crate::{Split, split_statement};
use ballparkdb_catalog::{
    Error, Result, SampleDefinition, Snapshot, Table, Warning, error, same_name,
};
use ballparkdb_exec::estimate::Workload;
use ballparkdb_exec::limits::MAX_WORKLOAD_QUERIES;
use std::sync::Arc;

fn sample_names(snapshot: &Snapshot) -> impl Iterator<Item = &str> {
    let samples = snapshot.tables().into_iter().flat_map(|table| &table.samples);
    samples.map(|sample| sample.name.as_str())
}

/// Says whether there was one.
fn remove_sample(name: &Name, snapshot: &mut Snapshot) -> bool {
    let is_it = |sample: &Arc<SampleDefinition>| same_name(&sample.name, &name.text);
    let owner = snapshot.tables().into_iter().find(|table| table.samples.iter().any(is_it));
    let Some(mut table) = owner.map(|table| Table::clone(table)) else { return false };
    table.samples.retain(|sample| !is_it(sample));
    snapshot.put(table);
    true
}

pub fn drop_sample(name: &Name, if_exists: bool, snapshot: &mut Snapshot) -> Result<()> {
    if remove_sample(name, snapshot) || if_exists {
        return Ok(());
    }
    let hint = did_you_mean(&name.text, sample_names(snapshot));
    Err(error!(Name, "there is no sample {:?}{hint}", name.text).at(name.at))
}

impl Run {
    /// The texts of a file's queries that aggregate the table, and a warning if it has others.
    fn read_workload(&self, path: &str, table: &Table) -> Result<(Vec<String>, Option<Warning>)> {
        self.check_file_access()?;
        let script = std::fs::read_to_string(path)
            .map_err(|cause| error!(File, "cannot read {path}: {cause}"))?;
        let line_at = |offset: usize| 1 + script[..offset].matches('\n').count();
        let (mut queries, mut others, mut workload, mut done) =
            (Vec::new(), Vec::new(), Workload::default(), 0);
        loop {
            let (start, end) = match split_statement(&script[done..]) {
                Split::Blank => break,
                Split::Unfinished(start) => (done + start, script.len()),
                Split::Statement(found) => (done + found.start, done + found.end),
            };
            let (text, mut binder) =
                (&script[start..end], Binder::new(&self.snapshot, &[], &self.context.memory));
            let placed = |error: Error| {
                let line = line_at(start + error.offset.unwrap_or(0).min(text.len()));
                Error::new(error.kind, format!("{path}, line {line}: {error}"))
            };
            match binder.add_to_workload(text, table, &mut workload).map_err(placed)? {
                true => queries.push(text.to_owned()),
                false => others.push(start),
            }
            if workload.queries.len() > MAX_WORKLOAD_QUERIES {
                return Err(error!(
                    Limit,
                    "{path} has queries with over {MAX_WORKLOAD_QUERIES} different conditions"
                ));
            }
            done = end;
        }
        if queries.is_empty() {
            return Err(error!(Value, "{path} has no query that aggregates {:?}", table.name()));
        }
        let warning = others.first().map(|&first| {
            let (line, count, table) = (line_at(first), others.len(), table.name());
            let message = format!(
                "{path}, line {line}: {count} queries do not aggregate {table:?}, and are left out"
            );
            Warning { code: "queries_left_out", message }
        });
        Ok((queries, warning))
    }

    pub(super) async fn create_sample(
        &self,
        (name, if_taken): (&Name, IfTaken),
        table: &Name,
        size: &Amount,
        (workload, options): (&Name, &[Argument]),
        snapshot: &mut Snapshot,
    ) -> Result<Output> {
        match if_taken {
            _ if !sample_names(snapshot).any(|taken| same_name(taken, &name.text)) => {}
            IfTaken::Skip => return self.nothing(),
            IfTaken::Replace => _ = remove_sample(name, snapshot),
            IfTaken::Fail => {
                return Err(error!(
                    Name,
                    "the sample {:?} exists already; use CREATE OR REPLACE", name.text
                )
                .at(name.at));
            }
        }
        let (table, mut binder) = (Arc::clone(find_table(snapshot, table)?), self.binder());
        let (size, lifting) = (binder.sample_size("SIZE", size)?, binder.lifting(options)?);
        let (queries, warning) =
            self.read_workload(&workload.text, &table).map_err(|error| error.at(workload.at))?;
        let (name, delta, gamma) = (name.text.clone(), lifting.delta, lifting.gamma);
        let definition =
            SampleDefinition { name, size, delta, gamma, queries, compiled: Default::default() };
        binder.compile_sample(&definition, &table).refresh(&table, &self.context).await?;
        let mut table = Arc::unwrap_or_clone(table);
        table.samples.push(definition.into());
        snapshot.put(table);
        Ok(Output { warnings: warning.into_iter().collect(), ..self.nothing()? })
    }
}
