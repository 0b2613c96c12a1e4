//! Connects a running statement to the scheduler and the memory account, and spreads work over threads.

use crate::Boxed;
use crate::limits::{MEMORY_PER_THREAD, PARALLEL_ROWS};
use ballparkdb_catalog::{Error, Memory, Result, Runner, error};
use ballparkdb_scheduler::{Interrupt, Task};
use parking_lot::Mutex;
use std::sync::Arc;

/// The task that runs a statement, and the account from which it reserves memory.
#[derive(Clone)]
pub struct Context {
    pub task: Task,
    pub memory: Memory,
}

/// Takes the next job from a shared queue, or returns `None` if the queue is empty.
type NextJob = dyn Fn(Context) -> Option<Boxed<'static, ()>> + Send + Sync;

/// Returns the error for a task that was stopped before it finished.
pub fn interrupted(interrupt: Interrupt) -> Error {
    match interrupt {
        Interrupt::Deadline => error!(Timeout, "the statement did not finish by its deadline"),
        Interrupt::Cancelled => error!(Cancelled, "the statement was cancelled"),
        Interrupt::Overloaded(limit) => error!(
            Overloaded,
            "the statement was refused, as the queue is at its limit of {limit}; try again, or send fewer at once"
        ),
        Interrupt::Panicked(cause) => error!(Internal, "a bug in Ballpark stopped this: {cause}"),
    }
}

impl Context {
    /// Runs up to `lanes` copies of `work`, one in this task and the others on free threads, and returns the
    /// result of each. The copies must share out the work among themselves, and take no more once one of them
    /// has failed.
    pub async fn in_parallel<T, F>(&self, lanes: usize, work: impl Fn(Self) -> F) -> Result<Vec<T>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let mut helpers = Vec::new();
        for _ in 1..lanes.min(self.threads()) {
            helpers.push(self.task.fork(|task| work(Self { task, memory: self.memory.clone() })));
        }
        let mut results = vec![work(self.clone()).await];
        // Every helper is awaited even after a failure, so that none still holds memory when the statement
        // ends.
        for helper in helpers {
            results.push(helper.join().await.map_err(interrupted).flatten());
        }
        results.into_iter().collect()
    }

    /// Runs jobs on up to `lanes` threads, until `next_job` has none left. This is the part of `Runner::map` that
    /// does not depend on the jobs' types, and it is kept apart so that it is compiled only once.
    fn run_jobs(&self, lanes: usize, next_job: Arc<NextJob>) -> Boxed<'_, Vec<()>> {
        Box::pin(self.in_parallel(lanes, move |context| {
            let next_job = Arc::clone(&next_job);
            async move {
                while let Some(job) = next_job(context.clone()) {
                    job.await?;
                }
                Ok(())
            }
        }))
    }

    /// Like [`Runner::map`], but stays on this thread if the jobs have too few `rows` in all to be worth waking another.
    pub(crate) async fn map_sized<T, R, F>(
        &self,
        rows: usize,
        items: Vec<T>,
        job: impl Fn(Self, T) -> F + Send + Sync + 'static,
    ) -> Result<Vec<R>>
    where
        T: Send + 'static,
        R: Send + 'static,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        let lanes = if rows < PARALLEL_ROWS { 1 } else { items.len() };
        let results: Vec<Option<R>> = std::iter::repeat_with(|| None).take(items.len()).collect();
        let queue = Arc::new(Mutex::new(items.into_iter().enumerate()));
        let results = Arc::new(Mutex::new(results));
        let slots = Arc::clone(&results);
        let next_job: Arc<NextJob> = Arc::new(move |context| {
            let (index, item) = queue.lock().next()?;
            let work = job(context, item);
            let queue = Arc::clone(&queue);
            let slots = Arc::clone(&slots);
            Some(Box::pin(async move {
                // A failure empties the queue, so that the other threads stop too.
                let result = work.await.inspect_err(|_| queue.lock().by_ref().for_each(drop))?;
                // A caller that is interrupted does not wait for its helpers, and has then taken the slots away.
                if let Some(slot) = slots.lock().get_mut(index) {
                    *slot = Some(result);
                }
                Ok(())
            }))
        });
        let outcome = self.run_jobs(lanes, next_job).await;
        let results = std::mem::take(&mut *results.lock());
        outcome.map(|_| results.into_iter().map(|result| result.expect("every job ran")).collect())
    }

    /// Returns the context for work that will spill if it does not fit in part of the free memory.
    pub(crate) fn for_attempt(&self) -> Self {
        Self { task: self.task.clone(), memory: self.memory.for_attempt() }
    }

    /// Starts work that may outlive the statement. Nothing waits for it, so an error from it is dropped.
    pub fn spawn_background<F>(&self, work: impl FnOnce(Self) -> F)
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.task.spawn_background(self.unawaited(work));
    }

    /// As [`Self::spawn_background`], but the work waits until the statement's task starts what it has deferred.
    pub(crate) fn defer_background<F>(&self, work: impl FnOnce(Self) -> F)
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        self.task.defer_background(self.unawaited(work));
    }

    fn unawaited<F>(
        &self,
        work: impl FnOnce(Self) -> F,
    ) -> impl FnOnce(Task) -> std::pin::Pin<Box<dyn Future<Output = ()> + Send>>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        |task| {
            let work = work(Self { task, memory: self.memory.clone() });
            Box::pin(async { drop(work.await) })
        }
    }
}

impl Runner for Context {
    fn memory(&self) -> &Memory {
        &self.memory
    }

    fn threads(&self) -> usize {
        self.task.threads().min((self.memory.limit() / MEMORY_PER_THREAD).max(2))
    }

    fn has_deadline(&self) -> bool {
        self.task.time_left().is_some()
    }

    async fn pause(&self) -> Result<()> {
        self.task.pause().await.map_err(interrupted)
    }

    async fn map<T, R, F>(
        &self,
        items: Vec<T>,
        job: impl Fn(Self, T) -> F + Send + Sync + 'static,
    ) -> Result<Vec<R>>
    where
        T: Send + 'static,
        R: Send + 'static,
        F: Future<Output = Result<R>> + Send + 'static,
    {
        self.map_sized(usize::MAX, items, job).await
    }
}
