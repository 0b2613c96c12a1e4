//! Ways to keep the memory allocator out of a small query, whose time it would otherwise dominate.
//!
//! Most of an estimate's lists have an entry for each aggregate, table or thread, and so usually just one or two. Those
//! are [`Few`]s, which need no allocation. The lists that have an entry for each group are kept in a [`Scratch`], and
//! reused by the next round and the next execution.

use crate::estimate::GroupIntervals;
use parking_lot::Mutex;

/// A list that holds up to `N` items in place, and allocates only if it has more.
pub(crate) type Few<T, const N: usize = 2> = smallvec::SmallVec<[T; N]>;

/// The buffers that the executions of one plan share. An execution that finds them in use makes its own.
#[derive(Default)]
pub struct Scratch {
    intervals: Mutex<Option<Box<GroupIntervals>>>,
}

impl Scratch {
    /// Takes the lists in which an earlier round built its intervals. They are empty, but keep their capacity.
    pub(crate) fn take_intervals(&self) -> Option<Box<GroupIntervals>> {
        self.intervals.lock().take()
    }

    /// Keeps these lists for a later round. They must be small, as their memory no longer counts against the limit.
    pub(crate) fn keep_intervals(&self, mut intervals: Box<GroupIntervals>) {
        intervals.clear();
        *self.intervals.lock() = Some(intervals);
    }
}
