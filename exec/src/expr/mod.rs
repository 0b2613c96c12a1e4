//! Typed expressions, evaluated a batch at a time.
//!
//! A vector of one row stands for a constant: kernels repeat it as needed.

mod cast;
mod coerce;
mod conditional;
mod eval;
mod index;
pub(crate) mod map;
mod range;
mod truth;

pub(crate) use cast::divide_rounding;
pub use cast::{can_cast, cast};
pub use coerce::{common_type, result_type, wider};
pub use index::ExprIndex;
pub(crate) use range::{Range, is_rangeable, scalar_at, units};
pub(crate) use truth::{Truth, as_key, order, order_as};

use crate::function::Call;
use crate::limits::MAX_FOLDED_BYTES;
use crate::{Allowance, Batch, ColumnId, ColumnSet};
use ballparkdb_catalog::{DataType, Memory, Physical, Scalar, mix};
use std::cmp::Ordering;

#[derive(Clone, Debug, PartialEq)]
pub struct Expr {
    pub kind: ExprKind,
    pub ty: DataType,
}

/// Operands already have the types that their operator needs.
#[derive(Clone, Debug, PartialEq)]
pub enum ExprKind {
    Column(ColumnId),
    Constant(Scalar),
    /// A string or integer as the user wrote it, which takes its type from what it meets.
    Literal(Scalar),
    Cast(Box<Expr>),
    /// A cast that gives NULL where it would fail.
    TryCast(Box<Expr>),
    /// A condition and a value for each branch, and last the `ELSE`.
    Case(Vec<Expr>),
    Coalesce(Vec<Expr>),
    /// A value that is computed once, and a body that uses it as [`ColumnId::LET`].
    Let(Box<[Expr; 2]>),
    Compare(Comparison, Box<[Expr; 2]>),
    /// `IS NOT DISTINCT FROM`: equality in which NULL equals NULL.
    Same(Box<[Expr; 2]>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    IsNull(Box<Expr>),
    /// The list is sorted and has no NULL.
    InList(Box<Expr>, Vec<Scalar>),
    Call(Call),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

impl Comparison {
    /// The same test with the operands swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            symmetric => symmetric,
        }
    }

    /// The test that holds where this one does not.
    pub fn opposite(self) -> Self {
        match self {
            Self::Equal => Self::NotEqual,
            Self::NotEqual => Self::Equal,
            Self::Less => Self::GreaterOrEqual,
            Self::LessOrEqual => Self::Greater,
            Self::Greater => Self::LessOrEqual,
            Self::GreaterOrEqual => Self::Less,
        }
    }

    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
            Self::Greater => ordering.is_gt(),
            Self::GreaterOrEqual => ordering.is_ge(),
        }
    }

    pub fn symbol(self) -> &'static str {
        match self {
            Self::Equal => "=",
            Self::NotEqual => "<>",
            Self::Less => "<",
            Self::LessOrEqual => "<=",
            Self::Greater => ">",
            Self::GreaterOrEqual => ">=",
        }
    }
}

impl Expr {
    pub fn column(id: ColumnId, ty: DataType) -> Self {
        Self { kind: ExprKind::Column(id), ty }
    }

    pub fn constant(value: Scalar, ty: DataType) -> Self {
        Self { kind: ExprKind::Constant(value), ty }
    }

    pub fn boolean(kind: ExprKind) -> Self {
        Self { kind, ty: DataType::Boolean }.folded()
    }

    #[must_use]
    pub fn negated(self) -> Self {
        Self::boolean(ExprKind::Not(self.into()))
    }

    /// `self IN (values)`, for constants of `self`'s type.
    #[must_use]
    pub fn in_list(self, mut values: Vec<Scalar>) -> Self {
        let listed = values.len();
        values.retain(|value| *value != Scalar::Null);
        let has_null = values.len() < listed;
        values.sort_by(order);
        let found = Self::boolean(ExprKind::InList(self.into(), values));
        let unknown = Self::constant(Scalar::Null, DataType::Boolean);
        if has_null { Self::boolean(ExprKind::Or(vec![found, unknown])) } else { found }
    }

    pub fn as_constant(&self) -> Option<&Scalar> {
        match &self.kind {
            ExprKind::Constant(value) | ExprKind::Literal(value) => Some(value),
            _ => None,
        }
    }

    pub fn as_column(&self) -> Option<ColumnId> {
        match self.kind {
            ExprKind::Column(id) if id != ColumnId::LET => Some(id),
            _ => None,
        }
    }

    pub fn children(&self) -> &[Self] {
        use ExprKind::*;
        match &self.kind {
            Column(_) | Constant(_) | Literal(_) => &[],
            Cast(only) | TryCast(only) | Not(only) | IsNull(only) | InList(only, _) => {
                std::slice::from_ref(only)
            }
            Compare(_, pair) | Same(pair) | Let(pair) => &pair[..],
            And(all) | Or(all) | Case(all) | Coalesce(all) => all,
            Call(call) => &call.args,
        }
    }

    pub fn children_mut(&mut self) -> &mut [Self] {
        use ExprKind::*;
        match &mut self.kind {
            Column(_) | Constant(_) | Literal(_) => &mut [],
            Cast(only) | TryCast(only) | Not(only) | IsNull(only) | InList(only, _) => {
                std::slice::from_mut(only)
            }
            Compare(_, pair) | Same(pair) | Let(pair) => &mut pair[..],
            And(all) | Or(all) | Case(all) | Coalesce(all) => all,
            Call(call) => &mut call.args,
        }
    }

    /// The nodes in the tree.
    pub fn size(&self) -> usize {
        1 + self.children().iter().map(Self::size).sum::<usize>()
    }

    /// A hash that is the same for equal expressions, and for a column whatever its type.
    pub fn fingerprint(&self) -> u64 {
        let of_bytes = |bytes: &[u8]| bytes.iter().fold(0, |hash, &byte| mix(hash, byte.into()));
        let own = match &self.kind {
            ExprKind::Column(id) => mix(1, id.0.into()),
            ExprKind::Call(call) => of_bytes(call.name.as_bytes()),
            _ => match self.as_constant() {
                Some(Scalar::Bytes(string)) => of_bytes(&string[..string.len().min(64)]),
                Some(Scalar::Float(value)) => value.to_bits(),
                value => value.and_then(Scalar::raw).unwrap_or(0) as u64,
            },
        };
        self.children().iter().fold(own, |hash, child| mix(hash, child.fingerprint()))
    }

    pub fn add_columns_to(&self, columns: &mut ColumnSet) {
        columns.extend(self.as_column());
        self.children().iter().for_each(|child| child.add_columns_to(columns));
    }

    pub fn columns(&self) -> ColumnSet {
        let mut columns = ColumnSet::default();
        self.add_columns_to(&mut columns);
        columns
    }

    /// Replaces each column for which `with` has an expression of its physical type.
    pub fn substitute(&mut self, with: &impl Fn(ColumnId) -> Option<Self>) {
        match self.as_column().and_then(with) {
            Some(replacement) => self.kind = replacement.kind,
            None => self.children_mut().iter_mut().for_each(|child| child.substitute(with)),
        }
    }

    /// Gives each column the id that `to` has for it, if any.
    pub fn rename(&mut self, to: &impl Fn(ColumnId) -> Option<ColumnId>) {
        self.substitute(&|id| Some(Self::column(to(id)?, DataType::Null)));
    }

    /// Whether some row could make this an error. If not, it may run on rows that were ruled out.
    pub fn can_fail(&self) -> bool {
        let own = match &self.kind {
            ExprKind::Cast(input) => cast::can_fail(input.ty, self.ty),
            ExprKind::Call(call) => call.kernel.can_fail,
            _ => false,
        };
        own || self.children().iter().any(Self::can_fail)
    }

    /// Whether it can give another value for the same row, as `random()` does.
    pub fn is_volatile(&self) -> bool {
        matches!(&self.kind, ExprKind::Call(call) if call.kernel.is_volatile)
            || self.children().iter().any(Self::is_volatile)
    }

    /// Whether any part of it computes text, as opposed to reading it.
    pub(crate) fn builds_text(&self) -> bool {
        let children = self.children();
        (self.ty.physical() == Physical::Bytes && !children.is_empty())
            || children.iter().any(Self::builds_text)
    }

    pub fn null(ty: DataType) -> Self {
        Self::constant(Scalar::Null, ty)
    }

    pub fn truth(holds: bool) -> Self {
        Self::constant(Scalar::Int(holds.into()), DataType::Boolean)
    }

    #[must_use]
    pub fn is_null(self) -> Self {
        Self::boolean(ExprKind::IsNull(self.into()))
    }

    /// `IS NOT DISTINCT FROM`, on two values of one type.
    #[must_use]
    pub fn same_as(self, other: Self) -> Self {
        Self::boolean(ExprKind::Same([self, other].into()))
    }

    /// The operands of an AND, at any depth, as which a negated OR counts; or the expression itself.
    pub fn conjuncts(self) -> Vec<Self> {
        match self.kind {
            ExprKind::And(all) => all.into_iter().flat_map(Self::conjuncts).collect(),
            ExprKind::Not(input) if matches!(input.kind, ExprKind::Or(_)) && !input.can_fail() => {
                input.children().iter().flat_map(|one| one.clone().negated().conjuncts()).collect()
            }
            _ => vec![self],
        }
    }

    /// Computes an operation on constants now. One that fails is left to fail if a row reaches it, and one
    /// that gives long text is left to where its memory is counted.
    #[must_use]
    pub fn folded(self) -> Self {
        let children = self.children();
        let is_leaf = children.is_empty() && !matches!(self.kind, ExprKind::Call(_));
        if is_leaf
            || children.iter().any(|child| child.as_constant().is_none())
            || self.is_volatile()
        {
            return self;
        }
        let mut batch = Batch::of(1);
        if self.ty.physical() == Physical::Bytes {
            batch.allowance = Allowance::new(&Memory::new(0));
        }
        match self.eval(&batch) {
            Ok(value) if value.flat_bytes() <= MAX_FOLDED_BYTES => {
                Self::constant(value.get(0), self.ty)
            }
            _ => self,
        }
    }
}
