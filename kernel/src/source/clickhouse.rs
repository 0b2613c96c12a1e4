//! The tables of an attached ClickHouse database as a source.
//!
//! Opening a table fetches its description. When all the tables of a block are on one server, the block's joins,
//! conditions and aggregates are pushed down, and `ballparkdb_remote` translates them into ClickHouse's SQL. An
//! estimate uses cluster sampling: each cluster is a slice of the largest table's sampling key.

use super::{
    FetchedRows, GUESSED_SELECTIVITY, Located, Locator, Opening, PushDown, Scan, ScanRequest,
    SourceAccess, SourceKind, SourceSample, Statistics, Storage, TableSource,
};
use crate::binder::{Accuracy, Binder};
use crate::logical::{Block, OuterJoinKind, Relation, Source, columns_of};
use crate::parser::ast::{self, TableKind};
use crate::planner::NotSampled;
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{Field, Result, Warning, error, same_name};
use ballparkdb_exec::aggregate::Aggregate;
use ballparkdb_exec::cost;
use ballparkdb_exec::estimate::{Cells, Design};
use ballparkdb_exec::{self as exec, Expr, Order, Query};
use ballparkdb_remote::{Cluster, Member, MemberKind, ReadAsText, Selection, Table};
use ballparkdb_sampler::Method;
use std::any::Any;
use std::sync::Arc;

pub(super) const KIND: SourceKind = SourceKind { functions: &[], locate };

/// A table that a query names as `database.table`.
struct AttachedName {
    cluster: Arc<Cluster>,
    database: String,
    table: String,
}

fn locate(binder: &mut Binder, table: &ast::Table) -> Result<Option<Located>> {
    let TableKind::Attached { database, table } = &table.kind else { return Ok(None) };
    let attached = &binder.snapshot().attached;
    let Some((_, cluster)) = attached.iter().find(|(name, _)| same_name(name, &database.text))
    else {
        let mut hint = did_you_mean(&database.text, attached.iter().map(|(name, _)| name.as_str()));
        if hint.is_empty() {
            hint = "; a file's name goes in single quotes".into();
        }
        return Err(error!(
            Name,
            "there is no schema {0:?}, and nothing is attached as {0:?}{hint}", database.text
        )
        .at(database.at));
    };
    // A database of another kind belongs to another source.
    let Ok(cluster) = Arc::clone(cluster).downcast() else { return Ok(None) };
    let name = AttachedName { cluster, database: database.text.clone(), table: table.text.clone() };
    Ok(Some(Located::Unopened(Box::new(name))))
}

impl Locator for AttachedName {
    fn identity(&self) -> String {
        format!("{:?}.{:?}", self.database, self.table)
    }

    fn table_name(&self) -> &str {
        &self.table
    }

    fn open<'a>(&'a self, access: SourceAccess<'a>, warnings: &'a mut Vec<Warning>) -> Opening<'a> {
        let Self { cluster, database, table } = self;
        Box::pin(async move {
            let found = cluster.table(table, access.context).await?.map_err(|known_names| {
                let hint = did_you_mean(table, known_names.iter().map(String::as_str));
                error!(Name, "{database:?} has no table {table:?}{hint}")
            })?;
            if cluster.filters_rows() {
                let message = format!(
                    "the user's profile on {database:?} sets additional_table_filters, so the answer is over only \
                     the rows that those let through"
                );
                let warning = Warning { code: "rows_filtered", message };
                if !warnings.contains(&warning) {
                    warnings.push(warning);
                }
            }
            let source: Arc<dyn TableSource> = Arc::new(AttachedTable(found));
            Ok(source)
        })
    }
}

/// A table on the server, as it was last described.
#[derive(Debug)]
struct AttachedTable(Arc<Table>);

impl TableSource for AttachedTable {
    fn schema(&self) -> Arc<[Field]> {
        Arc::clone(&self.0.fields)
    }

    fn statistics(&self) -> Statistics {
        Statistics { rows: self.0.rows, storage: Storage::Remote }
    }

    /// Fetches the table for a join that is done here. The server applies every condition on it.
    fn plan_scan(&self, request: ScanRequest) -> Result<Scan> {
        let mut block = Block::of(Arc::clone(request.relation));
        block.conditions = std::mem::take(request.conditions);
        block
            .outputs
            .retain(|column| column.as_column().is_some_and(|id| request.used.contains(id)));
        let selection =
            selection_on_server_of(&self.0, &block).expect("a table is on its own server");
        let FetchedRows { query, columns, rows, .. } =
            ServerQuery(selection).rows(&block, &Order::default())?;
        Ok(Scan { source: exec::Source::Query { query, columns }, rows, selectivity: 1.0 })
    }

    fn may_have_nulls(&self, column: usize) -> bool {
        self.0.is_nullable(column)
    }

    fn columns_read_as_text(&self) -> &[Option<ReadAsText>] {
        &self.0.read_as_text
    }

    fn push_down(&self, block: &Block) -> Option<Box<dyn PushDown>> {
        Some(Box::new(ServerQuery(selection_on_server_of(&self.0, block)?)))
    }
}

/// Describes the block's joins and conditions for the server that has `anchor`. Returns `None` if the block reads
/// anything but that server's tables, joined by inner joins, left joins and existence tests.
fn selection_on_server_of(anchor: &Table, block: &Block) -> Option<Selection> {
    let member = |relation: &Arc<Relation>| {
        let kind = match &relation.source {
            Source::OuterJoin {
                kind: kind @ (OuterJoinKind::Left | OuterJoinKind::Exists),
                input,
                on,
            } => MemberKind::Optional {
                input: selection_on_server_of(anchor, input)?,
                outputs: input.outputs.clone(),
                on: on.clone(),
                only_tests: *kind == OuterJoinKind::Exists,
            },
            other => {
                let source: &dyn Any = other.table_source()?;
                let AttachedTable(table) = source.downcast_ref::<AttachedTable>()?;
                table.is_beside(anchor).then(|| MemberKind::Table(Arc::clone(table)))?
            }
        };
        Some(Member { columns: relation.columns.to_vec(), kind })
    };
    Some(Selection {
        members: block.relations.iter().map(member).collect::<Option<_>>()?,
        conditions: block.conditions.clone(),
    })
}

/// A block that the server runs.
struct ServerQuery(Selection);

impl PushDown for ServerQuery {
    fn largest(&self) -> Statistics {
        Statistics { rows: self.0.largest().rows, storage: Storage::Remote }
    }

    fn rows(&self, block: &Block, order: &Order) -> Result<FetchedRows> {
        let ids = columns_of(&block.outputs).as_slice().to_vec();
        let columns: Vec<Expr> = ids.iter().filter_map(|&id| block.column(id)).collect();
        Ok(FetchedRows {
            query: self.0.rows(&columns, &block.outputs, order)?,
            columns: ids,
            fields: columns.iter().map(|column| Field::new("value", column.ty)).collect(),
            rows: self.largest().rows as f64
                * GUESSED_SELECTIVITY.powi(block.conditions.len() as i32),
        })
    }

    fn groups(&self, aggregates: &[Aggregate], outputs: &[Expr]) -> Result<Query> {
        self.0.groups(aggregates, outputs)
    }

    fn sample(
        &self,
        block: &Block,
        cells: &Cells,
        accuracy: &Accuracy,
    ) -> Result<Result<SourceSample, NotSampled>> {
        if let Some(reason) = reason_not_to_sample(block, cells, accuracy) {
            return Ok(Err(reason));
        }
        let clusters = match self.0.slices(&block.outputs, &cells.measures.to_terms())? {
            Ok(clusters) if clusters.rows == 0 => return Ok(Err(NotSampled::Small)),
            Ok(clusters) => clusters,
            Err(reason) => {
                return Ok(Err(NotSampled::Refused { output: None, reason: reason.into() }));
            }
        };
        let rows_read = clusters.rows * block.relations.len() as u64;
        let exact_cost = cost::REMOTE_REQUEST + cost::REMOTE_EXACT_ROW * rows_read as f64;
        Ok(Ok(SourceSample { design: Design::new(clusters), exact_cost }))
    }
}

/// Says why the query itself, whatever its tables are like, is not to be sampled on the server.
fn reason_not_to_sample(block: &Block, cells: &Cells, accuracy: &Accuracy) -> Option<NotSampled> {
    let aggregates = &cells.estimands.aggregates;
    if accuracy.method != Method::DEFAULT || !accuracy.sampling.accepts_any_random_sample() {
        return Some(
            "an attached table is sampled only by METHOD auto, in slices of its sampling key"
                .into(),
        );
    }
    if cells.has_quantile() || aggregates.iter().any(|one| one.distinct) {
        return Some(
            "an attached table gives only sums, and no quantiles or DISTINCT values".into(),
        );
    }
    if cells.measures.has_product() {
        return Some("an attached table gives only the sums of single values, and no correlations, regressions or weighted means; write the statistic with SUM and AVG".into());
    }
    let only_counts = aggregates.iter().all(Aggregate::is_plain_count)
        && block.outputs.iter().all(|one| one.as_constant().is_some());
    let is_whole_table = block.conditions.is_empty() && block.relations.len() == 1;
    // Counting a whole table is cheap for the server, so a sample would save nothing.
    (only_counts && is_whole_table && !accuracy.is_prescribed()).then_some(NotSampled::Small)
}
