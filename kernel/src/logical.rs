//! The bound plan: what a query means, with every name resolved and every type settled.

use crate::limits::{MAX_JOINED_TABLES, MAX_UNFOLDED_NODES};
use ballparkdb_catalog::{Field, Table};
use ballparkdb_exec::aggregate::Aggregate;
use ballparkdb_exec::{ColumnId, ColumnSet, Expr, Order, Query, Rows};
use std::collections::HashSet;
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
    /// In ascending order. Where the source has an input, there is one for each of its outputs.
    pub columns: Arc<[ColumnId]>,
    pub fields: Arc<[Field]>,
    pub source: Source,
    /// The columns that it uses and does not have: of other relations, or of an outer query.
    pub free: ColumnSet,
    /// The levels of relations in it, and how many there are when each use is counted. A shared
    /// relation is planned once, so a use of it weighs 1.
    pub depth: usize,
    pub weight: usize,
}

#[derive(Clone, Debug)]
pub enum Source {
    /// `ids` are for the scan's address and origin columns.
    Table {
        table: Arc<Table>,
        name: String,
        ids: [ColumnId; 2],
    },
    /// A table of an attached database.
    Remote(Arc<ballparkdb_remote::Table>),
    /// What the planner puts in place of such tables: the query for their rows, and about how many there are.
    Fetched(Query, f64),
    Values(Arc<Rows>),
    Range {
        start: i64,
        step: i64,
        rows: usize,
    },
    /// A block that is not merged, and perhaps sorted or cut.
    Slice {
        input: Block,
        order: Order,
    },
    /// A block that is computed once, however many copies of this relation there are.
    Shared(Block),
    /// The block's outputs are each aggregate's argument, and then the groups' keys.
    Aggregate {
        input: Block,
        aggregates: Vec<Aggregate>,
    },
    /// The rows of all the blocks.
    Union(Vec<Block>),
    /// Each different row that all the blocks have.
    Intersect(Vec<Block>),
    /// An outer join or a subquery. It joins the other relations of its block by `on`, and keeps all
    /// their rows, so it may come at any point after those that `on` names.
    OuterJoin {
        kind: OuterJoinKind,
        input: Block,
        on: Vec<Expr>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OuterJoinKind {
    Left,
    /// As `Left`, with at most one match.
    Single,
    /// Only says, in its first column, whether there is a match.
    Exists,
}

impl Source {
    /// The blocks that it is computed from.
    pub fn inputs(&self) -> &[Block] {
        match self {
            Self::Table { .. }
            | Self::Remote(_)
            | Self::Fetched(..)
            | Self::Values(_)
            | Self::Range { .. } => &[],
            Self::Slice { input, .. }
            | Self::Shared(input)
            | Self::Aggregate { input, .. }
            | Self::OuterJoin { input, .. } => std::slice::from_ref(input),
            Self::Union(inputs) | Self::Intersect(inputs) => inputs,
        }
    }

    pub fn inputs_mut(&mut self) -> &mut [Block] {
        match self {
            Self::Table { .. }
            | Self::Remote(_)
            | Self::Fetched(..)
            | Self::Values(_)
            | Self::Range { .. } => &mut [],
            Self::Slice { input, .. }
            | Self::Shared(input)
            | Self::Aggregate { input, .. }
            | Self::OuterJoin { input, .. } => std::slice::from_mut(input),
            Self::Union(inputs) | Self::Intersect(inputs) => inputs,
        }
    }

    /// The input of an aggregate that is only plain counts, with no groups.
    pub fn as_counts(&self) -> Option<&Block> {
        let Self::Aggregate { input, aggregates } = self else { return None };
        let is_ungrouped = input.outputs.len() == aggregates.len();
        (is_ungrouped && !aggregates.is_empty() && aggregates.iter().all(Aggregate::is_plain_count))
            .then_some(input)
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
    pub fn new(
        columns: impl Into<Arc<[ColumnId]>>,
        fields: Arc<[Field]>,
        source: Source,
    ) -> Arc<Self> {
        let columns: Arc<[ColumnId]> = columns.into();
        let mut free: ColumnSet =
            source.inputs().iter().flat_map(|input| input.free().as_slice().to_vec()).collect();
        if let Source::OuterJoin { on, .. } = &source {
            free.extend(columns_of(on).iter().filter(|id| columns.binary_search(id).is_err()));
        }
        let inner = source.inputs().iter().flat_map(|input| &input.relations);
        let depth = 1 + inner.map(|relation| relation.depth).max().unwrap_or(0);
        let weight = match &source {
            Source::Shared(_) => 1,
            source => 1 + source.inputs().iter().map(Block::weight).sum::<usize>(),
        };
        Arc::new(Self { columns, fields, source, free, depth, weight })
    }

    pub fn table(table: &Arc<Table>, name: String, ids: &mut ColumnIds) -> Arc<Self> {
        let source =
            Source::Table { table: Arc::clone(table), name, ids: [ids.next(), ids.next()] };
        Self::new(ids.take(table.fields().len()), Arc::clone(table.fields()), source)
    }

    pub fn column(&self, index: usize) -> Expr {
        Expr::column(self.columns[index], self.fields[index].ty)
    }

    pub fn position(&self, column: ColumnId) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    pub fn is_outer_join(&self) -> bool {
        matches!(self.source, Source::OuterJoin { .. })
    }
}

pub fn columns_of<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> ColumnSet {
    let mut columns = ColumnSet::default();
    exprs.into_iter().for_each(|expr| expr.add_columns_to(&mut columns));
    columns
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
        self.conditions
            .extend(condition.conjuncts().into_iter().filter(|one| *one != Expr::truth(true)));
    }

    /// Takes on another block's relations and conditions, and returns its outputs.
    pub fn merge(&mut self, other: Self) -> Vec<Expr> {
        self.relations.extend(other.relations);
        self.conditions.extend(other.conditions);
        other.outputs
    }

    /// The block with `input` in place of one of its relations; `None` if that would be too large.
    pub fn with_inlined(mut self, relation: usize, input: Self) -> Option<Self> {
        let relation = self.relations.remove(relation);
        self.substitute(&|id| relation.position(id).map(|at| input.outputs[at].clone()));
        self.merge(input);
        let is_small = self.exprs_mut().all(|expr| expr.size() <= MAX_UNFOLDED_NODES);
        (is_small && self.relations.len() < MAX_JOINED_TABLES).then_some(self)
    }

    /// The rows of the stored tables under it. A shared relation counts once, however it is reached.
    pub fn stored_rows(&self) -> u64 {
        fn add(block: &Block, seen: &mut HashSet<*const Relation>) -> u64 {
            let rows = block.relations.iter().map(|relation| match &relation.source {
                Source::Table { table, .. } => table.stored_rows(),
                Source::Remote(table) => table.rows,
                Source::Shared(_) if !seen.insert(&raw const **relation) => 0,
                source => source.inputs().iter().map(|input| add(input, seen)).sum(),
            });
            rows.sum()
        }
        add(self, &mut HashSet::new())
    }

    pub fn exprs_mut(&mut self) -> impl Iterator<Item = &mut Expr> {
        self.conditions.iter_mut().chain(&mut self.outputs)
    }

    /// The column, if it is of one of this block's own relations.
    pub fn column(&self, id: ColumnId) -> Option<Expr> {
        self.relations.iter().find_map(|relation| Some(relation.column(relation.position(id)?)))
    }

    pub fn defines(&self, id: ColumnId) -> bool {
        self.column(id).is_some()
    }

    /// The columns that its own expressions and its relations read.
    pub fn used(&self) -> ColumnSet {
        let mut used = columns_of(self.conditions.iter().chain(&self.outputs));
        used.extend(self.relations.iter().flat_map(|relation| relation.free.iter()));
        used
    }

    /// The columns of outer queries that it depends on.
    pub fn free(&self) -> ColumnSet {
        self.used().iter().filter(|&id| !self.defines(id)).collect()
    }

    pub fn weight(&self) -> usize {
        self.relations.iter().map(|relation| relation.weight).sum()
    }

    /// Whether some outer row could make it an error.
    pub fn can_fail(&self) -> bool {
        let of_relation = |relation: &Arc<Relation>| match &relation.source {
            Source::Shared(_) => false,
            Source::OuterJoin { kind: OuterJoinKind::Single, .. } => true,
            Source::OuterJoin { on, .. } if on.iter().any(Expr::can_fail) => true,
            source => source.inputs().iter().any(Self::can_fail),
        };
        self.conditions.iter().chain(&self.outputs).any(Expr::can_fail)
            || self.relations.iter().any(of_relation)
    }

    /// Applies `edit` to its expressions, and to those inside it that may use an `affected` outer column.
    pub fn rewrite(&mut self, affected: &dyn Fn(ColumnId) -> bool, edit: &dyn Fn(&mut Expr)) {
        self.exprs_mut().for_each(edit);
        for relation in
            self.relations.iter_mut().filter(|relation| relation.free.iter().any(affected))
        {
            let mut source = relation.source.clone();
            source.inputs_mut().iter_mut().for_each(|input| input.rewrite(affected, edit));
            if let Source::OuterJoin { on, .. } = &mut source {
                on.iter_mut().for_each(edit);
            }
            *relation =
                Relation::new(relation.columns.clone(), Arc::clone(&relation.fields), source);
        }
    }

    /// Replaces outer columns, at any depth.
    pub fn substitute(&mut self, with: &dyn Fn(ColumnId) -> Option<Expr>) {
        self.rewrite(&|id| with(id).is_some(), &|expr| expr.substitute(&with));
    }
}
