//! Builds the query with which an estimate samples a remote table.
//!
//! Each round of the estimate reads one *slice*, which is a range of the table's sampling key, with
//! `SAMPLE … OFFSET …`. Rows that share a key value are in a slice together or not at all, so this is cluster sampling,
//! with a key value as the sampling unit. The inner query totals each unit's rows. The outer query sums those totals
//! and their products, from which the estimator computes variances. Only these sums cross the network.

use crate::Selection;
use crate::fetch::{Decoder, Fetch};
use crate::sql::{Aliases, Scope, Select, Value};
use ballparkdb_catalog::{DataType, Result};
use ballparkdb_exec::estimate::{ClusterPlan, ClusterSource, SLOTS, Terms};
use ballparkdb_exec::{Boxed, Context, Expr, External, Rows};
use std::ops::Range;

/// The query for any slice. Its SQL has a placeholder where the `SAMPLE` clause goes.
#[derive(Debug)]
struct Slices(Fetch);

/// Returns the `SAMPLE` clause for a range of slots. It gives a fraction of the table, because a number of rows would
/// apply to each shard separately. The fraction is written as a ratio, which the server keeps exact.
pub fn sample_clause(slots: Range<u64>) -> String {
    format!("SAMPLE {}/{SLOTS} OFFSET {}/{SLOTS}", slots.end - slots.start, slots.start)
}

impl Slices {
    fn with(&self, clause: &str) -> Fetch {
        let mut fetch = self.0.clone();
        fetch.sql = Scope::sampled(&fetch.sql, clause);
        fetch
    }
}

impl ClusterSource for Slices {
    fn describe(&self) -> String {
        self.with("SAMPLE … OFFSET …").describe()
    }

    fn read<'a>(&'a self, slots: Range<u64>, context: &'a Context) -> Boxed<'a, Rows> {
        Box::pin(async move { self.with(&sample_clause(slots)).rows(context).await })
    }
}

/// Returns the SQL that sums `argument` to the given power over one unit's rows, skipping NULLs. Power 0 counts the
/// rows.
fn unit_total(argument: &Value, power: usize) -> String {
    let x = format!("toFloat64({})", argument.sql);
    let product = if power == 0 { "1".into() } else { vec![x; power].join(" * ") };
    match &argument.null {
        None if power == 0 => "toFloat64(count())".into(),
        None => format!("sum(materialize({product}))"),
        Some(null) => format!("toFloat64(sumIf(materialize({product}), materialize(NOT {null})))"),
    }
}

impl Selection {
    /// Plans the sampling of this selection's largest table. `outputs` has the terms' arguments, followed by the
    /// grouping keys. The inner error tells the user why the table cannot be sampled.
    pub fn slices(&self, outputs: &[Expr], terms: &Terms) -> Result<Result<ClusterPlan, String>> {
        let table = self.largest();
        let key = match &table.sampling_key {
            Ok(key) => key,
            Err(reason) => return Ok(Err(reason.clone())),
        };
        let aliases = Aliases::default();
        let scope = self.scope(outputs, Some(&key.sql), &aliases)?;
        let mut inner = Select::new(&aliases);
        let mut outer = Select::new(&aliases);
        let mut decoders = Vec::new();
        inner.group_by(scope.columns.0[&Scope::UNIT].sql.clone());
        for output in &outputs[terms.arguments..] {
            let key = scope.columns.value(output)?.as_key(output.ty);
            inner.key(&key);
            let (value, null) = outer.key(&inner.export(&key));
            decoders.push(Decoder::Plain { value, null, ty: output.ty });
        }
        let mut totals = Vec::new();
        for &(argument, power) in &terms.terms {
            totals.push(inner.name(unit_total(&scope.columns.value(&outputs[argument])?, power)));
        }
        let sums = totals.iter().map(|total| format!("sum({total})"));
        let products =
            terms.pairs.iter().map(|&(a, b)| format!("sum({} * {})", totals[a], totals[b]));
        let extremes =
            totals.iter().flat_map(|total| [format!("min({total})"), format!("max({total})")]);
        let most_rows = format!("max({})", inner.name(unit_total(&Value::default(), 0)));
        for sql in sums.chain(products).chain(extremes).chain([most_rows]) {
            decoders.push(Decoder::Plain {
                value: outer.place(sql),
                null: None,
                ty: DataType::Double,
            });
        }
        let fields = outer.end_rows();
        let sql = outer.from(&format!("({})", scope.finish(inner)), &[]);
        let source = Box::new(Slices(Fetch::new(table, sql, fields, decoders)?));
        Ok(Ok(ClusterPlan {
            source,
            name: table.name.clone(),
            rows: table.rows,
            heaviest_unit: key.heaviest,
        }))
    }
}
