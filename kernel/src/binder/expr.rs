//! Binding expressions.

use super::scope::Scope;
use super::{Binder, literal};
use crate::limits::MAX_REPEATED_NODES;
use crate::parser::ast;
use ballparkdb_catalog::{DataType, Error, Result, Scalar, error};
use ballparkdb_exec::{Batch, ColumnId, Comparison, Expr, ExprKind, common_type, function};

/// The `COUNT`s of a select list: the column that stands for each, and what it counts.
pub type Counts = Vec<(ColumnId, Expr)>;

/// Where an expression stands.
pub struct Site<'a> {
    pub scope: &'a Scope,
    /// `None` where an aggregate is not allowed.
    pub counts: Option<&'a mut Counts>,
    /// The first column named outside any aggregate.
    pub bare_column: Option<ast::Name>,
}

impl<'a> Site<'a> {
    pub fn in_scope(scope: &'a Scope) -> Self {
        Self { scope, counts: None, bare_column: None }
    }
}

fn mismatch(operands: &[Expr]) -> Error {
    let mut types: Vec<String> = operands.iter().map(|operand| operand.ty.to_string()).collect();
    types.dedup();
    types.truncate(3);
    error!(Type, "cannot compare {}; add a CAST", types.join(" with "))
}

/// Converts the operands to one type in which they compare as they should.
fn comparable(operands: Vec<Expr>) -> Result<Vec<Expr>> {
    let ty = common_type(&operands).ok_or_else(|| mismatch(&operands))?;
    let convert = |operand: Expr| match operand.cast_to(ty)? {
        interval if ty == DataType::Interval => function::call("interval_length", vec![interval]),
        other => Ok(other),
    };
    operands.into_iter().map(convert).collect()
}

fn pair(operands: Vec<Expr>) -> Result<Box<[Expr; 2]>> {
    Ok(comparable(operands)?.try_into().expect("two operands"))
}

/// A constant goes on the right, where scans look for it.
pub fn compare(comparison: Comparison, left: Expr, right: Expr) -> Result<Expr> {
    if left.as_constant().is_some() && right.as_constant().is_none() {
        return compare(comparison.flipped(), right, left);
    }
    Ok(Expr::boolean(ExprKind::Compare(comparison, pair(vec![left, right])?)))
}

pub fn as_condition(expr: Expr) -> Result<Expr> {
    expr.cast_to(DataType::Boolean)
}

fn check_repeats(operand: &Expr, times: usize) -> Result<()> {
    if operand.size().saturating_mul(times) > MAX_REPEATED_NODES {
        return Err(error!(
            Limit,
            "the expression is too large: the limit is {MAX_REPEATED_NODES} terms"
        ));
    }
    Ok(())
}

fn between(args: Vec<Expr>) -> Result<Expr> {
    let [value, low, high]: [Expr; 3] = args.try_into().expect("three operands");
    check_repeats(&value, 2)?;
    let from = compare(Comparison::GreaterOrEqual, value.clone(), low)?;
    Ok(Expr::boolean(ExprKind::And(vec![from, compare(Comparison::LessOrEqual, value, high)?])))
}

fn in_list(args: Vec<Expr>) -> Result<Expr> {
    let mut list = comparable(args)?;
    let value = list.remove(0);
    if let Some(constants) = list.iter().map(|item| item.as_constant().cloned()).collect() {
        return Ok(value.in_list(constants));
    }
    check_repeats(&value, list.len())?;
    let equal = list.into_iter().map(|item| compare(Comparison::Equal, value.clone(), item));
    Ok(Expr::boolean(ExprKind::Or(equal.collect::<Result<_>>()?)))
}

impl Binder<'_> {
    pub(super) fn expr(&mut self, expr: &ast::Expr, site: &mut Site) -> Result<Expr> {
        self.unplaced_expr(expr, site).map_err(|error| error.at(expr.at))
    }

    pub(super) fn condition(&mut self, expr: &ast::Expr, scope: &Scope) -> Result<Expr> {
        as_condition(self.expr(expr, &mut Site::in_scope(scope))?)
            .map_err(|error| error.at(expr.at))
    }

    /// The value of an expression that names no column.
    pub(super) fn constant(&mut self, expr: &ast::Expr, ty: DataType) -> Result<Scalar> {
        let bound = self.expr(expr, &mut Site::in_scope(&Scope::default()))?;
        value_as(bound, ty).map_err(|error| error.at(expr.at))
    }

    fn unplaced_expr(&mut self, expr: &ast::Expr, site: &mut Site) -> Result<Expr> {
        use ast::ExprKind as Kind;
        if let Kind::Call(name) = &expr.kind {
            return self.call(name, &expr.args, site);
        }
        let mut args =
            expr.args.iter().map(|arg| self.expr(arg, site)).collect::<Result<Vec<_>>>()?;
        let conditions =
            |args: Vec<Expr>| args.into_iter().map(as_condition).collect::<Result<_>>();
        match &expr.kind {
            Kind::Column { table, name } => {
                if site.counts.is_some() && site.bare_column.is_none() {
                    site.bare_column = Some(name.clone());
                }
                Ok(site.scope.column(table.as_ref(), name)?.1)
            }
            Kind::Null => Ok(Expr::constant(Scalar::Null, DataType::Null)),
            Kind::Boolean(truth) => {
                Ok(Expr::constant(Scalar::Int((*truth).into()), DataType::Boolean))
            }
            Kind::Number(digits) => literal::number(digits),
            Kind::Text(text) => Ok(literal::string(text)),
            Kind::Parameter(index) => literal::parameter(&self.parameters[*index]),
            Kind::Cast(ty) => args.remove(0).cast_to(*ty),
            Kind::Interval(unit) => {
                let count = args.remove(0);
                let is_fraction = matches!(count.as_constant(), Some(Scalar::Bytes(text)) if text.contains(&b'.'));
                if is_fraction || (count.ty.is_numeric() && !count.ty.is_integer()) {
                    return Err(error!(
                        Type,
                        "INTERVAL takes a whole number; write a fraction as INTERVAL '1.5 days'"
                    ));
                }
                let unit = Expr::constant(Scalar::Wide(unit.pack()), DataType::Interval);
                function::call("*", vec![unit, count.cast_to(DataType::BigInt)?])
            }
            Kind::Operator(name) => function::call(name, args),
            Kind::Compare(comparison) => compare(*comparison, args.remove(0), args.remove(0)),
            Kind::Same => Ok(Expr::boolean(ExprKind::Same(pair(args)?))),
            Kind::And => Ok(Expr::boolean(ExprKind::And(conditions(args)?))),
            Kind::Or => Ok(Expr::boolean(ExprKind::Or(conditions(args)?))),
            Kind::Not => Ok(as_condition(args.remove(0))?.negated()),
            Kind::IsNull => Ok(Expr::boolean(ExprKind::IsNull(args.remove(0).into()))),
            Kind::Between => between(args),
            Kind::In => in_list(args),
            Kind::Call(_) => unreachable!("handled above"),
        }
    }

    fn call(&mut self, name: &str, args: &[ast::Expr], site: &mut Site) -> Result<Expr> {
        if name != "count" {
            return Err(error!(Unsupported, "the function {name} is not supported"));
        }
        let counted = match args {
            [] => Expr::constant(Scalar::Int(1), DataType::BigInt),
            [only] => self.expr(only, &mut Site::in_scope(site.scope))?,
            _ => return Err(error!(Type, "COUNT takes one argument")),
        };
        let counts = site
            .counts
            .as_mut()
            .ok_or_else(|| error!(Syntax, "an aggregate cannot be used here"))?;
        counts.push((self.ids.next(), counted));
        Ok(Expr::column(counts[counts.len() - 1].0, DataType::BigInt))
    }
}

/// Evaluates an expression that has no column.
pub fn value_as(expr: Expr, ty: DataType) -> Result<Scalar> {
    let expr = expr.cast_to(ty)?;
    match expr.kind {
        ExprKind::Constant(value) => Ok(value),
        _ => Ok(expr.eval(&Batch::of(1))?.get(0)),
    }
}
