//! Joins of a cluster's tables. Each is of two subqueries, by `USING`, which every server's version takes.

use super::expr::Columns;
use super::select::Aliases;
use super::value::{UNSIGNED_REACH, joined};
use super::{Select, Value, untranslatable};
use crate::Table;
use ballparkdb_catalog::{Result, error};
use ballparkdb_exec::{ColumnId, ColumnSet, Comparison, Expr, ExprKind};
use std::sync::Arc;

/// The combinations of the members' rows that meet every condition.
pub struct Selection {
    pub members: Vec<Member>,
    pub conditions: Vec<Expr>,
}

pub struct Member {
    pub columns: Vec<ColumnId>,
    pub kind: MemberKind,
}

pub enum MemberKind {
    Table(Arc<Table>),
    /// A left join. If it `only_tests`, a row is not repeated for its matches, and its first column says if it has any.
    Optional {
        input: Selection,
        outputs: Vec<Expr>,
        on: Vec<Expr>,
        only_tests: bool,
    },
}

/// Rows, and what an expression can use of them.
pub struct Scope {
    from: String,
    filters: Vec<String>,
    pub columns: Columns,
}

/// Where the largest table's `SAMPLE` clause goes. Quoting leaves no such character in any text.
const SAMPLE_PLACE: char = '\0';

impl Scope {
    /// The column that holds the largest table's sampling key.
    pub const UNIT: ColumnId = ColumnId(u32::MAX);

    /// Completes a query that was made with a sampling key.
    pub fn sampled(sql: &str, clause: &str) -> String {
        sql.replace(SAMPLE_PLACE, clause)
    }

    pub fn finish(&self, select: Select) -> String {
        select.from(&self.from, &self.filters)
    }

    fn of_table(table: &Table, columns: &[ColumnId]) -> Self {
        let columns = Columns(columns.iter().copied().zip(table.columns.iter().cloned()).collect());
        Self { from: table.sql_name(), filters: Vec::new(), columns }
    }

    fn has(&self, expr: &Expr) -> bool {
        expr.columns().iter().all(|id| self.columns.0.contains_key(&id))
    }

    /// Takes on those of the conditions that it has the columns for.
    fn filter(&mut self, conditions: &mut Vec<&Expr>) -> Result<()> {
        for condition in conditions.extract_if(.., |one| self.has(one)).collect::<Vec<_>>() {
            self.filters.push(self.columns.holds(condition)?);
        }
        Ok(())
    }

    /// This side and the other of an equality between the two.
    fn sides<'e>(&self, other: &Self, condition: &'e Expr) -> Option<[&'e Expr; 2]> {
        let ExprKind::Compare(Comparison::Equal, pair) = &condition.kind else { return None };
        [[&pair[0], &pair[1]], [&pair[1], &pair[0]]]
            .into_iter()
            .find(|[own, its]| self.has(own) && other.has(its))
    }

    fn export(&self, needed: &ColumnSet, select: &mut Select) -> Columns {
        Columns(
            needed
                .iter()
                .filter_map(|id| Some((id, select.export(self.columns.0.get(&id)?))))
                .collect(),
        )
    }

    /// `optional` is for a left join: whether it only tests, and then the column that says so.
    fn join(
        self,
        mut other: Self,
        keys: &[[&Expr; 2]],
        optional: Option<Option<ColumnId>>,
        needed: &ColumnSet,
        aliases: &Aliases,
    ) -> Result<Self> {
        if keys.is_empty() {
            return Err(untranslatable("a join with no equality"));
        }
        let (mut left, mut right, mut names) =
            (Select::new(aliases), Select::new(aliases), Vec::new());
        let mut add_key = |own: &str, its: &str| {
            let name = aliases.next();
            left.column_as(own, &name);
            right.column_as(its, &name);
            names.push(name);
        };
        for [own, its] in keys {
            let (ty, own, its) = (own.ty, self.columns.value(own)?, other.columns.value(its)?);
            let are_unsigned = own.reach == UNSIGNED_REACH && its.reach == UNSIGNED_REACH;
            let key = |value: &Value, other: &Value| {
                let key = value.as_key(ty);
                if are_unsigned { key.sql } else { key.common(other, ty) }
            };
            add_key(&key(&own, &its), &key(&its, &own));
            // A NULL matches nothing: the left side's by a second key, and the right side's by being left out.
            own.null.iter().for_each(|null| add_key(null, "0"));
            other.filters.extend(its.null.map(|null| format!("(NOT {null})")));
        }
        let mut columns = self.export(needed, &mut left);
        match optional {
            None => columns.0.extend(other.export(needed, &mut right).0),
            Some(Some(test)) => {
                let found = right.column("1");
                names.iter().for_each(|name| right.group_by(name.clone()));
                columns.0.insert(test, Value::truth(found));
            }
            // A row with no match gets zeros, so a column of ones tells.
            Some(None) => {
                let missing = format!("({} = 0)", right.column("1"));
                for (id, value) in other.export(needed, &mut right).0 {
                    let null = joined([&*missing].into_iter().chain(value.null.as_deref()), "OR");
                    columns.0.insert(id, Value { null, ..value });
                }
            }
        }
        let kind = if optional.is_some() { "LEFT" } else { "INNER" };
        let (left, right, [a, b]) =
            (self.finish(left), other.finish(right), [aliases.next(), aliases.next()]);
        let from = format!(
            "({left}) AS {a} ALL {kind} JOIN ({right}) AS {b} USING ({})",
            names.join(", ")
        );
        Ok(Self { from, filters: Vec::new(), columns })
    }
}

impl Selection {
    /// Its own tables, each with its columns.
    fn tables(&self) -> impl Iterator<Item = (&Arc<Table>, &[ColumnId])> {
        self.members.iter().filter_map(|member| match &member.kind {
            MemberKind::Table(table) => Some((table, &member.columns[..])),
            MemberKind::Optional { .. } => None,
        })
    }

    /// The table that is read first, and sampled. The others are held in the server's memory.
    pub fn largest(&self) -> &Arc<Table> {
        let tables = self.tables().map(|(table, _)| table);
        tables
            .reduce(|most, next| if next.rows > most.rows { next } else { most })
            .expect("a table")
    }

    /// `wanted` are the expressions that will be translated in it. With a `sampling_key` it has [`Scope::UNIT`].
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
                    let (other, mut keys) = (others.remove(next), Vec::new());
                    open.retain(|one| {
                        scope.sides(&other, one).map(|pair| keys.push(pair)).is_none()
                    });
                    (other, keys, None)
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
                    (other, keys, Some(only_tests.then_some(columns[0])))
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
            false => Err(error!(Internal, "a condition uses a column that no attached table has")),
        }
    }
}
