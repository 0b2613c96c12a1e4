//! A block as a join graph: leaves with their own conditions, and edges between them.

use super::Planner;
use super::disjunction::implied_by;
use super::intersection::Lookup;
use crate::logical::{self, Block, OuterJoinKind, Relation, columns_of};
use ballparkdb_catalog::{DataType, Physical, Result};
use ballparkdb_exec::{ColumnId, ColumnSet, Comparison, Expr, ExprKind, Source, TableScan};
use std::sync::Arc;

/// A set of leaves, as bits.
pub type Leaves = u64;

/// The share of rows assumed to pass a condition that cannot be tried on stored codes.
pub const GUESSED_SELECTIVITY: f64 = 0.4;
/// The time to evaluate one node of an expression for one row: an operator, a named function, and a
/// function of text.
const NODE_COST: f64 = 0.5;
const FUNCTION_COST: f64 = 8.0;
const TEXT_COST: f64 = 25.0;

pub struct Graph {
    pub leaves: Vec<Leaf>,
    pub edges: Vec<Edge>,
    pub outputs: Vec<Expr>,
    /// The leaves whose rows the sink needs one by one. Of the others it needs only the number.
    pub listed: Leaves,
    /// The most matches that a join follows for a row, if the graph is sampled so.
    pub cap: Option<u32>,
}

pub struct Leaf {
    pub relation: Arc<Relation>,
    pub source: Source,
    /// Its own conditions, beyond those that a scan runs.
    pub filters: Vec<Expr>,
    /// The rows that reading it goes through, and the shares that pass the scan and then the filters.
    pub rows: f64,
    pub scan_selectivity: f64,
    pub filter_selectivity: f64,
    /// The time before its first row, for a subquery.
    pub startup_cost: f64,
    /// For an operand of an intersection that is sampled by points: counts the rows equal to each.
    pub repeats: Option<Box<Lookup>>,
    /// For an outer join or a subquery that is columns of one table, which an index can then serve.
    table: Option<Box<Leaf>>,
}

pub struct Edge {
    pub condition: Expr,
    pub leaves: Leaves,
    /// The attached leaf whose `ON` it is part of. Other conditions on such a leaf follow its join.
    pub owner: Option<usize>,
    /// Set if the condition can be a join key.
    pub equality: Option<Equality>,
    /// The same for the equalities among a set of equal columns, some of which the query only implies.
    pub class: Option<usize>,
    pub is_implied: bool,
}

pub struct Equality {
    pub sides: [Side; 2],
    pub nulls_match: bool,
}

/// One operand of an equality.
#[derive(Clone)]
pub struct Side {
    pub expr: Expr,
    pub leaves: Leaves,
    /// Its place in its table, if it is a bare column of one.
    pub column: Option<usize>,
    /// The rows of its largest leaf, and a bound on its distinct values.
    pub rows: f64,
    pub distinct: f64,
    /// The width of its range, if it is an integer column.
    pub span: Option<f64>,
}

/// The time for one node of an expression, without its operands.
fn node_cost(expr: &Expr) -> f64 {
    let is_text = |expr: &Expr| expr.ty.physical() == Physical::Bytes;
    match &expr.kind {
        ExprKind::Constant(_) | ExprKind::Literal(_) => 0.0,
        ExprKind::Column(_) => NODE_COST,
        ExprKind::Cast(input) | ExprKind::TryCast(input) if is_text(expr) || is_text(input) => {
            2.0 * TEXT_COST
        }
        ExprKind::Call(_) if is_text(expr) || expr.children().iter().any(is_text) => TEXT_COST,
        ExprKind::Call(call) if call.name.starts_with(|c: char| c.is_ascii_lowercase()) => {
            FUNCTION_COST
        }
        _ => NODE_COST,
    }
}

pub fn expr_cost<'a>(exprs: impl IntoIterator<Item = &'a Expr>) -> f64 {
    fn of_tree(expr: &Expr) -> f64 {
        node_cost(expr) + expr.children().iter().map(of_tree).sum::<f64>()
    }
    exprs.into_iter().map(of_tree).sum()
}

impl Side {
    /// Its leaf, or the first of them.
    pub fn leaf(&self) -> usize {
        self.leaves.trailing_zeros() as usize
    }
}

impl Leaf {
    /// The same relation, read another way.
    pub fn with(&self, source: Source, filters: Vec<Expr>) -> Self {
        let relation = Arc::clone(&self.relation);
        Self { relation, source, filters, repeats: None, table: None, ..*self }
    }

    pub fn scan(&self) -> Option<&Arc<TableScan>> {
        if let Source::Table { scan, .. } = &self.source { Some(scan) } else { None }
    }

    /// The leaf that reads its table.
    pub fn stored(&self) -> &Self {
        self.table.as_deref().unwrap_or(self)
    }

    /// The place of one of its columns in that table.
    pub fn stored_column(&self, id: ColumnId) -> Option<usize> {
        let at = self.relation.position(id)?;
        match (&self.table, self.relation.source.inputs()) {
            (Some(table), [input]) => table.relation.position(input.outputs[at].as_column()?),
            _ => self.scan().map(|_| at),
        }
    }

    pub fn outer_join_kind(&self) -> Option<OuterJoinKind> {
        if let logical::Source::OuterJoin { kind, .. } = self.relation.source {
            Some(kind)
        } else {
            None
        }
    }

    pub fn selectivity(&self) -> f64 {
        self.scan_selectivity * self.filter_selectivity
    }

    pub fn passing_rows(&self) -> f64 {
        self.rows * self.selectivity()
    }

    /// The time to read and filter one of its rows.
    pub fn cost_per_row(&self) -> f64 {
        self.scan().map_or(1.0, |scan| scan.cost_per_row())
            + self.scan_selectivity * expr_cost(&self.filters)
    }

    /// Whether a column comes from this leaf.
    pub fn has(&self, column: ColumnId) -> bool {
        self.relation.position(column).is_some()
            || self.scan().is_some_and(|scan| column == scan.address || column == scan.origin)
            || self.repeats.as_ref().is_some_and(|repeats| repeats.count_column() == Some(column))
    }
}

fn leaves_of(expr: &Expr, relations: &[Arc<Relation>]) -> Leaves {
    let own =
        expr.as_column().and_then(|id| relations.iter().position(|one| one.position(id).is_some()));
    expr.children()
        .iter()
        .fold(own.map_or(0, |leaf| 1 << leaf), |all, child| all | leaves_of(child, relations))
}

impl Planner {
    pub(super) fn graph(&mut self, block: &Block) -> Result<Graph> {
        let relations = &block.relations;
        let mut own = vec![Vec::new(); relations.len()];
        let (mut shared, mut used) = (Vec::new(), block.used());
        let first = relations
            .iter()
            .position(|relation| !relation.is_outer_join())
            .expect("something to attach to");
        let implied = block.conditions.iter().filter(|_| self.optimises && relations.len() > 1);
        let implied: Vec<Expr> =
            implied.flat_map(|one| implied_by(one, |part| leaves_of(part, relations))).collect();
        for condition in implied.iter().chain(&block.conditions) {
            let leaves = match leaves_of(condition, relations) {
                // It must be drawn anew for each row that comes out.
                _ if condition.is_volatile() => {
                    Leaves::MAX >> (Leaves::BITS as usize - relations.len())
                }
                0 => 1 << first,
                leaves => leaves,
            };
            match leaves.trailing_zeros() as usize {
                only if leaves == 1 << only && !relations[only].is_outer_join() => {
                    own[only].push(condition.clone())
                }
                _ => shared.push((condition, leaves, None)),
            }
        }
        for (leaf, relation) in relations.iter().enumerate() {
            if let logical::Source::OuterJoin { on, .. } = &relation.source {
                used.extend(columns_of(on).iter());
                shared.extend(
                    on.iter().map(|one| (one, leaves_of(one, relations) | 1 << leaf, Some(leaf))),
                );
            }
        }
        let mut leaves = Vec::with_capacity(relations.len());
        let is_read =
            relations.len() > 1 || block.outputs.iter().any(|one| one.as_constant().is_none());
        for (relation, conditions) in relations.iter().zip(own) {
            leaves.push(self.leaf(relation, conditions, &used, is_read)?);
        }
        let edge = |(condition, touched, owner): (&Expr, Leaves, _)| Edge {
            condition: condition.clone(),
            leaves: touched,
            owner,
            equality: equality(condition, &leaves, relations).filter(|_| !condition.is_volatile()),
            class: None,
            is_implied: false,
        };
        let edges = shared.into_iter().map(edge).collect();
        Ok(Graph { leaves, edges, outputs: block.outputs.clone(), listed: Leaves::MAX, cap: None })
    }

    /// The graph of a block whose rows are only counted, or summed with a weight.
    pub(super) fn counted_graph(&mut self, block: &Block) -> Result<Graph> {
        let listed =
            block.outputs.iter().fold(0, |all, output| all | leaves_of(output, &block.relations));
        Ok(Graph { listed, ..self.closed_graph(block)? })
    }

    /// The graph, with the equalities that it implies.
    pub(super) fn closed_graph(&mut self, block: &Block) -> Result<Graph> {
        let mut graph = self.graph(block)?;
        if self.optimises && graph.leaves.len() > 2 {
            graph.add_implied_edges();
        }
        Ok(graph)
    }

    /// Lets indexes serve the outer joins and subqueries that are columns of one table.
    pub(super) fn open_outer_joins(&mut self, graph: &mut Graph) -> Result<()> {
        for leaf in &mut graph.leaves {
            let logical::Source::OuterJoin { kind, input, .. } = &leaf.relation.source else {
                continue;
            };
            let given = &input.outputs[usize::from(*kind == OuterJoinKind::Exists)..];
            let is_one_table = matches!(&input.relations[..], [only] if matches!(only.source, logical::Source::Table { .. }));
            let is_fixed = !input.conditions.iter().any(Expr::is_volatile);
            if is_one_table && is_fixed && given.iter().all(|output| output.as_column().is_some()) {
                leaf.table = Some(self.graph(input)?.leaves.remove(0).into());
            }
        }
        if graph.leaves.iter().any(|leaf| leaf.table.is_some()) {
            let relations: Vec<_> =
                graph.leaves.iter().map(|leaf| Arc::clone(&leaf.relation)).collect();
            for edge in graph.edges.iter_mut().filter(|edge| edge.equality.is_some()) {
                edge.equality = equality(&edge.condition, &graph.leaves, &relations);
            }
        }
        Ok(())
    }

    fn leaf(
        &mut self,
        relation: &Arc<Relation>,
        mut filters: Vec<Expr>,
        used: &ColumnSet,
        is_read: bool,
    ) -> Result<Leaf> {
        let columns = || relation.columns.to_vec();
        let (mut scan_selectivity, mut startup_cost) = (1.0, 0.0);
        let (source, rows) = match &relation.source {
            logical::Source::Table { table, name, ids } => {
                let pushed = if self.optimises { &mut filters } else { &mut Vec::new() };
                let scan = TableScan::new(
                    Arc::clone(table),
                    name.clone(),
                    *ids,
                    Arc::clone(&relation.columns),
                    pushed,
                )?;
                // Measuring takes microseconds, and tells nothing of a scan whose rows are only counted.
                scan_selectivity = match is_read || !filters.is_empty() {
                    false => GUESSED_SELECTIVITY.powi(scan.test_count() as i32),
                    true => scan.selectivity()?,
                };
                let rows = scan.candidate_rows() as f64;
                (Source::Table { scan: scan.into(), in_load_order: false }, rows)
            }
            logical::Source::Remote(_) => {
                let mut own = Block {
                    conditions: std::mem::take(&mut filters),
                    ..Block::of(Arc::clone(relation))
                };
                own.outputs.retain(|column| column.as_column().is_some_and(|id| used.contains(id)));
                let fetched =
                    super::remote::fetched(&own, &Default::default())?.expect("an attached table");
                let leaf = self.leaf(&fetched.relations[0], filters, used, is_read)?;
                return Ok(Leaf { relation: Arc::clone(relation), ..leaf });
            }
            logical::Source::Fetched(query, rows) => {
                (Source::Query { query: query.clone(), columns: columns() }, *rows)
            }
            logical::Source::Values(rows) => {
                (Source::Rows { rows: Arc::clone(rows), columns: columns() }, rows.len() as f64)
            }
            &logical::Source::Range { start, step, rows } => {
                (Source::Range { column: relation.columns[0], start, step, rows }, rows as f64)
            }
            _ => {
                let (planned, columns) = self.subquery(relation, used)?;
                startup_cost = planned.cost;
                (Source::Query { query: planned.query, columns }, planned.rows)
            }
        };
        // Those that can fail run last, on the rows that the others have let through.
        filters.sort_by_key(Expr::can_fail);
        let filter_selectivity = GUESSED_SELECTIVITY.powi(filters.len() as i32);
        let relation = Arc::clone(relation);
        Ok(Leaf {
            relation,
            source,
            filters,
            rows,
            scan_selectivity,
            filter_selectivity,
            startup_cost,
            repeats: None,
            table: None,
        })
    }
}

fn equality(condition: &Expr, leaves: &[Leaf], relations: &[Arc<Relation>]) -> Option<Equality> {
    let (pair, nulls_match) = match &condition.kind {
        ExprKind::Compare(Comparison::Equal, pair) => (pair, false),
        ExprKind::Same(pair) => (pair, true),
        _ => return None,
    };
    let sides = pair.each_ref().map(|expr| {
        let touched = leaves_of(expr, relations);
        let own = || {
            leaves
                .iter()
                .enumerate()
                .filter(|(leaf, _)| touched >> leaf & 1 == 1)
                .map(|(_, leaf)| leaf)
        };
        let stored = |leaf: &Leaf| {
            leaf.stored().scan().map_or(leaf.rows, |scan| scan.table.stored_rows() as f64)
        };
        let rows = own().map(stored).fold(1.0, f64::max);
        // An index keeps intervals as they are stored, and not by their length.
        let bare = expr.as_column().filter(|_| expr.ty != DataType::Interval).zip(own().next());
        let bare = bare.and_then(|(id, leaf)| leaf.stored().scan().zip(leaf.stored_column(id)));
        let integer = bare.filter(|_| expr.ty.physical() == Physical::Int);
        Side {
            expr: expr.clone(),
            leaves: touched,
            column: bare.map(|(_, column)| column),
            rows,
            distinct: bare
                .map_or(rows, |(scan, column)| scan.table.distinct_bound(column).max(1) as f64),
            span: integer
                .and_then(|(scan, column)| scan.table.span(column))
                .map(|span| span as f64),
        }
    });
    let [a, b] = [sides[0].leaves, sides[1].leaves];
    (a != 0 && b != 0 && a & b == 0).then_some(Equality { sides, nulls_match })
}

impl Equality {
    /// The outer and inner sides, if this is a key for joining `leaf` to the `joined` ones.
    pub fn oriented(&self, joined: Leaves, leaf: usize) -> Option<(&Side, &Side)> {
        let [a, b] = &self.sides;
        [(a, b), (b, a)]
            .into_iter()
            .find(|(outer, inner)| inner.leaves == 1 << leaf && outer.leaves & !joined == 0)
    }

    /// How many values the two sides draw from: a pair of rows matches with one over this.
    pub fn domain(&self) -> f64 {
        let [a, b] = &self.sides;
        match a.span.zip(b.span) {
            // Keys over the same range are taken for a foreign key, however sparse they are.
            Some((x, y)) => (a.distinct.min(b.distinct) * x.max(y) / x.min(y)).min(x.max(y)),
            None => a.distinct.max(b.distinct),
        }
    }
}
