//! Building a pipeline operator by operator, fetching each table column as late as it can be.

use super::Planner;
use super::graph::{Graph, Leaf, Leaves};
use super::order::{Order, Step};
use crate::logical::{OuterJoinKind, Relation, columns_of};
use ballparkdb_catalog::{DataType, IndexKey, Result, Scalar};
use ballparkdb_exec::{
    Cap, ColumnId, ColumnSet, Expr, Inner, Join, JoinKind, Operator, Pipeline, Query, Source,
    TableScan, function,
};
use std::sync::Arc;

/// A hash table is stored by key if a key has this many rows, and a row this many matches.
const OFTEN: f64 = 4.0;

/// A table whose row addresses are in the batch.
struct Addressed {
    relation: Arc<Relation>,
    scan: Arc<TableScan>,
}

pub struct PipelineBuilder {
    source: Source,
    operators: Vec<Operator>,
    addressed: Vec<Addressed>,
    fetched: ColumnSet,
    /// The columns of match counts: a row stands for their product.
    times: Vec<ColumnId>,
    /// The columns that weigh up the matches that caps have drawn.
    drawn_for: Vec<ColumnId>,
    /// The columns of multiplicities, by which a row's weight is divided.
    pub over: Vec<ColumnId>,
    /// The cost of the operators taken over from a subquery.
    cost_per_row: f64,
}

/// What a join needs besides its inner side.
#[derive(Clone)]
pub struct Link {
    pub kind: JoinKind,
    pub keys: Vec<Expr>,
    pub nulls_match: bool,
    pub residual: Vec<Expr>,
    pub cap: Option<Cap>,
    /// For an outer join through an index: the columns that come out, each with its place in the table.
    pub gives: Vec<(ColumnId, usize)>,
    pub clusters: bool,
}

impl Link {
    /// Matches whole rows, as set operations do.
    pub fn on_row(kind: JoinKind, row: &[Expr]) -> Self {
        Self {
            kind,
            keys: row.to_vec(),
            nulls_match: true,
            residual: Vec::new(),
            cap: None,
            gives: Vec::new(),
            clusters: false,
        }
    }
}

impl PipelineBuilder {
    pub fn from(leaf: &Leaf, in_load_order: bool) -> Self {
        let mut source = leaf.source.clone();
        let mut addressed = Vec::new();
        if let Source::Table { scan, in_load_order: order } = &mut source {
            *order = in_load_order;
            addressed
                .push(Addressed { relation: Arc::clone(&leaf.relation), scan: Arc::clone(scan) });
        }
        let mut operators = Vec::new();
        // A subquery that only selects need not be kept: its pipeline carries on as this one.
        if let Source::Query { query: Query::Select { input, limit: None, offset: 0 }, columns } =
            &leaf.source
        {
            (source, operators) = (input.source.clone(), input.operators.clone());
            operators.push(Operator::Project(
                columns.iter().copied().zip(input.outputs.iter().cloned()).collect(),
            ));
        }
        let cost_per_row = match &leaf.source {
            Source::Query { query: Query::Select { input, .. }, .. } if !operators.is_empty() => {
                input.cost_per_row
            }
            _ => 0.0,
        };
        let (fetched, times, drawn_for, over) = Default::default();
        let mut builder =
            Self { source, operators, addressed, fetched, times, drawn_for, over, cost_per_row };
        leaf.filters.iter().for_each(|filter| builder.filter(filter.clone()));
        if let Some(repeats) = &leaf.repeats {
            builder.look_up(&repeats.leaf, repeats.key.clone(), repeats.link.clone());
        }
        builder
    }

    fn fetch_for<'a>(&mut self, exprs: impl IntoIterator<Item = &'a Expr>) {
        let wanted = columns_of(exprs);
        for Addressed { relation, scan } in &self.addressed {
            let missing = wanted.iter().filter(|&id| !self.fetched.contains(id));
            let columns: Vec<_> =
                missing.filter_map(|id| Some((id, relation.position(id)?))).collect();
            if !columns.is_empty() {
                self.fetched.extend(columns.iter().map(|column| column.0));
                let (table, address) = (Arc::clone(&scan.table), scan.address);
                self.operators.push(Operator::Fetch { table, address, columns });
            }
        }
    }

    fn filter(&mut self, condition: Expr) {
        self.fetch_for([&condition]);
        self.operators.push(Operator::Filter(condition));
    }

    /// Joins a table through its index.
    pub fn look_up(&mut self, leaf: &Leaf, key: IndexKey, mut link: Link) {
        let scan = Arc::clone(leaf.scan().expect("only a table has an index"));
        link.residual.splice(0..0, leaf.filters.iter().cloned());
        let table = Addressed { relation: Arc::clone(&leaf.relation), scan: Arc::clone(&scan) };
        self.join(Inner::Index { scan, key }, Some(table), link);
    }

    pub fn join_hashed(&mut self, input: Arc<Pipeline>, payload: Vec<ColumnId>, link: Link) {
        self.join(Inner::Hash { input, payload }, None, link);
    }

    fn join(
        &mut self,
        inner: Inner,
        table: Option<Addressed>,
        Link { kind, keys, nulls_match, residual, cap, gives, clusters }: Link,
    ) {
        // An inner join's conditions simply follow it. The others must test pairs inside the join,
        // where only the inner table's columns can still be fetched.
        let tests_inside = kind != JoinKind::Inner;
        self.fetch_for(keys.iter().chain(residual.iter().filter(|_| tests_inside)));
        let (place, tables) = (self.operators.len(), self.addressed.len());
        let fetched = self.fetched.clone();
        self.addressed.extend(table);
        residual.into_iter().for_each(|condition| self.filter(condition));
        let mut join =
            Join { kind, keys, nulls_match, inner, residual: Vec::new(), cap: None, clusters };
        if tests_inside {
            join.residual = self.operators.split_off(place);
            self.addressed.truncate(tables);
            self.fetched = fetched;
        }
        if let Inner::Index { scan, .. } = &join.inner
            && !gives.is_empty()
        {
            let (table, address) = (Arc::clone(&scan.table), scan.address);
            join.residual.push(Operator::Fetch { table, address, columns: gives });
        }
        join.cap = cap.filter(|_| join.lists_pairs());
        self.drawn_for.extend(join.cap.map(|cap| cap.weight));
        self.operators.insert(place, Operator::Join(join.into()));
    }

    /// Whether one row of the source can come out as several.
    pub fn repeats_rows(&self) -> bool {
        self.operators.iter().any(
            |operator| matches!(operator, Operator::Join(join) if matches!(join.kind, JoinKind::Inner | JoinKind::Left)),
        )
    }

    /// `value` times the joined rows that a row stands for.
    pub fn weighted(&self, value: Expr) -> Result<Expr> {
        let counts = self.times.iter().map(|&id| Expr::column(id, DataType::BigInt));
        let draws = self.drawn_for.iter().map(|&id| Expr::column(id, DataType::Double));
        let times = |a: Expr, b| match a.as_constant() {
            Some(Scalar::Int(1)) => Ok(b),
            _ => function::call("*", vec![a, b]),
        };
        let weight = draws.chain(counts).try_fold(value, times)?;
        self.over.iter().try_fold(weight, |weight, &id| divided(weight, id))
    }

    /// For each counted expression, what a row adds to its count.
    pub fn count_values(&self, counted: &[Expr]) -> Result<Vec<Expr>> {
        let present =
            |counted: &Expr| counted.clone().is_null().negated().cast_to(DataType::BigInt);
        counted.iter().map(|counted| self.weighted(present(counted)?)).collect()
    }

    pub fn finish(mut self, outputs: Vec<Expr>, cost_per_row: f64) -> Arc<Pipeline> {
        self.fetch_for(&outputs);
        Pipeline::new(self.source, self.operators, outputs, self.cost_per_row + cost_per_row)
    }
}

pub fn one() -> Expr {
    Expr::constant(Scalar::Int(1), DataType::BigInt)
}

/// A weight over a column of multiplicities.
pub fn divided(weight: Expr, multiplicity: ColumnId) -> Result<Expr> {
    function::call("/", vec![weight, Expr::column(multiplicity, DataType::BigInt)])
}

/// A pipeline over one leaf.
pub fn read_leaf(leaf: &Leaf, outputs: Vec<Expr>) -> Arc<Pipeline> {
    let cost = leaf.cost_per_row() + leaf.selectivity() * (1 + outputs.len()) as f64;
    PipelineBuilder::from(leaf, false).finish(outputs, cost)
}

impl Planner {
    /// Adds the order's joins to a chain that reads its root. `later` is what will be computed from
    /// the result. If it is only `counted`, a join whose columns nothing needs just counts its matches.
    pub(super) fn add_joins(
        &mut self,
        builder: &mut PipelineBuilder,
        graph: &Graph,
        order: &Order,
        later: &[Expr],
        counted: bool,
    ) {
        let mut joined: Leaves = 1 << order.root;
        let is_random =
            graph.edges.iter().map(|edge| &edge.condition).chain(later).any(Expr::is_volatile);
        for (index, step) in order.steps.iter().enumerate() {
            let leaf = &graph.leaves[step.leaf];
            let steps_after = order.steps[index + 1..].iter();
            let edges_after = steps_after
                .flat_map(|step| step.keys.iter().chain(&step.residual).chain(&step.after));
            let conditions =
                edges_after.chain(&step.after).map(|&edge| &graph.edges[edge].condition);
            let mut used = own_columns(leaf, conditions.chain(later));
            let kind = match leaf.outer_join_kind() {
                Some(OuterJoinKind::Left) => JoinKind::Left,
                Some(OuterJoinKind::Single) => JoinKind::Single,
                Some(OuterJoinKind::Exists) => {
                    used.clear();
                    JoinKind::Mark(leaf.relation.columns[0])
                }
                // A random condition must see each row, not one that stands for many.
                None if counted && used.is_empty() && !is_random => {
                    let matches = self.ids.next();
                    builder.times.push(matches);
                    JoinKind::Count(matches)
                }
                None => JoinKind::Inner,
            };
            let (mut link, mut inner_keys) = link(graph, step, joined, kind);
            let cap = graph.cap.filter(|_| leaf.outer_join_kind().is_none());
            link.cap = cap.map(|matches| Cap { matches, weight: self.ids.next() });
            joined |= 1 << step.leaf;
            if let Some(key) = &step.index {
                if leaf.outer_join_kind().is_some() {
                    let stored = |id| leaf.stored_column(id);
                    link.gives = used
                        .iter()
                        .filter_map(Expr::as_column)
                        .filter_map(|id| Some((id, stored(id)?)))
                        .collect();
                    let own = |id| Some(leaf.stored().relation.columns[stored(id)?]);
                    link.residual.iter_mut().for_each(|condition| condition.rename(&own));
                }
                builder.look_up(leaf.stored(), key.clone(), link);
            } else {
                for column in own_columns(leaf, &link.residual) {
                    if !used.contains(&column) {
                        used.push(column);
                    }
                }
                let pairs = step.entering * graph.leaves[order.root].rows * step.keyed;
                link.clusters = step.keyed >= OFTEN && pairs >= OFTEN * leaf.passing_rows();
                let payload = used.iter().filter_map(Expr::as_column).collect();
                inner_keys.extend(used);
                builder.join_hashed(read_leaf(leaf, inner_keys), payload, link);
            }
            let mut after: Vec<&Expr> =
                step.after.iter().map(|&edge| &graph.edges[edge].condition).collect();
            after.sort_by_key(|condition| condition.can_fail());
            after.into_iter().for_each(|condition| builder.filter(condition.clone()));
        }
    }
}

/// The leaf's columns that the expressions read.
fn own_columns<'a>(leaf: &Leaf, exprs: impl IntoIterator<Item = &'a Expr>) -> Vec<Expr> {
    let all = columns_of(exprs);
    let column = |id| {
        leaf.relation
            .position(id)
            .map_or(Expr::column(id, DataType::BigInt), |at| leaf.relation.column(at))
    };
    all.iter().filter(|&id| leaf.has(id)).map(column).collect()
}

/// A step's link, and the inner side's keys.
fn link(graph: &Graph, step: &Step, joined: Leaves, kind: JoinKind) -> (Link, Vec<Expr>) {
    let equalities = || step.keys.iter().filter_map(|&edge| graph.edges[edge].equality.as_ref());
    let sides = equalities().filter_map(|equality| equality.oriented(joined, step.leaf));
    let (keys, inner_keys) =
        sides.map(|(outer, inner)| (outer.expr.clone(), inner.expr.clone())).unzip();
    let mut residual: Vec<Expr> =
        step.residual.iter().map(|&edge| graph.edges[edge].condition.clone()).collect();
    residual.sort_by_key(Expr::can_fail);
    (
        Link {
            kind,
            keys,
            nulls_match: equalities().any(|equality| equality.nulls_match),
            residual,
            cap: None,
            gives: Vec::new(),
            clusters: false,
        },
        inner_keys,
    )
}
