//! Renders exact and sampling plans as indented text, for `EXPLAIN`.
//!
//! A pipeline is written one step a line, from its source down to its sink. A step's own input, such as the
//! build side of a hash join, is indented beneath it. Fetches and projections are left out.

use crate::aggregate::Aggregate;
use crate::estimate::Cells;
use crate::function::show_call;
use crate::{
    ColumnId, Expr, ExprKind, Inequality, Inner, Join, JoinKind, Operator, Pipeline, Preserved,
    Query, SemiJoinFilter, Shared, SortKey, Source, TableScan,
};
use ballparkdb_catalog::{DataType, Scalar, text};
use std::sync::Arc;

/// Collects the lines of a plan's text.
pub struct Explain<'a> {
    /// Gives the name under which the user knows a column.
    name_of: &'a dyn Fn(ColumnId) -> String,
    depth: usize,
    /// The shared queries written so far. Each is numbered, and written in full only where it first appears.
    shared: Vec<Arc<Shared>>,
    /// The semi-join filters written so far, which are numbered in the same way.
    semi_join_filters: Vec<Arc<SemiJoinFilter>>,
    /// The names of the grouping keys that later operators read, which the planner may have given new ids.
    keys: Vec<(ColumnId, String)>,
    pub lines: Vec<String>,
}

/// Writes a constant as a SQL literal.
fn constant(value: &Scalar, ty: DataType) -> String {
    let shown = text::display(value, ty).to_string();
    let bare = ty.is_numeric() || ty == DataType::Boolean || *value == Scalar::Null;
    if bare { shown } else { format!("'{}'", shown.replace('\'', "''")) }
}

impl<'a> Explain<'a> {
    pub fn new(name_of: &'a dyn Fn(ColumnId) -> String) -> Self {
        Self {
            name_of,
            depth: 0,
            shared: Vec::new(),
            semi_join_filters: Vec::new(),
            keys: Vec::new(),
            lines: Vec::new(),
        }
    }

    /// Adds a line at the current indentation.
    pub fn line(&mut self, text: impl AsRef<str>) {
        self.lines.push("  ".repeat(self.depth) + text.as_ref());
    }

    /// Adds a heading, and indents under it whatever `body` writes.
    pub fn section(&mut self, heading: impl AsRef<str>, body: impl FnOnce(&mut Self)) {
        self.line(heading);
        self.depth += 1;
        body(self);
        self.depth -= 1;
    }

    /// Writes the plan of an exact query.
    pub fn query(&mut self, query: &Query) {
        match query {
            Query::Select { input, limit, offset } => {
                self.pipeline(input, "output");
                self.limit(*limit, *offset);
            }
            Query::Sort { input, order } => {
                self.pipeline(input, "output");
                let key = |key: &SortKey| {
                    format!(
                        "{}{}",
                        self.expr(&input.outputs[key.output]),
                        if key.descending { " descending" } else { "" }
                    )
                };
                self.line(format!(
                    "sort by {}",
                    order.keys.iter().map(key).collect::<Vec<_>>().join(", ")
                ));
                self.limit(order.limit, order.offset);
            }
            Query::Aggregate { input, aggregates } => {
                self.rows_of(input);
                let (arguments, keys) = input.outputs.split_at(aggregates.len());
                let call = |(aggregate, argument): (&Aggregate, _)| {
                    format!(
                        "{}({}{})",
                        aggregate.name,
                        if aggregate.distinct { "distinct " } else { "" },
                        self.expr(argument)
                    )
                };
                let calls =
                    aggregates.iter().zip(arguments).map(call).collect::<Vec<_>>().join(", ");
                let parts = [("group by", self.list(keys, ", ")), ("aggregate", calls)];
                parts
                    .into_iter()
                    .filter(|part| !part.1.is_empty())
                    .for_each(|(verb, what)| self.line(format!("{verb} {what}")));
            }
            Query::Concatenate(queries) => {
                queries.iter().for_each(|query| self.section("append", |this| this.query(query)))
            }
            Query::Shared(shared) => {
                match self.shared.iter().position(|seen| Arc::ptr_eq(seen, shared)) {
                    Some(index) => self.line(format!("shared result {}", index + 1)),
                    None => {
                        self.shared.push(Arc::clone(shared));
                        self.section(format!("shared result {}", self.shared.len()), |this| {
                            this.query(&shared.query)
                        });
                    }
                }
            }
            Query::Extended { input, extension, .. } => {
                self.rows_of(input);
                self.line(
                    extension.describe(&|output| self.expr(&input.outputs[output]).to_string()),
                );
            }
            Query::Count(input) => self.pipeline(input, "add up"),
            Query::External(query) => self.line(query.describe()),
        }
    }

    fn limit(&mut self, limit: Option<u64>, offset: u64) {
        limit.into_iter().for_each(|limit| self.line(format!("limit {limit}")));
        if offset > 0 {
            self.line(format!("offset {offset}"));
        }
    }

    /// Writes a pipeline's steps, and then its outputs after the verb `sink`, which says what is done with
    /// them.
    pub(crate) fn pipeline(&mut self, pipeline: &Pipeline, sink: &str) {
        self.rows_of(pipeline);
        self.line(format!("{sink} {}", self.list(&pipeline.outputs, ", ")).trim_end());
    }

    /// Writes a pipeline whose rows are added to an estimate's running sums.
    pub fn sampling_pipeline(&mut self, pipeline: &Pipeline, cells: &Cells) {
        self.rows_of(pipeline);
        let (arguments, rest) = pipeline.outputs.split_at(cells.measures.arguments.len());
        let (keys, rest) = rest.split_at(cells.estimands.keys().len());
        let weights = rest[..2].iter().filter(|weight| weight.as_constant().is_none());
        let weights: Vec<String> = weights.map(|weight| self.expr(weight)).collect();
        let parts = [
            ("group by", self.list(keys, ", ")),
            ("weigh by", weights.join(" or ")),
            ("running sums of", self.list(arguments, ", ")),
        ];
        parts
            .iter()
            .filter(|part| !part.1.is_empty())
            .for_each(|(verb, what)| self.line(format!("{verb} {what}")));
    }

    /// Writes a pipeline's source and operators, but not its outputs.
    pub(crate) fn rows_of(&mut self, pipeline: &Pipeline) {
        match &pipeline.source {
            Source::Table { scan, .. } => {
                let kept = scan.candidates().count();
                let all = scan.table.parts().len();
                self.line(format!("scan {} ({kept} of {all} segments)", self.scan(scan)));
                scan.semi_join_filters()
                    .for_each(|(filter, column)| self.semi_join_filter(filter, column));
            }
            Source::Query { query, columns } => {
                self.section("rows of", |this| this.query(query));
                if let Query::Aggregate { input, aggregates } = query
                    && aggregates.is_empty()
                {
                    let names: Vec<_> = input.outputs.iter().map(|key| self.operand(key)).collect();
                    self.keys.extend(columns.iter().copied().zip(names));
                }
            }
            Source::Blocks(scan) => {
                let conditions = self.list(&scan.conditions, " AND ");
                let word = if conditions.is_empty() { "" } else { " where " };
                let (kept, all) = (scan.candidates().len(), scan.table.blocks());
                self.line(format!(
                    "read {} in place{word}{conditions} ({kept} of {all} blocks)",
                    scan.name
                ));
                scan.semi_join_filters()
                    .for_each(|(filter, column)| self.semi_join_filter(filter, column));
            }
            // This source stands for the groups of a sample's keys, which the lines before it describe.
            Source::Rows { rows, .. } if rows.is_empty() => {}
            Source::Rows { rows, .. } => self.line(format!("values ({} rows)", rows.len())),
            Source::Range { rows, .. } => self.line(format!("range ({rows} rows)")),
        }
        self.operators(&pipeline.operators);
    }

    /// Writes a semi-join filter's number and, the first time that it appears, the pipeline that gives its keys.
    fn semi_join_filter(&mut self, filter: &Arc<SemiJoinFilter>, column: ColumnId) {
        let known = self.semi_join_filters.iter().position(|seen| Arc::ptr_eq(seen, filter));
        let number = 1 + known.unwrap_or(self.semi_join_filters.len());
        self.semi_join_filters.extend(known.is_none().then(|| Arc::clone(filter)));
        self.section(format!("semi-join filter {number} on {}", (self.name_of)(column)), |this| {
            if known.is_none() {
                this.pipeline(&filter.input, "keys");
            }
        });
    }

    /// A scan's table and conditions, as text.
    fn scan(&self, scan: &TableScan) -> String {
        match &scan.conditions[..] {
            [] => scan.name.to_string(),
            conditions => format!("{} where {}", scan.name, self.list(conditions, " AND ")),
        }
    }

    fn operators(&mut self, operators: &[Operator]) {
        for operator in operators {
            match operator {
                Operator::Fetch { .. } | Operator::Project(_) => {}
                Operator::Filter(condition) => {
                    self.line(format!("filter {}", self.expr(condition)))
                }
                Operator::Join(join) => self.join(join),
            }
        }
    }

    fn join(&mut self, join: &Join) {
        let kind = match join.kind {
            _ if matches!(join.preserved, Some(Preserved::Unmatched(_))) => "right join",
            _ if join.preserved.is_some() => "right existence test",
            JoinKind::Inner => "join",
            JoinKind::Left => "left join",
            JoinKind::Single => "scalar join",
            JoinKind::Mark(_) => "existence test",
            JoinKind::Semi => "semi-join",
            JoinKind::Count(_) => "counting join",
        };
        let keys = self.list(&join.keys, ", ");
        let heading = match &join.inner {
            Inner::Index { .. } => format!("index {kind} on {keys}"),
            Inner::Hash { .. } if !join.inequalities.is_empty() => {
                let show = |one: &Inequality| {
                    show_call(
                        one.comparison.symbol(),
                        &[self.operand(&one.inner), self.operand(&one.outer)],
                    )
                };
                let keys = (!keys.is_empty()).then_some(keys);
                let parts: Vec<_> =
                    keys.into_iter().chain(join.inequalities.iter().map(show)).collect();
                format!("range {kind} on {}", parts.join(", "))
            }
            Inner::Hash { .. } if keys.is_empty() => format!("nested-loop {kind}"),
            Inner::Hash { .. } => format!("hash {kind} on {keys}"),
        };
        let cap =
            join.cap.map(|cap| format!(", drawing at most {} of a row's matches", cap.matches));
        self.section(heading + &cap.unwrap_or_default(), |this| {
            match &join.inner {
                Inner::Index { scan, .. } => this.line(format!("look up {}", this.scan(scan))),
                Inner::Hash { input, .. } => this.pipeline(input, "keep"),
            }
            this.operators(&join.residual);
        });
    }

    /// Joins expressions with `separator`. An `AND` or `OR` among them is put in parentheses.
    pub(crate) fn list(&self, exprs: &[Expr], separator: &str) -> String {
        let show = |expr: &Expr| match expr.kind {
            ExprKind::And(_) | ExprKind::Or(_) => self.operand(expr),
            _ => self.expr(expr),
        };
        exprs.iter().map(show).collect::<Vec<_>>().join(separator)
    }

    /// Writes an expression, in parentheses unless it is a leaf or a cast.
    fn operand(&self, expr: &Expr) -> String {
        let is_atom = expr.children().is_empty() || matches!(expr.kind, ExprKind::Cast(_));
        if is_atom { self.expr(expr) } else { format!("({})", self.expr(expr)) }
    }

    /// Writes an expression much as SQL would. The variable of a `Let` has no name, and is written as `it`.
    pub(crate) fn expr(&self, expr: &Expr) -> String {
        let operands =
            || expr.children().iter().map(|child| self.operand(child)).collect::<Vec<_>>();
        match &expr.kind {
            ExprKind::Column(ColumnId::LET) => "it".into(),
            ExprKind::Column(id) if expr.is_variable() => format!("x{}", id.0 % 1024),
            ExprKind::Let(pair) => {
                format!("{} where it is {}", self.operand(&pair[1]), self.operand(&pair[0]))
            }
            ExprKind::TryCast(input) => format!("TRY_CAST({} AS {})", self.expr(input), expr.ty),
            ExprKind::Case(_) => show_call("case", &operands()),
            ExprKind::Coalesce(_) => show_call("coalesce", &operands()),
            ExprKind::Column(id) => match self.keys.iter().find(|key| key.0 == *id) {
                Some((_, name)) => name.clone(),
                None => (self.name_of)(*id),
            },
            ExprKind::Constant(value) | ExprKind::Literal(value) | ExprKind::Slot(_, value) => {
                constant(value, expr.ty)
            }
            ExprKind::Cast(input) => format!("{}::{}", self.operand(input), expr.ty),
            ExprKind::Compare(comparison, _) => show_call(comparison.symbol(), &operands()),
            ExprKind::Same(_) => show_call("IS NOT DISTINCT FROM", &operands()),
            ExprKind::And(all) => self.list(all, " AND "),
            ExprKind::Or(all) => self.list(all, " OR "),
            ExprKind::Not(input) => format!("NOT {}", self.operand(input)),
            ExprKind::IsNull(input) => format!("{} IS NULL", self.operand(input)),
            ExprKind::InList(input, list) => {
                let list: Vec<String> = list.iter().map(|item| constant(item, input.ty)).collect();
                format!("{} IN ({})", self.operand(input), list.join(", "))
            }
            ExprKind::Call(call) => show_call(call.name, &operands()),
        }
    }
}
