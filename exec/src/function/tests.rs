//! Checks what each entry declares about itself against what its kernel computes.

use super::*;
use crate::ColumnId;
use crate::expr::{Comparison, order, scalar_at};
use ballparkdb_catalog::DataType::{BigInt, Date, Double, Time, Timestamp, Varchar};
use ballparkdb_catalog::{Interval, Zone};
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use std::collections::BTreeMap;

const HOUR: i64 = 3_600_000_000;
const DECIMAL: DataType = DataType::Decimal { precision: 9, scale: 2 };
/// Among these are letters that take more bytes in the other case.
const TEXTS: [&str; 8] = ["", "day", "é", "aaaa", "ȺȺ", "ßɐ", "01", "+ +"];

fn column(id: u32, ty: DataType) -> Expr {
    Expr::column(ColumnId(id), ty)
}

fn text(value: &str) -> Expr {
    Expr::constant(Scalar::text(value), Varchar)
}

fn as_call(expr: &Expr) -> &Call {
    let ExprKind::Call(call) = &expr.kind else { panic!("{expr:?} is not a call") };
    call
}

fn int(value: i64) -> Expr {
    Expr::constant(Scalar::Int(value), BigInt)
}

fn interval(months: i32, days: i32, micros: i64) -> Expr {
    Expr::constant(Scalar::Wide(Interval { months, days, micros }.pack()), DataType::Interval)
}

fn called(name: &str, args: &[&Expr]) -> Expr {
    call(name, args.iter().map(|&arg| arg.clone()).collect()).unwrap()
}

/// Returns the argument lists to offer each entry. They mix columns of each type with constants, and with the intervals
/// and lists that have ranges.
fn argument_lists() -> Vec<Vec<Expr>> {
    let constants = [
        int(-1),
        int(2),
        int(3),
        Expr::constant(Scalar::Int(365), Date),
        Expr::constant(Scalar::Int(HOUR), Time),
        Expr::constant(Scalar::Int(5 * HOUR), Timestamp),
        interval(0, 0, HOUR),
        interval(0, 1, 12 * HOUR),
        interval(0, 7, 0),
        interval(1, 0, 0),
        interval(13, -400, HOUR),
        text("a"),
    ];
    let instant = DataType::TimestampTz(Zone::named("Australia/Lord_Howe").unwrap());
    let types = [
        BigInt,
        DataType::HugeInt,
        Double,
        DECIMAL,
        Date,
        Time,
        Timestamp,
        instant,
        Varchar,
        DataType::Blob,
    ];
    let operands = |id: u32| {
        let mut all: Vec<Expr> = types.iter().map(|&ty| column(id, ty)).collect();
        for (name, ty) in [("-", Timestamp), ("-", instant), ("age", Timestamp)] {
            all.push(called(name, &[&column(id, ty), &column(id + 2, ty)]));
        }
        all.push(called("to_months", &[&column(id, BigInt)]));
        all.push(called("to_hours", &[&column(id, BigInt)]));
        all.push(called("string_split", &[&column(id, Varchar), &text("a")]));
        all
    };
    let mut lists = vec![Vec::new()];
    for (one, other) in operands(0).into_iter().zip(operands(1)) {
        lists.push(vec![one.clone()]);
        lists.push(vec![one.clone(), other.clone()]);
        lists.push(vec![one.clone(), other.clone(), column(4, Varchar)]);
        lists.push(vec![one.clone(), column(5, BigInt), column(6, BigInt)]);
        for ty in [BigInt, Double, Time, Timestamp] {
            lists.push(vec![one.clone(), column(5, ty)]);
            lists.push(vec![column(5, ty), one.clone()]);
        }
        for constant in &constants {
            lists.push(vec![one.clone(), constant.clone()]);
            lists.push(vec![constant.clone(), one.clone()]);
            lists.push(vec![interval(0, 2, 0), one.clone(), constant.clone()]);
        }
        for part in [
            "YEAR", "century", "epoch", "quarter", "month", "dow", "week", "day", "hour", "second",
            "doy",
        ] {
            lists.push(vec![text(part), one.clone()]);
            lists.push(vec![text(part), one.clone(), other.clone()]);
        }
        lists.push(vec![text("America/New_York"), one]);
    }
    let string = || column(0, Varchar);
    lists.push(vec![string(), text("(.?)"), text("<\\1\\1>"), text("g")]);
    lists.push(vec![string(), text("a"), column(1, BigInt)]);
    lists.push(vec![string(), column(1, BigInt), text("é")]);
    lists.push(vec![column(0, BigInt), int(12), int(31)]);
    lists.push(vec![column(0, BigInt), int(12), int(31), int(23), int(59), int(59)]);
    lists
}

/// Draws values for a column, and returns them with their range. In some draws the last is NULL, or the first is NaN.
fn draw_column(ty: DataType, rng: &mut SmallRng) -> (Vector, Range) {
    const ROWS: usize = 24;
    const DAY: f64 = 24.0 * HOUR as f64;
    let days = [0.001, 0.1, 2.0, 50.0, 800.0, 20_000.0][rng.random_range(0..6)];
    let (least, width) = match ty {
        Date => (rng.random_range(-20_000.0..20_000.0), days),
        Time => (0.0, DAY),
        Timestamp | DataType::TimestampTz(_) => (rng.random_range(-1e15..1e15), days * DAY),
        _ => {
            let width = [0.05, 1.0, 10.0, 1000.0][rng.random_range(0..4)];
            ([0.0, 0.0, -width / 2.0, -width, width][rng.random_range(0..5)], width)
        }
    };
    let ends_in_null = rng.random_bool(0.25);
    let starts_with_nan = ty.is_float() && rng.random_bool(0.2);
    let mut values = Vector::with_capacity(ty.physical(), ROWS);
    let mut range = Range { nullable: false, ..Range::NULL };
    for row in 1..=ROWS {
        let value = match row {
            1 if starts_with_nan => Scalar::Float(f64::NAN),
            ROWS if ends_in_null => Scalar::Null,
            _ if ty.physical() == Physical::Bytes => {
                Scalar::text(TEXTS[rng.random_range(0..TEXTS.len())])
            }
            // Whole numbers are drawn often, because conditions compare with them.
            _ if row % 3 == 0 => {
                scalar_at((least + rng.random_range(0.0..width)).round(), ty, f64::round).unwrap()
            }
            _ => scalar_at(least + rng.random_range(0.0..width), ty, f64::round).unwrap(),
        };
        range = range.union(Range::of(&value, ty));
        values.push(&value);
    }
    (values, range)
}

/// Gives each text column of an expression its greatest size, as a scan does, and lists all the columns.
fn with_sizes(expr: &Expr, columns: &mut BTreeMap<u32, DataType>) -> Expr {
    let mut sized = expr.clone();
    sized.children_mut().iter_mut().for_each(|child| *child = with_sizes(child, columns));
    columns.extend(expr.as_column().map(|id| (id.0, expr.ty)));
    match expr.as_column() {
        Some(_) if expr.ty.physical() == Physical::Bytes => {
            with_size_limit(sized, TEXTS.map(str::len).into_iter().max().unwrap())
        }
        _ => sized,
    }
}

/// Returns the numbers that an expression's range is about: itself, its size, or the length and parts of an interval.
fn measures(expr: &Expr) -> Vec<Expr> {
    let names: &[&str] = match expr.ty {
        Varchar => &["strlen"],
        DataType::Blob => &["octet_length"],
        DataType::List(_) => &["len"],
        DataType::Interval => &["interval_length", "epoch", "month", "day", "hour"],
        _ => return vec![expr.clone()],
    };
    names.iter().map(|name| called(name, &[expr])).collect()
}

/// Evaluates an expression on random rows, and checks its values against its range and its number of values. Returns
/// whether the range was bounded.
fn check_range(expr: &Expr, rng: &mut SmallRng) -> bool {
    let mut columns = BTreeMap::new();
    let expr = with_sizes(expr, &mut columns);
    let mut batch = Batch::of(1);
    let mut ranges = BTreeMap::new();
    for (id, ty) in columns {
        let (values, range) = draw_column(ty, rng);
        batch.rows = values.len();
        batch.columns.push((ColumnId(id), values));
        ranges.insert(id, range);
    }
    let of_column = |id: ColumnId| ranges[&id.0];
    // A row that fails, as on division by zero, has no value to bound.
    let values_of = |expr: &Expr| -> Vec<Scalar> {
        let of_row = |row| Some(expr.eval(&batch.take(&[row], &expr.inputs())).ok()?.get(0));
        match expr.eval(&batch) {
            Ok(values) => (0..values.len()).map(|row| values.get(row)).collect(),
            Err(_) => (0..batch.rows as u32).filter_map(of_row).collect(),
        }
    };
    let mut distinct = values_of(&expr);
    distinct
        .sort_by(|a, b| (*a == Scalar::Null).cmp(&(*b == Scalar::Null)).then_with(|| order(a, b)));
    distinct.dedup_by(|a, b| (*a == Scalar::Null) == (*b == Scalar::Null) && order(a, b).is_eq());
    let most = expr.most_values(&of_column).unwrap_or(f64::INFINITY);
    assert!(
        distinct.len() as f64 <= most,
        "{distinct:?} are over {most}, for {} in {ranges:?}",
        show(&expr)
    );
    let mut is_bounded = true;
    for measure in measures(&expr) {
        let range = measure.range(&of_column);
        is_bounded &= range.is_bounded();
        for value in values_of(&measure) {
            let holds = match value {
                Scalar::Null => range.nullable,
                Scalar::Float(value) if value.is_nan() => !range.is_bounded(),
                _ => {
                    // Ranges are computed in floats, which round where decimals do not.
                    let at = Range::of(&value, measure.ty);
                    let slack = 1e-12 * at.low.abs().clamp(1e3, f64::MAX);
                    range.low <= at.high + slack && at.low - slack <= range.high
                }
            };
            assert!(holds, "{value:?} is outside {range:?}, for {} in {ranges:?}", show(&measure));
        }
    }
    is_bounded
}

fn show(expr: &Expr) -> String {
    let children: Vec<String> = expr.children().iter().map(show).collect();
    match &expr.kind {
        ExprKind::Call(call) => show_call(call.name, &children),
        leaf if children.is_empty() => format!("{leaf:?}::{}", expr.ty),
        other => format!(
            "{}[{}]::{}",
            format!("{other:?}").split('[').next().unwrap(),
            children.join(", "),
            expr.ty
        ),
    }
}

#[test]
fn every_declared_range_holds_the_evaluated_values() {
    let mut rng = SmallRng::seed_from_u64(1);
    let lists = argument_lists();
    for def in all_entries().filter(|def| !matches!(def.range, RangeRule::Unknown)) {
        let mut was_bounded = false;
        for args in &lists {
            let Some(overload) = def.resolve(args) else { continue };
            let Ok(call) = apply(def, overload, args.clone()) else { continue };
            for _ in 0..30 {
                was_bounded |= check_range(&call, &mut rng);
            }
        }
        // The lists have no maps to offer.
        let takes_maps = def.names[0] == "cardinality" || def.names[0].starts_with("map_");
        assert!(
            was_bounded || takes_maps,
            "no arguments gave {:?} a range; extend argument_lists",
            def.names
        );
    }
}

fn compared(left: &Expr, comparison: Comparison, right: &Expr) -> Expr {
    let ty = crate::common_type([left, right]).unwrap();
    let pair = [left, right].map(|operand| operand.clone().cast_to(ty).unwrap());
    Expr::boolean(ExprKind::Compare(comparison, pair.into()))
}

/// Makes a `CASE` from each branch's condition and value, and last the `ELSE` value.
fn case(branches: &[(Expr, Expr)], otherwise: &Expr) -> Expr {
    let ty =
        crate::common_type(branches.iter().map(|branch| &branch.1).chain([otherwise])).unwrap();
    let typed = |value: &Expr| value.clone().cast_to(ty).unwrap();
    let parts = branches.iter().flat_map(|(condition, value)| [condition.clone(), typed(value)]);
    Expr { kind: ExprKind::Case(parts.chain([typed(otherwise)]).collect()), ty }
}

/// Draws a number. Most are one of the few in `shared`, so that conditions and branches often have parts in common.
fn draw_number(shared: &[Expr], depth: u32, rng: &mut SmallRng) -> Expr {
    let inner = |rng: &mut SmallRng| draw_number(shared, depth - 1, rng);
    match rng.random_range(0..if depth == 0 { 4 } else { 12 }) {
        0..=2 => shared[rng.random_range(0..shared.len())].clone(),
        3 if rng.random_bool(0.3) => Expr::constant(Scalar::Int(rng.random_range(-3..30)), DECIMAL),
        3 => int(rng.random_range(-1..3)),
        4 => called(
            ["abs", "-", "sqrt", "floor", "sign", "ln"][rng.random_range(0..6)],
            &[&inner(rng)],
        ),
        5 => inner(rng)
            .cast_to([BigInt, Double, DECIMAL][rng.random_range(0..3)])
            .unwrap_or_else(|_| int(0)),
        6 | 7 => {
            let name = ["/", "/", "//", "%", "+", "least", "greatest"][rng.random_range(0..7)];
            called(name, &[&inner(rng), &inner(rng)])
        }
        _ => {
            let branches: Vec<_> = (0..rng.random_range(1..3))
                .map(|_| (draw_condition(shared, depth - 1, rng), inner(rng)))
                .collect();
            case(&branches, &if rng.random_bool(0.3) { Expr::null(BigInt) } else { inner(rng) })
        }
    }
}

fn draw_condition(shared: &[Expr], depth: u32, rng: &mut SmallRng) -> Expr {
    use Comparison::*;
    let inner = |rng: &mut SmallRng| draw_condition(shared, depth - 1, rng);
    let number = draw_number(shared, depth.min(1), rng);
    match rng.random_range(0..if depth == 0 { 7 } else { 12 }) {
        0..=4 => {
            let comparison = [Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual]
                [rng.random_range(0..6)];
            let limit = if rng.random_bool(0.5) {
                int(rng.random_range(-1..3))
            } else {
                draw_number(shared, 0, rng)
            };
            compared(&number, comparison, &limit)
        }
        5 => number.is_null(),
        6 => {
            let items =
                [0.0, 1.0, -4.0].map(|item| scalar_at(item, number.ty, f64::round).unwrap());
            number.in_list(items[rng.random_range(0..3)..].into())
        }
        7 => inner(rng).negated(),
        8 => {
            let variable =
                [Expr::column(ColumnId::LET, number.ty), shared[shared.len() - 1].clone()];
            Expr {
                kind: ExprKind::Let([number, draw_condition(&variable, depth - 1, rng)].into()),
                ty: DataType::Boolean,
            }
        }
        9 => Expr::boolean(ExprKind::Or(vec![inner(rng), inner(rng)])),
        _ => Expr::boolean(ExprKind::And(vec![inner(rng), inner(rng)])),
    }
}

#[test]
fn ranges_that_conditions_narrow_hold_the_evaluated_values() {
    let mut rng = SmallRng::seed_from_u64(2);
    let mut bounded = 0;
    for _ in 0..10_000 {
        let columns =
            [0, 1].map(|id| column(id, [BigInt, Double, DECIMAL][rng.random_range(0..3)]));
        let shared = [columns[0].clone(), columns[1].clone(), draw_number(&columns, 1, &mut rng)];
        let expr = draw_number(&shared[rng.random_range(0..2)..], 3, &mut rng);
        bounded += (0..5).filter(|_| check_range(&expr, &mut rng)).count();
    }
    assert!(bounded > 25_000, "only {bounded} of the ranges could have been too narrow");
}

#[test]
fn conditions_narrow_a_range_as_far_as_the_type_allows() {
    use Comparison::*;
    let x = column(0, BigInt);
    let price = column(1, DECIMAL);
    let ends = |expr: &Expr| {
        let range = expr.range(&|_| Range::new(-100.0, 100.0));
        [range.low, range.high]
    };
    let when =
        |condition: Expr, value: &Expr| case(&[(condition, value.clone())], &Expr::null(value.ty));
    let unless = |condition: Expr, value: &Expr| case(&[(condition, Expr::null(value.ty))], value);
    assert_eq!(ends(&when(compared(&x, Less, &int(5)), &x)), [-100.0, 4.0]);
    assert_eq!(ends(&when(compared(&price, Greater, &int(5)), &price)), [5.01, 100.0]);
    assert_eq!(ends(&unless(compared(&called("abs", &[&x]), Greater, &int(5)), &x)), [-5.0, 5.0]);
    assert_eq!(
        ends(&when(x.clone().in_list(vec![Scalar::Int(2), Scalar::Int(7)]), &x)),
        [2.0, 7.0]
    );
    let one_over = |divisor: &Expr| called("/", &[&int(1), divisor]);
    assert_eq!(ends(&one_over(&unless(compared(&x, Equal, &int(0)), &x))), [-1.0, 1.0]);
    assert_eq!(
        ends(&when(compared(&price, NotEqual, &int(0)), &one_over(&price))),
        [-100.0, 100.0]
    );
    let at = column(2, Timestamp);
    let is_first_day =
        compared(&at.clone().cast_to(Date).unwrap(), Equal, &Expr::constant(Scalar::Int(0), Date));
    assert_eq!(when(is_first_day, &at).range(&|_| Range::ANY).high, (24 * HOUR - 1) as f64);
}

#[test]
fn the_usual_keys_have_no_more_values_than_they_can_take() {
    let at = column(0, Timestamp);
    let x = column(1, BigInt);
    // The times run from 05:00 on 1 January 1970 to 05:00 on 2 January 1972, which is 731 days later.
    let of_column = |id: ColumnId| match id.0 {
        0 => Range::new((5 * HOUR) as f64, ((731 * 24 + 5) * HOUR) as f64),
        _ => Range::new(0.0, 99.0).or_null(true),
    };
    let levels = [
        (compared(&x, Comparison::Less, &int(9)), text("low")),
        (x.clone().is_null(), text("low")),
    ];
    for (key, values) in [
        (called("date_trunc", &[&text("hour"), &at]), 731.0 * 24.0 + 1.0),
        (called("date_trunc", &[&text("month"), &at]), 25.0),
        (called("time_bucket", &[&interval(3, 0, 0), &at]), 9.0),
        (called("time_bucket", &[&interval(0, 0, 12 * HOUR), &at]), 1463.0),
        (at.clone().cast_to(Date).unwrap(), 732.0),
        (called("hour", &[&at]), 24.0),
        (called("year", &[&at]), 3.0),
        (called("dayname", &[&at]), 7.0),
        (called("*", &[&called("floor", &[&called("/", &[&x, &int(10)])]), &int(10)]), 11.0),
        (called("*", &[&called("//", &[&x, &int(25)]), &int(25)]), 5.0),
        (compared(&x, Comparison::Less, &int(9)), 3.0),
        (case(&levels, &text("high")), 2.0),
    ] {
        assert_eq!(key.most_values(&of_column), Some(values), "{}", show(&key));
    }
    assert_eq!(column(1, Double).most_values(&of_column), None);
}

#[test]
fn a_part_of_a_date_has_one_range_under_both_spellings() {
    let range = |call: Result<Expr>| call.unwrap().range(&|_| Range::new(0.0, 1000.0));
    let date = || column(0, Date);
    assert_eq!(range(call("year", vec![date()])), Range::new(1970.0, 1972.0));
    for part in ["year", "quarter", "month", "week", "day", "isodow", "hour", "epoch"] {
        let by_name = range(call(part, vec![date()]));
        assert_eq!(range(call("date_part", vec![text(part), date()])), by_name, "{part}");
        assert!(by_name.is_bounded(), "{part}");
    }
    assert_eq!(range(call("hour", vec![column(0, DataType::Interval)])), Range::ANY);
}

#[test]
fn a_call_has_the_properties_of_its_entry_under_any_alias() {
    for (name, ty, arity, is_continuous, cost) in [
        ("+", Double, 2, true, Cost::Operator),
        ("mod", BigInt, 2, false, Cost::Operator),
        ("^", Double, 2, true, Cost::Function),
        ("log", Double, 1, true, Cost::Function),
        ("floor", Double, 1, false, Cost::Function),
        ("length", Varchar, 1, false, Cost::Text),
        ("chr", BigInt, 1, false, Cost::Text),
    ] {
        let expr = call(name, (0..arity).map(|id| column(id, ty)).collect()).unwrap();
        assert_eq!(expr.is_continuous(), is_continuous, "{name}");
        assert_eq!(as_call(&expr).cost(expr.ty), cost, "{name}");
    }
}

#[test]
fn an_arithmetic_entry_declares_the_operator_that_it_is_named_after() {
    for def in all_entries() {
        let operator = "+-*/".chars().find(|operator| def.names[0] == operator.to_string());
        let declared = def.role.filter(|role| matches!(role, Role::Arithmetic(_)));
        assert_eq!(declared, operator.map(Role::Arithmetic), "{:?}", def.names);
    }
}
