//! Translates exact aggregates into ClickHouse's SQL.
//!
//! ClickHouse's aggregates differ from Ballpark's in how they treat NULL, NaN, empty input and overflow. So each
//! aggregate is fetched as one or more simpler ones on which the two agree, and a [`Decoder`] combines those into the
//! result.

use super::Decoder;
use crate::request::Server;
use crate::sql::{Select, Value, narrowed, untranslatable};
use ballparkdb_catalog::{DataType, Result};
use ballparkdb_exec::aggregate::{Aggregate, Kind};

/// The first major version from which variances are fetched. Version 18 merges its numerically stable variances wrongly
/// across shards, and its plain variances lose digits to cancellation.
const FIRST_WITH_VARIANCES: u32 = 20;

/// Adds the columns that compute `aggregate` over `value` to `select`, and returns the decoder that reads them.
pub fn translate(
    aggregate: &Aggregate,
    value: &Value,
    select: &mut Select,
    server: &Server,
) -> Result<Decoder> {
    let &Aggregate { name, kind, input, returns: ty, distinct, .. } = aggregate;
    let over = |function: &str, x: &str| match &value.null {
        Some(null) => format!("{function}If(materialize({x}), materialize(NOT {null}))"),
        None => format!("{function}(materialize({x}))"),
    };
    let x = &value.sql;
    let count = value
        .null
        .as_ref()
        .map_or("count()".into(), |null| format!("countIf(materialize(NOT {null}))"));
    // Selects `sql`, with a flag that makes the result NULL if there are fewer than `least` non-NULL inputs.
    let mut unless_fewer = |least: u8, sql: String| {
        let null = (least > 0).then(|| select.place(format!("({count} < {least})")));
        Decoder::Plain { value: select.place(sql), null, ty }
    };
    Ok(match kind {
        // ClickHouse takes no two NaNs as equal, so floats are compared by their bytes.
        Kind::Count if distinct && input.is_float() => unless_fewer(
            0,
            over("uniqExact", &format!("reinterpretAsString({})", value.as_key(input).sql)),
        ),
        Kind::Count if distinct => unless_fewer(0, over("uniqExact", &value.as_key(input).sql)),
        _ if distinct => return Err(untranslatable(format_args!("{name}(DISTINCT …)"))),
        Kind::Count => unless_fewer(0, count.clone()),
        Kind::Min if input.is_float() => {
            let numbers = over("sum", &format!("NOT isNaN({x})"));
            let least = over("min", &format!("if(isNaN({x}), inf, {x})"));
            unless_fewer(1, format!("if({numbers} = 0, nan, {least})"))
        }
        Kind::Max if input.is_float() => unless_fewer(
            1,
            format!("if({} > 0, nan, {})", over("sum", &format!("isNaN({x})")), over("max", x)),
        ),
        Kind::Min | Kind::Max if let Some(number) = &value.oversized => {
            let function = if kind == Kind::Min { "min" } else { "max" };
            unless_fewer(1, format!("toString({})", over(function, &number.sql)))
        }
        Kind::Min => unless_fewer(1, over("min", x)),
        Kind::Max => unless_fewer(1, over("max", x)),
        Kind::Sum if input.is_float() => unless_fewer(1, over("sum", x)),
        Kind::Average if input.is_float() => {
            unless_fewer(1, format!("({} / {count})", over("sum", x)))
        }
        // No table has enough rows for a sum of 128-bit numbers to wrap around at 256 bits.
        Kind::Sum if value.is_wide() => {
            unless_fewer(1, narrowed(&over("sum", &format!("toInt256({x})")), ty, &[]).sql)
        }
        Kind::Average if value.is_wide() => {
            let total = over("sum", &format!("toInt256({x})"));
            unless_fewer(1, format!("(toFloat64({total}) / ({count} * 1e{}))", input.scale()))
        }
        Kind::Variance { .. } if server.version() < FIRST_WITH_VARIANCES => {
            return Err(untranslatable(format_args!(
                "an exact {name}, before version {FIRST_WITH_VARIANCES},"
            )));
        }
        Kind::Variance { of_sample, root } => {
            let function = format!(
                "{}{}Stable",
                if root { "stddev" } else { "var" },
                if of_sample { "Samp" } else { "Pop" }
            );
            unless_fewer(1 + u8::from(of_sample), over(&function, x))
        }
        Kind::Sum | Kind::Average
            if input.is_numeric() || matches!(input, DataType::Boolean | DataType::Null) =>
        {
            Decoder::Total {
                count: select.place(count.clone()),
                wrapped: select.place(over("sum", &format!("toInt64({x})"))),
                rough: select.place(over("sum", &format!("toFloat64({x})"))),
                mean_of: (kind == Kind::Average).then_some(input),
                ty,
            }
        }
        _ => return Err(untranslatable(format_args!("{name}({input})"))),
    })
}
