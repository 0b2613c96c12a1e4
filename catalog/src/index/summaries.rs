//! A cache of *summaries*: facts about some of a table's segments that take a pass over their rows to find.
//!
//! The executor decides what a summary holds, and names it by a key of its own type. Segments never change, so a
//! summary serves every version of the table that still has its segments. Like an undeclared index, it can be dropped
//! at any time and built again.

use super::cache::are_first;
use crate::limits::MOST_SUMMARIES;
use crate::{Segment, Table};
use parking_lot::Mutex;
use std::any::Any;
use std::ops::Range;
use std::sync::{Arc, Weak};

type Erased = Arc<dyn Any + Send + Sync>;

/// The summaries of all the versions of one table.
#[derive(Debug, Default)]
pub(super) struct SummaryCache {
    /// One family for each key, the most recently used last.
    families: Mutex<Vec<Family>>,
    /// The keys whose summaries a background job is building now.
    claimed: Mutex<Vec<Erased>>,
}

/// The summaries that have one key, each of different segments.
#[derive(Debug)]
struct Family {
    key: Erased,
    members: Vec<Member>,
}

#[derive(Debug)]
struct Member {
    segments: Vec<Weak<Segment>>,
    summary: Erased,
    bytes: usize,
}

/// The exclusive right to build a summary in the background, which is released when this is dropped.
struct Claim(Arc<super::IndexCache>, Erased);

impl Drop for Claim {
    fn drop(&mut self) {
        self.0.summaries.claimed.lock().retain(|key| !Arc::ptr_eq(key, &self.1));
    }
}

impl Member {
    fn is_dead(&self) -> bool {
        self.segments.iter().any(|segment| segment.strong_count() == 0)
    }
}

impl SummaryCache {
    pub fn clear(&self) {
        // They are freed after the lock is released.
        let _families = std::mem::take(&mut *self.families.lock());
    }

    /// Frees the summaries of segments that no version of the table has any longer.
    pub fn free_dead(&self) {
        let mut dead = Vec::new();
        for family in self.families.lock().iter_mut() {
            dead.extend(family.members.extract_if(.., |member| member.is_dead()));
        }
    }
}

impl Table {
    /// Returns the summary with this key and type of exactly these parts, if it is cached.
    pub fn summary<K, S>(&self, key: &K, parts: Range<usize>) -> Option<Arc<S>>
    where
        K: Any + PartialEq,
        S: Any + Send + Sync,
    {
        let parts = &self.parts[parts];
        let mut families = self.indexes.summaries.families.lock();
        let at = families.iter().position(|family| family.key.downcast_ref() == Some(key))?;
        families[at..].rotate_left(1);
        let members = families.last()?.members.iter().rev();
        members
            .filter(|one| one.segments.len() == parts.len() && are_first(&one.segments, parts))
            .find_map(|one| Arc::clone(&one.summary).downcast().ok())
    }

    /// Caches a summary of some parts, which takes so many `bytes`. It replaces any of the same key and type that starts
    /// at the same segment.
    ///
    /// The least recently used keys are then dropped, until the summaries take at most half as much memory as the
    /// table. This key is kept in any case.
    pub fn keep_summary<K, S>(&self, key: &K, parts: Range<usize>, summary: &Arc<S>, bytes: usize)
    where
        K: Any + PartialEq + Clone + Send + Sync,
        S: Any + Send + Sync,
    {
        let parts = &self.parts[parts];
        let segments = parts.iter().map(|part| Arc::downgrade(&part.segment)).collect();
        let budget = self.decoded_bytes(0..self.fields().len()) / 2;
        let mut families = self.indexes.summaries.families.lock();
        let mut family = match families.iter().position(|one| one.key.downcast_ref() == Some(key)) {
            Some(at) => families.remove(at),
            None => Family { key: Arc::new(key.clone()), members: Vec::new() },
        };
        let is_replaced = |old: &mut Member| {
            old.is_dead() || (old.summary.is::<S>() && are_first(&old.segments[..1], parts))
        };
        let replaced: Vec<Member> = family.members.extract_if(.., is_replaced).collect();
        family.members.push(Member { segments, summary: Arc::clone(summary) as Erased, bytes });
        families.push(family);

        let mut total = 0;
        let fits = |family: &&Family| {
            total += family.members.iter().map(|member| member.bytes).sum::<usize>();
            total <= budget
        };
        let kept = families.iter().rev().take(MOST_SUMMARIES).take_while(fits).count().max(1);
        let dropped = families.len() - kept;
        let dropped: Vec<Family> = families.drain(..dropped).collect();
        drop(families);
        drop((replaced, dropped));
    }

    /// Claims the right to build a summary in the background, until the result is dropped. Returns `None` if another job
    /// holds that right.
    pub fn claim_summary_build<K>(&self, key: &K) -> Option<impl Send + use<K>>
    where
        K: Any + PartialEq + Clone + Send + Sync,
    {
        let mut claimed = self.indexes.summaries.claimed.lock();
        claimed.iter().all(|other| other.downcast_ref() != Some(key)).then(|| {
            let key: Erased = Arc::new(key.clone());
            claimed.push(Arc::clone(&key));
            Claim(Arc::clone(&self.indexes), key)
        })
    }
}
