//! Typed scalar expressions, which are evaluated a batch at a time.
//!
//! The binder builds these trees, and inserts the casts that give each operator the types it needs. Evaluation
//! is vectorised: each node computes a vector for the whole batch. A vector of length one stands for a
//! constant, whose value holds for every row.

mod cast;
mod coerce;
mod conditional;
mod eval;
mod index;
pub(crate) mod map;
mod narrowing;
mod nested_cast;
mod range;
mod truth;
mod value_count;

pub(crate) use cast::divide_rounding;
pub use cast::{can_cast, cast};
pub use coerce::{common_type, compared_as, result_type, wider};
pub use index::ExprIndex;
pub(crate) use narrowing::keeps_values;
pub(crate) use nested_cast::source_of_field;
pub(crate) use range::{Range, is_rangeable, may_be_nan, scalar_at, units, with_nan_on_top};
pub(crate) use truth::{Truth, as_key, order, order_as};

use crate::function::Call;
use crate::limits::MAX_FOLDED_BYTES;
use crate::{Allowance, Batch, ColumnId, ColumnSet};
use ballparkdb_catalog::{DataType, Memory, Physical, Scalar, mix};
use std::cmp::Ordering;

/// The ids that stand for the parameters of lambdas. No relation has a column with one of them.
const LAMBDA_PARAMETERS: std::ops::Range<u32> = u32::MAX - 2047..u32::MAX - 1023;

/// An expression, with the type of its value.
#[derive(Clone, Debug, PartialEq)]
pub struct Expr {
    pub kind: ExprKind,
    pub ty: DataType,
}

/// The operation at the root of an expression. Its operands already have the types that it needs.
#[derive(Clone, Debug, PartialEq)]
pub enum ExprKind {
    Column(ColumnId),
    Constant(Scalar),
    /// A string or integer constant as the user wrote it. Its type is provisional, and gives way to that of the
    /// other operands.
    Literal(Scalar),
    /// A parameter slot, with its number and its value in this execution. It behaves as a constant that is not NULL,
    /// except that it is never folded away, so that a [`crate::Rebinder`] can give it another value. It appears only as
    /// an operand of a comparison.
    Slot(u32, Scalar),
    Cast(Box<Expr>),
    /// A cast that gives NULL where it would fail.
    TryCast(Box<Expr>),
    /// A condition and a value for each branch, followed by the `ELSE` value.
    Case(Vec<Expr>),
    Coalesce(Vec<Expr>),
    /// A value that is computed once, and a body that refers to it as [`ColumnId::LET`].
    Let(Box<[Expr; 2]>),
    Compare(Comparison, Box<[Expr; 2]>),
    /// `IS NOT DISTINCT FROM`: equality in which NULL equals NULL.
    Same(Box<[Expr; 2]>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Not(Box<Expr>),
    IsNull(Box<Expr>),
    /// `IN` with a list of constants, which is sorted and has no NULL.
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
    /// Returns the comparison that gives the same result with the operands swapped.
    pub fn flipped(self) -> Self {
        match self {
            Self::Less => Self::Greater,
            Self::LessOrEqual => Self::GreaterOrEqual,
            Self::Greater => Self::Less,
            Self::GreaterOrEqual => Self::LessOrEqual,
            symmetric => symmetric,
        }
    }

    /// Returns the comparison that is true exactly where this one is false.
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

    /// Tests whether the comparison is true of two operands that are in this order.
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

    /// Refers to a lambda's parameter. Parameters are numbered from the outermost lambda inwards, so that a lambda
    /// that is written twice gives equal expressions.
    pub fn lambda_parameter(number: usize, ty: DataType) -> Self {
        Self::column(ColumnId(LAMBDA_PARAMETERS.clone().nth(number).expect("few parameters")), ty)
    }

    pub fn constant(value: Scalar, ty: DataType) -> Self {
        Self { kind: ExprKind::Constant(value), ty }
    }

    /// Makes a `BOOLEAN` expression, and folds it if its operands are constants.
    pub fn boolean(kind: ExprKind) -> Self {
        Self { kind, ty: DataType::Boolean }.folded()
    }

    #[must_use]
    pub fn negated(self) -> Self {
        Self::boolean(ExprKind::Not(self.into()))
    }

    /// Makes `self IN (values)`, for constants of `self`'s type. If a value is NULL, a row that matches none of
    /// the others gives NULL and not false, as SQL requires.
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
            ExprKind::Constant(value) | ExprKind::Literal(value) | ExprKind::Slot(_, value) => {
                Some(value)
            }
            _ => None,
        }
    }

    /// Tests whether any part of the expression is a parameter slot.
    pub(crate) fn has_slot(&self) -> bool {
        matches!(self.kind, ExprKind::Slot(..)) || self.children().iter().any(Self::has_slot)
    }

    /// Tests whether this is the value bound by a `Let` or a lambda's parameter, which has a meaning only inside the
    /// expression that binds it.
    pub fn is_variable(&self) -> bool {
        matches!(self.kind, ExprKind::Column(id) if id == ColumnId::LET || LAMBDA_PARAMETERS.contains(&id.0))
    }

    /// Returns the column's id if this is a bare column. A variable does not count as one.
    pub fn as_column(&self) -> Option<ColumnId> {
        match self.kind {
            ExprKind::Column(id) if !self.is_variable() => Some(id),
            _ => None,
        }
    }

    /// Looks through the `CASE` to which an aggregate's `FILTER` is bound, and returns the value that it filters.
    pub fn filtered_value(&self) -> &Self {
        match (&self.kind, self.children()) {
            (ExprKind::Case(_), [_, value, null]) if null.as_constant() == Some(&Scalar::Null) => {
                value.filtered_value()
            }
            _ => self,
        }
    }

    pub fn children(&self) -> &[Self] {
        use ExprKind::*;
        match &self.kind {
            Column(_) | Constant(_) | Literal(_) | Slot(..) => &[],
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
            Column(_) | Constant(_) | Literal(_) | Slot(..) => &mut [],
            Cast(only) | TryCast(only) | Not(only) | IsNull(only) | InList(only, _) => {
                std::slice::from_mut(only)
            }
            Compare(_, pair) | Same(pair) | Let(pair) => &mut pair[..],
            And(all) | Or(all) | Case(all) | Coalesce(all) => all,
            Call(call) => &mut call.args,
        }
    }

    /// Returns the number of nodes in the tree.
    pub fn size(&self) -> usize {
        1 + self.children().iter().map(Self::size).sum::<usize>()
    }

    /// Returns a hash that is the same for equal expressions. It ignores types, so a column has one fingerprint
    /// whatever type it is given.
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

    /// Returns the columns and the variables that the expression mentions, which a batch must keep for it.
    pub(crate) fn inputs(&self) -> ColumnSet {
        fn add(expr: &Expr, inputs: &mut ColumnSet) {
            match expr.kind {
                ExprKind::Column(id) => inputs.insert(id),
                _ => expr.children().iter().for_each(|child| add(child, inputs)),
            }
        }
        let mut inputs = ColumnSet::default();
        add(self, &mut inputs);
        inputs
    }

    /// Replaces each column for which `with` returns an expression. The node keeps its type, so the replacement
    /// must have the same physical type.
    pub fn substitute(&mut self, with: &impl Fn(ColumnId) -> Option<Self>) {
        match self.as_column().and_then(with) {
            // JSON and nested values are built according to their type, so only a column may take on another.
            Some(replacement)
                if (replacement.ty == DataType::Json || replacement.ty.is_nested())
                    && replacement.ty != self.ty
                    && !replacement.children().is_empty() =>
            {
                self.kind = ExprKind::Cast(replacement.into());
            }
            Some(replacement) => self.kind = replacement.kind,
            None => self.children_mut().iter_mut().for_each(|child| child.substitute(with)),
        }
    }

    /// Gives each column the new id that `to` returns for it, if any.
    pub fn rename(&mut self, to: &impl Fn(ColumnId) -> Option<ColumnId>) {
        self.substitute(&|id| Some(Self::column(to(id)?, DataType::Null)));
    }

    /// Tests whether some row could make the expression fail. If none can, it is safe to evaluate on rows that
    /// a filter would have dropped.
    pub fn can_fail(&self) -> bool {
        let own = match &self.kind {
            ExprKind::Cast(input) => cast::can_fail(input.ty, self.ty),
            ExprKind::Call(call) => call.kernel.can_fail,
            _ => false,
        };
        own || self.children().iter().any(Self::can_fail)
    }

    /// Tests whether the expression can give different values for the same row, as `random()` does.
    pub fn is_volatile(&self) -> bool {
        matches!(&self.kind, ExprKind::Call(call) if call.is_volatile())
            || self.children().iter().any(Self::is_volatile)
    }

    /// Tests whether any part of the expression computes new text, as opposed to reading a column or constant.
    pub(crate) fn builds_text(&self) -> bool {
        let children = self.children();
        (self.ty.physical() == Physical::Bytes && !children.is_empty())
            || children.iter().any(Self::builds_text)
    }

    pub fn null(ty: DataType) -> Self {
        Self::constant(Scalar::Null, ty)
    }

    /// Makes the constant `TRUE` or `FALSE`.
    pub fn truth(holds: bool) -> Self {
        Self::constant(Scalar::Int(holds.into()), DataType::Boolean)
    }

    #[must_use]
    pub fn is_null(self) -> Self {
        let tested = crate::function::nested::presence_of(&self).cloned().unwrap_or(self);
        Self::boolean(ExprKind::IsNull(tested.into()))
    }

    /// Makes `self IS NOT DISTINCT FROM other`, for two values of one type.
    #[must_use]
    pub fn same_as(self, other: Self) -> Self {
        Self::boolean(ExprKind::Same([self, other].into()))
    }

    /// Splits a condition into parts that must all be true. Nested `AND`s are flattened, and `NOT (a OR b)`
    /// becomes `NOT a` and `NOT b` unless it can fail.
    pub fn conjuncts(self) -> Vec<Self> {
        match self.kind {
            ExprKind::And(all) => all.into_iter().flat_map(Self::conjuncts).collect(),
            ExprKind::Not(input) if matches!(input.kind, ExprKind::Or(_)) && !input.can_fail() => {
                input.children().iter().flat_map(|one| one.clone().negated().conjuncts()).collect()
            }
            _ => vec![self],
        }
    }

    /// Replaces an operation on constants with its value, which is constant folding.
    ///
    /// An operation that fails is left as it is, so that it raises its error only if a row reaches it. So is
    /// one that gives long text, because memory is reserved for text only while the query runs.
    #[must_use]
    pub fn folded(self) -> Self {
        let children = self.children();
        let is_leaf = children.is_empty() && !matches!(self.kind, ExprKind::Call(_));
        if is_leaf
            || children.iter().any(|child| child.as_constant().is_none() || child.has_slot())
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
