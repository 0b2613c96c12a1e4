//! Binding queries.

use super::expr::{Counts, Site, value_as};
use super::scope::Scope;
use super::{Binder, find_table};
use crate::logical::{Block, Relation, Source};
use crate::parser::ast::{self, Body, Item};
use ballparkdb_catalog::{Chunk, DataType, Field, Result, Scalar, Vector, error};
use ballparkdb_exec::{ColumnId, Expr, Rows, common_type};
use std::sync::Arc;

/// A bound query. Its block has one output for each name.
pub struct Bound {
    pub block: Block,
    pub names: Vec<String>,
}

impl Bound {
    pub fn fields(&self) -> Vec<Field> {
        self.names
            .iter()
            .zip(&self.block.outputs)
            .map(|(name, output)| Field::new(name, output.ty))
            .collect()
    }

    fn of(relation: Arc<Relation>) -> Self {
        Self {
            names: relation.fields.iter().map(|field| field.name.clone()).collect(),
            block: Block::of(relation),
        }
    }
}

impl Binder<'_> {
    pub fn query(&mut self, query: &ast::Query) -> Result<Bound> {
        let bound = match &query.body {
            Body::Select(select) => self.select(select),
            Body::Values(rows) => self
                .values(rows, None)
                .and_then(|(fields, rows)| self.rows(fields, rows))
                .map(Bound::of),
            Body::Intersect(operands) => self.intersect(operands),
            Body::Nested(inner) => self.query(inner),
        };
        let bound = bound.map_err(|error| error.at(query.at))?;
        match (self.row_count(&query.limit, "LIMIT")?, self.row_count(&query.offset, "OFFSET")?) {
            (None, None) => Ok(bound),
            (limit, offset) => Ok(self.slice(bound, limit, offset.unwrap_or(0))),
        }
    }

    pub(super) fn slice(&mut self, bound: Bound, limit: Option<u64>, offset: u64) -> Bound {
        Bound::of(
            self.relation(
                bound.fields().into(),
                Source::Slice { input: bound.block, limit, offset },
            ),
        )
    }

    fn row_count(&mut self, count: &Option<ast::Expr>, clause: &str) -> Result<Option<u64>> {
        let Some(count) = count else { return Ok(None) };
        let rows = self.constant(count, DataType::BigInt)?.raw().map(u64::try_from).transpose();
        rows.map_err(|_| error!(Value, "{clause} cannot be negative").at(count.at))
    }

    fn select(&mut self, select: &ast::Select) -> Result<Bound> {
        let mut block = Block::default();
        let scope = self.from(&select.from, &mut block)?;
        if let Some(condition) = &select.condition {
            block.require(self.condition(condition, &scope)?);
        }
        let (mut counts, mut names, mut outputs) = (Counts::new(), Vec::new(), Vec::new());
        let mut site = Site { counts: Some(&mut counts), ..Site::in_scope(&scope) };
        for item in &select.items {
            match item {
                Item::Star { at, .. } if select.from.is_empty() => {
                    return Err(error!(Syntax, "* needs a FROM clause").at(*at));
                }
                Item::Star { table, at } => {
                    for (field, value) in scope.star(table.as_ref())? {
                        site.bare_column
                            .get_or_insert_with(|| ast::Name { text: field.name.clone(), at: *at });
                        names.push(field.name);
                        outputs.push(value);
                    }
                }
                Item::Expr { expr, alias } => {
                    outputs.push(self.expr(expr, &mut site)?.typed());
                    names.push(match (alias, &expr.kind) {
                        (Some(alias), _) => alias.text.clone(),
                        (_, ast::ExprKind::Column { table, name }) => {
                            scope.column(table.as_ref(), name)?.0.into()
                        }
                        _ => expr.to_string(),
                    });
                }
            }
        }
        let bare_column = site.bare_column;
        match bare_column {
            _ if counts.is_empty() => Ok(Bound { block: Block { outputs, ..block }, names }),
            Some(ast::Name { text, at }) => Err(error!(
                Name,
                "the column {text:?} must be inside an aggregate, as the query has one"
            )
            .at(at)),
            None => Ok(Bound { block: self.count(block, counts, outputs), names }),
        }
    }

    /// A block that computes `outputs` from the counts over `input`.
    fn count(&mut self, input: Block, counts: Counts, outputs: Vec<Expr>) -> Block {
        let (stand_ins, counted): (Vec<ColumnId>, Vec<Expr>) = counts.into_iter().unzip();
        let fields = vec![Field::new("count", DataType::BigInt); counted.len()];
        let relation =
            self.relation(fields.into(), Source::Count(Block { outputs: counted, ..input }));
        let mut block = Block { outputs, ..Block::of(Arc::clone(&relation)) };
        let column = |id| {
            stand_ins
                .iter()
                .position(|&stand_in| stand_in == id)
                .map(|index| relation.column(index))
        };
        block.exprs_mut().for_each(|output| output.substitute(&column));
        block
    }

    /// The rows of a `VALUES` list: in the given types, or else in those that hold every row.
    pub fn values(
        &mut self,
        rows: &[Vec<ast::Expr>],
        types: Option<&[DataType]>,
    ) -> Result<(Vec<Field>, Chunk)> {
        let width = types.map_or(rows[0].len(), <[_]>::len);
        if let Some(row) = rows.iter().find(|row| row.len() != width) {
            return Err(error!(
                Value,
                "expected {width} values in this row, but found {}",
                row.len()
            )
            .at(row[0].at));
        }
        let (scope, mut fields, mut columns) = (Scope::default(), Vec::new(), Vec::new());
        for column in 0..width {
            let cells = rows.iter().map(|row| self.expr(&row[column], &mut Site::in_scope(&scope)));
            let cells = cells.collect::<Result<Vec<_>>>()?;
            let mixed = || {
                error!(Type, "this column of VALUES mixes types; add a CAST").at(rows[0][column].at)
            };
            let ty = types
                .map(|types| types[column])
                .or_else(|| common_type(&cells))
                .ok_or_else(mixed)?;
            let mut values = Vector::with_capacity(ty.physical(), rows.len());
            for (cell, row) in cells.into_iter().zip(rows) {
                values.push(&value_as(cell, ty).map_err(|error| error.at(row[column].at))?);
            }
            fields.push(Field::new(format!("col{column}"), ty));
            columns.push(values);
        }
        Ok((fields, Chunk { rows: rows.len(), columns }))
    }

    pub(super) fn rows(&mut self, fields: Vec<Field>, rows: Chunk) -> Result<Arc<Relation>> {
        Ok(self.relation(fields.into(), Source::Values(Rows::of(rows, self.memory)?.into())))
    }

    fn intersect(&mut self, queries: &[ast::Query]) -> Result<Bound> {
        let mut operands =
            queries.iter().map(|query| self.query(query)).collect::<Result<Vec<_>>>()?;
        let width = operands[0].names.len();
        if let Some(odd) = operands.iter().position(|operand| operand.names.len() != width) {
            let found = operands[odd].names.len();
            return Err(error!(
                Type,
                "INTERSECT has {width} columns on one side, and {found} here"
            )
            .at(queries[odd].at));
        }
        for column in 0..width {
            // As in DuckDB, columns with nothing else in common meet as text.
            let outputs = operands.iter().map(|operand| &operand.block.outputs[column]);
            let ty = common_type(outputs).unwrap_or(DataType::Varchar);
            for output in operands.iter_mut().map(|operand| &mut operand.block.outputs[column]) {
                *output =
                    std::mem::replace(output, Expr::constant(Scalar::Null, ty)).cast_to(ty)?;
            }
        }
        let fields = operands[0].fields().into();
        let blocks = operands.into_iter().map(|operand| operand.block).collect();
        Ok(Bound::of(self.relation(fields, Source::Intersect(blocks))))
    }

    /// The addresses of the rows that a `DELETE` names.
    pub fn addresses(
        &mut self,
        table: &ast::Name,
        alias: Option<&ast::Name>,
        condition: Option<&ast::Expr>,
    ) -> Result<Block> {
        let mut block = Block::default();
        let name = alias.unwrap_or(table).text.clone();
        let scope = self.scan(find_table(self.snapshot, table)?, name, &mut block);
        if let Some(condition) = condition {
            block.require(self.condition(condition, &scope)?);
        }
        let Source::Table { ids: [address, _], .. } = block.relations[0].source else {
            unreachable!("a scan")
        };
        Ok(Block { outputs: vec![Expr::column(address, DataType::BigInt)], ..block })
    }
}
