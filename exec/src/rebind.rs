//! Copies a plan for another execution, with other table versions and other values in its parameter slots.
//!
//! A plan holds state that belongs to one execution: the versions of its tables, the tests that its scans have compiled
//! for their zone maps and dictionaries, the keys of its semi-join filters and the rows of its shared queries. A copy
//! has the same operators in the same order, and all of that state afresh. Making one takes a small part of the time
//! of binding and planning, which is how a prepared statement is planned only once.
//!
//! Every method returns `None` if the plan cannot serve, and the statement must then be planned again.

use crate::limits::MAX_REBOUND_SCANS;
use crate::{
    Expr, ExprKind, Few, Inequality, Inner, Join, Operator, Pipeline, Query, SemiJoinFilter,
    Shared, Source, TableScan,
};
use ballparkdb_catalog::{Scalar, Table};
use std::sync::{Arc, OnceLock};

/// The state of copying one plan.
pub struct Rebinder<'a> {
    /// Each table that the plan may read, with the version that takes its place.
    tables: &'a [(&'a Arc<Table>, &'a Arc<Table>)],
    /// The new value of each parameter slot.
    slots: &'a [Scalar],
    checks_statistics: bool,
    /// The parts of a plan that are referred to from several places, each with its one copy.
    scans: Copies<TableScan>,
    semi_join_filters: Copies<SemiJoinFilter>,
    shared_queries: Copies<Shared>,
}

type Copies<T> = Few<(Arc<T>, Arc<T>)>;

fn copy_of<T>(copies: &Copies<T>, original: &Arc<T>) -> Option<Arc<T>> {
    copies.iter().find(|(known, _)| Arc::ptr_eq(known, original)).map(|(_, copy)| Arc::clone(copy))
}

impl<'a> Rebinder<'a> {
    pub fn new(tables: &'a [(&'a Arc<Table>, &'a Arc<Table>)], slots: &'a [Scalar]) -> Self {
        Self {
            tables,
            slots,
            checks_statistics: false,
            scans: Few::new(),
            semi_join_filters: Few::new(),
            shared_queries: Few::new(),
        }
    }

    /// Makes the copy fail if a scan's statistics have moved far from those that the plan was chosen for.
    #[must_use]
    pub fn checking_statistics(self) -> Self {
        Self { checks_statistics: true, ..self }
    }

    pub(crate) fn table(&self, table: &Arc<Table>) -> Option<Arc<Table>> {
        self.tables.iter().find(|(old, _)| Arc::ptr_eq(old, table)).map(|(_, new)| Arc::clone(new))
    }

    pub(crate) fn expr(&self, expr: &Expr) -> Expr {
        let mut copy = expr.clone();
        if !self.slots.is_empty() {
            self.fill_slots(&mut copy);
        }
        copy
    }

    fn fill_slots(&self, expr: &mut Expr) {
        match &mut expr.kind {
            ExprKind::Slot(slot, value) => *value = self.slots[*slot as usize].clone(),
            _ => expr.children_mut().iter_mut().for_each(|child| self.fill_slots(child)),
        }
    }

    fn exprs(&self, exprs: &[Expr]) -> Vec<Expr> {
        exprs.iter().map(|expr| self.expr(expr)).collect()
    }

    pub(crate) fn scan(&mut self, scan: &Arc<TableScan>) -> Option<Arc<TableScan>> {
        if let Some(copy) = copy_of(&self.scans, scan) {
            return Some(copy);
        }
        let mut copy = scan.recompiled(self.table(&scan.table)?, self.exprs(&scan.conditions))?;
        if self.scans.len() == MAX_REBOUND_SCANS
            || (self.checks_statistics && copy.have_statistics_moved())
        {
            return None;
        }
        for (filter, column) in scan.semi_join_filters() {
            copy = copy.through(self.semi_join_filter(filter)?, scan.place_of(column)?);
        }
        let copy = Arc::new(copy);
        self.scans.push((Arc::clone(scan), Arc::clone(&copy)));
        Some(copy)
    }

    fn semi_join_filter(&mut self, filter: &Arc<SemiJoinFilter>) -> Option<Arc<SemiJoinFilter>> {
        copy_of(&self.semi_join_filters, filter).or_else(|| {
            let copy = SemiJoinFilter::new(self.pipeline(&filter.input)?);
            self.semi_join_filters.push((Arc::clone(filter), Arc::clone(&copy)));
            Some(copy)
        })
    }

    fn shared_query(&mut self, shared: &Arc<Shared>) -> Option<Arc<Shared>> {
        copy_of(&self.shared_queries, shared).or_else(|| {
            let copy =
                Arc::new(Shared { query: self.query(&shared.query)?, rows: OnceLock::new() });
            self.shared_queries.push((Arc::clone(shared), Arc::clone(&copy)));
            Some(copy)
        })
    }

    pub fn query(&mut self, query: &Query) -> Option<Query> {
        Some(match query {
            &Query::Select { ref input, limit, offset } => {
                Query::Select { input: self.pipeline(input)?, limit, offset }
            }
            Query::Sort { input, order } => {
                Query::Sort { input: self.pipeline(input)?, order: Arc::clone(order) }
            }
            Query::Aggregate { input, aggregates } => Query::Aggregate {
                input: self.pipeline(input)?,
                aggregates: Arc::clone(aggregates),
            },
            Query::Concatenate(queries) => Query::Concatenate(
                queries.iter().map(|query| self.query(query)).collect::<Option<_>>()?,
            ),
            Query::Shared(shared) => Query::Shared(self.shared_query(shared)?),
            Query::Count(input) => Query::Count(self.pipeline(input)?),
            Query::Extended { input, extension, kept } => Query::Extended {
                input: self.pipeline(input)?,
                extension: Arc::clone(extension),
                kept: Arc::clone(kept),
            },
            // Its text has the constants in it, and its server's tables may have changed.
            Query::External(_) => return None,
        })
    }

    pub(crate) fn pipeline(&mut self, pipeline: &Pipeline) -> Option<Arc<Pipeline>> {
        let source = self.source(&pipeline.source)?;
        self.pipeline_from(source, pipeline)
    }

    /// Copies a pipeline's operators and outputs, and gives them this source.
    pub(crate) fn pipeline_from(
        &mut self,
        source: Source,
        pipeline: &Pipeline,
    ) -> Option<Arc<Pipeline>> {
        Some(Arc::new(Pipeline {
            source,
            operators: self.operators(&pipeline.operators)?,
            outputs: self.exprs(&pipeline.outputs),
            cost_per_row: pipeline.cost_per_row,
            live: Arc::clone(&pipeline.live),
        }))
    }

    fn source(&mut self, source: &Source) -> Option<Source> {
        Some(match source {
            &Source::Table { ref scan, in_load_order } => {
                Source::Table { scan: self.scan(scan)?, in_load_order }
            }
            Source::Query { query, columns } => {
                Source::Query { query: self.query(query)?, columns: columns.clone() }
            }
            // These values were computed during binding, and may be random or describe the catalog.
            Source::Rows { columns, .. } if !columns.is_empty() => return None,
            Source::Rows { .. } | Source::Range { .. } => source.clone(),
            Source::Blocks(_) => return None,
        })
    }

    fn operators(&mut self, operators: &[Operator]) -> Option<Vec<Operator>> {
        operators.iter().map(|operator| self.operator(operator)).collect()
    }

    fn operator(&mut self, operator: &Operator) -> Option<Operator> {
        Some(match operator {
            &Operator::Fetch { ref table, address, ref columns } => {
                Operator::Fetch { table: self.table(table)?, address, columns: columns.clone() }
            }
            Operator::Filter(condition) => Operator::Filter(self.expr(condition)),
            Operator::Project(columns) => Operator::Project(
                columns.iter().map(|(id, value)| (*id, self.expr(value))).collect(),
            ),
            Operator::Join(join) => Operator::Join(Box::new(self.join(join)?)),
        })
    }

    fn join(&mut self, join: &Join) -> Option<Join> {
        let inner = match &join.inner {
            Inner::Index { scan, key } => Inner::Index { scan: self.scan(scan)?, key: key.clone() },
            Inner::Hash { input, payload } => {
                Inner::Hash { input: self.pipeline(input)?, payload: payload.clone() }
            }
        };
        let residual = self.operators(&join.residual)?;
        let inequalities = join.inequalities.iter().map(|one| Inequality {
            inner: self.expr(&one.inner),
            comparison: one.comparison,
            outer: self.expr(&one.outer),
        });
        Some(Join {
            inner,
            residual,
            keys: self.exprs(&join.keys),
            inequalities: inequalities.collect(),
            preserved: join.preserved.clone(),
            ..*join
        })
    }
}
