//! Which tasks hold the slots.
//!
//! A statement with a deadline has a *mandatory* part, without which it has no answer, and may then have
//! an *optional* part that improves it. Mandatory parts go first, earliest deadline first. All other
//! statements share what is left, by priority and then to the one that has had least. So under overload
//! every estimate loses accuracy before any loses its answer.

use crate::Task;
use crate::job::Runnable;
use crate::limits::{SLICE, SLICES_PER_OWED_SLICE};
use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Statement,
    /// Frees what a statement held.
    Disposal,
    Helper,
    Background,
}

/// The least goes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// Late or cancelled, with only its ending left to do.
    Stopped,
    /// Work with no deadline that has waited for its share.
    Owed,
    Mandatory {
        deadline: Duration,
        priority: Reverse<i64>,
    },
    Disposal,
    /// Among equal priorities, exact work with a deadline goes first, as it has no answer yet.
    Shared {
        priority: Reverse<i64>,
        deadline: Duration,
        service: Duration,
    },
    Helper,
    Background,
}

pub struct Queued {
    pub job: Arc<dyn Runnable>,
    since: Duration,
}

pub struct Slots {
    threads: usize,
    /// In order of arrival.
    pub queue: Vec<Queued>,
    pub running: Vec<Task>,
    /// When work with no deadline last got a slice that it was owed.
    last_owed: Duration,
}

impl Slots {
    pub fn new(threads: usize) -> Self {
        Self { threads, queue: Vec::new(), running: Vec::new(), last_owed: Duration::ZERO }
    }

    pub fn push(&mut self, job: Arc<dyn Runnable>, now: Duration) {
        self.queue.push(Queued { job, since: now });
    }

    pub fn running_statements(&self) -> usize {
        self.running.iter().filter(|task| task.class() == Class::Statement).count()
    }

    pub fn waiting_statements(&self) -> usize {
        self.queue.iter().filter(|queued| queued.job.task().class() == Class::Statement).count()
    }

    /// Whether a running task may have to give way.
    pub fn is_contended(&self) -> bool {
        self.running.len() > self.threads
            || self.queue.iter().any(|queued| queued.job.task().class() != Class::Helper)
    }

    /// The rank of each waiting job. The one with no deadline that has waited longest may be owed a slice.
    fn ranks(&self, now: Duration) -> impl Iterator<Item = Rank> {
        let is_untimed = |queued: &Queued| {
            let task = queued.job.task();
            task.rank(now) == Rank::Disposal || (task.class() != Class::Helper && !task.is_timed())
        };
        let period = SLICE * SLICES_PER_OWED_SLICE / self.threads as u32;
        let is_due = |&at: &usize| now >= self.queue[at].since.max(self.last_owed) + period;
        let owed = self.queue.iter().position(is_untimed).filter(is_due);
        self.queue.iter().enumerate().map(move |(at, queued)| match queued.job.task().rank(now) {
            rank if owed == Some(at) => rank.min(Rank::Owed),
            rank => rank,
        })
    }

    /// A mandatory part does not wait for a lesser task to end its step: the two overlap until then.
    fn has_slot_for(&self, rank: Rank, now: Duration) -> bool {
        let is_urgent = matches!(rank, Rank::Stopped | Rank::Mandatory { .. });
        // A task that is cut holds no slot, though it may be long in its last step.
        let holders = || self.running.iter().filter(|task| task.interruption_at(now).is_none());
        let rivals = || holders().filter(|task| !is_urgent || task.rank(now) <= rank).count();
        self.running.len() < self.threads
            || (self.running.len() < 3 * self.threads && rivals() < self.threads)
    }

    /// Whether a new task may start at once.
    pub fn admits(&self, task: &Task, now: Duration) -> bool {
        let rank = task.rank(now);
        self.has_slot_for(rank, now)
            && self.ranks(now).all(|other| rank < other || other == Rank::Owed && task.is_timed())
    }

    /// The place in the queue of the job that should start now, if one should, and its rank.
    pub fn next(&self, now: Duration) -> Option<(usize, Rank)> {
        self.ranks(now)
            .enumerate()
            .min_by_key(|(_, rank)| *rank)
            .filter(|(_, rank)| self.has_slot_for(*rank, now))
    }

    pub fn take_next(&mut self, now: Duration) -> Option<Arc<dyn Runnable>> {
        let (at, rank) = self.next(now)?;
        // Freeing memory must not use up the share of the statements behind it.
        if rank == Rank::Owed && self.queue[at].job.task().rank(now) != Rank::Disposal {
            self.last_owed = now;
        }
        Some(self.queue.remove(at).job)
    }

    /// Whether a running task has lost its slot to better ones.
    pub fn is_outranked(&self, task: &Task, now: Duration) -> bool {
        let rank = task.rank(now);
        let others = self.running.iter().filter(|other| {
            !other.is_same(task) && other.interruption_at(now).is_none() && other.rank(now) <= rank
        });
        others.count() + self.ranks(now).filter(|&other| other < rank).count() >= self.threads
    }

    /// The statements with a deadline, running or waiting.
    pub fn timed_statements(&self) -> impl Iterator<Item = &Task> {
        let all = self.running.iter().chain(self.queue.iter().map(|queued| queued.job.task()));
        all.filter(|task| task.class() == Class::Statement && task.is_timed())
    }

    /// The share of one thread that a task can expect, among the statements that it does not outrank.
    pub fn share_of(&self, task: &Task) -> f64 {
        let rivals = self.timed_statements().filter(|other| other.priority() >= task.priority());
        (self.threads as f64 / rivals.count().max(1) as f64).min(1.0)
    }
}
