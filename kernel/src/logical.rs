//! The logical plan: what a query means, with every name resolved and every type settled.
//!
//! The binder makes it, and the planner reads it. A query is a [`Block`], which is a select-project-join query in
//! normal form. A block joins [`Relation`]s, and the [`Source`] of a relation is either a table or an operator, such
//! as an aggregate or a union, over further blocks. Expressions refer to columns by ids that are unique in the
//! statement, so they stay valid when blocks are merged.

use crate::limits::{MAX_JOINED_TABLES, MAX_UNFOLDED_NODES};
use crate::source::{Storage, TableSource, WorkingTable};
use ballparkdb_catalog::{Field, Table};
use ballparkdb_exec::aggregate::Aggregate;
use ballparkdb_exec::estimate::GroupingSet;
use ballparkdb_exec::{ColumnId, ColumnSet, Expr, Extension, Order, Query, Rows};
use std::collections::HashSet;
use std::sync::Arc;

/// A select-project-join query. It gives its outputs for each combination of the relations' rows that meets every
/// condition. A derived table of this form is merged into the block that uses it, so that the planner is free to
/// order all their joins.
#[derive(Clone, Debug, Default)]
pub struct Block {
    pub relations: Vec<Arc<Relation>>,
    pub conditions: Vec<Expr>,
    pub outputs: Vec<Expr>,
}

/// One input of a block: a source of rows, with ids for its columns.
#[derive(Debug)]
pub struct Relation {
    /// The ids of its columns, in ascending order. If the source has an input, there is one for each of the input's
    /// outputs.
    pub columns: Arc<[ColumnId]>,
    pub fields: Arc<[Field]>,
    pub source: Source,
    /// The columns that it reads but does not produce. They belong to other relations of its block, or to an outer
    /// query.
    pub free: ColumnSet,
    /// The number of levels of relations in it, counting itself.
    pub depth: usize,
    /// The number of relations that planning it will visit. A shared relation is planned once, so a use of it counts
    /// as one.
    pub weight: usize,
    /// Set if the source is the union that computes some grouping sets exactly. A rewritten copy does not keep it.
    pub subtotals: Option<Box<Subtotals>>,
}

/// Grouping sets as one aggregation, which is how an estimate computes them.
#[derive(Debug)]
pub struct Subtotals {
    /// Its outputs stand opposite the relation's columns. They are the argument of each aggregate, the keys, and then a
    /// placeholder for each call of `grouping` and for the set's number, whose values the sets give.
    pub input: Block,
    pub aggregates: Vec<Aggregate>,
    pub sets: Vec<GroupingSet>,
}

/// Where a relation's rows come from.
#[derive(Clone, Debug)]
pub enum Source {
    /// A table in memory, which the query calls `name`. `ids` are for the two hidden columns of its scan, the row's
    /// address and its origin.
    Table { table: Arc<Table>, name: String, ids: [ColumnId; 2] },
    /// Any other table source, such as a table of an attached database or `range`.
    External(Arc<dyn TableSource>),
    /// The rows that a source joins and filters itself, and about how many there are. The planner puts this in place
    /// of the relations that it has pushed down.
    Fetched(Query, f64),
    /// A list of constant rows.
    Values(Arc<Rows>),
    /// A block that is not merged into its user, and may be sorted or limited.
    Slice { input: Block, order: Order },
    /// A block that is computed once, however many copies of this relation there are.
    Shared(Block),
    /// Grouping and aggregation. The input's outputs are the argument of each aggregate, followed by the grouping
    /// keys.
    Aggregate { input: Block, aggregates: Vec<Aggregate> },
    /// Windows, `unnest` or a sample. The input's first outputs stand opposite the operator's own columns, and the
    /// others pass through it.
    Extended { input: Block, extension: Extension },
    /// A recursive query. The inputs are its anchor, its step, and then a domain for each of `recursion.parameters`.
    Recursive { inputs: Vec<Block>, recursion: Recursion },
    /// `UNION ALL`: the rows of all the blocks.
    Union(Vec<Block>),
    /// `INTERSECT`: each distinct row that all the blocks have.
    Intersect(Vec<Block>),
    /// The inner side of an outer join, or a decorrelated subquery. It joins the other relations of its block by
    /// `on`, and keeps all their rows, so the planner may join it at any point after the relations that `on` reads.
    OuterJoin { kind: OuterJoinKind, input: Block, on: Vec<Expr> },
}

/// How a recursive query repeats its step.
#[derive(Clone, Debug)]
pub struct Recursion {
    pub name: String,
    /// The tables through which the step reads the last step's rows, and all the rows so far.
    pub working: Arc<WorkingTable>,
    pub all_rows: Arc<WorkingTable>,
    pub keeps_duplicates: bool,
    /// The columns of `USING KEY`.
    pub key: Vec<usize>,
    /// The columns of outer queries that it reads. It is run once for each row of the domain that holds their values,
    /// and those values are appended to its columns.
    pub parameters: Vec<Vec<ColumnId>>,
    /// Conditions on its columns, and the number of rows that meet them after which it may stop.
    pub enough: Option<(Vec<Expr>, u64)>,
}

/// What an outer join gives for each row of its outer side.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OuterJoinKind {
    /// A row for each match, or one row of NULLs if there is none.
    Left,
    /// The single join of a scalar subquery: as `Left`, but a second match is an error.
    Single,
    /// A mark join: one row, whose first column says whether there is a match.
    Exists,
}

impl Source {
    /// The table source that this reads, or `None` if its rows come from a query or a list.
    pub fn table_source(&self) -> Option<&dyn TableSource> {
        match self {
            Self::Table { table, .. } => Some(&**table),
            Self::External(source) => Some(&**source),
            _ => None,
        }
    }

    /// The blocks from which its rows are computed.
    pub fn inputs(&self) -> &[Block] {
        match self {
            Self::Table { .. } | Self::External(_) | Self::Fetched(..) | Self::Values(_) => &[],
            Self::Slice { input, .. }
            | Self::Shared(input)
            | Self::Aggregate { input, .. }
            | Self::Extended { input, .. }
            | Self::OuterJoin { input, .. } => std::slice::from_ref(input),
            Self::Union(inputs) | Self::Intersect(inputs) | Self::Recursive { inputs, .. } => {
                inputs
            }
        }
    }

    pub fn inputs_mut(&mut self) -> &mut [Block] {
        match self {
            Self::Table { .. } | Self::External(_) | Self::Fetched(..) | Self::Values(_) => &mut [],
            Self::Slice { input, .. }
            | Self::Shared(input)
            | Self::Aggregate { input, .. }
            | Self::Extended { input, .. }
            | Self::OuterJoin { input, .. } => std::slice::from_mut(input),
            Self::Union(inputs) | Self::Intersect(inputs) | Self::Recursive { inputs, .. } => {
                inputs
            }
        }
    }

    /// The columns of outer queries that its inputs read.
    pub fn free(&self) -> ColumnSet {
        let mut free: ColumnSet =
            self.inputs().iter().flat_map(|input| input.free().as_slice().to_vec()).collect();
        if let Self::Recursive { recursion, .. } = self {
            free.remove_all(recursion.parameters.iter().flatten().copied());
        }
        free
    }

    /// If this is an aggregate with only plain counts and no grouping keys, returns its input.
    pub fn as_counts(&self) -> Option<&Block> {
        let Self::Aggregate { input, aggregates } = self else { return None };
        let is_ungrouped = input.outputs.len() == aggregates.len();
        (is_ungrouped && !aggregates.is_empty() && aggregates.iter().all(Aggregate::is_plain_count))
            .then_some(input)
    }
}

/// Hands out the column ids of one statement, in ascending order.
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
    /// Makes a relation, and works out its free columns, depth and weight.
    pub fn new(
        columns: impl Into<Arc<[ColumnId]>>,
        fields: Arc<[Field]>,
        source: Source,
    ) -> Arc<Self> {
        let columns: Arc<[ColumnId]> = columns.into();
        let mut free = source.free();
        if let Source::OuterJoin { on, .. } = &source {
            free.extend(columns_of(on).iter().filter(|id| columns.binary_search(id).is_err()));
        }
        let inner = source.inputs().iter().flat_map(|input| &input.relations);
        let depth = 1 + inner.map(|relation| relation.depth).max().unwrap_or(0);
        let weight = match &source {
            Source::Shared(_) => 1,
            source => 1 + source.inputs().iter().map(Block::weight).sum::<usize>(),
        };
        Arc::new(Self { columns, fields, source, free, depth, weight, subtotals: None })
    }

    /// The input and the aggregates, if the relation computes any aggregate, with or without grouping sets.
    pub fn grouping(&self) -> Option<(&Block, &[Aggregate])> {
        let (input, aggregates) = match (&self.source, &self.subtotals) {
            (Source::Aggregate { input, aggregates }, _) => (input, aggregates),
            (_, Some(subtotals)) => (&subtotals.input, &subtotals.aggregates),
            _ => return None,
        };
        (!aggregates.is_empty()).then_some((input, aggregates))
    }

    /// A new use of a table in memory, with fresh column ids.
    pub fn table(table: &Arc<Table>, name: String, ids: &mut ColumnIds) -> Arc<Self> {
        let source =
            Source::Table { table: Arc::clone(table), name, ids: [ids.next(), ids.next()] };
        Self::new(ids.take(table.fields().len()), Arc::clone(table.fields()), source)
    }

    /// A new use of any table source. `name` is what the query calls it.
    pub fn of_source(source: Arc<dyn TableSource>, name: &str, ids: &mut ColumnIds) -> Arc<Self> {
        if let Some(table) = Arc::clone(&source).as_memory_table() {
            return Self::table(&table, name.into(), ids);
        }
        let fields = source.schema();
        Self::new(ids.take(fields.len()), fields, Source::External(source))
    }

    /// An expression that reads the relation's column at `index`.
    pub fn column(&self, index: usize) -> Expr {
        Expr::column(self.columns[index], self.fields[index].ty)
    }

    /// The index of a column in this relation, or `None` if the column is another's.
    pub fn position(&self, column: ColumnId) -> Option<usize> {
        self.columns.binary_search(&column).ok()
    }

    pub fn is_outer_join(&self) -> bool {
        matches!(self.source, Source::OuterJoin { .. })
    }

    /// Of the relations that are not outer joins, the one with the most stored rows behind it.
    pub fn largest_inner<'a>(
        relations: impl IntoIterator<Item = &'a Arc<Self>>,
    ) -> Option<&'a Self> {
        let inner = relations.into_iter().filter(|relation| !relation.is_outer_join());
        inner.max_by_key(|relation| Block::of(Arc::clone(relation)).stored_rows()).map(Arc::as_ref)
    }
}

/// The columns that any of the expressions read.
pub fn columns_of<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> ColumnSet {
    let mut columns = ColumnSet::default();
    exprs.into_iter().for_each(|expr| expr.add_columns_to(&mut columns));
    columns
}

impl Block {
    /// The block that gives every row and column of one relation.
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

    /// Adds a condition, split into its conjuncts so that the planner can place each separately.
    pub fn require(&mut self, condition: Expr) {
        self.conditions
            .extend(condition.conjuncts().into_iter().filter(|one| *one != Expr::truth(true)));
    }

    /// Adds another block's relations and conditions to this one, and returns the other's outputs.
    pub fn merge(&mut self, other: Self) -> Vec<Expr> {
        self.relations.extend(other.relations);
        self.conditions.extend(other.conditions);
        other.outputs
    }

    /// Replaces the relation at an index by the relations and conditions of `input`, whose outputs stand for its
    /// columns. Returns `None` if that would make an expression too large, or join too many tables.
    pub fn with_inlined(mut self, relation: usize, input: Self) -> Option<Self> {
        let relation = self.relations.remove(relation);
        self.substitute(&|id| relation.position(id).map(|at| input.outputs[at].clone()));
        self.merge(input);
        let is_small = self.exprs_mut().all(|expr| expr.size() <= MAX_UNFOLDED_NODES);
        (is_small && self.relations.len() < MAX_JOINED_TABLES).then_some(self)
    }

    /// The total rows of the stored tables that it reads, at any depth. A shared relation counts once, however often
    /// it is reached.
    pub fn stored_rows(&self) -> u64 {
        fn add(block: &Block, seen: &mut HashSet<*const Relation>) -> u64 {
            let rows = block.relations.iter().map(|relation| match &relation.source {
                source if let Some(table) = source.table_source() => {
                    let statistics = table.statistics();
                    if statistics.storage == Storage::Generated { 0 } else { statistics.rows }
                }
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

    /// An expression that reads the column, if one of this block's own relations produces it.
    pub fn column(&self, id: ColumnId) -> Option<Expr> {
        self.relations.iter().find_map(|relation| Some(relation.column(relation.position(id)?)))
    }

    /// Whether one of this block's own relations produces the column.
    pub fn defines(&self, id: ColumnId) -> bool {
        self.column(id).is_some()
    }

    /// The columns that its conditions and outputs read, and the free columns of its relations.
    pub fn used(&self) -> ColumnSet {
        let mut used = columns_of(self.conditions.iter().chain(&self.outputs));
        used.extend(self.relations.iter().flat_map(|relation| relation.free.iter()));
        used
    }

    /// The columns of outer queries that it reads. A block that has any is correlated.
    pub fn free(&self) -> ColumnSet {
        self.used().iter().filter(|&id| !self.defines(id)).collect()
    }

    /// The number of relations that planning it will visit.
    pub fn weight(&self) -> usize {
        self.relations.iter().map(|relation| relation.weight).sum()
    }

    /// Whether evaluating it could raise an error for some row of an outer query.
    pub fn can_fail(&self) -> bool {
        let of_relation = |relation: &Arc<Relation>| match &relation.source {
            Source::Shared(_) => false,
            // A recursion may not end, and a frame's offset may be negative, for values that no outer row has.
            Source::Recursive { .. } | Source::Extended { .. } => true,
            Source::OuterJoin { kind: OuterJoinKind::Single, .. } => true,
            Source::OuterJoin { on, .. } if on.iter().any(Expr::can_fail) => true,
            source => source.inputs().iter().any(Self::can_fail),
        };
        self.conditions.iter().chain(&self.outputs).any(Expr::can_fail)
            || self.relations.iter().any(of_relation)
    }

    /// Applies `edit` to the block's own expressions, and to those of each nested relation that has an `affected`
    /// free column. Such relations are copied, so other blocks that share them do not change.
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

    /// Replaces each column for which `with` gives an expression, in this block and wherever it is free in a nested
    /// one.
    pub fn substitute(&mut self, with: &dyn Fn(ColumnId) -> Option<Expr>) {
        self.rewrite(&|id| with(id).is_some(), &|expr| expr.substitute(&with));
    }
}
