//! The syntax tree. `at` is a byte offset in the statement's text, for errors.

use ballparkdb_catalog::{Chunk, DataType, Field, Interval};
use ballparkdb_exec::Comparison;
use std::sync::Arc;

#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub at: usize,
}

#[derive(Debug)]
pub struct Statement {
    pub kind: StatementKind,
    pub clauses: Clauses,
    pub parameters: usize,
    /// For this tree, and for the plan that is made of it.
    pub _reservation: Option<ballparkdb_catalog::Reservation>,
}

#[derive(Debug)]
pub enum StatementKind {
    Read(Read),
    Explain {
        read: Read,
        analyze: bool,
    },
    Audit {
        read: Read,
        runs: Expr,
    },
    /// `COPY … TO`.
    Export {
        read: Read,
        path: Name,
        options: Vec<Argument>,
    },
    Write(Write),
    Control(Control),
}

/// What starts or ends a transaction.
#[derive(Clone, Copy, Debug)]
pub enum Control {
    Begin(Access),
    Commit,
    Rollback,
}

/// When a transaction becomes the one writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Never,
    AtFirstWrite,
    AtOnce,
}

/// Something that gives rows.
#[derive(Debug)]
pub struct Read {
    pub query: Query,
    pub is_estimate: bool,
}

#[derive(Debug)]
pub enum Write {
    CreateTable {
        name: Name,
        if_taken: IfTaken,
        contents: Contents,
    },
    /// `text` is the query's, as it is stored.
    CreateView {
        name: Name,
        if_taken: IfTaken,
        columns: Vec<Name>,
        query: Query,
        text: String,
    },
    CreateIndex {
        name: Option<Name>,
        if_taken: IfTaken,
        table: Name,
        columns: Vec<Name>,
        is_unique: bool,
    },
    CreateSample {
        name: Name,
        if_taken: IfTaken,
        table: Name,
        size: Amount,
        /// The file of its queries.
        workload: Name,
        options: Vec<Argument>,
    },
    /// `PRAGMA enable_optimizer`, or `disable_optimizer`.
    Optimise(bool),
    Drop {
        object: Object,
        name: Name,
        if_exists: bool,
    },
    Insert {
        table: Name,
        columns: Option<Vec<Name>>,
        rows: Read,
    },
    Copy {
        table: Name,
        path: Name,
        options: Vec<Argument>,
    },
    Delete {
        table: Name,
        alias: Option<Name>,
        condition: Option<Expr>,
    },
    Update {
        table: Name,
        alias: Option<Name>,
        columns: Vec<Name>,
        values: Vec<Expr>,
        condition: Option<Expr>,
    },
    /// An appender's rows, which have no text. `fields` are those that the table had when it was opened.
    Append {
        table: Name,
        fields: Arc<[Field]>,
        chunks: Arc<Vec<Chunk>>,
    },
    Attach {
        url: Expr,
        name: Name,
        if_taken: IfTaken,
        options: Vec<Argument>,
    },
    Detach {
        name: Name,
        if_exists: bool,
    },
    #[cfg(feature = "arrow")]
    Arrow {
        table: Name,
        batches: ballparkdb_formats::arrow::Batches,
        mode: crate::LoadMode,
    },
    Checkpoint,
    Call {
        name: Name,
        arguments: Vec<Argument>,
    },
}

/// What a `CREATE` does when its name is in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfTaken {
    Fail,
    Replace,
    Skip,
}

#[derive(Clone, Copy, Debug)]
pub enum Object {
    Table,
    View,
    Index,
    Sample,
}

#[derive(Debug)]
pub enum Contents {
    Columns(Definition),
    Rows(Box<Read>),
}

#[derive(Debug, Default)]
pub struct Definition {
    pub columns: Vec<(Name, DataType)>,
    pub not_null: Vec<Name>,
    pub keys: Vec<Key>,
}

/// A `PRIMARY KEY` or `UNIQUE` constraint.
#[derive(Debug)]
pub struct Key {
    pub name: Option<Name>,
    pub columns: Vec<Name>,
    pub is_primary: bool,
}

#[derive(Debug)]
pub struct Query {
    pub with: Vec<Cte>,
    pub body: Body,
    pub order: Vec<OrderItem>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub at: usize,
}

/// One query of a `WITH`.
#[derive(Debug)]
pub struct Cte {
    pub alias: Alias,
    pub query: Query,
    /// No fewer than the times that it is used.
    pub mentions: usize,
}

#[derive(Debug)]
pub struct OrderItem {
    /// `None` for `ORDER BY ALL`.
    pub expr: Option<Expr>,
    pub descending: bool,
    pub nulls_first: bool,
}

#[derive(Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    Intersect(Vec<Query>),
    /// A query, and what is added to it or taken from it in turn.
    Combined(Box<Query>, Vec<(SetOperator, Query)>),
    Nested(Box<Query>),
    Describe(Box<Query>),
    Summarize(Box<Query>),
    ShowTables,
    ShowSamples,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    UnionAll,
    Union,
    Except,
}

#[derive(Debug, Default)]
pub struct Select {
    pub distinct: bool,
    pub items: Vec<Item>,
    /// The tables between commas.
    pub from: Vec<Joined>,
    /// In a `SELECT BOOTSTRAP`, how many of the last of those are `INCOMPLETE`.
    pub incomplete: usize,
    pub condition: Option<Expr>,
    pub group_by: Option<GroupBy>,
    pub having: Option<Expr>,
}

#[derive(Debug)]
pub enum GroupBy {
    All,
    Exprs(Vec<Expr>),
}

#[derive(Debug)]
pub enum Item {
    Star { table: Option<Name>, at: usize },
    Expr { expr: Expr, alias: Option<Name> },
}

/// A table and what is done to it in turn. It is a list, so that a long chain is not a deep tree.
#[derive(Debug)]
pub struct Joined {
    pub first: Table,
    pub steps: Vec<Step>,
}

#[derive(Debug)]
pub enum Step {
    Join(JoinType, Table, JoinCondition),
    /// A selection, which the paper's form allows anywhere.
    Where(Expr),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum JoinType {
    Inner,
    Left,
    Right,
    Full,
}

#[derive(Debug)]
pub enum JoinCondition {
    On(Expr),
    Using(Vec<Name>),
    None,
}

#[derive(Debug)]
pub struct Table {
    pub kind: TableKind,
    pub alias: Option<Alias>,
    pub at: usize,
}

#[derive(Debug)]
pub struct Alias {
    pub name: Name,
    pub columns: Vec<Name>,
}

#[derive(Debug)]
pub enum TableKind {
    Named(Name),
    Attached { database: Name, table: Name },
    File(Name),
    Function { name: Name, arguments: Vec<Argument> },
    Query(Box<Query>),
    Joined(Box<Joined>),
}

/// An argument of a table function, or an option of `COPY`.
#[derive(Debug)]
pub struct Argument {
    pub name: Option<Name>,
    pub value: ArgumentValue,
    pub at: usize,
}

#[derive(Debug)]
pub enum ArgumentValue {
    One(Expr),
    List(Vec<Expr>),
    Map(Vec<(Name, Name)>),
}

#[derive(Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub args: Vec<Expr>,
    pub at: usize,
    /// The levels below this node.
    pub height: usize,
}

/// An operation's operands are its expression's `args`.
#[derive(Debug)]
pub enum ExprKind {
    Column {
        table: Option<Name>,
        name: Name,
    },
    Null,
    Boolean(bool),
    Number(String),
    Text(String),
    Parameter(usize),
    Cast(DataType),
    TryCast(DataType),
    /// Any operand, a condition and a value for each branch, and the `ELSE`.
    Case {
        has_operand: bool,
    },
    Subquery(Box<Subquery>),
    Exists(Box<Subquery>),
    /// `x op ANY (query)`, of which `IN` is a case.
    Any(Comparison, Box<Subquery>),
    /// `INTERVAL n unit`.
    Interval(Interval),
    /// One of `exec`'s operators, by its name there.
    Operator(&'static str),
    Compare(Comparison),
    Same,
    And,
    Or,
    Not,
    IsNull,
    Between,
    /// The value, then the list.
    In,
    /// `COUNT(*)` has no arguments. A filter is the last of them.
    Call {
        name: String,
        distinct: bool,
        has_filter: bool,
    },
}

#[derive(Debug)]
pub struct Subquery {
    pub query: Query,
    /// As written, in its brackets.
    pub text: String,
}

/// A number in a clause, or a parameter that stands for one.
#[derive(Debug)]
pub struct Amount {
    pub number: Expr,
    pub is_percent: bool,
}

#[derive(Debug)]
pub struct Within {
    pub amount: Amount,
    pub is_absolute: bool,
    pub is_of_total: bool,
}

#[derive(Debug, Default)]
pub struct Clauses {
    /// The alternatives of `WITHIN a OR b`.
    pub within: Option<Vec<Within>>,
    pub confidence: Option<Amount>,
    /// A number, and the seconds in its unit.
    pub deadline: Option<(Expr, f64)>,
    pub priority: Option<Expr>,
    pub seed: Option<Expr>,
    pub method: Option<Name>,
    pub sampling: Option<Name>,
    pub pilot: Option<Amount>,
    pub resamples: Option<Expr>,
}

impl Expr {
    pub fn new(kind: ExprKind, args: Vec<Self>, at: usize) -> Self {
        let height = args.iter().map(|arg| arg.height + 1).max().unwrap_or(0);
        Self { kind, args, at, height }
    }

    pub fn call(name: &str, args: Vec<Self>, at: usize) -> Self {
        Self::new(
            ExprKind::Call { name: name.into(), distinct: false, has_filter: false },
            args,
            at,
        )
    }

    pub fn leaf(kind: ExprKind, at: usize) -> Self {
        Self::new(kind, Vec::new(), at)
    }
}

impl Query {
    pub fn of(body: Body, at: usize) -> Self {
        Self { with: Vec::new(), body, order: Vec::new(), limit: None, offset: None, at }
    }

    /// `SELECT item FROM joined`.
    pub fn selecting(item: Item, joined: Joined) -> Self {
        let at = joined.first.at;
        Self::of(
            Body::Select(
                Select { items: vec![item], from: vec![joined], ..Select::default() }.into(),
            ),
            at,
        )
    }

    /// The body, if there is nothing more to the query.
    pub fn as_body(&self) -> Option<&Body> {
        (self.with.is_empty()
            && self.order.is_empty()
            && self.limit.is_none()
            && self.offset.is_none())
        .then_some(&self.body)
    }

    /// The table that this query copies whole, if that is all it does.
    pub fn as_whole_table(&self) -> Option<&Table> {
        let Body::Select(select) = self.as_body()? else { return None };
        let Select {
            distinct: false,
            items,
            from,
            incomplete: 0,
            condition: None,
            group_by: None,
            having: None,
        } = &**select
        else {
            return None;
        };
        match (&items[..], &from[..]) {
            ([Item::Star { table: None, .. }], [Joined { first, steps }]) if steps.is_empty() => {
                Some(first).filter(|table| table.alias.is_none())
            }
            _ => None,
        }
    }
}

impl Read {
    /// Its `SELECT`, if that is a bootstrap.
    pub fn bootstrap(&self) -> Option<&Select> {
        let Body::Select(select) = &self.query.body else { return None };
        (select.incomplete > 0).then_some(select)
    }
}

impl StatementKind {
    /// The query that its clauses are about.
    pub fn read(&self) -> Option<&Read> {
        match self {
            Self::Read(read)
            | Self::Explain { read, .. }
            | Self::Audit { read, .. }
            | Self::Export { read, .. }
            | Self::Write(Write::Insert { rows: read, .. }) => Some(read),
            Self::Write(Write::CreateTable { contents: Contents::Rows(read), .. }) => Some(read),
            Self::Write(_) | Self::Control(_) => None,
        }
    }

    pub fn is_estimate(&self) -> bool {
        self.read().is_some_and(|read| read.is_estimate)
    }
}
