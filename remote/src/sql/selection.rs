//! Translates filters and joins over the tables of a ClickHouse cluster.
//!
//! The largest table is read first, and the others are joined to it one at a time. Each join is written as two
//! subqueries joined with `USING`, which is a form that every server version accepts.

use super::expr::Columns;
use super::select::Aliases;
use super::value::{UNSIGNED_REACH, joined};
use super::{Select, Value, untranslatable};
use crate::Table;
use ballparkdb_catalog::{Result, error};
use ballparkdb_exec::{ColumnId, ColumnSet, Comparison, Expr, ExprKind};
use std::sync::Arc;

/// A join to run on the server. Its rows are the combinations of the members' rows that meet every condition.
pub struct Selection {
    pub members: Vec<Member>,
    pub conditions: Vec<Expr>,
}

/// One relation in a [`Selection`], with the ids of its columns.
pub struct Member {
    pub columns: Vec<ColumnId>,
    pub kind: MemberKind,
}

pub enum MemberKind {
    Table(Arc<Table>),
    /// The right side of a left join. If `only_tests` is set it is a mark join instead: an outer row is not
    /// repeated for its matches, and the member's first column says whether it has any.
    Optional {
        input: Selection,
        outputs: Vec<Expr>,
        on: Vec<Expr>,
        only_tests: bool,
    },
}

/// A translated `FROM` and `WHERE` clause, with the columns that an expression over its rows can use.
pub struct Scope {
    from: String,
    filters: Vec<String>,
    pub columns: Columns,
}

/// How [`Scope::join`] combines two scopes.
#[derive(Clone, Copy)]
enum JoinKind {
    Inner,
    Left,
    /// Each left row comes out once, and this column says whether it has a match.
    Mark(ColumnId),
}

/// Marks where the largest table's `SAMPLE` clause goes. Quoting escapes this character, so it cannot occur
/// anywhere else in the SQL.
const SAMPLE_PLACE: char = '\0';

impl Scope {
    /// The id of the column that holds the largest table's sampling key.
    pub const UNIT: ColumnId = ColumnId(u32::MAX);

    /// Inserts a `SAMPLE` clause into the SQL of a query whose scope was made with a sampling key.
    pub fn sampled(sql: &str, clause: &str) -> String {
        sql.replace(SAMPLE_PLACE, clause)
    }

    /// Returns the SQL of a `SELECT` over this scope's rows.
    pub fn finish(&self, select: Select) -> String {
        select.from(&self.from, &self.filters)
    }

    fn of_table(table: &Table, columns: &[ColumnId]) -> Self {
        let columns = Columns(columns.iter().copied().zip(table.columns.iter().cloned()).collect());
        Self { from: table.sql_name(), filters: Vec::new(), columns }
    }

    /// Tests whether the scope has every column that the expression reads.
    fn has(&self, expr: &Expr) -> bool {
        expr.columns().iter().all(|id| self.columns.0.contains_key(&id))
    }

    /// Applies the conditions whose columns this scope has, and removes them from the list.
    fn filter(&mut self, conditions: &mut Vec<&Expr>) -> Result<()> {
        for condition in conditions.extract_if(.., |one| self.has(one)).collect::<Vec<_>>() {
            self.filters.push(self.columns.holds(condition)?);
        }
        Ok(())
    }

    /// If the condition is an equality between this scope and another, returns this scope's side and then the
    /// other's.
    fn sides<'e>(&self, other: &Self, condition: &'e Expr) -> Option<[&'e Expr; 2]> {
        let ExprKind::Compare(Comparison::Equal, pair) = &condition.kind else { return None };
        [[&pair[0], &pair[1]], [&pair[1], &pair[0]]]
            .into_iter()
            .find(|[own, its]| self.has(own) && other.has(its))
    }

    /// Adds the needed columns that this scope has to a subquery, and returns them as the enclosing query
    /// refers to them.
    fn export(&self, needed: &ColumnSet, select: &mut Select) -> Columns {
        Columns(
            needed
                .iter()
                .filter_map(|id| Some((id, select.export(self.columns.0.get(&id)?))))
                .collect(),
        )
    }

    /// Joins another scope to this one on pairs of equal keys, and keeps the `needed` columns.
    fn join(
        self,
        mut other: Self,
        keys: &[[&Expr; 2]],
        kind: JoinKind,
        needed: &ColumnSet,
        aliases: &Aliases,
    ) -> Result<Self> {
        if keys.is_empty() {
            return Err(untranslatable("a join with no equality"));
        }
        let mut left = Select::new(aliases);
        let mut right = Select::new(aliases);
        let mut names = Vec::new();
        let mut add_key = |own: &str, its: &str| {
            let name = aliases.next();
            left.column_as(own, &name);
            right.column_as(its, &name);
            names.push(name);
        };
        for [own, its] in keys {
            let ty = own.ty;
            let own = self.columns.value(own)?;
            let its = other.columns.value(its)?;
            let are_unsigned = own.reach == UNSIGNED_REACH && its.reach == UNSIGNED_REACH;
            let key = |value: &Value, other: &Value| {
                let key = value.as_key(ty);
                if are_unsigned { key.sql } else { key.common(other, ty) }
            };
            add_key(&key(&own, &its), &key(&its, &own));
            // A NULL key must match nothing. On the left, the test for NULL is a second key, which must equal
            // 0. On the right, such rows are filtered out.
            own.null.iter().for_each(|null| add_key(null, "0"));
            other.filters.extend(its.null.map(|null| format!("(NOT {null})")));
        }
        let mut columns = self.export(needed, &mut left);
        match kind {
            JoinKind::Inner => columns.0.extend(other.export(needed, &mut right).0),
            JoinKind::Mark(test) => {
                let found = right.column("1");
                names.iter().for_each(|name| right.group_by(name.clone()));
                columns.0.insert(test, Value::truth(found));
            }
            // ClickHouse fills an unmatched row's right side with zeros and not NULLs, so a column of ones
            // shows which rows matched.
            JoinKind::Left => {
                let missing = format!("({} = 0)", right.column("1"));
                for (id, value) in other.export(needed, &mut right).0 {
                    let null = joined([&*missing].into_iter().chain(value.null.as_deref()), "OR");
                    columns.0.insert(id, Value { null, ..value });
                }
            }
        }
        let kind = if matches!(kind, JoinKind::Inner) { "INNER" } else { "LEFT" };
        let left = self.finish(left);
        let right = other.finish(right);
        let a = aliases.next();
        let b = aliases.next();
        let from = format!(
            "({left}) AS {a} ALL {kind} JOIN ({right}) AS {b} USING ({})",
            names.join(", ")
        );
        Ok(Self { from, filters: Vec::new(), columns })
    }
}

impl Selection {
    /// Returns the members that are tables, each with its columns. Tables inside a left join are not included.
    fn tables(&self) -> impl Iterator<Item = (&Arc<Table>, &[ColumnId])> {
        self.members.iter().filter_map(|member| match &member.kind {
            MemberKind::Table(table) => Some((table, &member.columns[..])),
            MemberKind::Optional { .. } => None,
        })
    }

    /// Returns the table that is read first, and that an estimate samples. The server holds the others in
    /// memory while it joins.
    pub fn largest(&self) -> &Arc<Table> {
        let tables = self.tables().map(|(table, _)| table);
        tables
            .reduce(|most, next| if next.rows > most.rows { next } else { most })
            .expect("a table")
    }

    /// Translates the joins and conditions. `wanted` lists the expressions that the caller will translate in
    /// the scope, so that their columns are kept. Given a `sampling_key`, the scope has the column
    /// [`Scope::UNIT`] and a place for a `SAMPLE` clause.
    pub(crate) fn scope(
        &self,
        wanted: &[Expr],
        sampling_key: Option<&str>,
        aliases: &Aliases,
    ) -> Result<Scope> {
        let mut others: Vec<_> = self.tables().collect();
        let first = others
            .iter()
            .position(|(table, _)| Arc::ptr_eq(table, self.largest()))
            .expect("one of them");
        let (table, columns) = others.remove(first);
        let mut scope = Scope::of_table(table, columns);
        if let Some(key) = sampling_key {
            scope.from.extend([' ', SAMPLE_PLACE]);
            scope.columns.0.insert(Scope::UNIT, Value::new(format!("({key})"), 0.0));
        }
        let mut others: Vec<Scope> =
            others.into_iter().map(|(table, columns)| Scope::of_table(table, columns)).collect();
        let mut optional: Vec<_> = self
            .members
            .iter()
            .filter_map(|member| match &member.kind {
                MemberKind::Optional { input, outputs, on, only_tests } => {
                    Some((&member.columns, input, outputs, on, *only_tests))
                }
                MemberKind::Table(_) => None,
            })
            .collect();
        let mut open: Vec<&Expr> = self.conditions.iter().collect();
        scope.filter(&mut open)?;
        others.iter_mut().try_for_each(|other| other.filter(&mut open))?;
        while !others.is_empty() || !optional.is_empty() {
            let linked = others
                .iter()
                .position(|other| open.iter().any(|one| scope.sides(other, one).is_some()));
            let (other, keys, kind) = match linked.or(optional.is_empty().then_some(0)) {
                Some(next) => {
                    let other = others.remove(next);
                    let mut keys = Vec::new();
                    open.retain(|one| {
                        scope.sides(&other, one).map(|pair| keys.push(pair)).is_none()
                    });
                    (other, keys, JoinKind::Inner)
                }
                None => {
                    let (columns, input, outputs, on, only_tests) = optional.remove(0);
                    let mut other = input.scope(outputs, None, aliases)?;
                    let values = outputs
                        .iter()
                        .map(|output| other.columns.value(output))
                        .collect::<Result<Vec<_>>>()?;
                    other.columns = Columns(columns.iter().copied().zip(values).collect());
                    let keys = on.iter().map(|one| scope.sides(&other, one)).collect::<Option<_>>();
                    let keys = keys.ok_or_else(|| {
                        untranslatable("an outer join or a subquery on more than equalities")
                    })?;
                    (
                        other,
                        keys,
                        if only_tests { JoinKind::Mark(columns[0]) } else { JoinKind::Left },
                    )
                }
            };
            let later = wanted
                .iter()
                .chain(open.iter().copied())
                .chain(optional.iter().flat_map(|one| one.3));
            let mut needed: ColumnSet = [Scope::UNIT].into_iter().collect();
            later.for_each(|expr| expr.add_columns_to(&mut needed));
            scope = scope.join(other, &keys, kind, &needed, aliases)?;
            scope.filter(&mut open)?;
        }
        match open.is_empty() {
            true => Ok(scope),
            false => Err(error!(
                Internal,
                "a condition uses a column that none of the joined ClickHouse tables has"
            )),
        }
    }
}
