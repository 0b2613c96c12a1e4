//! Binds one `SELECT`, together with the `ORDER BY` that follows it.
//!
//! `FROM` is bound first, and then the select list, because as in DuckDB its aliases can be used in `WHERE`,
//! `GROUP BY`, `HAVING` and `ORDER BY`. All of these are bound against the ungrouped columns. If the query
//! aggregates, the grouping is built afterwards, and the expressions above it are rewritten to read its columns.

use super::aggregate::{AggregateCalls, misplaced_aggregate};
use super::expr::{Aliases, Site};
use super::scope::Scope;
use super::{Binder, Bound};
use crate::logical::Block;
use crate::parser::ast::{self, GroupBy, Item, OrderItem};
use ballparkdb_catalog::{NameIndex, Result, error};
use ballparkdb_exec::{Expr, SortKey};
use std::cell::OnceCell;

/// A bound select list, with what the other clauses need in order to refer to it.
#[derive(Default)]
pub struct SelectList {
    /// The value of each result column, followed by any sort keys that are not in the result.
    pub outputs: Vec<Expr>,
    /// The name of each result column.
    pub names: Vec<String>,
    /// The offset of each output in the statement's text, for errors.
    places: Vec<usize>,
    /// An index of `names`, built when `GROUP BY` or `ORDER BY` first looks one up.
    index: OnceCell<NameIndex>,
    aliases: Aliases,
    /// The positions of the outputs that have an alias, in ascending order.
    aliased: Vec<usize>,
    /// The text and position of each output that contains a subquery. Binding a subquery twice gives two different
    /// columns, so a `GROUP BY` key that repeats such an output is recognised by its text.
    subquery_texts: Vec<(String, usize)>,
    calls: AggregateCalls,
}

impl SelectList {
    /// The select list of a query that is already bound. Errors about its outputs point at `at`.
    pub fn of(bound: &Bound, at: usize) -> Self {
        let outputs = bound.block.outputs.clone();
        let names = bound.names.clone();
        Self { places: vec![at; outputs.len()], outputs, names, ..Self::default() }
    }

    /// A site that sees the scope and this list's aliases, and records aggregates in this list.
    fn site<'a>(&'a mut self, scope: &'a Scope) -> Site<'a> {
        Site {
            scope,
            aliases: Some(&self.aliases),
            prefers_aliases: false,
            aggregates: Some(&mut self.calls),
            is_filter: false,
        }
    }

    /// Returns the output that a `GROUP BY` or `ORDER BY` key refers to, if the key is a position or the name of a
    /// result column.
    fn output_for(&self, expr: &ast::Expr) -> Result<Option<usize>> {
        match &expr.kind {
            ast::ExprKind::Number(digits) if let Ok(position) = digits.parse::<i64>() => {
                match position {
                    1.. if position as usize <= self.names.len() => Ok(Some(position as usize - 1)),
                    _ => Err(error!(
                        Name,
                        "there is no column {position}: the select list has {}",
                        self.names.len()
                    )
                    .at(expr.at)),
                }
            }
            ast::ExprKind::Column { table: None, name } => {
                let index = self
                    .index
                    .get_or_init(|| NameIndex::new(self.names.iter().map(String::as_str)));
                let named = || index.places(&name.text).iter().copied();
                // An alias takes precedence over a column's own name. If different columns share the name, none is
                // chosen here, and ordinary name resolution reports the ambiguity.
                let is_only = |&first: &usize| {
                    named().all(|other| self.outputs[other] == self.outputs[first])
                };
                Ok(named()
                    .rfind(|output| self.aliased.binary_search(output).is_ok())
                    .or(named().next().filter(is_only)))
            }
            _ => Ok(None),
        }
    }
}

/// Whether `expr` is a function of the `given` expressions, so that rows which agree on those agree on it too.
fn is_determined_by(expr: &Expr, given: &[Expr]) -> bool {
    let is_given = given
        .iter()
        .any(|one| one == expr || one.as_column().is_some_and(|id| expr.as_column() == Some(id)));
    is_given
        || (expr.as_column().is_none()
            && !expr.is_volatile()
            && expr.children().iter().all(|child| is_determined_by(child, given)))
}

impl Binder<'_> {
    /// Binds a `SELECT`, and returns it with the keys to sort it by. The caller does the sorting. The block has an
    /// output for each result column, followed by one for each sort key that is not in the result.
    pub(super) fn select(
        &mut self,
        select: &ast::Select,
        order: &[OrderItem],
    ) -> Result<(Bound, Vec<SortKey>)> {
        let mut block = Block::default();
        let scope = self.from(select, &mut block)?;
        let mut list = self.select_list(select, &scope)?;
        if let Some(condition) = &select.condition {
            let bound = self.condition(condition, &mut list.site(&scope).into_filter())?;
            self.forbid_aggregates(&bound, &list, condition.at)?;
            self.require(&mut block, bound)?;
        }
        let keys = select
            .group_by
            .as_ref()
            .map(|group_by| self.group_keys(group_by, &mut list, &scope))
            .transpose()?;
        let mut having = None;
        if let Some(condition) = &select.having {
            // `HAVING` cannot use an ungrouped column outside an aggregate, so there an alias hides a column of the
            // same name, unless that column is a grouping key.
            let is_grouped = |name: &str| {
                let column = scope.column(None, &ast::Name { text: name.into(), at: 0 });
                column.is_ok_and(|(_, column)| keys.iter().flatten().any(|key| *key == column))
            };
            let mut aliases = list.aliases.clone();
            aliases.retain(|name, _| !is_grouped(name));
            let mut site =
                Site { aliases: Some(&aliases), prefers_aliases: true, ..list.site(&scope) };
            having = Some((self.condition(condition, &mut site)?, condition.at));
        }
        let sort_keys = self.sort_keys(order, &mut list, &scope)?;
        let SelectList { mut outputs, names, places, calls, .. } = list;
        let (selected, hidden) = outputs.split_at(names.len());
        if let Some(stray) =
            hidden.iter().position(|key| select.distinct && !is_determined_by(key, selected))
        {
            let at = places[names.len() + stray];
            return Err(error!(
                Unsupported,
                "with DISTINCT, ORDER BY is supported only on what follows from the select list; select this key too"
            )
            .at(at));
        }
        if keys.as_ref().is_some_and(|keys| !keys.is_empty())
            || having.is_some()
            || !calls.is_empty()
        {
            let after_grouping = outputs
                .iter_mut()
                .zip(places)
                .chain(having.as_mut().map(|(condition, at)| (condition, *at)));
            block = self.group(
                block,
                &calls,
                keys.unwrap_or_default(),
                &mut after_grouping.collect::<Vec<_>>(),
            )?;
        }
        if let Some((condition, _)) = having {
            self.require(&mut block, condition)?;
        }
        self.join_subqueries(&mut block, &mut outputs)?;
        let block = Block { outputs, ..block };
        let block = if select.distinct { self.distinct(block)? } else { block };
        Ok((Bound { block, names }, sort_keys))
    }

    /// Binds the items of a select list in order, so that each can use the aliases before it.
    fn select_list(&mut self, select: &ast::Select, scope: &Scope) -> Result<SelectList> {
        let mut list = SelectList::default();
        for item in &select.items {
            match item {
                Item::Star { at, .. } if select.from.is_empty() => {
                    return Err(error!(Syntax, "* needs a FROM clause").at(*at));
                }
                Item::Star { table, at } => {
                    for (field, value) in scope.star(table.as_ref())? {
                        list.names.push(field.name);
                        list.outputs.push(value);
                        list.places.push(*at);
                    }
                }
                Item::Expr { expr, alias } => {
                    let subqueries = self.subqueries.len();
                    let value = self.expr(expr, &mut list.site(scope))?.typed();
                    list.names.push(match (alias, &expr.kind) {
                        (Some(alias), _) => alias.text.clone(),
                        (_, ast::ExprKind::Column { table, name }) => scope
                            .column(table.as_ref(), name)
                            .map_or(&*name.text, |(spelled, _)| spelled)
                            .into(),
                        _ => expr.to_string(),
                    });
                    list.aliases.extend(
                        alias
                            .as_ref()
                            .map(|alias| (alias.text.to_ascii_lowercase(), value.clone())),
                    );
                    list.aliased.extend(alias.as_ref().map(|_| list.outputs.len()));
                    list.subquery_texts.extend(
                        (self.subqueries.len() > subqueries)
                            .then(|| (expr.to_string(), list.outputs.len())),
                    );
                    list.outputs.push(value);
                    list.places.push(expr.at);
                }
            }
        }
        Ok(list)
    }

    /// Whether the expression uses one of the list's aggregates, directly or through a subquery.
    fn has_aggregate(&mut self, expr: &Expr, list: &SelectList) -> bool {
        let used = self.rewrite_subqueries(expr, &|_| false, &|_| {});
        used.iter().any(|id| list.calls.has_stand_in(id))
    }

    /// Fails if the expression uses an aggregate. An alias or a position can bring one into `WHERE` or `GROUP BY`
    /// without a call being written there.
    fn forbid_aggregates(&mut self, expr: &Expr, list: &SelectList, at: usize) -> Result<()> {
        if !list.calls.is_empty() && self.has_aggregate(expr, list) {
            return Err(misplaced_aggregate().at(at));
        }
        Ok(())
    }

    /// Binds the keys of `GROUP BY`. A key may be a position or an alias, but a column of `FROM` takes precedence
    /// over an alias. `GROUP BY ALL` means every output that is not constant and has no aggregate.
    fn group_keys(
        &mut self,
        group_by: &GroupBy,
        list: &mut SelectList,
        scope: &Scope,
    ) -> Result<Vec<Expr>> {
        let GroupBy::Exprs(exprs) = group_by else {
            let plain = list.outputs.iter().filter(|output| {
                output.as_constant().is_none() && !self.has_aggregate(output, list)
            });
            return Ok(plain.cloned().collect());
        };
        let mut keys = Vec::new();
        for expr in exprs {
            let is_column = matches!(&expr.kind, ast::ExprKind::Column { table, name } if scope.has(table.as_ref(), name));
            let repeated = list
                .subquery_texts
                .iter()
                .find(|(text, _)| *text == expr.to_string())
                .map(|(_, output)| *output);
            let key = match list.output_for(expr)?.filter(|_| !is_column).or(repeated) {
                Some(output) => list.outputs[output].clone(),
                None => {
                    self.expr(expr, &mut Site { aggregates: None, ..list.site(scope) })?.typed()
                }
            };
            self.forbid_aggregates(&key, list, expr.at)?;
            keys.push(key);
        }
        Ok(keys)
    }

    /// Binds `ORDER BY` to positions in the select list. A key that the list lacks is appended to its outputs.
    pub(super) fn sort_keys(
        &mut self,
        order: &[OrderItem],
        list: &mut SelectList,
        scope: &Scope,
    ) -> Result<Vec<SortKey>> {
        let mut keys = Vec::new();
        for &OrderItem { ref expr, descending, nulls_first } in order {
            let key = |output| SortKey { output, descending, nulls_first };
            let Some(expr) = expr else {
                keys.extend((0..list.names.len()).map(key));
                continue;
            };
            if let Some(output) = list.output_for(expr)? {
                keys.push(key(output));
                continue;
            }
            let value = self.expr(expr, &mut list.site(scope))?.typed();
            let known =
                list.outputs.iter().position(|output| *output == value && !value.is_volatile());
            keys.push(key(known.unwrap_or_else(|| {
                list.outputs.push(value);
                list.places.push(expr.at);
                list.outputs.len() - 1
            })));
        }
        Ok(keys)
    }

    /// Binds the `ORDER BY` of a body that is not a `SELECT`, such as a union. Its keys can see only the result's
    /// columns.
    pub(super) fn sort_result(
        &mut self,
        bound: Bound,
        order: &[OrderItem],
        at: usize,
    ) -> Result<(Bound, Vec<SortKey>)> {
        let mut list = SelectList::of(&bound, at);
        let keys = self.sort_keys(
            order,
            &mut list,
            &Scope::of_exprs(bound.fields(), bound.block.outputs.clone()),
        )?;
        if !list.calls.is_empty() {
            return Err(error!(
                Syntax,
                "an aggregate cannot be used in this ORDER BY; use its column's name"
            )
            .at(at));
        }
        let mut block = bound.block;
        self.join_subqueries(&mut block, &mut list.outputs)?;
        Ok((Bound { block: Block { outputs: list.outputs, ..block }, names: list.names }, keys))
    }
}
