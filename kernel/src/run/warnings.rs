//! An estimate's warnings: why it read every row, what it may lack, and what its intervals assume.

use super::advice::{Adviser, index_on_filter, rounded_up};
use super::estimate::{PlannedEstimate, Route};
use crate::binder::Sampling;
use crate::planner::NotSampled;
use ballparkdb_catalog::{Scalar, Warning, text};
use ballparkdb_exec::estimate::{
    Assumption, Diagnosis, EstimatePlan, FullRead, MissedGroups, Outcome, Stop,
};
use ballparkdb_sampler::{Bound, Goal};

/// An attached table's sampling key is to blame for a full read if a value of it has more rows than this.
const MANY_ROWS_FOR_A_KEY: f64 = 50.0;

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

/// The message for a full read that `cell` forced.
fn full_read_message(outcome: &Outcome, cell: &str, cause: &str, remedies: &[String]) -> String {
    let read: u64 = outcome.phases.iter().map(|phase| phase.rows).sum();
    let rows = if read < outcome.rows_total { "every row that could match" } else { "every row" };
    let advice = match remedies {
        [] => String::new(),
        remedies => format!("; {} could avoid that", remedies.join(", or ")),
    };
    format!("{rows} was read because of {cell}: {cause}{advice}")
}

fn blame(
    planned: &PlannedEstimate,
    plan: &EstimatePlan,
    goal: Goal,
    diagnosis: &Diagnosis,
    outcome: &Outcome,
) -> String {
    let show = |(value, ty): &(Scalar, _)| match value {
        Scalar::Bytes(string) => text::quoted(string),
        value => text::display(value, *ty).to_string(),
    };
    let mut cell = name_of(planned, diagnosis.culprit.output).to_owned();
    let key: Vec<String> = diagnosis.culprit.key.iter().map(show).collect();
    if !key.is_empty() {
        cell += &format!(" of the group {}", key.join(", "));
    }
    let adviser = Adviser::new(plan, diagnosis, outcome, goal);
    let mut cause = adviser.cause();
    let mut remedies = adviser.remedies();
    if outcome.assumption.as_ref().is_some_and(|assumed| assumed.rows > MANY_ROWS_FOR_A_KEY) {
        cause = "many rows share a value of the sampling key";
        remedies.push("a key for each row".into());
    }
    full_read_message(outcome, &cell, cause, &remedies)
}

/// Says so if the result could lack a row of the exact one, beyond the small groups that any sample can miss.
/// An empty result with no such warning is empty at the stated confidence.
pub fn rows_may_be_missing(planned: &PlannedEstimate, outcome: &Outcome) -> Option<Warning> {
    let answer = &outcome.answer;
    let has_limit_or_offset =
        matches!(outcome.stop, Stop::Deadline | Stop::Cancelled | Stop::Running);
    let mut causes = Vec::new();
    if answer.undecided_left_out > 0 {
        let remedy = if has_limit_or_offset { "more time" } else { "a tighter WITHIN" };
        causes.push(match answer.undecided_left_out {
            1 => format!("1 row was left out by its estimate, but could belong within its interval; {remedy} could decide it"),
            rows => format!("{rows} rows were left out by their estimates, but could belong within their intervals; {remedy} could decide them"),
        });
    }
    let missed = answer.max_missed_group_rows;
    match answer.missed_groups {
        MissedGroups::Irrelevant => {}
        _ if outcome.phases.is_empty() && has_limit_or_offset => {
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
        size if answer.rows.is_empty() || size == MissedGroups::Large => {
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
    goal: Goal,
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
                FullRead::Cell(diagnosis) => blame(planned, plan, goal, diagnosis, outcome),
                FullRead::Small => not_sampled(planned, &NotSampled::Small).message,
                _ => {
                    let index = index_on_filter(plan);
                    full_read_message(outcome, first, "the sample found no group", index.as_slice())
                }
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
            format!("it needs about {} ms of work", rounded_up(time))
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
    if outcome.interruption_may_bias {
        let message = "the deadline cut a round of a join whose rows differ in their number of matches; \
                       rows with many are the likelier to be cut, so the estimate may be low";
        warn("cut_may_be_biased", message.into());
    }
    warnings
}
