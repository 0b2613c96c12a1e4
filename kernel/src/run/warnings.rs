//! Writes an estimate's warnings: why it read every row, which rows it may lack, and what its intervals assume.
//!
//! A warning has a code, which programs match and `docs/estimate.md` lists, and a message for a person. The message
//! names the column that is affected and the cause, and then a remedy if one is known. The executor reports the facts
//! in an [`Outcome`], and `advice.rs` works out the remedies for a full read.

use super::advice::{Adviser, index_on_filter, rounded_up};
use super::estimate::{PlannedEstimate, Route};
use crate::planner::{NotSampled, Sampling};
use ballparkdb_catalog::{Scalar, Warning, text};
use ballparkdb_exec::estimate::{
    Assumption, Diagnosis, EstimatePlan, FullRead, MissedGroups, Outcome, Stop,
};
use ballparkdb_sampler::{Bound, Goal};

/// A remote table is sampled in clusters of rows that share a value of its sampling key. If a cluster can have more
/// rows than this, the key is named as the cause of a full read.
const MANY_ROWS_FOR_A_KEY: f64 = 50.0;

const UNBOUNDED_IN_PLACE: &str = "the file says nothing of how large the values that it sums can be, until its columns are in memory; SAMPLING blocks assumes that they are like those in the sample";

/// Formats a share as a percentage, rounded so that 0.07 prints as `7%` and not as `7.000000000000001%`.
pub fn percent(share: f64) -> String {
    format!("{}%", (share * 1e8).round() / 1e6)
}

/// Returns what a message calls an output. An index beyond the result's columns is a sort key, and `None` stands for
/// the `HAVING` condition.
fn name_of(planned: &PlannedEstimate, output: Option<usize>) -> &str {
    // Under an outer query, the index is among the outputs of the sampled grouping, which the user has not named.
    if matches!(&planned.route, Route::Sampled { plan, .. } if plan.outer.is_some()) {
        return "an inner aggregate";
    }
    match output.map(|output| planned.fields.get(output)) {
        Some(Some(field)) => &field.name,
        Some(None) => "ORDER BY",
        None => "HAVING",
    }
}

/// The name of the first estimated column, for messages that concern no cell in particular.
fn first_estimated(planned: &PlannedEstimate) -> &str {
    match planned.is_estimated.iter().position(|&is_estimated| is_estimated) {
        Some(output) => &planned.fields[output].name,
        None => name_of(planned, None),
    }
}

/// Returns the warning for an estimate that is computed exactly in place of being sampled.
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
        message: format!("the query is run exactly{cause}, as {reason}"),
    }
}

/// Returns the message for a full read that `cell` forced, with the cause and any remedies.
fn full_read_message(outcome: &Outcome, cell: &str, cause: &str, remedies: &[String]) -> String {
    let read: u64 = outcome.phases.iter().map(|phase| phase.rows).sum();
    let rows = if read < outcome.rows_total { "every row that could match" } else { "every row" };
    let advice = match remedies {
        [] => String::new(),
        remedies => format!("; {} could avoid that", remedies.join(", or ")),
    };
    format!("{rows} was read because of {cell}: {cause}{advice}")
}

/// Returns the message for a full read that one cell forced by not meeting its bound. It names the cell's column and
/// group.
fn diagnosed_message(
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
    // The keys that no grouping set groups by only label the sets, and the query does not name them.
    let sets = &plan.cells.estimands.grouping_sets;
    let is_named = |at: usize| sets.is_empty() || sets.iter().any(|set| set[at].is_none());
    let named = diagnosis.culprit.key.iter().enumerate().filter(|(at, _)| is_named(*at));
    let key: Vec<String> = named.map(|(_, value)| show(value)).collect();
    if !key.is_empty() {
        cell += &format!(" of the group {}", key.join(", "));
    }
    let adviser = Adviser::new(plan, diagnosis, outcome, goal);
    let mut cause = adviser.cause();
    let mut remedies = adviser.remedies();
    if outcome.assumption.as_ref().is_some_and(|assumed| assumed.rows > MANY_ROWS_FOR_A_KEY) {
        cause = "many rows share each value of the table's sampling key, and can only be drawn together";
        remedies.push("a sampling key that differs for each row".into());
    }
    if plan.design.reads_in_place() {
        cause = "a file is sampled in whole blocks until its columns are in memory, and a few unread blocks could have changed it too much";
        remedies.clear();
        remedies.extend(
            (planned.accuracy.sampling != Sampling::BLOCKS)
                .then(|| "SAMPLING blocks, which assumes that they do not,".into()),
        );
        remedies.push("a table made by CREATE TABLE … AS".into());
    }
    full_read_message(outcome, &cell, cause, &remedies)
}

/// Returns a warning if the result could lack a row of the exact result, other than the small groups that any sample
/// can miss. An empty result without this warning is empty at the stated confidence.
pub fn rows_may_be_missing(planned: &PlannedEstimate, outcome: &Outcome) -> Option<Warning> {
    let answer = &outcome.answer;
    let was_interrupted = matches!(outcome.stop, Stop::Deadline | Stop::Cancelled | Stop::Running);
    let mut causes = Vec::new();
    if answer.undecided_left_out > 0 {
        let remedy = if was_interrupted { "more time" } else { "a tighter WITHIN" };
        causes.push(match answer.undecided_left_out {
            1 => format!("HAVING or LIMIT left out 1 row because of its estimate, but its interval shows that it could belong in the result; {remedy} could decide that"),
            rows => format!("HAVING or LIMIT left out {rows} rows because of their estimates, but their intervals show that they could belong in the result; {remedy} could decide that"),
        });
    }
    let missed = answer.max_missed_group_rows;
    match answer.missed_groups {
        MissedGroups::Irrelevant => {}
        _ if outcome.phases.is_empty() && was_interrupted => {
            let awaits_index = matches!(&planned.route, Route::Sampled { plan, .. }
                if plan.indexes.iter().any(|(table, key)| table.unindexed_rows(key) > 0));
            let remedy = match awaits_index {
                true => {
                    "the index for the join is still being built, so run the query again, or use CREATE INDEX in advance"
                }
                false => "allow more time",
            };
            causes.push(format!("the deadline came before any group had a value, so every group is missing; {remedy}"));
        }
        size if answer.rows.is_empty() || size == MissedGroups::Large => {
            let has_keys = matches!(&planned.route, Route::Sampled { sampling, .. } if *sampling == Sampling::KEYS);
            let unit = if has_keys { "key" } else { "row" };
            let plural = if missed == 1 { "" } else { "s" };
            let remedy = if was_interrupted { "more time" } else { "a tighter WITHIN" };
            causes.push(format!(
                "the sample could have missed a group of up to {missed} {unit}{plural} that belongs in the result; {remedy} would find smaller groups, and SELECT finds them all"
            ));
        }
        _ => {}
    }
    (!causes.is_empty()).then(|| Warning {
        code: "rows_may_be_missing",
        message: format!("rows may be missing: {}", causes.join("; also, ")),
    })
}

/// Returns the warnings of an estimate that had a sampling plan, apart from that of [`rows_may_be_missing`].
pub fn of_outcome(
    planned: &PlannedEstimate,
    plan: &EstimatePlan,
    goal: Goal,
    outcome: &Outcome,
) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let mut warn = |code, message| warnings.push(Warning { code, message });
    let has_bound = planned.accuracy.bound != Bound::default();
    let unbounded = match outcome.full_read {
        Some(FullRead::Unbounded(output)) if plan.design.reads_in_place() => {
            Some((output, UNBOUNDED_IN_PLACE))
        }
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
        (_, Some(full_read)) if has_bound => {
            let first = first_estimated(planned);
            let message = match full_read {
                FullRead::Cell(diagnosis) => {
                    diagnosed_message(planned, plan, goal, diagnosis, outcome)
                }
                FullRead::NoIndex => {
                    let cause = "its sample needs an index, which is not ready; if there is memory for it and every row has a valid key, the index is built in the background, and later estimates then use it";
                    full_read_message(outcome, first, cause, &[])
                }
                FullRead::Outer(cause) => full_read_message(outcome, "the result", cause, &[]),
                FullRead::Small => not_sampled(planned, &NotSampled::Small).message,
                _ => {
                    let index = index_on_filter(plan);
                    let cause = "the sample found no row that passes the conditions";
                    full_read_message(outcome, first, cause, index.as_slice())
                }
            };
            warn("finished_exactly", message)
        }
        _ => {}
    }
    if has_bound && outcome.stop == Stop::Deadline {
        let needed = outcome
            .time_needed
            .map(|time| time.as_secs_f64() * 1e3)
            .filter(|time| time.is_normal());
        let advice = match needed {
            Some(time) => format!("widen WITHIN, or allow about {} ms of work", rounded_up(time)),
            None => "allow more time, as there was too little for a first round".into(),
        };
        warn("bound_not_met", format!("the bound could not be met by the deadline; {advice}"));
    }
    if let Some((code, message)) = planned.accuracy.sampling.warning
        && outcome.stop != Stop::Exact
    {
        warn(code, message.into());
    }
    let assumption = outcome.assumption.as_ref().filter(|_| outcome.stop != Stop::Exact);
    if assumption.is_some() && plan.design.reads_in_place() {
        let message = "the file says nothing of how large its values can be, and there was no time to read them all, so the \
                       interval takes their range from the sample; if rare rows may be far more extreme, check the answer with SELECT";
        warn("assumed_range", message.into());
    } else if let Some(Assumption { rows, totals }) = assumption {
        let mut message = format!(
            "the range of values in an attached database is not known, so the interval assumes that each value of the table's sampling key has at most {rows} matching row{}",
            if *rows == 1.0 { "" } else { "s" }
        );
        for &(output, low, high) in totals {
            message += &format!(
                ", and a total between {} and {} for {}",
                low as f32,
                high as f32,
                name_of(planned, Some(output))
            );
        }
        message += "; if rare rows may be far more extreme than that, check the answer with SELECT";
        warn("assumed_range", message);
    }
    if outcome.interruption_may_bias {
        let message = "the estimate may be low, as the deadline interrupted a round of a join, and rounds whose rows \
                       have many matches are the likeliest to be interrupted; allow more time";
        warn("cut_may_be_biased", message.into());
    }
    warnings
}
