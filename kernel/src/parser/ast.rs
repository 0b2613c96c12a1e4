//! The syntax tree. `at` is a byte offset in the statement's text, for errors.

use ballparkdb_catalog::{DataType, Interval};
use ballparkdb_exec::Comparison;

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
}

#[derive(Debug)]
pub enum StatementKind {
    Read(Read),
    Explain { read: Read, analyze: bool },
    Write(Write),
}

/// Something that gives rows.
#[derive(Debug)]
pub struct Read {
    pub query: Query,
    pub is_estimate: bool,
}

#[derive(Debug)]
pub enum Write {
    CreateTable { name: Name, if_taken: IfTaken, contents: Contents },
    CreateIndex { name: Option<Name>, if_taken: IfTaken, table: Name, columns: Vec<Name> },
    Drop { object: Object, name: Name, if_exists: bool },
    Insert { table: Name, columns: Option<Vec<Name>>, rows: Read },
    Copy { table: Name, path: Name, options: Vec<Argument> },
    Delete { table: Name, alias: Option<Name>, condition: Option<Expr> },
    Call { name: Name, arguments: Vec<Argument> },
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
    Index,
}

#[derive(Debug)]
pub enum Contents {
    Columns(Vec<(Name, DataType)>),
    Rows(Box<Read>),
}

#[derive(Debug)]
pub struct Query {
    pub body: Body,
    pub limit: Option<Expr>,
    pub offset: Option<Expr>,
    pub at: usize,
}

#[derive(Debug)]
pub enum Body {
    Select(Box<Select>),
    Values(Vec<Vec<Expr>>),
    Intersect(Vec<Query>),
    Nested(Box<Query>),
}

#[derive(Debug)]
pub struct Select {
    pub items: Vec<Item>,
    /// The tables between commas.
    pub from: Vec<Joined>,
    pub condition: Option<Expr>,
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
    Join(Table, JoinCondition),
    /// A selection, which the paper's form allows anywhere.
    Where(Expr),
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
    /// `COUNT(*)` has no arguments.
    Call(String),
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
}

impl Expr {
    pub fn new(kind: ExprKind, args: Vec<Self>, at: usize) -> Self {
        let height = args.iter().map(|arg| arg.height + 1).max().unwrap_or(0);
        Self { kind, args, at, height }
    }

    pub fn leaf(kind: ExprKind, at: usize) -> Self {
        Self::new(kind, Vec::new(), at)
    }
}

impl Query {
    pub fn of(body: Body, at: usize) -> Self {
        Self { body, limit: None, offset: None, at }
    }

    /// `SELECT item FROM joined`.
    pub fn selecting(item: Item, joined: Joined) -> Self {
        let at = joined.first.at;
        Self::of(
            Body::Select(Select { items: vec![item], from: vec![joined], condition: None }.into()),
            at,
        )
    }

    /// The table that this query copies whole, if that is all it does.
    pub fn as_whole_table(&self) -> Option<&Table> {
        let Self { body: Body::Select(select), limit: None, offset: None, .. } = self else {
            return None;
        };
        match (&select.items[..], &select.from[..], &select.condition) {
            ([Item::Star { table: None, .. }], [Joined { first, steps }], None)
                if steps.is_empty() =>
            {
                Some(first).filter(|table| table.alias.is_none())
            }
            _ => None,
        }
    }
}

impl StatementKind {
    pub fn is_estimate(&self) -> bool {
        match self {
            Self::Read(read)
            | Self::Explain { read, .. }
            | Self::Write(Write::Insert { rows: read, .. }) => read.is_estimate,
            Self::Write(Write::CreateTable { contents: Contents::Rows(read), .. }) => {
                read.is_estimate
            }
            Self::Write(_) => false,
        }
    }
}
