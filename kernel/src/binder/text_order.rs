//! Finding where a query orders an attached column that is read as text, though its type has another order.
//!
//! As text, `9` is above `10`. For a number that is simply a wrong answer, so the query is refused. An address or
//! an array may be wanted in the order of its text, so those get a warning.

use crate::logical::{Block, Relation, Source};
use crate::planner::is_sent_whole;
use ballparkdb_catalog::{DataType, Result, Warning, error};
use ballparkdb_exec::aggregate::Kind;
use ballparkdb_exec::{ColumnId, Comparison, Expr, ExprKind};
use ballparkdb_remote::ReadAsText;
use std::collections::{HashMap, HashSet};

#[derive(Default)]
struct Search<'a> {
    /// The columns that hold such text, each with the attached column that it comes from.
    texts: HashMap<ColumnId, &'a ReadAsText>,
    /// A shared relation is searched once, however it is reached.
    seen: HashSet<*const Relation>,
    ordered: Vec<&'a ReadAsText>,
}

impl<'a> Search<'a> {
    /// The attached column whose text an expression may give unchanged. Notes any order that is used on the way.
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
            // Any other function is asked to work on text.
            ExprKind::Call(_) => return None,
            _ => {}
        }
        origin.filter(|_| expr.ty == DataType::Varchar)
    }

    /// The same for each of a block's outputs.
    fn block(&mut self, block: &'a Block) -> Vec<Option<&'a ReadAsText>> {
        block.relations.iter().for_each(|relation| self.relation(relation));
        block.conditions.iter().for_each(|condition| _ = self.expr(condition));
        block.outputs.iter().map(|output| self.expr(output)).collect()
    }

    fn note(&mut self, relation: &Relation, origins: impl Iterator<Item = Option<&'a ReadAsText>>) {
        let columns = relation.columns.iter().zip(origins);
        self.texts.extend(columns.filter_map(|(&id, origin)| Some((id, origin?))));
    }

    fn relation(&mut self, relation: &'a Relation) {
        if !self.seen.insert(relation) {
            return;
        }
        if let Source::Remote(table) = &relation.source {
            self.note(relation, table.read_as_text.iter().map(Option::as_ref));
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

/// Whether the server aggregates this output of a block as a table's own column, and so in that column's type.
fn is_taken_on_server(input: &Block, output: usize) -> bool {
    let Some(column) = input.outputs[output].as_column() else { return false };
    let has_it = |relation: &Relation| {
        matches!(relation.source, Source::Remote(_)) && relation.position(column).is_some()
    };
    input.relations.iter().any(|relation| has_it(relation)) && is_sent_whole(input)
}

/// The warnings for a query's uses of the order of text, or its refusal.
pub fn check(block: &Block) -> Result<Vec<Warning>> {
    let mut search = Search::default();
    search.block(block);
    let judge = |ReadAsText { column, ty, is_number }: &ReadAsText| match is_number {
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
    search.ordered.into_iter().map(judge).collect()
}
