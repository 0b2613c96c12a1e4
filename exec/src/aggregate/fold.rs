//! What an aggregate does with batches, and the form of it for a small state in each group.

use super::Aggregate;
use ballparkdb_catalog::{Result, Scalar, Vector};
use std::any::Any;

/// The group of each row of a batch, and how many groups there are so far.
#[derive(Clone, Copy)]
pub struct Groups<'a> {
    pub of_row: &'a [u32],
    pub count: usize,
}

/// One aggregate's state, for every group.
pub trait Accumulator: Any + Send + Sync {
    fn update(&mut self, aggregate: &Aggregate, groups: Groups, values: &Vector) -> Result<()>;
    /// Takes in another thread's state. `groups` says which group here each of its groups is.
    fn merge(&mut self, aggregate: &Aggregate, groups: Groups, other: Box<dyn Any>) -> Result<()>;
    fn finish(self: Box<Self>, aggregate: &Aggregate, groups: usize) -> Result<Vector>;
    fn memory(&self) -> usize;
}

/// The state of one group.
pub trait State: Clone + Default + Send + Sync + 'static {
    fn update(states: &mut [Self], aggregate: &Aggregate, groups: &[u32], values: &Vector);
    fn merge(&mut self, aggregate: &Aggregate, other: Self);
    fn finish(self, aggregate: &Aggregate) -> Result<Scalar>;
}

/// Adds each value that is not NULL to its group's state.
#[inline]
pub fn add_each<S: Default, T>(
    states: &mut [S],
    groups: &[u32],
    values: impl Iterator<Item = T>,
    nulls: &Option<Vec<bool>>,
    add: impl Fn(&mut S, T),
) {
    match (nulls, &mut *states) {
        // A local state can stay in registers.
        (None, [only]) => {
            let mut state = std::mem::take(only);
            values.for_each(|value| add(&mut state, value));
            *only = state;
        }
        (None, _) => groups
            .iter()
            .zip(values)
            .for_each(|(&group, value)| add(&mut states[group as usize], value)),
        (Some(nulls), _) => {
            let present = groups.iter().zip(values).zip(nulls).filter(|(_, null)| !**null);
            present.for_each(|((&group, value), _)| add(&mut states[group as usize], value));
        }
    }
}

struct Fold<S>(Vec<S>);

pub fn folding<S: State>() -> Box<dyn Accumulator> {
    Box::new(Fold::<S>(Vec::new()))
}

impl<S: State> Accumulator for Fold<S> {
    fn update(&mut self, aggregate: &Aggregate, groups: Groups, values: &Vector) -> Result<()> {
        self.0.resize(groups.count, S::default());
        S::update(&mut self.0, aggregate, groups.of_row, values);
        Ok(())
    }

    fn merge(&mut self, aggregate: &Aggregate, groups: Groups, other: Box<dyn Any>) -> Result<()> {
        self.0.resize(groups.count, S::default());
        let other = other.downcast::<Self>().expect("the same aggregate");
        groups
            .of_row
            .iter()
            .zip(other.0)
            .for_each(|(&group, state)| self.0[group as usize].merge(aggregate, state));
        Ok(())
    }

    fn finish(mut self: Box<Self>, aggregate: &Aggregate, groups: usize) -> Result<Vector> {
        self.0.resize(groups, S::default());
        let mut results = Vector::with_capacity(aggregate.returns.physical(), groups);
        for state in self.0 {
            results.push(&state.finish(aggregate)?);
        }
        Ok(results)
    }

    fn memory(&self) -> usize {
        self.0.capacity() * size_of::<S>()
    }
}
