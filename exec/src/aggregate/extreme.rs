//! `MIN` and `MAX` of values that have a fixed width. Strings are handled in `text_extreme.rs`.

use super::Aggregate;
use super::fold::{State, add_each};
use crate::expr::order_as;
use ballparkdb_catalog::{Data, Result, Scalar, Vector};

/// One group's greatest or least value so far, or `None` if it has had only NULLs.
#[derive(Clone, Default)]
pub struct Extreme<const IS_MAX: bool>(Option<Scalar>);

impl<const IS_MAX: bool> Extreme<IS_MAX> {
    /// Keeps the value if it beats the best so far.
    #[inline]
    fn offer(&mut self, aggregate: &Aggregate, value: Scalar) {
        let beats = |best: &Scalar| order_as(aggregate.input, &value, best) == IS_MAX.cmp(&!IS_MAX);
        if self.0.as_ref().is_none_or(beats) {
            self.0 = Some(value);
        }
    }
}

impl<const IS_MAX: bool> State for Extreme<IS_MAX> {
    fn update(states: &mut [Self], aggregate: &Aggregate, groups: &[u32], values: &Vector) {
        let nulls = &values.nulls;
        match &values.data {
            Data::Int(ints) => {
                add_each(states, groups, ints.iter(), nulls, |state, &value| match &mut state.0 {
                    Some(Scalar::Int(best)) => {
                        *best = if IS_MAX { value.max(*best) } else { value.min(*best) }
                    }
                    empty => *empty = Some(Scalar::Int(value)),
                })
            }
            _ => add_each(states, groups, 0..groups.len(), nulls, |state, row| {
                state.offer(aggregate, values.get(row))
            }),
        }
    }

    fn merge(&mut self, aggregate: &Aggregate, other: Self) {
        other.0.into_iter().for_each(|value| self.offer(aggregate, value));
    }

    fn finish(self, _: &Aggregate) -> Result<Scalar> {
        Ok(self.0.unwrap_or(Scalar::Null))
    }
}
