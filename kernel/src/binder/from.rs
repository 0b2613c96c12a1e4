//! Binding `FROM`. Each table adds its relations and conditions to the block, and gives a scope.

use super::expr::compare;
use super::scope::Scope;
use super::{Binder, find_table};
use crate::limits::{MAX_INLINED_NODES, MAX_JOINED_TABLES};
use crate::logical::{Block, Relation, Source};
use crate::parser::ast::{self, Argument, JoinCondition, Step, TableKind};
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{Chunk, DataType, Field, Result, Table, error};
use ballparkdb_exec::Comparison;
use std::sync::Arc;

const TABLE_FUNCTIONS: [&str; 4] = ["read_csv", "read_parquet", "range", "generate_series"];

impl Binder<'_> {
    /// With no tables, the block has one row of no columns.
    pub(super) fn from(&mut self, tables: &[ast::Joined], block: &mut Block) -> Result<Scope> {
        if tables.is_empty() {
            block.relations.push(self.rows(Vec::new(), Chunk { rows: 1, columns: Vec::new() })?);
        }
        let mut scope = Scope::default();
        for joined in tables {
            scope.join(self.joined(joined, block)?);
        }
        Ok(scope)
    }

    fn joined(&mut self, joined: &ast::Joined, block: &mut Block) -> Result<Scope> {
        let mut scope = self.table(&joined.first, block)?;
        for step in &joined.steps {
            let condition = match step {
                Step::Where(condition) => Some(condition),
                Step::Join(table, condition) => {
                    let mut right = self.table(table, block)?;
                    if let JoinCondition::Using(names) = condition {
                        for name in names {
                            let equal = compare(
                                Comparison::Equal,
                                scope.column(None, name)?.1,
                                right.take(name)?,
                            );
                            block.require(equal.map_err(|error| error.at(name.at))?);
                        }
                    }
                    scope.join(right);
                    if let JoinCondition::On(condition) = condition {
                        Some(condition)
                    } else {
                        None
                    }
                }
            };
            if let Some(condition) = condition {
                block.require(self.condition(condition, &scope)?);
            }
        }
        Ok(scope)
    }

    fn table(&mut self, table: &ast::Table, block: &mut Block) -> Result<Scope> {
        let called =
            |own: &str| table.alias.as_ref().map_or(own, |alias| &alias.name.text).to_owned();
        let scope = match (self.file_of(table)?, &table.kind) {
            (Some(file), _) => {
                let Some((_, loaded)) = self.files.iter().find(|(loaded, _)| *loaded == file)
                else {
                    self.missing_file = Some((file, table.at));
                    return Err(error!(Internal, "a file was not loaded before binding"));
                };
                let loaded = Arc::clone(loaded);
                self.scan(&loaded, called(loaded.name()), block)
            }
            (_, TableKind::Named(name)) => {
                self.scan(find_table(self.snapshot, name)?, called(&name.text), block)
            }
            (_, TableKind::Function { name, arguments }) => {
                let relation = self.range(&name.text.to_ascii_lowercase(), arguments);
                block.relations.push(relation.map_err(|error| error.at(name.at))?);
                Scope::of_relation(
                    Some(name.text.clone()),
                    &block.relations[block.relations.len() - 1],
                )
            }
            (_, TableKind::Query(query)) => {
                let mut bound = self.query(query)?;
                if bound.block.outputs.iter().any(|output| output.size() > MAX_INLINED_NODES) {
                    bound = self.slice(bound, None, 0);
                }
                Scope::of_exprs(bound.fields(), block.merge(bound.block))
            }
            (_, TableKind::Joined(joined)) => self.joined(joined, block)?,
            (None, TableKind::File(_)) => unreachable!("a file has a specification"),
        };
        if block.relations.len() > MAX_JOINED_TABLES {
            return Err(
                error!(Limit, "a join may have at most {MAX_JOINED_TABLES} tables").at(table.at)
            );
        }
        match &table.alias {
            Some(alias) => scope.aliased(alias),
            None => Ok(scope),
        }
    }

    pub(super) fn scan(&mut self, table: &Arc<Table>, name: String, block: &mut Block) -> Scope {
        let relation = Relation::table(table, name.clone(), &mut self.ids);
        self.relations.push(Arc::clone(&relation));
        block.relations.push(Arc::clone(&relation));
        Scope::of_relation(Some(name), &relation)
    }

    /// `range` leaves its end out, and `generate_series` includes it.
    fn range(&mut self, name: &str, arguments: &[Argument]) -> Result<Arc<Relation>> {
        if !TABLE_FUNCTIONS.contains(&name) {
            let hint = did_you_mean(name, TABLE_FUNCTIONS);
            return Err(error!(Name, "there is no table function {name:?}{hint}"));
        }
        let numbers = arguments.iter().map(|argument| self.integer_argument(argument));
        let (start, end, step) = match numbers.collect::<Result<Vec<_>>>()?[..] {
            [end] => (0, end, 1),
            [start, end] => (start, end, 1),
            [start, end, step] if step != 0 => (start, end, step),
            _ => {
                return Err(error!(
                    Value,
                    "{name} takes (end), (start, end) or (start, end, step), with no zero step"
                ));
            }
        };
        let length = (i128::from(end) - i128::from(start)) * i128::from(step.signum())
            + i128::from(name != "range");
        let rows = (length.max(0) as u128).div_ceil(step.unsigned_abs().into());
        let rows = isize::try_from(rows)
            .map_err(|_| error!(Limit, "{name} would have too many rows"))?
            as usize;
        Ok(self.relation(
            [Field::new(name, DataType::BigInt)].into(),
            Source::Range { start, step, rows },
        ))
    }
}
