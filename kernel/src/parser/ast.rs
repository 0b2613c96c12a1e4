//! The abstract syntax tree, which records what a statement says before any name or type is resolved.
//!
//! Every field called `at` is a byte offset into the parsed text. Errors carry it, so that they can be shown with a
//! line and a column. Chains of joins, set operations, `AND` and `OR` are stored as lists: a long chain then does not
//! make a deep tree, which later passes would have to recurse through.

use ballparkdb_catalog::{Chunk, DataType, Field, Interval};
use ballparkdb_exec::Comparison;
use std::sync::Arc;

/// An identifier or a string, without its quotes, and the place where it was written.
#[derive(Clone, Debug)]
pub struct Name {
    pub text: String,
    pub at: usize,
}

/// One parsed statement.
#[derive(Debug)]
pub struct Statement {
    pub kind: StatementKind,
    pub clauses: Clauses,
    /// The number of parameter values that the statement needs, which is its highest parameter number.
    pub parameters: usize,
    /// The memory reserved for this tree and for the plan that is made from it. It is held only to be dropped.
    pub _reservation: Option<ballparkdb_catalog::Reservation>,
}

/// What a statement does.
#[derive(Debug)]
pub enum StatementKind {
    Read(Read),
    Explain {
        read: Read,
        analyze: bool,
    },
    /// `AUDIT n RUNS ESTIMATE …`, which repeats an estimate to compare it with the exact answer.
    Audit {
        read: Read,
        runs: Expr,
    },
    /// `COPY … TO`, which writes the rows of a query to a file.
    Export {
        read: Read,
        path: Name,
        options: Vec<Argument>,
    },
    Write(Write),
    Control(Control),
}

/// A statement that starts or ends a transaction.
#[derive(Clone, Copy, Debug)]
pub enum Control {
    Begin(Access),
    Commit,
    Rollback,
}

/// When a transaction takes the database's write lock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// `BEGIN READ ONLY`.
    Never,
    /// A plain `BEGIN`.
    AtFirstWrite,
    /// `BEGIN READ WRITE` or `BEGIN IMMEDIATE`.
    AtOnce,
}

/// A query in a place where `ESTIMATE` may precede it.
#[derive(Debug)]
pub struct Read {
    pub query: Query,
    pub is_estimate: bool,
}

/// A statement that changes the database: its rows, its schema, its settings or its file.
#[derive(Debug)]
pub enum Write {
    CreateTable {
        name: Name,
        if_taken: IfTaken,
        contents: Contents,
    },
    /// `CREATE VIEW`. The catalog stores `text`, the query as SQL, and parses it again at each use.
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
        /// The path of the file that holds the workload's queries.
        workload: Name,
        options: Vec<Argument>,
    },
    /// `PRAGMA enable_optimizer` (true) or `PRAGMA disable_optimizer` (false).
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
    /// `COPY … FROM`, which loads a file into a table.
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
    /// The rows of an appender. The API builds this statement, which has no SQL form. `fields` are the columns that
    /// the table had when the appender was opened.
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
    /// Arrow batches to load into a table. The API builds this statement, which has no SQL form.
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

/// What `CREATE` or `ATTACH` does when the name is already in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum IfTaken {
    Fail,
    /// `OR REPLACE`.
    Replace,
    /// `IF NOT EXISTS`.
    Skip,
}

/// The kinds of object that `CREATE` and `DROP` apply to.
#[derive(Clone, Copy, Debug)]
pub enum Object {
    Table,
    View,
    Index,
    Sample,
}

/// What follows the name in `CREATE TABLE`: a list of columns, or `AS` and a query.
#[derive(Debug)]
pub enum Contents {
    Columns(Definition),
    Rows(Box<Read>),
}

/// The columns and constraints of a new table. A constraint on one column is listed like any other.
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

/// A complete query: its `WITH` list, its body, and the order and limits that apply to the whole body.
#[derive(Debug)]
pub struct Query {
    pub with: Vec<Cte>,
    pub body: Body,
    pub order: Vec<OrderItem>,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub at: usize,
}

/// A common table expression, which is one named query of a `WITH` list.
#[derive(Debug)]
pub struct Cte {
    pub alias: Alias,
    pub query: Query,
    /// How often the name occurs later in the statement, counted up to two. Tokens are counted, not references, so a
    /// column of the same name can make the count too high, but it is never too low.
    pub mentions: usize,
}

/// One key of an `ORDER BY`.
#[derive(Debug)]
pub struct OrderItem {
    /// The key, or `None` for `ORDER BY ALL`.
    pub expr: Option<Expr>,
    pub descending: bool,
    pub nulls_first: bool,
}

/// The part of a query that produces its rows.
#[derive(Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    Intersect(Vec<Query>),
    /// A first query, followed by `UNION` and `EXCEPT` operations that apply from left to right.
    Combined(Box<Query>, Vec<(SetOperator, Query)>),
    /// A query with its own `WITH`, order or limit, inside a query that adds another.
    Nested(Box<Query>),
    Describe(Box<Query>),
    Summarize(Box<Query>),
    ShowTables,
    ShowSamples,
}

/// The set operations that share one level of precedence. `INTERSECT` binds more tightly.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SetOperator {
    UnionAll,
    Union,
    Except,
}

/// One `SELECT`, from its select list to its `HAVING`.
#[derive(Debug, Default)]
pub struct Select {
    pub distinct: bool,
    pub items: Vec<Item>,
    /// The comma-separated entries of `FROM`.
    pub from: Vec<Joined>,
    /// In a `SELECT BOOTSTRAP`, the number of entries at the end of `from` that were listed after `INCOMPLETE`. It is
    /// zero in any other query.
    pub incomplete: usize,
    /// The `WHERE` condition.
    pub condition: Option<Expr>,
    pub group_by: Option<GroupBy>,
    pub having: Option<Expr>,
}

#[derive(Debug)]
pub enum GroupBy {
    All,
    Exprs(Vec<Expr>),
}

/// One entry of a select list.
#[derive(Debug)]
pub enum Item {
    Star { table: Option<Name>, at: usize },
    Expr { expr: Expr, alias: Option<Name> },
}

/// A table, and the joins that are applied to it from left to right.
#[derive(Debug)]
pub struct Joined {
    pub first: Table,
    pub steps: Vec<Step>,
}

/// One operation in a [`Joined`] chain.
#[derive(Debug)]
pub enum Step {
    Join(JoinType, Table, JoinCondition),
    /// A selection between joins, which only the relational form `ESTIMATE COUNT(relation)` allows.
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
    /// A `CROSS JOIN`.
    None,
}

/// Anything that can stand as a table in `FROM`, with its alias.
#[derive(Debug)]
pub struct Table {
    pub kind: TableKind,
    pub alias: Option<Alias>,
    pub at: usize,
}

/// A new name for a table, and optionally for its first columns: `name(a, b)`.
#[derive(Debug)]
pub struct Alias {
    pub name: Name,
    pub columns: Vec<Name>,
}

/// Where the rows of a [`Table`] come from.
#[derive(Debug)]
pub enum TableKind {
    /// A stored table, a view or a common table expression.
    Named(Name),
    /// `database.table`, in a database that `ATTACH` has named.
    Attached {
        database: Name,
        table: Name,
    },
    /// A path in single quotes.
    File(Name),
    Function {
        name: Name,
        arguments: Vec<Argument>,
    },
    /// A derived table, which is a query in brackets.
    Query(Box<Query>),
    /// A chain of joins in brackets.
    Joined(Box<Joined>),
}

/// An argument of a table function or of `CALL`, or an option of `COPY`, `ATTACH` or `CREATE SAMPLE`.
#[derive(Debug)]
pub struct Argument {
    pub name: Option<Name>,
    pub value: ArgumentValue,
    pub at: usize,
}

/// The value of an [`Argument`]: an expression, `[a, b]` or `{key: value}`.
#[derive(Debug)]
pub enum ArgumentValue {
    One(Expr),
    List(Vec<Expr>),
    Map(Vec<(Name, Name)>),
}

/// A node of an expression. The operands of every kind of node are in `args`.
#[derive(Debug)]
pub struct Expr {
    pub kind: ExprKind,
    pub args: Vec<Expr>,
    pub at: usize,
    /// The number of levels below this node, which the parser checks against the nesting limit.
    pub height: usize,
}

/// What an expression computes from its `args`.
#[derive(Debug)]
pub enum ExprKind {
    Column {
        table: Option<Name>,
        name: Name,
    },
    Null,
    Boolean(bool),
    /// The digits as written, less any underscores. The binder chooses the type.
    Number(String),
    Text(String),
    /// A parameter's number, counted from zero.
    Parameter(usize),
    Cast(DataType),
    TryCast(DataType),
    /// The arguments are the operand if there is one, a condition and a value for each branch, and last the `ELSE`
    /// value, which is NULL if none was written.
    Case {
        has_operand: bool,
    },
    /// A scalar subquery.
    Subquery(Box<Subquery>),
    Exists(Box<Subquery>),
    /// `x op ANY (query)`. `x IN (query)` and `x op ALL (query)` are rewritten to this form.
    Any(Comparison, Box<Subquery>),
    /// `INTERVAL n unit`. The variant holds one unit, and the argument is `n`.
    Interval(Interval),
    /// An operator, by its name in the executor's table of functions.
    Operator(&'static str),
    Compare(Comparison),
    /// `IS NOT DISTINCT FROM`, the equality under which two NULLs are equal.
    Same,
    And,
    Or,
    Not,
    IsNull,
    Between,
    /// `x IN (a, b, …)`. The first argument is `x`, and the others are the list.
    In,
    /// A call of a scalar or aggregate function, named in lower case. `COUNT(*)` has no arguments. With `has_filter`,
    /// the last argument is the condition of a `FILTER` clause.
    Call {
        name: String,
        distinct: bool,
        has_filter: bool,
    },
}

/// A query inside an expression.
#[derive(Debug)]
pub struct Subquery {
    pub query: Query,
    /// The query's text with its brackets, which names the result column if there is no alias.
    pub text: String,
}

/// A number or a parameter in a clause, and whether `%` or `PERCENT` follows it.
#[derive(Debug)]
pub struct Amount {
    pub number: Expr,
    pub is_percent: bool,
}

/// One error bound of a `WITHIN` clause, such as `5%`, `10 ABSOLUTE` or `1% OF TOTAL`.
#[derive(Debug)]
pub struct Within {
    pub amount: Amount,
    pub is_absolute: bool,
    pub is_of_total: bool,
}

/// The clauses that may end a statement, which set its accuracy, its timing and how it samples.
#[derive(Debug, Default)]
pub struct Clauses {
    /// The alternatives of `WITHIN a OR b`.
    pub within: Option<Vec<Within>>,
    pub confidence: Option<Amount>,
    /// The deadline's number, and the length of its unit in seconds.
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

    /// A plain function call, with no `DISTINCT` or `FILTER`.
    pub fn call(name: &str, args: Vec<Self>, at: usize) -> Self {
        Self::new(
            ExprKind::Call { name: name.into(), distinct: false, has_filter: false },
            args,
            at,
        )
    }

    /// An expression with no operands.
    pub fn leaf(kind: ExprKind, at: usize) -> Self {
        Self::new(kind, Vec::new(), at)
    }
}

impl Query {
    /// A query that is only this body.
    pub fn of(body: Body, at: usize) -> Self {
        Self { with: Vec::new(), body, order: Vec::new(), limit: None, offset: None, at }
    }

    /// Builds the query `SELECT item FROM joined`.
    pub fn selecting(item: Item, joined: Joined) -> Self {
        let at = joined.first.at;
        Self::of(
            Body::Select(
                Select { items: vec![item], from: vec![joined], ..Select::default() }.into(),
            ),
            at,
        )
    }

    /// Returns the body if the query has no `WITH`, `ORDER BY`, `LIMIT` or `OFFSET`.
    pub fn as_body(&self) -> Option<&Body> {
        (self.with.is_empty()
            && self.order.is_empty()
            && self.limit.is_none()
            && self.offset.is_none())
        .then_some(&self.body)
    }

    /// Returns the table if the query is just `SELECT * FROM table`, with no alias.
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
    /// Returns the query's `SELECT` if it is a `SELECT BOOTSTRAP`.
    pub fn bootstrap(&self) -> Option<&Select> {
        let Body::Select(select) = &self.query.body else { return None };
        (select.incomplete > 0).then_some(select)
    }
}

impl StatementKind {
    /// Returns the query that the statement runs, to which clauses such as `WITHIN` apply.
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
