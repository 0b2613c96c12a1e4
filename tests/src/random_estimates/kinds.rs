//! The kinds of query, and how to draw one of each.

use super::Dice;
use crate::support::number;
use ballparkdb::Database;

pub struct Query {
    /// What follows `SELECT` or `ESTIMATE`, up to any `HAVING`. A group's key is its first column.
    pub body: String,
    pub is_grouped: bool,
    /// Any `HAVING`, `ORDER BY` and `LIMIT`.
    pub selection: String,
    pub percent: u32,
    /// Any `METHOD` or `SAMPLING`.
    pub method: &'static str,
}

impl Query {
    fn of(body: String, percent: u32) -> Self {
        Self { body, is_grouped: false, selection: String::new(), percent, method: "" }
    }

    fn by_group(cells: &str, from: &str, percent: u32) -> Self {
        Self { is_grouped: true, ..Self::of(format!("g, {cells} FROM {from} GROUP BY g"), percent) }
    }
}

pub struct Kind {
    pub name: &'static str,
    pub draw: fn(&mut Dice, &Database) -> Query,
    /// The number of queries in each world, and the number of runs of each query.
    pub queries: usize,
    pub runs: usize,
    /// The least mean error that is allowed, as a share of the intervals' half-width. A normal 95%
    /// interval has 0.4, and one that is twice as wide as it need be has 0.2.
    pub least_tightness: f64,
    /// The largest share of runs that may end exact. Such runs hold trivially, and test nothing.
    pub most_exact: f64,
}

const fn kind(name: &'static str, draw: fn(&mut Dice, &Database) -> Query) -> Kind {
    Kind { name, draw, queries: 4, runs: 12, least_tightness: 0.25, most_exact: 0.35 }
}

pub const KINDS: &[Kind] = &[
    kind("counts", counts),
    kind("sums and means", sums_and_means),
    kind("non-finite values", non_finite_values),
    kind("quantiles", quantiles),
    kind("lists of quantiles", lists_of_quantiles),
    // The range of a product is wide, so the skewness rule has a larger part in these intervals.
    Kind { least_tightness: 0.15, ..kind("statistics of two numbers", statistics_of_two_numbers) },
    Kind { queries: 2, least_tightness: 0.2, ..kind("transformed means", transformed_means) },
    Kind { least_tightness: 0.0, ..kind("decisions", decisions) },
    kind("groups", groups),
    // A few keys have many rows, so the skewness rule has a larger part in these intervals.
    Kind { least_tightness: 0.15, ..kind("aggregates of groups", aggregates_of_groups) },
    kind("distinct values", distinct_values),
    Kind { runs: 8, least_tightness: 0.2, ..kind("summaries", summaries) },
    Kind { runs: 8, least_tightness: 0.2, ..kind("subtotals", subtotals) },
    // The margins of estimates that may be correlated are added plainly, so these intervals are wider.
    Kind { least_tightness: 0.15, ..kind("outer queries", outer_queries) },
    kind("inner joins", inner_joins),
    kind("outer joins", outer_joins),
    kind("subqueries and sets", subqueries_and_sets),
    // These intervals allow for unseen rows that match the whole other table, so they are wider.
    Kind {
        queries: 1,
        runs: 10,
        least_tightness: 0.05,
        ..kind("inequality joins", inequality_joins)
    },
    Kind { queries: 1, runs: 10, least_tightness: 0.1, ..kind("points", points) },
    // The thresholds are put at the truth, or near it, so that many runs must read every row.
    Kind { least_tightness: 0.0, most_exact: 0.85, ..kind("steps", steps) },
    Kind { least_tightness: 0.15, most_exact: 0.6, ..kind("having", having) },
    Kind { least_tightness: 0.15, most_exact: 0.6, ..kind("top groups", top_groups) },
];

fn filter(dice: &mut Dice) -> String {
    match dice.below(5) {
        0 => "true".into(),
        1 => format!("u < {}", 200 + dice.below(800)),
        2 => format!("u % {} = 1", 2 + dice.below(3)),
        3 => format!("id > {}", dice.below(80_000)),
        _ => "(level > 11 OR bad = 1)".into(),
    }
}

fn percent(dice: &mut Dice) -> u32 {
    dice.pick(&[5, 10, 20])
}

fn counts(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["COUNT(*)", "COUNT(x)", "COUNT(*) FILTER (WHERE x > 2)", "SUM(bad)"]);
    let body = format!("{cell} FROM facts WHERE {} AND id % 7 > 1", filter(dice));
    Query::of(body, percent(dice))
}

fn sums_and_means(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["SUM(x)", "AVG(x)", "SUM(x * level)", "SUM(x) / SUM(u)", "STDDEV(u)"]);
    let body = format!("{cell} FROM facts WHERE {}", filter(dice));
    let method = dice.pick(&["", "SAMPLING random", "SAMPLING partitioned"]);
    Query { method, ..Query::of(body, percent(dice)) }
}

fn non_finite_values(dice: &mut Dice, _: &Database) -> Query {
    let function = dice.pick(&["AVG", "SUM", "MEDIAN"]);
    let rest = dice.pick(&[
        "(cured) FROM facts",
        "(cured) FROM facts WHERE u < 700",
        "(wild) FROM facts WHERE isfinite(wild)",
        "(wild) FROM facts WHERE NOT isnan(wild) AND NOT isinf(wild)",
        "(wild) FILTER (WHERE isfinite(wild)) FROM facts",
        "(wild) FROM facts WHERE broken = 0",
        "(wild) FROM facts",
        "(w) FROM facts JOIN dims USING (k) WHERE isfinite(w)",
        "(w) FROM facts JOIN dims USING (k) WHERE region < 6",
    ]);
    Query::of(format!("{function}{rest}"), dice.pick(&[10, 20]))
}

fn quantiles(dice: &mut Dice, _: &Database) -> Query {
    let function = dice.pick(&["quantile_cont", "quantile_disc"]);
    let share = dice.pick(&[0.3, 0.5, 0.9]);
    let body = format!("{function}(x, {share}) FROM facts WHERE {}", filter(dice));
    Query::of(body, dice.pick(&[10, 20]))
}

fn lists_of_quantiles(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&[
        "quantile_cont(x, [0.5, 0.9])",
        "quantile_disc(x, [-0.2, -0.6, 0.5])",
        "approx_quantile(x, [0.6, 0.8])[1]",
        "quantile_cont(x, 0.25 ORDER BY x DESC)",
    ]);
    Query::of(format!("{cell} FROM facts WHERE {}", filter(dice)), dice.pick(&[10, 20]))
}

fn statistics_of_two_numbers(dice: &mut Dice, _: &Database) -> Query {
    let function = dice.pick(&[
        "corr",
        "covar_pop",
        "covar_samp",
        "regr_slope",
        "regr_intercept",
        "regr_r2",
        "regr_sxx",
        "regr_syy",
        "regr_sxy",
        "regr_avgx",
        "regr_avgy",
        "weighted_avg",
    ]);
    let pair = dice.pick(&[
        "u + k / 5 + 500, u",
        "k + 3 * u + 2000, k",
        "ln(1 + abs(x)) + u / 100 + 5, u",
        "1.7e9 + u + 50 * level, u",
    ]);
    let from = dice.pick(&["facts", "facts", "facts JOIN dims USING (k)"]);
    let body = format!("{function}({pair}) FROM {from} WHERE {}", filter(dice));
    Query::of(body, dice.pick(&[10, 20]))
}

fn transformed_means(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["geomean(1 + abs(x))", "geomean(1 + k)", "sem(u)", "sem(k)"]);
    Query::of(format!("{cell} FROM facts WHERE {}", filter(dice)), dice.pick(&[5, 10]))
}

fn decisions(dice: &mut Dice, db: &Database) -> Query {
    let left = dice.pick(&["AVG(bad)", "AVG(x)", "SUM(k)", "MEDIAN(u)", "STDDEV(k)"]);
    let unit = dice.pick(&["1", "1", "AVG(u)"]);
    let edge = number(db, &format!("SELECT {left} / {unit} FROM facts"));
    let right = format!("{:e} * {unit}", edge * dice.pick(&[0.7, 0.9, 0.999, 1.001, 1.1]));
    let cell = match dice.below(4) {
        0 => format!("{left} BETWEEN {right} AND 1.3 * {right}"),
        1 => format!("NOT ({left} >= {right} AND AVG(level) > 5)"),
        _ => format!("{left} > {right}"),
    };
    match dice.chance(0.25) {
        true => Query::by_group(&cell, "facts WHERE g < 3", 20),
        false => Query::of(format!("{cell} FROM facts"), 10),
    }
}

fn groups(dice: &mut Dice, _: &Database) -> Query {
    let cells = dice.pick(&["COUNT(*)", "SUM(u), AVG(level)", "AVG(u)", "MEDIAN(u)"]);
    Query::by_group(cells, &format!("facts WHERE {}", filter(dice)), dice.pick(&[15, 25]))
}

fn aggregates_of_groups(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&[
        "AVG(total)",
        "AVG(n)",
        "AVG((n = 1)::INT)",
        "COUNT(*) FILTER (WHERE worst = 1)",
        "MEDIAN(total)",
        "SUM(total) / SUM(n)",
    ]);
    let key = dice.pick(&["visitor", "visitor", "id // 3"]);
    let groups = |keys: &str| {
        format!(
            "(SELECT {keys}, SUM(u) AS total, COUNT(*) AS n, MAX(bad) AS worst FROM facts WHERE u > 99 GROUP BY {keys})"
        )
    };
    match dice.chance(0.25) {
        true => Query::by_group(cell, &(groups(&format!("{key}, g")) + " WHERE g < 2"), 30),
        false => Query::of(format!("{cell} FROM {}", groups(key)), dice.pick(&[15, 25])),
    }
}

fn distinct_values(dice: &mut Dice, _: &Database) -> Query {
    let cells = dice.pick(&[
        "COUNT(DISTINCT visitor)",
        "COUNT(DISTINCT visitor * 2 + bad)",
        "COUNT(DISTINCT visitor) FILTER (WHERE level = 11)",
        "COUNT(DISTINCT visitor), COUNT(DISTINCT id // 2), AVG(u)",
        "SUM(u) / COUNT(DISTINCT visitor)",
    ]);
    let table = dice.pick(&["facts", "facts", "facts JOIN dims USING (k)"]);
    let from = format!("{table} WHERE {}", filter(dice));
    match dice.chance(0.25) {
        true => Query::by_group(cells, &format!("{from} AND g < 2"), 25),
        false => Query::of(format!("{cells} FROM {from}"), dice.pick(&[10, 20])),
    }
}

fn summaries(dice: &mut Dice, _: &Database) -> Query {
    let of_all = |body: String| Query::of(body, 10);
    match dice.below(5) {
        0 => of_all(format!("AVG(u) FROM log WHERE g = {} AND id % 2 = 0", 3 + dice.below(2))),
        1 => of_all(format!("SUM(x), COUNT(*) FROM log WHERE {}", filter(dice))),
        2 => of_all(format!("AVG(u / (1 + k)), MAX(x) FROM log WHERE {}", filter(dice))),
        _ => {
            let cells = dice.pick(&["AVG(u)", "SUM(u), COUNT(*)", "MEDIAN(u)"]);
            Query::by_group(cells, &format!("log WHERE {}", filter(dice)), 25)
        }
    }
}

fn subtotals(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["COUNT(*)", "SUM(u)", "AVG(k)", "MEDIAN(u)"]);
    let sets = dice.pick(&["ROLLUP (g, bad)", "CUBE (g, bad)", "GROUPING SETS (g, bad)"]);
    let table = dice.pick(&["facts", "facts", "facts JOIN dims USING (k)"]);
    let from = format!("{table} WHERE g < 2 AND {}", filter(dice));
    let body = format!("concat(g, '/', bad), {cell} FROM {from} GROUP BY {sets}");
    Query { is_grouped: true, ..Query::of(body, 30) }
}

fn outer_queries(dice: &mut Dice, _: &Database) -> Query {
    let inner = dice.pick(&["COUNT(*)", "SUM(u)", "SUM(k)", "AVG(k)"]);
    let groups =
        format!("(SELECT g % 3 AS g, {inner} AS s FROM facts WHERE {} GROUP BY 1)", filter(dice));
    let of_groups = |rest: String| Query { is_grouped: true, ..Query::of(rest, 15) };
    let cell = dice.pick(&[
        "s / SUM(s) OVER ()",
        "s / lag(s, 1, 1) OVER (ORDER BY g)",
        "SUM(s) OVER (ORDER BY g)",
        "AVG(s) OVER (ORDER BY g ROWS 1 PRECEDING)",
        "s / MAX(s) OVER ()",
    ]);
    match dice.below(6) {
        0 => Query::of(format!("MAX(s), AVG(s) FROM {groups}"), 15),
        1 => of_groups(format!("g, s * (1 + range) FROM {groups} JOIN range(2) ON g = range")),
        _ => of_groups(format!("g, {cell} FROM {groups}")),
    }
}

fn inner_joins(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["COUNT(*)", "SUM(u)", "AVG(u * region)", "SUM(x)"]);
    let from = dice.pick(&[
        "facts JOIN dims USING (k) WHERE region < 5",
        "facts JOIN dims ON facts.k = dims.k AND level > 8 + region",
        "facts JOIN dims ON facts.k + 1 = dims.k",
        "facts JOIN dims USING (k) JOIN events ON ts = dims.k + u",
        "facts CROSS JOIN (SELECT DISTINCT region FROM dims) WHERE u > 100 * region",
    ]);
    let method = dice.pick(&["", "SAMPLING urn", "SAMPLING walk"]);
    Query { method, ..Query::of(format!("{cell} FROM {from}"), dice.pick(&[10, 20])) }
}

fn outer_joins(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["COUNT(*)", "COUNT(region)", "SUM(u)", "AVG(COALESCE(region, 9))"]);
    let from = dice.pick(&[
        "facts LEFT JOIN dims USING (k)",
        "dims RIGHT JOIN facts USING (k)",
        "facts LEFT JOIN dims ON facts.k = dims.k AND level > 8 + region",
        "facts FULL JOIN dims USING (k)",
    ]);
    Query::of(format!("{cell} FROM {from}"), dice.pick(&[10, 20]))
}

fn subqueries_and_sets(dice: &mut Dice, _: &Database) -> Query {
    let body = dice.pick(&[
        "SUM(u) FROM facts WHERE k IN (SELECT k FROM dims WHERE region < 4)",
        "COUNT(*) FROM facts WHERE k NOT IN (SELECT k FROM dims WHERE region < 4)",
        "COUNT(*) FROM facts f WHERE EXISTS (FROM dims d WHERE d.k = f.k AND region < level - 8)",
        "AVG(u) FROM facts f WHERE NOT EXISTS (FROM dims d WHERE d.k = f.k)",
        "SUM(u) FROM (SELECT u FROM facts UNION ALL SELECT k FROM facts WHERE bad = 1)",
        "COUNT(DISTINCT k) FROM facts WHERE u < 500",
    ]);
    Query::of(body.into(), dice.pick(&[10, 20]))
}

fn inequality_joins(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["COUNT(*)", "COUNT(*)", "SUM(ts)"]);
    let on = dice.pick(&[
        "ts BETWEEN lo AND hi",
        "ts - lo BETWEEN 0 AND hi - lo",
        "ts > lo AND ts < hi + 500",
    ]);
    Query::of(format!("{cell} FROM events JOIN periods ON {on}"), dice.pick(&[30, 50]))
}

fn points(dice: &mut Dice, _: &Database) -> Query {
    let body = dice.pick(&[
        "COUNT(*) FROM facts JOIN dims USING (k)",
        "SUM(u) FROM facts JOIN dims USING (k) WHERE level > 8 + region",
        "COUNT(*) FROM events JOIN periods ON ts BETWEEN lo AND hi + 500",
    ]);
    Query { method: "SAMPLING points", ..Query::of(body.into(), 30) }
}

fn steps(dice: &mut Dice, db: &Database) -> Query {
    let smooth = dice.pick(&["AVG(u)", "AVG(level)", "SUM(bad)"]);
    let truth = number(db, &format!("SELECT {smooth} FROM facts"));
    let step = truth * dice.pick(&[0.9, 0.99, 0.9999, 1.0001, 1.01]);
    let cell = match dice.below(9) {
        0 => "MEDIAN(level)".into(),
        1 => "quantile_disc(level, 0.8)".into(),
        2 => format!("round(2.5 * {smooth} / {step:e})"),
        3 => format!("floor(3 * {smooth} / {step:e})"),
        4 => format!("ceil(3 * {smooth} / {step:e})"),
        5 => format!("CAST(2.5 * {smooth} / {step:e} AS INT)"),
        6 => format!("sign({smooth} - {step:e})"),
        7 => format!("CASE WHEN {smooth} > {step:e} THEN 1 ELSE 2 END"),
        _ => format!("CAST(3000 * {smooth} / {step:e} AS BIGINT) // 1000"),
    };
    // A named sampling design continues to the last row, so it has the most rounds in which to
    // fail.
    let method = dice.pick(&["", "SAMPLING random"]);
    Query { method, ..Query::of(format!("{cell} FROM facts"), 5) }
}

fn having(dice: &mut Dice, db: &Database) -> Query {
    let cell = dice.pick(&["COUNT(*)", "AVG(bad)", "AVG(u)", "SUM(u)"]);
    let of_a_group = format!("SELECT {cell} FROM facts WHERE g = {}", dice.below(3));
    let threshold = number(db, &of_a_group) * dice.pick(&[0.7, 0.97, 0.999, 1.03]);
    let selection = format!("HAVING {cell} {} {threshold:e}", dice.pick(&[">", "<"]));
    Query { selection, ..Query::by_group(cell, "facts", dice.pick(&[15, 25])) }
}

fn top_groups(dice: &mut Dice, _: &Database) -> Query {
    let cell = dice.pick(&["COUNT(*)", "AVG(bad)", "SUM(u)"]);
    let selection =
        format!("ORDER BY 2 {}, g LIMIT {}", dice.pick(&["DESC", "ASC"]), 1 + dice.below(2));
    Query { selection, ..Query::by_group(cell, "facts", dice.pick(&[20, 30])) }
}
