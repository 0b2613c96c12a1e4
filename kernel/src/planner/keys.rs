//! Plans a sample of whole keys, for an aggregate of groups or of distinct values.
//!
//! The table that has the key drives the joins, and the rows of each drawn key find their matches as a sampled row's do.
//! An inner grouping is cut out of the query: its input becomes one pipeline, and what the query does with its groups
//! another. Distinct aggregates of different values each get a sample of their own, beside one of rows for the
//! query's other aggregates.

use super::Planner;
use super::graph::Graph;
use super::order::{Indexes, Order};
use super::pipeline_builder::{PipelineBuilder, one};
use super::simple_random::Wanted;
use super::union::flattened;
use crate::logical::{Block, Relation, Source, columns_of};
use ballparkdb_catalog::{DataType, Memory, Physical, Result};
use ballparkdb_exec::aggregate::{Aggregate, RowOrder};
use ballparkdb_exec::estimate::{
    CombinedPlan, Design, InnerGrouping, KeyPlan, SampledKey, TableExprs,
};
use ballparkdb_exec::limits::FEWEST_SAMPLED_KEYS;
use ballparkdb_exec::{Expr, Rows, TableScan, cost};
use ballparkdb_sampler::PILOT_ROWS;
use std::sync::Arc;

/// The leaf whose keys are drawn, and the key.
struct Choice {
    leaf: usize,
    scan: Arc<TableScan>,
    exprs: Vec<Expr>,
    /// An upper bound on the number of keys.
    count: f64,
}

impl Graph {
    /// Describes these expressions as the key of a leaf, if they read that stored table and nothing else.
    fn key_of(&self, leaf: usize, exprs: Vec<Expr>) -> Option<Choice> {
        let scan = Arc::clone(self.leaves[leaf].scan()?);
        TableExprs::new(&exprs, &scan)?;
        let most: f64 =
            exprs.iter().map(|expr| scan.most_values(expr).unwrap_or(f64::INFINITY)).product();
        Some(Choice { leaf, count: most.min(scan.table.stored_rows() as f64), scan, exprs })
    }

    /// Chooses the unit by which a grouping with these keys is sampled.
    ///
    /// One column with many values is best, as its index is small and serves other queries too. Failing that, it is all
    /// the keys that come from one table.
    fn sampled_key(&self, keys: &[Expr]) -> Option<Choice> {
        let leaves = || 0..self.leaves.len();
        let most_keys = |choices: &mut dyn Iterator<Item = Choice>| {
            choices
                .filter(|one| one.count >= FEWEST_SAMPLED_KEYS)
                .max_by(|a, b| a.count.total_cmp(&b.count))
        };
        let columns =
            keys.iter().filter(|key| key.as_column().is_some() && key.ty != DataType::Interval);
        let mut single = columns
            .flat_map(|key| leaves().filter_map(|leaf| self.key_of(leaf, vec![key.clone()])));
        most_keys(&mut single).or_else(|| {
            let is_own = |leaf: usize, key: &Expr| {
                key.ty != DataType::Interval && self.key_of(leaf, vec![key.clone()]).is_some()
            };
            let own = |leaf: usize| keys.iter().filter(|key| is_own(leaf, key)).cloned().collect();
            most_keys(&mut leaves().filter_map(|leaf| self.key_of(leaf, own(leaf))))
        })
    }

    /// Orders the joins from a leaf of which about this share is read.
    fn order_for_keys(&self, leaf: usize, share: f64, wanted: &Wanted) -> Order {
        // A hash table must be complete before the first row is joined, which a deadline may not allow.
        self.order_from(
            leaf,
            Indexes::Any { share: if wanted.has_deadline { 0.0 } else { share.min(1.0) } },
        )
    }
}

impl Choice {
    /// The share of the keys that a sample is expected to draw.
    fn share(&self, wanted: &Wanted) -> f64 {
        (2.0 / wanted.error).powi(2).max(PILOT_ROWS as f64) / self.count.max(1.0)
    }

    fn origin(&self) -> Expr {
        Expr::column(self.scan.origin, DataType::BigInt)
    }
}

impl Planner {
    /// Plans the reading of the drawn keys' rows, which give the graph's outputs and then the key's origin.
    /// `sink_cost` is the time for each row that reaches the end.
    fn key_plan(
        &mut self,
        mut graph: Graph,
        choice: Choice,
        is_grouping: bool,
        sink_cost: f64,
        wanted: &Wanted,
    ) -> Result<KeyPlan> {
        self.open_outer_joins(&mut graph)?;
        let order = graph.order_for_keys(choice.leaf, choice.share(wanted), wanted);
        let root = &graph.leaves[choice.leaf];
        let mut builder = PipelineBuilder::from(root, false);
        self.add_joins(&mut builder, &graph, &order, &graph.outputs, !is_grouping);
        let mut outputs = graph.outputs.clone();
        // A distinct value counts once, however many rows or matches it has.
        outputs.extend([one(), one()].into_iter().filter(|_| !is_grouping));
        outputs.push(choice.origin());

        let conditions = graph.edges.iter().map(|edge| &edge.condition).chain(&root.filters);
        let fetched =
            columns_of(conditions.chain(&graph.outputs)).iter().filter(|&id| root.has(id)).count();
        let fetching = cost::DRAWN_ROW
            * (choice.scan.test_count() as f64 + fetched as f64 * root.scan_selectivity);
        let cost_per_row = order.cost_per_row + fetching + sink_cost * order.reaching_sink;

        let exprs = TableExprs::new(&choice.exprs, &choice.scan).expect("a key of this scan");
        let is_plain = choice.exprs.iter().all(|expr| expr.as_column().is_some());
        let nulls_match =
            is_grouping && (!is_plain || self.has_nulls(&choice.scan.table, exprs.columns()));
        Ok(KeyPlan {
            key: SampledKey { exprs, nulls_match },
            rows: builder.finish(outputs, cost_per_row),
            grouping: None,
            keys: choice.count,
            selectivity: (order.rows / root.rows.max(1.0)).min(1.0),
            startup_cost: order.startup_cost,
            scan: choice.scan,
            shown: choice.exprs,
        })
    }

    /// Plans a sample for aggregates of the groups of a subquery, which must be the block's largest relation.
    fn keys_of_grouping(&mut self, block: &Block, wanted: &Wanted) -> Result<Option<KeyPlan>> {
        let mut block = flattened(block.clone());
        let Some(relation) = Relation::largest_inner(&block.relations) else { return Ok(None) };
        let place = block
            .relations
            .iter()
            .position(|own| std::ptr::eq(&**own, relation))
            .expect("it is one of them");
        let relation = Arc::clone(&block.relations[place]);
        let Source::Aggregate { input, aggregates } = &relation.source else { return Ok(None) };
        let input = flattened(input.clone());
        let used = block.used();
        let is_used = |at: &usize| used.contains(relation.columns[*at]);
        let calls: Vec<usize> = (0..aggregates.len()).filter(is_used).collect();
        // A key's rows are not read in load order.
        let needs_order = calls.iter().any(|&at| aggregates[at].row_order() == RowOrder::Matters);
        if needs_order || !relation.free.as_slice().is_empty() {
            return Ok(None);
        }
        let mut graph = self.closed_graph(&input, false)?;
        let Some(choice) = graph.sampled_key(&input.outputs[aggregates.len()..]) else {
            return Ok(None);
        };

        let keys = aggregates.len()..input.outputs.len();
        let (whole, dividing): (Vec<usize>, Vec<usize>) = keys.partition(|&at| {
            choice.exprs.contains(&input.outputs[at]) || input.outputs[at].as_constant().is_some()
        });
        let given: Vec<usize> = calls
            .iter()
            .chain(&dividing)
            .copied()
            .chain(whole.into_iter().filter(is_used))
            .collect();
        graph.outputs = given.iter().map(|&at| input.outputs[at].clone()).collect();
        let aggregates: Vec<Aggregate> = calls.iter().map(|&at| aggregates[at].clone()).collect();
        let finding = if dividing.is_empty() {
            cost::OPERATOR
        } else {
            cost::LONG_KEY * dividing.len() as f64
        };
        let sink_cost =
            finding + aggregates.iter().map(super::estimate::aggregate_cost).sum::<f64>();
        let origin = choice.origin();
        let share = choice.share(wanted);
        let groups = choice.count;
        let plan = self.key_plan(graph, choice, true, sink_cost, wanted)?;

        // The groups take the subquery's place, as rows that are supplied when the plan runs.
        let no_rows = Source::Values(Rows::new(&Memory::new(0)).into());
        block.relations[place] =
            Relation::new(Arc::clone(&relation.columns), Arc::clone(&relation.fields), no_rows);
        let mut graph = self.counted_graph(&block)?;
        graph.leaves[place].rows = groups;
        self.open_outer_joins(&mut graph)?;
        let order = graph.order_for_keys(place, share, wanted);
        let mut builder = PipelineBuilder::from(&graph.leaves[place], false);
        self.add_joins(&mut builder, &graph, &order, &graph.outputs, true);
        let outputs = graph
            .outputs
            .iter()
            .cloned()
            .chain([builder.weighted(one())?, one(), origin])
            .collect();

        let outer_keys = &block.outputs[wanted.distinct.len()..];
        let grouping = InnerGrouping {
            aggregates,
            dividing_keys: dividing.len(),
            columns: given
                .iter()
                .map(|&at| relation.columns[at])
                .chain([plan.scan.origin])
                .collect(),
            outer: builder
                .finish(outputs, order.cost_per_row + wanted.sink_cost * order.reaching_sink),
            is_one_per_key: dividing.iter().all(|&at| outer_keys.contains(&relation.column(at))),
        };
        Ok(Some(KeyPlan {
            grouping: Some(grouping.into()),
            startup_cost: plan.startup_cost + order.startup_cost,
            ..plan
        }))
    }

    /// Plans a sample of the distinct values of an expression, for a block whose arguments are that value or NULL.
    fn keys_of_value(
        &mut self,
        block: &Block,
        value: &Expr,
        wanted: &Wanted,
    ) -> Result<Option<KeyPlan>> {
        let graph = self.counted_graph(block)?;
        let mut leaves = 0..graph.leaves.len();
        let choice = leaves.find_map(|leaf| graph.key_of(leaf, vec![value.clone()]));
        match choice.filter(|_| value.ty != DataType::Interval) {
            Some(choice) => self
                .key_plan(graph, choice, false, cost::GROUP_KEY + wanted.sink_cost, wanted)
                .map(Some),
            None => Ok(None),
        }
    }

    /// Plans a sample of keys for the block, whose outputs are the arguments and then the grouping keys. Returns `None`
    /// if the query aggregates neither groups nor distinct values that have a key in one stored table.
    pub(super) fn keys(&mut self, block: &Block, wanted: &Wanted) -> Result<Option<Design>> {
        if !wanted.distinct.contains(&true) {
            let has_grouping = block
                .relations
                .iter()
                .any(|one| matches!(one.source, Source::Aggregate { .. } | Source::Slice { .. }));
            return Ok(if has_grouping {
                self.keys_of_grouping(block, wanted)?.map(Design::new)
            } else {
                None
            });
        }
        let block = flattened(block.clone());
        let mut values: Vec<&Expr> = Vec::new();
        let mut owners = Vec::new();
        for (argument, &is_distinct) in block.outputs.iter().zip(&wanted.distinct) {
            let value = argument.filtered_value();
            if is_distinct && !values.contains(&value) {
                values.push(value);
            }
            owners.push(values.iter().position(|&own| own == value).filter(|_| is_distinct));
        }
        let owners: Vec<usize> =
            owners.into_iter().map(|owner| owner.unwrap_or(values.len())).collect();
        let owned_by = |owner: usize| {
            let mut own = block.clone();
            let others = own.outputs.iter_mut().zip(&owners).filter(|(_, other)| **other != owner);
            others.for_each(|(argument, _)| {
                *argument = Expr::null(if argument.ty.physical() == Physical::Bytes {
                    DataType::BigInt
                } else {
                    argument.ty
                })
            });
            own
        };

        let mut keys = Vec::new();
        for (owner, value) in values.iter().enumerate() {
            let Some(plan) = self.keys_of_value(&owned_by(owner), value, wanted)? else {
                return Ok(None);
            };
            keys.push(plan);
        }
        let mut rows = None;
        if wanted.distinct.contains(&false) {
            let own = owned_by(values.len());
            let wanted = Wanted { distinct: vec![false; owners.len()], ..*wanted };
            let graph = self.counted_graph(&own)?;
            let Ok((plan, _)) = self.simple_random(&own, graph, &wanted)? else { return Ok(None) };
            rows = Some(plan);
        }
        Ok(Some(match rows {
            None if keys.len() == 1 => Design::new(keys.remove(0)),
            rows => Design::new(CombinedPlan { keys, rows, owners }),
        }))
    }
}
