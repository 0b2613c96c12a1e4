//! The *outer query*: the windows, joins, filters and aggregates that are applied to an estimated grouping.
//!
//! The planner finds the one grouping that is sampled, the *inner query*, and lists what lies above it as [`Step`]s.
//! After each round those steps are run on the inner result, which is small. They compute values as the exact plan
//! would, with the engine's own operators, and carry each estimate's error along beside its value.
//!
//! How `ESTIMATE day, COUNT(*) / lag(COUNT(*)) OVER (ORDER BY day) FROM t GROUP BY 1` runs:
//!
//! 1. `round` gets the count of each day from the interval builder, and makes a `table` of them. Each count is a
//!    `cell`, whose error is that of one inner estimate.
//! 2. `window` finds the row that `lag` picks, and copies its cell.
//! 3. `expression` divides the two cells by the delta method. The quotient's error is a linear combination of two
//!    inner errors, from which `cell` gets its margins.
//! 4. `round` compares the quotients with the bound. For those that are too wide, `attribution` finds the counts that
//!    are to blame, and the design is asked for more rows of those days.
//!
//! `frame` has the aggregates of estimates, `order` their ranks and sorting, and `join` the joins and unions.
//!
//! Some results mean nothing until a doubt is settled, such as the mean over groups of which some may be missing. The
//! evaluation is then *provisional*: it gives no intervals, and the sample grows until the exact plan takes over.

mod attribution;
mod cell;
mod expression;
mod frame;
mod join;
mod order;
mod round;
mod table;
mod window;

pub use expression::without_lets;
pub use join::{Feed, JoinInput, JoinRole};

use crate::aggregate::Aggregate;
use crate::window::Window;
use crate::{ColumnId, Context, Explain, Expr, Order, Query};
use attribution::Attribution;
use ballparkdb_catalog::{DataType, Result, Runner};
use cell::Errors;
use table::Table;

/// One operator of an outer query. Each `input` is the index of an earlier step.
pub enum Step {
    /// The result of the inner query.
    Sampled,
    /// Rows that depend on no estimate, with the type of each column.
    Exact(Query, Vec<DataType>),
    /// Filters and projects its input, whose columns have these ids.
    Select { input: usize, columns: Vec<ColumnId>, conditions: Vec<Expr>, outputs: Vec<Expr> },
    /// Joins on exact conditions. The query gives columns of these `types`, and then the number of each input's row.
    /// The result has those columns, followed by all the columns of each input.
    Join { inputs: Vec<JoinInput>, query: Query, types: Vec<DataType> },
    /// The rows of each input in turn.
    Union(Vec<usize>),
    /// Replaces the first columns of its input by the values of the window's calls.
    Window { input: usize, window: Window },
    /// Its input has the argument of each aggregate, followed by the grouping keys.
    Aggregate { input: usize, aggregates: Vec<Aggregate> },
    /// Sorts and limits its input.
    Slice { input: usize, order: Order },
}

/// An outer query. It belongs to one execution, because its joins are fed through the plan.
pub struct OuterPlan {
    /// The last step gives the result.
    pub steps: Vec<Step>,
    /// For each of the result's columns, whether it is given with an interval.
    pub is_estimated: Vec<bool>,
    /// The result's outputs, if it is sure to have exactly one row.
    pub one_row: Option<Vec<Expr>>,
}

/// The state of running the steps once.
struct Evaluation<'a> {
    errors: Errors,
    attribution: Attribution,
    /// The doubt that makes the result provisional, if there is one, in words for the user.
    obstacle: Option<&'static str>,
    context: &'a Context,
}

impl OuterPlan {
    /// Runs the steps on the inner query's result.
    async fn evaluate(&self, sampled: Table, run: &mut Evaluation<'_>) -> Result<Table> {
        let mut sampled = Some(sampled);
        let mut tables: Vec<Table> = Vec::with_capacity(self.steps.len());
        let mut reservation = run.context.memory.open();
        let mut bytes = 0;
        for step in &self.steps {
            run.context.pause().await?;
            let table = match step {
                Step::Sampled => sampled.take().expect("one step reads the inner result"),
                Step::Exact(query, types) => Table::of(&query.run(run.context).await?, types)?,
                Step::Select { input, columns, conditions, outputs } => {
                    run.select(&tables[*input], columns, conditions, outputs)?
                }
                Step::Join { inputs, query, types } => {
                    run.join(inputs, query, types, &tables).await?
                }
                Step::Union(inputs) => Table::union(inputs.iter().map(|&input| &tables[input]))?,
                Step::Window { input, window } => run.window(&tables[*input], window).await?.0,
                Step::Aggregate { input, aggregates } => {
                    run.aggregate(&tables[*input], aggregates).await?
                }
                Step::Slice { input, order } => run.slice(&tables[*input], order).await?,
            };
            bytes += table.memory();
            reservation.resize(bytes + run.attribution.memory())?;
            tables.push(table);
        }
        Ok(tables.pop().expect("an outer query has steps"))
    }

    /// Whether some step compares the estimates of several rows, or adds them up.
    fn combines_rows(&self) -> bool {
        self.steps.iter().any(|step| matches!(step, Step::Window { .. } | Step::Aggregate { .. }))
    }

    /// Adds the steps to the output of `EXPLAIN`.
    pub fn explain(&self, text: &mut Explain) {
        let list = |names: Vec<&str>| names.join(", ");
        text.section("after each round, on the estimates and their errors", |text| {
            for step in &self.steps {
                match step {
                    Step::Sampled => {}
                    Step::Exact(query, _) => {
                        text.section("exact rows of", |text| text.query(query))
                    }
                    Step::Select { conditions, .. } if conditions.is_empty() => {}
                    Step::Select { .. } => text.line("filter"),
                    Step::Join { query, .. } => text.section("join", |text| text.query(query)),
                    Step::Union(_) => text.line("union"),
                    Step::Window { window, .. } => {
                        let names = window.calls.iter().map(|call| call.name).collect();
                        text.line(format!("window {}", list(names)));
                    }
                    Step::Aggregate { aggregates, .. } if aggregates.is_empty() => {
                        text.line("distinct")
                    }
                    Step::Aggregate { aggregates, .. } => {
                        let names = aggregates.iter().map(|one| one.name).collect();
                        text.line(format!("aggregate {}", list(names)));
                    }
                    Step::Slice { order, .. } if order.has_limit_or_offset() => {
                        text.line("sort and limit")
                    }
                    Step::Slice { order, .. } if order.keys.is_empty() => {}
                    Step::Slice { .. } => text.line("sort"),
                }
            }
        });
    }
}
