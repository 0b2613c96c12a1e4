//! The scheduling policy, which decides which tasks hold the slots.
//!
//! It follows the *imprecise computation* model of real-time systems. A statement with a deadline has a *mandatory*
//! part, without which it has no answer, and may then have an *optional* part that improves the answer. Mandatory parts
//! run first, in earliest-deadline-first (EDF) order. Optional parts and statements with no deadline share the
//! remaining time, by priority and then by least attained service. So under overload, every estimate loses accuracy
//! before any loses its answer.
//!
//! To prevent starvation, work with no deadline is also *owed* a slice at regular intervals.

use crate::Task;
use crate::job::Runnable;
use crate::limits::{SLICE, SLICES_PER_OWED_SLICE};
use std::cmp::Reverse;
use std::sync::Arc;
use std::time::Duration;

/// The kind of work that a job does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Statement,
    /// Frees the memory that a statement held.
    Disposal,
    /// Runs a part of a statement in parallel with it.
    Helper,
    /// Does work that no caller waits for, such as compaction.
    Background,
}

/// A job's place in the scheduling order. The derived ordering is the policy: the least rank runs first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    /// A statement that is late or cancelled but cannot be aborted, and so must run in order to end.
    Stopped,
    /// Work with no deadline that has waited long enough to be owed a slice.
    Owed,
    Mandatory {
        deadline: Duration,
        priority: Reverse<i64>,
    },
    Disposal,
    /// Work that shares the time left by mandatory parts. Only exact work with a deadline has a real `deadline` here.
    /// It has no answer yet, so it runs before other work of the same priority.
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

/// The jobs that are running, and those that are waiting for a slot.
pub struct Slots {
    threads: usize,
    /// The waiting jobs, in order of arrival.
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

    /// Whether a running task may have to give up its slot. Waiting helpers do not count.
    pub fn is_contended(&self) -> bool {
        self.running.len() > self.threads
            || self.queue.iter().any(|queued| queued.job.task().class() != Class::Helper)
    }

    /// Returns the rank of each waiting job, in queue order. Of the jobs with no deadline, the one that has waited
    /// longest is promoted to [`Rank::Owed`] if its slice is due.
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

    /// Whether a job of this rank can start now. An urgent job does not wait for a lower-ranked task to finish its
    /// step. The two run side by side until then, up to a limit of three running tasks for each slot.
    fn has_slot_for(&self, rank: Rank, now: Duration) -> bool {
        let is_urgent = matches!(rank, Rank::Stopped | Rank::Mandatory { .. });
        // An aborted task does not count as holding a slot, even if its last step is still running.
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

    /// Returns the queue position and rank of the job that should start now, if any should.
    pub fn next(&self, now: Duration) -> Option<(usize, Rank)> {
        self.ranks(now)
            .enumerate()
            .min_by_key(|(_, rank)| *rank)
            .filter(|(_, rank)| self.has_slot_for(*rank, now))
    }

    pub fn take_next(&mut self, now: Duration) -> Option<Arc<dyn Runnable>> {
        let (at, rank) = self.next(now)?;
        // A disposal does not count as the owed slice, or freeing memory would use up the share of the statements
        // behind it.
        if rank == Rank::Owed && self.queue[at].job.task().rank(now) != Rank::Disposal {
            self.last_owed = now;
        }
        Some(self.queue.remove(at).job)
    }

    /// Whether a running task should give up its slot, because there are enough better-ranked jobs to fill every slot.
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

    /// Returns the fraction of one thread that a task can expect, if the threads are shared equally among the
    /// statements that have a deadline and at least its priority.
    pub fn share_of(&self, task: &Task) -> f64 {
        let rivals = self.timed_statements().filter(|other| other.priority() >= task.priority());
        (self.threads as f64 / rivals.count().max(1) as f64).min(1.0)
    }
}
