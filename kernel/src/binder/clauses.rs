//! Binds the clauses that end a statement, such as `WITHIN`, `CONFIDENCE`, `METHOD`, `SEED` and `DEADLINE`.
//!
//! Each number may be a parameter, so it is evaluated and checked here and not in the parser. Defaults are filled in
//! too, and later stages use the resulting [`Timing`], [`Accuracy`] or [`Resampling`] without checking again. A number
//! that could be read in two ways, such as the 5 of `WITHIN 5`, is refused.

use super::Binder;
use crate::limits::{FRESH_SEEDS, LONGEST_DEADLINE, MAX_AUDIT_RUNS, MAX_RESAMPLES};
use crate::parser::ast::{Amount, Clauses, Expr, Name, Within};
use crate::planner::Sampling;
use ballparkdb_catalog::{DataType, Result, SampleSize, error, same_name};
use ballparkdb_exec::bootstrap::Resampling;
use ballparkdb_sampler::stopping::QueryFeatures;
use ballparkdb_sampler::{Bound, Confidence, DEFAULT_ERROR, Method};
use std::sync::LazyLock;
use std::time::Duration;

static DEFAULT_CONFIDENCE: LazyLock<Option<Confidence>> = LazyLock::new(|| Confidence::new(0.95));

/// A statement's `DEADLINE` and `PRIORITY`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// The time allowed, counted from the call that runs the statement.
    pub deadline: Option<Duration>,
    pub priority: i64,
}

/// The clauses of an `ESTIMATE`: how accurate the answer must be, and how to sample for it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Accuracy {
    /// The error allowed. If no part of it is set, the estimate runs until it is exact or out of time.
    pub bound: Bound,
    /// The confidence level, or `None` for 100%, which asks for the exact answer.
    pub confidence: Option<Confidence>,
    pub method: Method,
    pub sampling: Sampling,
    /// The size of the first round, if the query gives one.
    pub pilot: Option<SampleSize>,
    pub seed: u64,
    /// Whether the query gave the seed.
    pub has_seed: bool,
    /// Whether the caller is shown the estimate's progress. If so, even an exact answer is reached by rounds.
    pub is_watched: bool,
}

impl Accuracy {
    /// Whether the query names a method or a design other than `auto`. Such a query is sampled in that way or refused,
    /// and is not run exactly just because that is cheaper.
    pub fn is_prescribed(&self) -> bool {
        self.method != Method::DEFAULT || self.sampling != Sampling::DEFAULT
    }
}

/// Finds the member of `all` that has the `given` name. The error lists the names that `clause` accepts.
fn choose<T: Copy>(
    clause: &str,
    given: &Name,
    all: &[T],
    name: fn(T) -> &'static str,
) -> Result<T> {
    all.iter().copied().find(|&choice| same_name(name(choice), &given.text)).ok_or_else(|| {
        let known = all.iter().map(|&choice| name(choice)).collect::<Vec<_>>().join(", ");
        error!(Name, "there is no {clause} {:?}; use one of {known}", given.text).at(given.at)
    })
}

impl Binder<'_> {
    /// Binds `DEADLINE` and `PRIORITY`. A deadline beyond [`LONGEST_DEADLINE`] is shortened to that.
    pub fn timing(&mut self, clauses: &Clauses) -> Result<Timing> {
        let mut timing = Timing::default();
        if let Some((number, unit)) = &clauses.deadline {
            let seconds = Some(self.number(number)? * unit).filter(|seconds| *seconds >= 0.0);
            let seconds = seconds
                .ok_or_else(|| error!(Value, "a DEADLINE cannot be negative").at(number.at))?;
            timing.deadline =
                Some(Duration::from_secs_f64(seconds.min(LONGEST_DEADLINE.as_secs_f64())));
        }
        if let Some(priority) = &clauses.priority {
            timing.priority =
                self.whole(priority, "PRIORITY", i64::MIN.into(), i64::MAX.into())? as i64;
        }
        Ok(timing)
    }

    /// Binds the clauses of an `ESTIMATE`. With no `WITHIN`, the bound is [`DEFAULT_ERROR`], unless the statement
    /// `has_deadline`, in which case there is none.
    pub fn accuracy(&mut self, clauses: &Clauses, has_deadline: bool) -> Result<Accuracy> {
        let method = |name| choose("METHOD", name, Method::ALL, |method| method.name());
        let sampling = |name| choose("SAMPLING", name, Sampling::ALL, |sampling| sampling.name);
        let sampling = clauses.sampling.as_ref().map_or(Ok(Sampling::DEFAULT), sampling)?;
        let mut method = clauses.method.as_ref().map_or(Ok(Method::DEFAULT), method)?;
        // The default rule does not size a systematic sample, so it gives way to a rule that does.
        if method == Method::DEFAULT && sampling.is_systematic {
            method = Method::first_accepting(&QueryFeatures {
                is_systematic: true,
                ..Default::default()
            });
        }
        Ok(Accuracy {
            bound: match &clauses.within {
                Some(alternatives) => self.bound(alternatives)?,
                None if has_deadline => Bound::default(),
                None => Bound::relative(DEFAULT_ERROR),
            },
            confidence: clauses
                .confidence
                .as_ref()
                .map_or(Ok(*DEFAULT_CONFIDENCE), |level| self.confidence(level))?,
            method,
            sampling,
            pilot: clauses
                .pilot
                .as_ref()
                .map(|size| self.sample_size("PILOT", size))
                .transpose()?,
            is_watched: false,
            has_seed: clauses.seed.is_some(),
            seed: self.seed(clauses)?,
        })
    }

    /// Returns the statement's `SEED`, or a fresh one if it has none.
    fn seed(&mut self, clauses: &Clauses) -> Result<u64> {
        match &clauses.seed {
            Some(seed) => Ok(self.whole(seed, "SEED", 0, u64::MAX.into())? as u64),
            None => Ok(ballparkdb_exec::fresh_seed()? % FRESH_SEEDS),
        }
    }

    /// Binds the clauses of a `SELECT BOOTSTRAP`.
    pub fn resampling(&mut self, clauses: &Clauses) -> Result<Resampling> {
        let resamples = clauses.resamples.as_ref().expect("the parser asks for it");
        let level = |amount| Ok(self.confidence(amount)?.map_or(1.0, Confidence::level));
        let confidence = clauses.confidence.as_ref().map(level).transpose()?;
        let count = self.whole(resamples, "RESAMPLE", 1, MAX_RESAMPLES.into())? as usize;
        // Each end of a percentile interval needs at least one resample beyond it. The small term allows for rounding.
        if confidence.is_some_and(|level| (1.0 - level) * count as f64 + 1e-9 < 2.0) {
            let remedy = "raise RESAMPLE, or use a lower CONFIDENCE, below 100%";
            return Err(error!(
                Value,
                "{count} resamples are too few to place the ends of an interval at this confidence; {remedy}"
            )
            .at(resamples.at));
        }
        Ok(Resampling { confidence, resamples: count, seed: self.seed(clauses)? })
    }

    /// Binds the `n` of `AUDIT n RUNS`.
    pub fn audit_runs(&mut self, runs: &Expr) -> Result<u64> {
        Ok(self.whole(runs, "AUDIT", 1, MAX_AUDIT_RUNS.into())? as u64)
    }

    /// Evaluates the argument of `clause`, which must be a whole number in `least..=most`.
    fn whole(&mut self, expr: &Expr, clause: &str, least: i128, most: i128) -> Result<i128> {
        let is_whole = self.number(expr)?.fract() == 0.0;
        let value = self.constant(expr, DataType::HugeInt).ok().and_then(|value| value.raw());
        let value = value.filter(|value| is_whole && (least..=most).contains(value));
        value.ok_or_else(|| {
            error!(Value, "{clause} takes a whole number from {least} to {most}").at(expr.at)
        })
    }

    /// Binds the alternatives of `WITHIN a OR b`. Meeting any one is enough, so of two of the same kind the larger is
    /// kept. An error of 0 leaves its part of the bound unset.
    fn bound(&mut self, alternatives: &[Within]) -> Result<Bound> {
        let mut bound = Bound::default();
        for Within { amount: Amount { number, is_percent }, is_absolute, is_of_total } in
            alternatives
        {
            let e = self.number(number)?;
            let refuse = |problem: String| Err(error!(Value, "{problem}").at(number.at));
            let (part, e) = match (is_percent, is_absolute) {
                _ if !(0.0..f64::INFINITY).contains(&e) => {
                    return refuse(format!(
                        "WITHIN takes a positive error, such as 5%, or 0 for exact; found {e}"
                    ));
                }
                (true, true) => {
                    return refuse(format!(
                        "WITHIN takes a percentage or an ABSOLUTE error, not both; write {e}% or {e} ABSOLUTE"
                    ));
                }
                (_, true) if *is_of_total => {
                    return refuse("an error cannot be both ABSOLUTE and OF TOTAL; write it as in 100 ABSOLUTE, or as in 1% OF TOTAL".into());
                }
                (true, _) if e >= 100.0 => {
                    return refuse("a relative error must be below 100%; use a smaller one, or an ABSOLUTE error".into());
                }
                (false, false) if e >= 1.0 => {
                    return refuse(format!(
                        "WITHIN {e} is ambiguous; write {e}% for a relative error, or {e} ABSOLUTE"
                    ));
                }
                (_, true) => (&mut bound.absolute, e),
                _ => {
                    let part = if *is_of_total { &mut bound.of_total } else { &mut bound.relative };
                    (part, if *is_percent { e / 100.0 } else { e })
                }
            };
            *part = Some(e.max(part.unwrap_or(0.0))).filter(|&e| e > 0.0);
        }
        Ok(bound)
    }

    /// Binds a confidence level, written as `95%`, `95` or `0.95`. Returns `None` for 100%.
    fn confidence(&mut self, Amount { number, is_percent }: &Amount) -> Result<Option<Confidence>> {
        let written = self.number(number)?;
        if written == 1.0 && !is_percent {
            return Err(error!(
                Value,
                "CONFIDENCE 1 is ambiguous; write 100% for an exact answer, or 1%"
            )
            .at(number.at));
        }
        if written > 0.0 && written < 1.0 && *is_percent {
            return Err(error!(
                Value,
                "CONFIDENCE {written}% is under one percent; leave out the % if a fraction is meant"
            )
            .at(number.at));
        }
        // The point is moved in the text, because dividing 99.9 by 100 gives 0.9990000000000001, and results would
        // report that.
        let level = if *is_percent || written > 1.0 {
            format!("{written}e-2").parse().unwrap_or(f64::NAN)
        } else {
            written
        };
        match Confidence::new(level) {
            None if level != 1.0 => {
                Err(error!(Value, "CONFIDENCE must be above 0 and at most 100%").at(number.at))
            }
            confidence => Ok(confidence),
        }
    }

    /// Binds the size of a sample, which is a number of rows or a percentage of the table. `clause` is for errors.
    pub fn sample_size(
        &mut self,
        clause: &str,
        Amount { number, is_percent }: &Amount,
    ) -> Result<SampleSize> {
        if !is_percent {
            return Ok(SampleSize::Rows(self.whole(number, clause, 1, i64::MAX.into())? as u64));
        }
        let percent =
            Some(self.number(number)?).filter(|&percent| percent > 0.0 && percent <= 100.0);
        let bad = || error!(Value, "{clause} must be above 0 and at most 100%").at(number.at);
        Ok(SampleSize::Share(percent.ok_or_else(bad)? / 100.0))
    }
}
