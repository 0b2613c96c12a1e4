//! The bound plan: what a query means, with every name resolved and every type settled.

use ballparkdb_catalog::{Field, Table};
use ballparkdb_exec::{ColumnId, Expr, ExprKind, Rows};
use std::sync::Arc;

/// Select, project and join in normal form: the outputs, for each combination of the relations'
/// rows that meets every condition. Derived tables of this form are merged into the block that uses
/// them, so the planner is free to order all their joins.
#[derive(Clone, Debug, Default)]
pub struct Block {
    pub relations: Vec<Arc<Relation>>,
    pub conditions: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

#[derive(Debug)]
pub struct Relation {
    pub columns: Vec<ColumnId>,
    pub fields: Arc<[Field]>,
    pub source: Source,
}

#[derive(Debug)]
pub enum Source {
    /// `ids` are for the scan's address and origin columns.
    Table {
        table: Arc<Table>,
        name: String,
        ids: [ColumnId; 2],
    },
    Values(Arc<Rows>),
    Range {
        start: i64,
        step: i64,
        rows: usize,
    },
    /// A block that is not merged, and perhaps only some of its rows.
    Slice {
        input: Block,
        limit: Option<u64>,
        offset: u64,
    },
    /// One row: for each output of the block, how many times it is not NULL.
    Count(Block),
    /// Each different row that all the blocks have.
    Intersect(Vec<Block>),
}

impl Source {
    /// The blocks that it is computed from.
    pub fn inputs(&self) -> &[Block] {
        match self {
            Self::Table { .. } | Self::Values(_) | Self::Range { .. } => &[],
            Self::Slice { input, .. } | Self::Count(input) => std::slice::from_ref(input),
            Self::Intersect(inputs) => inputs,
        }
    }
}

/// Hands out a statement's column ids.
#[derive(Clone, Copy, Debug, Default)]
pub struct ColumnIds(u32);

impl ColumnIds {
    pub fn next(&mut self) -> ColumnId {
        self.0 += 1;
        ColumnId(self.0 - 1)
    }

    pub fn take(&mut self, count: usize) -> Vec<ColumnId> {
        (0..count).map(|_| self.next()).collect()
    }
}

impl Relation {
    pub fn table(table: &Arc<Table>, name: String, ids: &mut ColumnIds) -> Arc<Self> {
        let source =
            Source::Table { table: Arc::clone(table), name, ids: [ids.next(), ids.next()] };
        Arc::new(Self {
            columns: ids.take(table.fields().len()),
            fields: Arc::clone(table.fields()),
            source,
        })
    }

    pub fn column(&self, index: usize) -> Expr {
        Expr::column(self.columns[index], self.fields[index].ty)
    }

    /// Where a column is among this relation's, which are numbered consecutively.
    pub fn position(&self, column: ColumnId) -> Option<usize> {
        let index = column.0.checked_sub(self.columns.first()?.0)? as usize;
        (index < self.columns.len()).then_some(index)
    }
}

impl Block {
    /// Every row and column of one relation.
    pub fn of(relation: Arc<Relation>) -> Self {
        let outputs = (0..relation.columns.len()).map(|index| relation.column(index)).collect();
        Self { relations: vec![relation], conditions: Vec::new(), outputs }
    }

    /// The relation that this block gives unchanged, if that is all it does.
    pub fn as_whole_relation(&self) -> Option<&Relation> {
        let ([only], []) = (&self.relations[..], &self.conditions[..]) else { return None };
        let columns = (0..only.columns.len()).map(|index| only.column(index));
        (self.outputs.len() == columns.len() && columns.zip(&self.outputs).all(|(a, b)| a == *b))
            .then_some(only)
    }

    /// Adds a condition, split at its ANDs.
    pub fn require(&mut self, condition: Expr) {
        match condition.kind {
            ExprKind::And(all) => all.into_iter().for_each(|one| self.require(one)),
            ExprKind::Constant(ballparkdb_catalog::Scalar::Int(1)) => {}
            _ => self.conditions.push(condition),
        }
    }

    /// Takes on another block's relations and conditions, and returns its outputs.
    pub fn merge(&mut self, other: Self) -> Vec<Expr> {
        self.relations.extend(other.relations);
        self.conditions.extend(other.conditions);
        other.outputs
    }

    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.conditions.iter_mut().chain(&mut self.outputs)
    }
}
