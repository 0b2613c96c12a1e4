//! Finds where a query orders a column that is read as text, although its real type has another order.
//!
//! An attached table may have types that Ballpark lacks, and those columns arrive as text. As text, `9` is above
//! `10`. For a number that is simply a wrong answer, so the query is refused. An address or an array may be wanted in
//! the order of its text, so those get a warning. The search follows such columns from the tables up through the
//! plan.

use super::Binder;
use crate::logical::{Block, Relation, Source};
use crate::planner::is_sent_whole;
use ballparkdb_catalog::{DataType, Result, Warning, error};
use ballparkdb_exec::aggregate::Kind;
use ballparkdb_exec::{ColumnId, Comparison, Expr, ExprKind};
use ballparkdb_remote::ReadAsText;
use std::collections::{HashMap, HashSet};

impl Binder<'_> {
    /// Refuses a query that would order numbers as text, and warns if it would order other types so.
    pub(super) fn check_text_order(&mut self, block: &Block) -> Result<()> {
        if self.has_columns_read_as_text {
            for warning in check(block)? {
                if !self.warnings.contains(&warning) {
                    self.warnings.push(warning);
                }
            }
        }
        Ok(())
    }
}

/// The state of one search through a logical plan.
#[derive(Default)]
struct Search<'a> {
    /// The columns of the plan that hold such text, each with the table's column that it comes from.
    texts: HashMap<ColumnId, &'a ReadAsText>,
    /// The relations already searched, as a shared relation can be reached many times.
    seen: HashSet<*const Relation>,
    /// The table columns whose text the query compares, sorts or aggregates.
    ordered: Vec<&'a ReadAsText>,
}

impl<'a> Search<'a> {
    /// Returns the table column whose text the expression may pass on unchanged, and records any use of such text's
    /// order.
    fn expr(&mut self, expr: &Expr) -> Option<&'a ReadAsText> {
        let mut origin = None;
        for child in expr.children() {
            let own = self.expr(child);
            if matches!(expr.kind, ExprKind::Let(_)) {
                match own {
                    Some(text) => self.texts.insert(ColumnId::LET, text),
                    None => self.texts.remove(&ColumnId::LET),
                };
            }
            origin = origin.or(own);
        }
        match &expr.kind {
            ExprKind::Column(id) => return self.texts.get(id).copied(),
            ExprKind::Compare(Comparison::Equal | Comparison::NotEqual, _) => {}
            ExprKind::Compare(..) => self.ordered.extend(origin),
            ExprKind::Call(call) if ["least", "greatest"].contains(&call.name) => {
                self.ordered.extend(origin)
            }
            // A user who calls any other function means to treat the value as text.
            ExprKind::Call(_) => return None,
            _ => {}
        }
        origin.filter(|_| expr.ty == DataType::Varchar)
    }

    /// Searches a block. Returns, for each output, the table column whose text it may pass on unchanged.
    fn block(&mut self, block: &'a Block) -> Vec<Option<&'a ReadAsText>> {
        block.relations.iter().for_each(|relation| self.relation(relation));
        block.conditions.iter().for_each(|condition| _ = self.expr(condition));
        block.outputs.iter().map(|output| self.expr(output)).collect()
    }

    /// Records which of a relation's columns hold such text. `origins` has an entry for each column.
    fn note(&mut self, relation: &Relation, origins: impl Iterator<Item = Option<&'a ReadAsText>>) {
        let columns = relation.columns.iter().zip(origins);
        self.texts.extend(columns.filter_map(|(&id, origin)| Some((id, origin?))));
    }

    fn relation(&mut self, relation: &'a Relation) {
        if !self.seen.insert(relation) {
            return;
        }
        if let Some(table) = relation.source.table_source() {
            self.note(relation, table.columns_read_as_text().iter().map(Option::as_ref));
        }
        for input in relation.source.inputs() {
            let mut origins = self.block(input);
            match &relation.source {
                Source::Slice { order, .. } => {
                    let keys = order.keys.iter().skip(order.partition_keys);
                    self.ordered.extend(keys.filter_map(|key| origins[key.output]));
                }
                Source::Aggregate { aggregates, .. } => {
                    for (place, aggregate) in aggregates.iter().enumerate() {
                        let Some(text) = origins[place] else { continue };
                        let is_in_own_type = text.is_number && is_taken_on_server(input, place);
                        match aggregate.kind {
                            Kind::Count => origins[place] = None,
                            Kind::Min | Kind::Max if is_in_own_type => {}
                            _ => self.ordered.push(text),
                        }
                    }
                }
                _ => {}
            }
            self.note(relation, origins.into_iter());
        }
        if let Source::OuterJoin { on, .. } = &relation.source {
            on.iter().for_each(|condition| _ = self.expr(condition));
        }
    }
}

/// Whether the server computes the aggregate over this output, directly on a table's column. It then uses the order
/// of the column's real type.
fn is_taken_on_server(input: &Block, output: usize) -> bool {
    let Some(column) = input.outputs[output].as_column() else { return false };
    let has_it = |relation: &Relation| {
        relation.source.table_source().is_some() && relation.position(column).is_some()
    };
    input.relations.iter().any(|relation| has_it(relation)) && is_sent_whole(input)
}

/// Returns a warning for each use of the order of such text, or an error if the text is a number's.
fn check(block: &Block) -> Result<Vec<Warning>> {
    let mut search = Search::default();
    search.block(block);
    let report = |ReadAsText { column, ty, is_number }: &ReadAsText| match is_number {
        true => Err(error!(
            Unsupported,
            "the column {column:?} is a {ty}, which is too wide for Ballpark and is read as text, so it \
             would not be ordered as a number; cast it to HUGEINT, DECIMAL or DOUBLE"
        )),
        false => Ok(Warning {
            code: "ordered_as_text",
            message: format!(
                "the column {column:?} has the type {ty}, which Ballpark lacks, so it is compared and \
                 sorted as text, in which 9 comes after 10"
            ),
        }),
    };
    search.ordered.into_iter().map(report).collect()
}
