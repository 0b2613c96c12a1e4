//! Binding the tables of `FROM`. Each gives a block, and the scope of its names.

use super::decorrelate::check_width;
use super::join::Side;
use super::scope::Scope;
use super::{Binder, Bound, Missing, find_table};
use crate::logical::{Block, Relation, Source};
use crate::parser::ast::{self, Alias, Argument, TableKind};
use crate::suggest::did_you_mean;
use ballparkdb_catalog::{Chunk, DataType, Error, ErrorKind, Field, Result, Table, error};
use std::sync::Arc;

fn whole(name: String, relation: Arc<Relation>) -> Side {
    Side {
        scope: Scope::of_relation(Some(name), &relation),
        block: Block { relations: vec![relation], ..Block::default() },
    }
}

fn derived(mut bound: Bound) -> Side {
    bound.names = ballparkdb_formats::unique_names(bound.names);
    Side {
        scope: Scope::of_exprs(bound.fields(), std::mem::take(&mut bound.block.outputs)),
        block: bound.block,
    }
}

const TABLE_FUNCTIONS: [&str; 4] = ["read_csv", "read_parquet", "range", "generate_series"];

impl Binder<'_> {
    /// With no tables, the block has one row of no columns.
    pub(super) fn from(&mut self, select: &ast::Select, block: &mut Block) -> Result<Scope> {
        let tables = &select.from;
        if tables.is_empty() {
            block.relations.push(self.rows(Vec::new(), Chunk { rows: 1, columns: Vec::new() })?);
        }
        let mut scope = Scope::default();
        for (place, joined) in tables.iter().enumerate() {
            let side =
                self.joined(joined).map_err(|error| self.as_lateral(error, joined, &scope))?;
            if place + select.incomplete >= tables.len() {
                self.incomplete.extend(side.block.relations.iter().cloned());
            }
            block.merge(side.block);
            check_width(block).map_err(|error| error.at(joined.first.at))?;
            scope = scope.joined_with(side.scope);
        }
        Ok(scope)
    }

    /// Names the cause, if a table failed to bind only because it uses those before its comma.
    fn as_lateral(&mut self, error: Error, joined: &ast::Joined, before: &Scope) -> Error {
        if error.kind != ErrorKind::Name || std::mem::replace(&mut self.has_tried_lateral, true) {
            return error;
        }
        self.outer_scopes.push(before.clone());
        let is_lateral = self.joined(joined).is_ok();
        self.outer_scopes.pop();
        let refusal = error!(
            Unsupported,
            "LATERAL is not supported: this uses a table from before the comma; join it with JOIN"
        );
        if is_lateral { Error { offset: error.offset, ..refusal } } else { error }
    }

    pub(super) fn table(&mut self, table: &ast::Table) -> Result<Side> {
        let called =
            |own: &str| table.alias.as_ref().map_or(own, |alias| &alias.name.text).to_owned();
        let side = match (self.file_of(table)?, &table.kind) {
            (Some(file), _) => {
                let Some((_, loaded)) =
                    self.loaded.files.iter().find(|(loaded, _)| *loaded == file)
                else {
                    self.missing = Some((Missing::File(file), table.at));
                    return Err(error!(Internal, "a file was not loaded before binding"));
                };
                let loaded = Arc::clone(loaded);
                self.scan(&loaded, called(loaded.name()))?
            }
            (_, TableKind::Named(name)) => match self.named_query(name)?.map(derived) {
                Some(Side { block, scope }) => Side {
                    block,
                    scope: scope.aliased(&Alias { name: name.clone(), columns: Vec::new() })?,
                },
                None => self.scan(find_table(self.snapshot, name)?, called(&name.text))?,
            },
            (_, TableKind::Attached { database, table }) => {
                whole(table.text.clone(), self.remote_table(database, table)?)
            }
            (_, TableKind::Function { name, arguments }) => {
                let relation = self.range(&name.text.to_ascii_lowercase(), arguments);
                whole(name.text.clone(), relation.map_err(|error| error.at(name.at))?)
            }
            (_, TableKind::Query(query)) => derived(self.subordinate(query)?),
            (_, TableKind::Joined(joined)) => self.joined(joined)?,
            (None, TableKind::File(_)) => unreachable!("a file has a specification"),
        };
        match &table.alias {
            Some(alias) => Ok(Side { scope: side.scope.aliased(alias)?, ..side }),
            None => Ok(side),
        }
    }

    pub(super) fn scan(&mut self, table: &Arc<Table>, name: String) -> Result<Side> {
        let relation = Relation::table(table, name.clone(), &mut self.ids);
        Ok(whole(name, self.register(relation)?))
    }

    /// `range` leaves its end out, and `generate_series` includes it.
    fn range(&mut self, name: &str, arguments: &[Argument]) -> Result<Arc<Relation>> {
        if !TABLE_FUNCTIONS.contains(&name) {
            let hint = did_you_mean(name, TABLE_FUNCTIONS);
            return Err(error!(Name, "there is no table function {name:?}{hint}"));
        }
        let numbers = arguments.iter().map(|argument| self.integer_argument(argument));
        let numbers = numbers.collect::<Result<Vec<_>>>().map_err(|error| match error.kind {
            ErrorKind::Type => error!(
                Unsupported,
                "{name} is supported only on integers; for dates, add its value to a date"
            ),
            _ => error,
        });
        let (start, end, step) = match numbers?[..] {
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
        self.relation(
            [Field::new(name, DataType::BigInt)].into(),
            Source::Range { start, step, rows },
        )
    }
}
