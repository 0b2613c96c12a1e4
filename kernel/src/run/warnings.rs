//! Telling the user why an estimate read every row, and what would avoid it.

use super::estimate::{PlannedEstimate, Route};
use crate::binder::Sampling;
use crate::planner::NotSampled;
use ballparkdb_catalog::{Scalar, Warning, text};
use ballparkdb_exec::aggregate::Kind;
use ballparkdb_exec::estimate::{
    Assumption, Culprit, EstimatePlan, FullRead, MissedGroups, Outcome, Stop,
};
use ballparkdb_sampler::{Bound, Interval};

/// With fewer of the sampled rows than this, a cell is short of rows rather than hard to pin down.
const FEW_ROWS: f64 = 50.0;
const RARE_SHARE: f64 = 0.01;
/// The clauses that a warning offers aim at reading this share of the rows.
const WORTHWHILE_SHARE: f64 = 0.1;

const TOO_MANY_ROWS: &str = "its bound needs so many rows that sampling would not be faster";

/// A share as a query would write it, without the noise of binary fractions.
pub fn percent(share: f64) -> String {
    format!("{}%", (share * 1e8).round() / 1e6)
}

fn name_of(planned: &PlannedEstimate, output: Option<usize>) -> &str {
    match output.map(|output| planned.fields.get(output)) {
        Some(Some(field)) => &field.name,
        Some(None) => "ORDER BY",
        None => "HAVING",
    }
}

fn first_estimated(planned: &PlannedEstimate) -> &str {
    name_of(planned, planned.is_estimated.iter().position(|&is_estimated| is_estimated))
}

pub fn not_sampled(planned: &PlannedEstimate, why: &NotSampled) -> Warning {
    let NotSampled::Refused { output, reason } = why else {
        let first = first_estimated(planned);
        let message = format!("{first} was computed exactly, as that costs no more than a sample");
        return Warning { code: "finished_exactly", message };
    };
    let cause =
        output.map_or(String::new(), |_| format!(" because of {}", name_of(planned, *output)));
    Warning {
        code: "not_sampled",
        message: format!("this is not sampled but run exactly{cause}, as {reason}"),
    }
}

/// The number rounded up to one digit.
fn round_number(number: f64) -> String {
    let exponent = number.log10().floor();
    let unit = 10f64.powf(exponent);
    format!("{:.*}", (-exponent).max(0.0) as usize, (number / unit).ceil() * unit)
}

fn blame(
    planned: &PlannedEstimate,
    plan: &EstimatePlan,
    culprit: &Culprit,
    outcome: &Outcome,
) -> String {
    let show = |(value, ty): &(Scalar, _)| match value {
        Scalar::Bytes(string) => text::quoted(string),
        value => text::display(value, *ty).to_string(),
    };
    let mut cell = name_of(planned, culprit.output).to_owned();
    let is_grouped = !culprit.key.is_empty();
    if is_grouped {
        cell += &format!(
            " of the group {}",
            culprit.key.iter().map(show).collect::<Vec<_>>().join(", ")
        );
    }
    let Bound { relative, absolute, of_total } = planned.accuracy.bound;
    let asked = relative.map(percent).or(of_total.map(|e| percent(e) + " OF TOTAL"));
    let within = asked.as_ref().map_or("WITHIN".into(), |asked| format!("WITHIN {asked} OR"));
    let reach = |Interval { value, low, high }: Interval| (value - low).max(high - value);
    let (sampled, rows) = (culprit.sampled.max(1) as f64, outcome.rows_total as f64);
    // What the interval would narrow to in a sample that is still worth taking.
    let narrowing = (sampled / (WORTHWHILE_SHARE * rows)).sqrt();
    let reached = culprit
        .interval
        .map(|interval| reach(interval) * narrowing)
        .filter(|reach| reach.is_normal() && Some(*reach) > absolute);
    let absolute = format!("{within} {} ABSOLUTE", reached.map_or("…".into(), round_number));
    let only_totals = plan
        .cells
        .question
        .aggregates
        .iter()
        .all(|one| matches!(one.kind, Kind::Count | Kind::Sum));
    let is_near_zero = relative.is_some()
        && culprit
            .interval
            .is_some_and(|interval| reach(interval) * narrowing > interval.value.abs() / 10.0);
    let is_rare = culprit.rows_seen < FEW_ROWS.max(RARE_SHARE * sampled);
    let is_distinct = plan.cells.question.aggregates.iter().any(|one| one.distinct);
    let rare_group = "the group is rare, or has few values";
    let (cause, remedy) = match (is_rare, relative) {
        _ if outcome.assumption.as_ref().is_some_and(|assumed| assumed.rows > FEW_ROWS) => (
            "many rows share a value of the sampling key",
            "a wider bound, or a key for each row,".into(),
        ),
        _ if outcome.assumption.is_some() => {
            (TOO_MANY_ROWS, format!("a wider bound, such as {absolute},"))
        }
        _ if is_distinct => (TOO_MANY_ROWS, format!("a wider bound, such as {absolute},")),
        (true, Some(e)) if is_grouped && of_total.is_none() => {
            let needed = ((2.0 / e).powi(2) / WORTHWHILE_SHARE).min(rows / 20.0);
            let least = round_number(needed.max(2.0 * culprit.rows_seen * rows / sampled));
            // A rare group's mean is as large as any other's, so the total is no help to it.
            let of_total = if only_totals {
                format!("WITHIN {} OF TOTAL, ", percent(e))
            } else {
                String::new()
            };
            (
                rare_group,
                format!("{of_total}HAVING COUNT(*) > {least} or an index on the grouped columns"),
            )
        }
        (true, _) if !is_grouped => {
            ("few rows give it a value", format!("{absolute}, or an index on a filtered column,"))
        }
        (true, _) => (rare_group, absolute),
        _ if is_near_zero => ("it is near zero for how much its values vary", absolute),
        _ => (TOO_MANY_ROWS, format!("a wider bound, such as {absolute},")),
    };
    format!("every row was read because of {cell}: {cause}; {remedy} could avoid that")
}

/// Says so if the result could lack a row of the exact one, beyond the small groups that any sample can miss.
/// An empty result with no such warning is empty at the stated confidence.
pub fn rows_may_be_missing(planned: &PlannedEstimate, outcome: &Outcome) -> Option<Warning> {
    let answer = &outcome.answer;
    let is_cut = matches!(outcome.stop, Stop::Deadline | Stop::Cancelled | Stop::Running);
    let mut causes = Vec::new();
    if answer.undecided_left_out > 0 {
        let remedy = if is_cut { "more time" } else { "a tighter WITHIN" };
        causes.push(match answer.undecided_left_out {
            1 => format!("1 row was left out by its estimate, but could belong within its interval; {remedy} could decide it"),
            rows => format!("{rows} rows were left out by their estimates, but could belong within their intervals; {remedy} could decide them"),
        });
    }
    let missed = answer.max_missed_group_rows;
    match answer.missed_groups {
        MissedGroups::Irrelevant => {}
        _ if outcome.phases.is_empty() && is_cut => {
            let awaits_index = matches!(&planned.route, Route::Sampled { plan, .. }
                if plan.indexes.iter().any(|(table, key)| table.unindexed_rows(key) > 0));
            let remedy = match awaits_index {
                true => {
                    "the index for its join is still being built, which CREATE INDEX does in advance"
                }
                false => "it needs more time",
            };
            causes.push(format!("the deadline came before any group had a value, so every group is missing; {remedy}"));
        }
        size if answer.rows.is_empty() || (is_cut && size == MissedGroups::Large) => {
            let plural = if missed == 1 { "" } else { "s" };
            causes.push(format!(
                "a group of up to {missed} row{plural} could belong and not be in the sample"
            ));
        }
        _ => {}
    }
    (!causes.is_empty()).then(|| Warning {
        code: "rows_may_be_missing",
        message: format!("rows may be missing: {}", causes.join("; also, ")),
    })
}

pub fn of_outcome(
    planned: &PlannedEstimate,
    plan: &EstimatePlan,
    outcome: &Outcome,
) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let mut warn = |code, message| warnings.push(Warning { code, message });
    let asked_for_less = planned.accuracy.bound != Bound::default();
    let unbounded = match outcome.full_read {
        Some(FullRead::Unbounded(output)) => Some((output, FullRead::UNBOUNDED)),
        _ => None,
    };
    match (plan.cells.unsampled().or(unbounded), &outcome.full_read) {
        (Some((output, reason)), _) if outcome.stop != Stop::Exact => warn(
            "not_sampled",
            format!("{} has no estimate, as {reason}", name_of(planned, output)),
        ),
        (Some((output, reason)), _) => warn(
            "not_sampled",
            not_sampled(planned, &NotSampled::Refused { output, reason: reason.into() }).message,
        ),
        (_, Some(full_read)) if asked_for_less => {
            let first = first_estimated(planned);
            let message = match full_read {
                FullRead::Cell(culprit) => blame(planned, plan, culprit, outcome),
                FullRead::Small => not_sampled(planned, &NotSampled::Small).message,
                _ => format!(
                    "every row was read because of {first}: the sample found no group; an index on the filtered column could avoid that"
                ),
            };
            warn("finished_exactly", message)
        }
        _ => {}
    }
    if asked_for_less && outcome.stop == Stop::Deadline {
        let needed = outcome
            .time_needed
            .map(|time| time.as_secs_f64() * 1e3)
            .filter(|time| time.is_normal());
        let advice = needed.map_or("there was no time for a first round".into(), |time| {
            format!("it needs about {} ms of work", round_number(time))
        });
        warn("bound_not_met", format!("the bound could not be met by the deadline: {advice}"));
    }
    if planned.accuracy.sampling == Sampling::Systematic && outcome.stop != Stop::Exact {
        let message = "a systematic sample follows load order, and its interval takes that order to be random; \
                       on ordered or periodic data it can be far off, and SAMPLING random is safe";
        warn("ordered_data", message.into());
    }
    if let Some(Assumption { rows, totals }) =
        outcome.assumption.as_ref().filter(|_| outcome.stop != Stop::Exact)
    {
        let mut message = format!(
            "an attached table's ranges are not known, so the interval assumes that a value of its sampling key has at most {rows} matching row{}",
            if *rows == 1.0 { "" } else { "s" }
        );
        for &(output, low, high) in totals {
            message += &format!(
                ", adding {} to {} for {}",
                low as f32,
                high as f32,
                name_of(planned, Some(output))
            );
        }
        warn("assumed_range", message);
    }
    if outcome.cut_may_be_biased {
        let message = "the deadline cut a round of a join whose rows differ in their number of matches; \
                       rows with many are the likelier to be cut, so the estimate may be low";
        warn("cut_may_be_biased", message.into());
    }
    warnings
}
