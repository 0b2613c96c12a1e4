//! Choosing the order of joins, and how each finds its matches.

use super::graph::{Edge, GUESSED_SELECTIVITY, Graph, Leaf, Leaves, Side, expr_cost};
use crate::logical::{OuterJoinKind, columns_of};
use ballparkdb_catalog::{IndexKey, Physical};
use std::cmp::Ordering;

/// The time to put a row in a hash table.
const BUILD_COST: f64 = 25.0;
/// The time to look a key up, and to list one match, when all is in the cache.
const PROBE_COST: f64 = 6.0;
const PAIR_COST: f64 = 4.0;
/// What a key that is not one integer adds to a lookup, for each column.
const LONG_KEY_COST: f64 = 15.0;
/// A load from main memory, among others that overlap it, and the rows from which all lookups go there.
const MISS_COST: f64 = 25.0;
const UNCACHED_ROWS: f64 = 16e6;
/// The time to fetch a value that is alone in its cache line, and to stream a row of a whole column.
const SPARSE_FETCH_COST: f64 = 5.0;
const COLUMN_COST: f64 = 0.2;
/// Only the largest tables are tried as the one that drives the pipeline.
const ROOTS_TRIED: usize = 6;

/// Which indexes a plan may use.
#[derive(Clone, Copy, PartialEq)]
pub enum Indexes {
    None,
    /// Those from `CREATE INDEX`, where they beat hashing.
    Declared,
    /// Any, as if it existed, for a pipeline that reads this share of its root. Hashing reads the
    /// whole inner table, so it must be clearly cheaper to be chosen.
    Any {
        share: f64,
    },
}

/// One leaf joining those before it.
pub struct Step {
    pub leaf: usize,
    /// The edges that are its key, in the index's order if there is one, and the others that it completes.
    pub keys: Vec<usize>,
    pub residual: Vec<usize>,
    /// For an attached leaf, the conditions that follow its join.
    pub after: Vec<usize>,
    pub index: Option<IndexKey>,
    /// The rows that leave it for each that enters.
    pub growth: f64,
    /// The inner rows that have one key, before any condition.
    pub keyed: f64,
    /// The share of those that a cap lets through.
    followed: f64,
    /// Whether nothing later needs the leaf, so that a row's matches pass on as one row and their number.
    pub only_counts: bool,
    /// The time for each row that enters, and the time before the first.
    pub cost_per_row: f64,
    pub startup_cost: f64,
    /// The rows that enter for each that the root reads.
    pub entering: f64,
}

pub struct Order {
    pub root: usize,
    pub steps: Vec<Step>,
    /// The time to prepare the joins, and then for each row that the root reads.
    pub startup_cost: f64,
    pub cost_per_row: f64,
    /// The rows that come out.
    pub rows: f64,
    /// For each row that the root reads, those that reach the sink.
    pub reaching_sink: f64,
}

impl Order {
    /// About how many times as long a row takes when no cap leaves out any of its matches.
    pub fn uncapped_slowdown(&self) -> f64 {
        self.steps.iter().map(|step| step.followed.recip()).product()
    }
}

pub fn miss_cost(rows: f64) -> f64 {
    MISS_COST * (rows / UNCACHED_ROWS).sqrt().min(1.0)
}

/// An edge that can be a key: its number, and its outer and inner sides.
type Key<'a> = (usize, &'a Side, &'a Side);

impl Graph {
    /// The leaves that might drive the pipeline, largest first.
    pub fn roots(&self, allowed: impl Fn(&Leaf) -> bool) -> Vec<usize> {
        let mut roots: Vec<usize> = (0..self.leaves.len())
            .filter(|&leaf| {
                !self.leaves[leaf].relation.is_outer_join() && allowed(&self.leaves[leaf])
            })
            .collect();
        roots.sort_by(|&a, &b| self.leaves[b].rows.total_cmp(&self.leaves[a].rows));
        roots.truncate(ROOTS_TRIED);
        roots
    }

    pub fn total_cost(&self, order: &Order) -> f64 {
        order.startup_cost + order.cost_per_row * self.leaves[order.root].rows
    }

    /// The cheapest order for reading every row.
    pub fn cheapest_order(&self, indexes: Indexes) -> Order {
        let orders = self.roots(|_| true).into_iter().map(|root| self.order_from(root, indexes));
        orders
            .min_by(|a, b| self.total_cost(a).total_cmp(&self.total_cost(b)))
            .expect("a block has a relation")
    }

    /// Greedily takes next the join that leaves the fewest rows, and one with a key before any other.
    pub fn order_from(&self, root: usize, indexes: Indexes) -> Order {
        let first = &self.leaves[root];
        let (startup_cost, cost_per_row) =
            (first.startup_cost, first.cost_per_row() + self.fetching_cost(first));
        let mut order = Order {
            root,
            steps: Vec::new(),
            startup_cost,
            cost_per_row,
            rows: 0.0,
            reaching_sink: 0.0,
        };
        let (mut joined, mut rows_per_row): (Leaves, _) = (1 << root, first.selectivity());
        let mut flowing = rows_per_row;
        let better = |a: &Step, b: &Step| -> Ordering {
            let unrelated = |step: &Step| step.keys.is_empty() && step.growth > 1.0;
            unrelated(a).cmp(&unrelated(b)).then(a.growth.total_cmp(&b.growth))
        };
        loop {
            let waiting = (0..self.leaves.len())
                .filter(|&leaf| joined >> leaf & 1 == 0 && self.can_join(joined, leaf));
            let steps = waiting.map(|leaf| self.step(joined, leaf, flowing * first.rows, indexes));
            let Some(step) = steps.min_by(better) else { break };
            let step = Step { entering: flowing, ..step };
            joined |= 1 << step.leaf;
            order.startup_cost += step.startup_cost;
            order.cost_per_row += flowing * step.cost_per_row;
            flowing *=
                if step.only_counts { step.growth.min(1.0) } else { step.growth * step.followed };
            rows_per_row *= step.growth;
            order.steps.push(step);
        }
        order.cost_per_row += flowing * expr_cost(&self.outputs);
        Order { rows: rows_per_row * first.rows, reaching_sink: flowing, ..order }
    }

    /// For each row that a leaf reads, the time that its fetched columns take to come from memory.
    fn fetching_cost(&self, leaf: &Leaf) -> f64 {
        let conditions = self.edges.iter().map(|edge| &edge.condition).chain(&leaf.filters);
        let used = columns_of(conditions.chain(&self.outputs));
        let columns = used.iter().filter(|&id| leaf.scan().is_some() && leaf.has(id)).count();
        columns as f64 * (leaf.scan_selectivity * SPARSE_FETCH_COST).min(COLUMN_COST)
    }

    /// An attached leaf waits for every leaf that its `ON` names.
    fn can_join(&self, joined: Leaves, leaf: usize) -> bool {
        self.edges.iter().all(|edge| edge.owner != Some(leaf) || edge.leaves & !joined == 1 << leaf)
    }

    /// The share of a leaf's rows that have one row's key.
    fn key_selectivity(&self, keys: &[Key]) -> f64 {
        let domain = |key: &Key| {
            self.edges[key.0].equality.as_ref().map_or(1.0, |equality| equality.domain())
        };
        let mut selectivity = 1.0;
        for (index, (_, outer, inner)) in keys.iter().enumerate() {
            if keys[..index].iter().all(|earlier| earlier.1.leaves != outer.leaves) {
                // Columns of one composite key are not independent: it has no more values than rows.
                let domains = || keys.iter().filter(|key| key.1.leaves == outer.leaves).map(domain);
                let most = domains().fold(outer.rows.min(inner.rows), f64::max);
                selectivity /= domains().product::<f64>().min(most);
            }
        }
        selectivity
    }

    fn step(&self, joined: Leaves, leaf: usize, entering: f64, indexes: Indexes) -> Step {
        let is_completed = |&edge: &usize| self.edges[edge].leaves & !joined == 1 << leaf;
        let outer_join_kind = self.leaves[leaf].outer_join_kind();
        let decides_match = |&edge: &usize| self.edges[edge].owner == outer_join_kind.map(|_| leaf);
        let mut classes = Vec::new();
        let is_first_of_class = |&edge: &usize| {
            let class = self.edges[edge].class;
            let is_first = class.is_none_or(|class| !classes.contains(&class));
            classes.extend(class);
            is_first
        };
        let completed = (0..self.edges.len()).filter(is_completed).filter(is_first_of_class);
        let (edges, after): (Vec<usize>, Vec<usize>) = completed.partition(decides_match);
        let is_needed_later = |edge: &Edge| {
            !edge.is_implied && edge.leaves >> leaf & 1 == 1 && edge.leaves & !joined != 1 << leaf
        };
        let only_counts = self.listed >> leaf & 1 == 0
            && after.is_empty()
            && !self.edges.iter().any(is_needed_later);
        let keys_where = |nulls_match: bool| -> Vec<Key> {
            let key = |&edge: &usize| {
                let equality = self.edges[edge]
                    .equality
                    .as_ref()
                    .filter(|equality| equality.nulls_match == nulls_match)?;
                equality.oriented(joined, leaf).map(|(outer, inner)| (edge, outer, inner))
            };
            edges.iter().filter_map(key).collect()
        };
        // A key is all of one kind; if there are both, the more selective is used.
        let (plain, null_safe) = (keys_where(false), keys_where(true));
        let nulls_match = !null_safe.is_empty()
            && (plain.is_empty()
                || self.key_selectivity(&null_safe) < self.key_selectivity(&plain));
        let keys = if nulls_match { null_safe } else { plain };
        let hashed = self.priced(leaf, &edges, &keys, None, only_counts);
        let step = match self.index_for(leaf, &keys, nulls_match, indexes) {
            Some((index, keys)) => {
                let indexed = self.priced(leaf, &edges, &keys, Some(index), only_counts);
                let (share, margin) =
                    if let Indexes::Any { share } = indexes { (share, 2.0) } else { (1.0, 1.0) };
                let total = |step: &Step| step.startup_cost + share * entering * step.cost_per_row;
                if total(&indexed) < margin * total(&hashed) { indexed } else { hashed }
            }
            None => hashed,
        };
        let Some(outer_join_kind) = outer_join_kind else { return step };
        let growth =
            if outer_join_kind == OuterJoinKind::Left { step.growth.max(1.0) } else { 1.0 };
        Step {
            growth: growth * GUESSED_SELECTIVITY.powi(after.len() as i32),
            after,
            only_counts: false,
            ..step
        }
    }

    /// An index for some of the keys, and those keys in its order.
    fn index_for<'a>(
        &self,
        leaf: usize,
        keys: &[Key<'a>],
        nulls_match: bool,
        indexes: Indexes,
    ) -> Option<(IndexKey, Vec<Key<'a>>)> {
        let table = &self.leaves[leaf].stored().scan().filter(|_| indexes != Indexes::None)?.table;
        let covered = |index: IndexKey| {
            let key_on =
                |&column: &usize| keys.iter().find(|key| key.2.column == Some(column)).copied();
            let keys: Vec<Key> = index.columns.iter().map(key_on).collect::<Option<_>>()?;
            (!keys.is_empty() && index.nulls_match == nulls_match).then_some((index, keys))
        };
        let declared = table.declared_indexes.iter().filter_map(|index| covered(index.key.clone()));
        let declared = declared.max_by_key(|(index, _)| index.columns.len());
        let mut columns: Vec<usize> = keys.iter().filter_map(|key| key.2.column).collect();
        columns.sort_unstable();
        columns.dedup();
        match declared {
            Some(declared)
                if indexes == Indexes::Declared || declared.0.columns.len() == columns.len() =>
            {
                Some(declared)
            }
            _ => {
                covered(IndexKey { columns, nulls_match }).filter(|_| indexes != Indexes::Declared)
            }
        }
    }

    fn priced(
        &self,
        leaf: usize,
        edges: &[usize],
        keys: &[Key],
        index: Option<IndexKey>,
        only_counts: bool,
    ) -> Step {
        let inner = if index.is_some() { self.leaves[leaf].stored() } else { &self.leaves[leaf] };
        let residual: Vec<usize> =
            edges.iter().copied().filter(|edge| keys.iter().all(|key| key.0 != *edge)).collect();
        let listing_cost = if only_counts && residual.is_empty() { 0.0 } else { PAIR_COST };
        let pair_cost =
            listing_cost + expr_cost(residual.iter().map(|&edge| &self.edges[edge].condition));
        let is_one_integer = matches!(keys, [only] if only.2.expr.ty.physical() == Physical::Int);
        let key_cost = if is_one_integer { 0.0 } else { LONG_KEY_COST * keys.len() as f64 };
        let matches = inner.passing_rows() * self.key_selectivity(keys);
        let keyed = if index.is_some() { inner.rows * self.key_selectivity(keys) } else { matches };
        let cap = self.cap.filter(|_| self.leaves[leaf].outer_join_kind().is_none());
        let followed = cap.map_or(1.0, |cap| (f64::from(cap) / keyed).min(1.0));
        let pair_cost = pair_cost * followed;
        let (cost_per_row, startup_cost) = match inner.scan().filter(|_| index.is_some()) {
            Some(scan) => {
                let miss = miss_cost(inner.rows);
                let tests = (scan.test_count() + inner.filters.len() + residual.len()) as f64;
                let listed = if tests == 0.0 { 0.0 } else { keyed * followed };
                let test_cost = tests * (PAIR_COST + miss) + scan.cost_per_row();
                let fetching = if only_counts { 0.0 } else { followed * miss };
                // A long key is compared where it is stored, and those loads do not overlap.
                let misses = if is_one_integer { 1.0 } else { 12.0 } + f64::from(keyed > 1.5);
                let finding = PROBE_COST + key_cost + misses * miss;
                (finding + listed * test_cost + matches * (pair_cost + fetching), 0.0)
            }
            None => {
                let miss = miss_cost(inner.passing_rows());
                let build = inner.rows * inner.cost_per_row()
                    + inner.passing_rows() * (BUILD_COST + key_cost + 2.0 * miss);
                (PROBE_COST + key_cost + miss + matches * pair_cost, inner.startup_cost + build)
            }
        };
        let growth = matches * GUESSED_SELECTIVITY.powi(residual.len() as i32);
        Step {
            leaf,
            keys: keys.iter().map(|key| key.0).collect(),
            residual,
            after: Vec::new(),
            index,
            growth,
            keyed,
            followed,
            only_counts,
            cost_per_row,
            startup_cost,
            entering: 0.0,
        }
    }
}
