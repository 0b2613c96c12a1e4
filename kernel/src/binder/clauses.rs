//! The clauses that end a statement, checked once so that nothing later has to.

use super::Binder;
use crate::limits::{FRESH_SEEDS, LONGEST_DEADLINE, MAX_AUDIT_RUNS, MAX_RESAMPLES};
use crate::parser::ast::{Amount, Clauses, Expr, Name, Within};
use ballparkdb_catalog::{DataType, Result, SampleSize, error, same_name};
use ballparkdb_exec::bootstrap::Resampling;
use ballparkdb_sampler::stopping::QueryFeatures;
use ballparkdb_sampler::{Bound, Confidence, DEFAULT_ERROR, Method};
use std::sync::LazyLock;
use std::time::Duration;

static DEFAULT_CONFIDENCE: LazyLock<Option<Confidence>> = LazyLock::new(|| Confidence::new(0.95));

#[derive(Clone, Copy, Debug, Default)]
pub struct Timing {
    /// Counted from the call.
    pub deadline: Option<Duration>,
    pub priority: i64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sampling {
    Auto,
    Random,
    Urn,
    Walk,
    Points,
    Systematic,
    Partitioned,
}

impl Sampling {
    const ALL: [Self; 7] = [
        Self::Auto,
        Self::Random,
        Self::Systematic,
        Self::Points,
        Self::Urn,
        Self::Walk,
        Self::Partitioned,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Random => "random",
            Self::Urn => "urn",
            Self::Walk => "walk",
            Self::Points => "points",
            Self::Systematic => "systematic",
            Self::Partitioned => "partitioned",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Accuracy {
    /// With neither part, the estimate runs until it is exact or out of time.
    pub bound: Bound,
    /// `None` for 100%.
    pub confidence: Option<Confidence>,
    pub method: Method,
    pub sampling: Sampling,
    pub pilot: Option<SampleSize>,
    pub seed: u64,
    /// Whether its progress is shown, so that even an exact answer is reached by rounds.
    pub is_watched: bool,
}

impl Accuracy {
    /// Whether the query says how to sample, and must be obeyed or refused.
    pub fn is_prescribed(&self) -> bool {
        self.method != Method::DEFAULT || self.sampling != Sampling::Auto
    }
}

/// The choice with this name.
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

    pub fn accuracy(&mut self, clauses: &Clauses, has_deadline: bool) -> Result<Accuracy> {
        let method = |name| choose("METHOD", name, Method::ALL, |method| method.name());
        let sampling = |name| choose("SAMPLING", name, &Sampling::ALL, Sampling::name);
        let sampling = clauses.sampling.as_ref().map_or(Ok(Sampling::Auto), sampling)?;
        let mut method = clauses.method.as_ref().map_or(Ok(Method::DEFAULT), method)?;
        // The default rule does not size a systematic sample, so it gives way to a rule that does.
        if method == Method::DEFAULT && sampling == Sampling::Systematic {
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
            seed: self.seed(clauses)?,
        })
    }

    fn seed(&mut self, clauses: &Clauses) -> Result<u64> {
        match &clauses.seed {
            Some(seed) => Ok(self.whole(seed, "SEED", 0, u64::MAX.into())? as u64),
            None => Ok(ballparkdb_exec::fresh_seed()? % FRESH_SEEDS),
        }
    }

    pub fn resampling(&mut self, clauses: &Clauses) -> Result<Resampling> {
        let resamples = clauses.resamples.as_ref().expect("the parser asks for it");
        let level = |amount| Ok(self.confidence(amount)?.map_or(1.0, Confidence::level));
        let confidence = clauses.confidence.as_ref().map(level).transpose()?;
        let count = self.whole(resamples, "RESAMPLE", 1, MAX_RESAMPLES.into())? as usize;
        if confidence.is_some_and(|level| (1.0 - level) * count as f64 + 1e-9 < 2.0) {
            let remedy = "resample more often, or lower the confidence";
            return Err(error!(
                Value,
                "too few resamples would lie outside the interval to place its ends; {remedy}"
            )
            .at(resamples.at));
        }
        Ok(Resampling { confidence, resamples: count, seed: self.seed(clauses)? })
    }

    pub fn audit_runs(&mut self, runs: &Expr) -> Result<u64> {
        Ok(self.whole(runs, "AUDIT", 1, MAX_AUDIT_RUNS.into())? as u64)
    }

    fn whole(&mut self, expr: &Expr, clause: &str, least: i128, most: i128) -> Result<i128> {
        let is_whole = self.number(expr)?.fract() == 0.0;
        let value = self.constant(expr, DataType::HugeInt).ok().and_then(|value| value.raw());
        let value = value.filter(|value| is_whole && (least..=most).contains(value));
        value.ok_or_else(|| {
            error!(Value, "{clause} takes a whole number from {least} to {most}").at(expr.at)
        })
    }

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
                    return refuse("an error is a percentage or ABSOLUTE, not both".into());
                }
                (_, true) if *is_of_total => {
                    return refuse("an error is ABSOLUTE or OF TOTAL, not both".into());
                }
                (true, _) if e >= 100.0 => {
                    return refuse("a relative error must be below 100%".into());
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
        // Dividing would turn 99.9 into 0.9990000000000001, which results report.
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
