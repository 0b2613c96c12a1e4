//! Physical plans: what the planner hands to the engine.

use crate::aggregate::Aggregate;
use crate::{Boxed, ColumnId, ColumnSet, Context, Expr, Rows, TableScan};
use ballparkdb_catalog::{IndexKey, Scalar, Table};
use std::sync::{Arc, OnceLock};

/// A pipeline and the sink that ends it. Running it gives rows.
#[derive(Clone, Debug)]
pub enum Query {
    /// The pipeline's outputs, in the order of its source.
    Select {
        input: Arc<Pipeline>,
        limit: Option<u64>,
        offset: u64,
    },
    Sort {
        input: Arc<Pipeline>,
        order: Arc<Order>,
    },
    /// A row for each group. The outputs are the aggregates' arguments and then the keys, and so are
    /// the columns.
    Aggregate {
        input: Arc<Pipeline>,
        aggregates: Arc<[Aggregate]>,
    },
    /// The rows of each query in turn.
    Concatenate(Vec<Query>),
    Shared(Arc<Shared>),
    /// One row, with the total of each `BIGINT` output.
    Count(Arc<Pipeline>),
    External(Arc<dyn External>),
}

/// A query that something else runs.
pub trait External: std::fmt::Debug + Send + Sync {
    fn describe(&self) -> String;
    fn run<'a>(&'a self, context: &'a Context) -> Boxed<'a, Rows>;
}

/// A query that several pipelines read, and that runs once.
#[derive(Debug)]
pub struct Shared {
    pub query: Query,
    pub rows: OnceLock<Arc<Rows>>,
}

#[derive(Clone, Copy, Debug)]
pub struct SortKey {
    pub output: usize,
    pub descending: bool,
    pub nulls_first: bool,
}

/// `ORDER BY`, `LIMIT` and `OFFSET`.
#[derive(Clone, Debug, Default)]
pub struct Order {
    pub keys: Vec<SortKey>,
    /// The limit and offset apply anew to each value of this many first keys.
    pub partition_keys: usize,
    pub limit: Option<u64>,
    pub offset: u64,
}

impl Order {
    /// Whether it may leave rows out.
    pub fn has_limit_or_offset(&self) -> bool {
        self.limit.is_some() || self.offset > 0
    }
}

#[derive(Clone, Debug)]
pub enum Source {
    Table {
        scan: Arc<TableScan>,
        in_load_order: bool,
    },
    /// The rows of a query, which runs first.
    Query {
        query: Query,
        columns: Vec<ColumnId>,
    },
    Rows {
        rows: Arc<Rows>,
        columns: Vec<ColumnId>,
    },
    Range {
        column: ColumnId,
        start: i64,
        step: i64,
        rows: usize,
    },
}

#[derive(Clone, Debug)]
pub enum Operator {
    /// Adds table columns, each given by its id and its place in the table.
    Fetch {
        table: Arc<Table>,
        address: ColumnId,
        columns: Vec<(ColumnId, usize)>,
    },
    Filter(Expr),
    /// Replaces the batch's columns with these.
    Project(Vec<(ColumnId, Expr)>),
    Join(Box<Join>),
}

/// Matches each row of the pipeline with the inner rows that have its key and meet `residual`.
#[derive(Clone, Debug)]
pub struct Join {
    pub kind: JoinKind,
    /// With none, every row matches every inner row.
    pub keys: Vec<Expr>,
    pub nulls_match: bool,
    pub inner: Inner,
    /// Fetches and filters on the pairs.
    pub residual: Vec<Operator>,
    pub cap: Option<Cap>,
    /// Whether each hashed row is expected to match so often that storing them by key repays a copy.
    pub clusters: bool,
}

/// Lets a sample follow only some of a row's matches.
#[derive(Clone, Copy, Debug)]
pub struct Cap {
    pub matches: u32,
    /// The column that says how many matches each of those stands for.
    pub weight: ColumnId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinKind {
    /// A row for each match.
    Inner,
    /// As `Inner`, and each row with no match once, with NULL for the inner columns.
    Left,
    /// As `Left`, but a second match is an error: the join of a scalar subquery.
    Single,
    /// Every row, with whether it has a match in this column.
    Mark(ColumnId),
    /// Each row that has a match, once.
    Semi,
    /// As `Semi`, with the number of matches in this column. A count then need not list them.
    Count(ColumnId),
}

impl JoinKind {
    /// Whether the inner side's columns come out.
    pub fn gives_pairs(self) -> bool {
        matches!(self, Self::Inner | Self::Left | Self::Single)
    }
}

#[derive(Clone, Debug)]
pub enum Inner {
    /// Looked up in a table's index. A match is an address that passes the scan's conditions.
    Index { scan: Arc<TableScan>, key: IndexKey },
    /// Hashed before the pipeline starts. The input's outputs are the keys and then `payload`.
    Hash { input: Arc<Pipeline>, payload: Vec<ColumnId> },
}

/// Batches go from the source through the operators, and the sink gets the outputs.
#[derive(Debug)]
pub struct Pipeline {
    pub source: Source,
    pub operators: Vec<Operator>,
    pub outputs: Vec<Expr>,
    /// The estimated time for each row that the source reads, in nanoseconds.
    pub cost_per_row: f64,
    /// The columns needed before each operator, and last those that the outputs need.
    pub(crate) live: Vec<ColumnSet>,
}

impl Pipeline {
    pub fn new(
        source: Source,
        operators: Vec<Operator>,
        outputs: Vec<Expr>,
        cost_per_row: f64,
    ) -> Arc<Self> {
        let mut needed = ColumnSet::default();
        outputs.iter().for_each(|output| output.add_columns_to(&mut needed));
        let live = live_columns(&operators, needed);
        Arc::new(Self { source, operators, outputs, cost_per_row, live })
    }

    /// The same, with a column that reaches the sink though no output has it.
    pub fn keeping(&self, column: ColumnId) -> Arc<Self> {
        let mut needed = self.live[self.operators.len()].clone();
        needed.insert(column);
        let (source, operators, outputs) =
            (self.source.clone(), self.operators.clone(), self.outputs.clone());
        Arc::new(Self {
            live: live_columns(&operators, needed),
            source,
            operators,
            outputs,
            ..*self
        })
    }

    /// Whether the rows of its source matter only by their number.
    pub fn only_counts_rows(&self) -> bool {
        let is_one = |output: &Expr| output.as_constant() == Some(&Scalar::Int(1));
        self.operators.is_empty() && self.outputs.iter().all(is_one)
    }

    pub fn joins(&self) -> impl Iterator<Item = &Join> {
        self.operators.iter().filter_map(|operator| match operator {
            Operator::Join(join) => Some(&**join),
            _ => None,
        })
    }

    /// The indexes that the pipeline's joins use, and those that fill their hash tables.
    pub fn indexes(&self) -> Vec<(Arc<Table>, IndexKey)> {
        let of_join = |join: &Join| match &join.inner {
            Inner::Index { scan, key } => vec![(Arc::clone(&scan.table), key.clone())],
            Inner::Hash { input, .. } => input.indexes(),
        };
        self.joins().flat_map(of_join).collect()
    }
}

/// The columns needed before each operator, and then `needed`, which is what follows them needs.
pub(crate) fn live_columns(operators: &[Operator], needed: ColumnSet) -> Vec<ColumnSet> {
    let mut live = vec![needed];
    for operator in operators.iter().rev() {
        let mut needed = live[live.len() - 1].clone();
        operator.step_back(&mut needed);
        live.push(needed);
    }
    live.reverse();
    live
}

impl Operator {
    /// Turns the columns needed after this operator into those needed before it.
    fn step_back(&self, needed: &mut ColumnSet) {
        match self {
            Self::Fetch { address, columns, .. } => {
                needed.remove_all(columns.iter().map(|column| column.0));
                needed.insert(*address);
            }
            Self::Filter(condition) => condition.add_columns_to(needed),
            Self::Project(columns) => {
                let wanted = std::mem::take(needed);
                let used = columns.iter().filter(|(id, _)| wanted.contains(*id));
                used.for_each(|(_, value)| value.add_columns_to(needed));
            }
            Self::Join(join) => {
                join.residual.iter().rev().for_each(|operator| operator.step_back(needed));
                match &join.inner {
                    Inner::Index { scan, .. } => needed.remove(scan.address),
                    Inner::Hash { payload, .. } => needed.remove_all(payload.iter().copied()),
                }
                if let JoinKind::Count(column) | JoinKind::Mark(column) = join.kind {
                    needed.remove(column);
                }
                join.cap.iter().for_each(|cap| needed.remove(cap.weight));
                join.keys.iter().for_each(|key| key.add_columns_to(needed));
            }
        }
    }
}
