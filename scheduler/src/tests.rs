//! Tests of the scheduler. Most of the policy's rules are checked in a deterministic simulation, with one thread and a
//! clock that advances only as tasks work. Hand-overs, panics and parking are tested with real threads.

use crate::*;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

const STEP: Duration = Duration::from_micros(50);

/// A simulated statement, with its numbers of mandatory and optional steps. Times are measured in steps.
#[derive(Clone, Copy, Debug, Default)]
struct Spec {
    name: usize,
    arrives: u32,
    deadline: Option<u32>,
    priority: i64,
    mandatory: u32,
    optional: u32,
    cancelled_at: Option<u32>,
    is_exact: bool,
}

type Started = Result<Ticket<()>, Interrupt>;

/// One slot, with no worker: the test runs whatever the policy picks.
struct Simulation {
    scheduler: Scheduler,
    clock: VirtualClock,
    coming: Mutex<Vec<Spec>>,
    started: Mutex<Vec<(Spec, Started)>>,
    /// For each step that has run, the name of its statement and the time at which it ended.
    steps: Mutex<Vec<(usize, Duration)>>,
}

impl Simulation {
    fn run(queue_limit: usize, mut specs: Vec<Spec>) -> Arc<Self> {
        specs.iter_mut().enumerate().for_each(|(name, spec)| spec.name = name);
        let clock = VirtualClock::ticking(Duration::ZERO);
        let scheduler = Scheduler::with_workers(1, 0, Some(queue_limit), clock.clone());
        let simulation = Arc::new(Self {
            scheduler,
            clock,
            coming: specs.into(),
            started: Mutex::default(),
            steps: Mutex::default(),
        });
        loop {
            simulation.take_events();
            if !simulation.scheduler.run_next() {
                if simulation.coming.lock().is_empty() {
                    return simulation;
                }
                simulation.clock.advance(STEP);
            }
        }
    }

    fn take_events(self: &Arc<Self>) {
        let now = self.clock.now();
        let due: Vec<Spec> =
            self.coming.lock().extract_if(.., |spec| STEP * spec.arrives <= now).collect();
        for spec in due {
            let deadline = spec.deadline.map(|allowed| STEP * (spec.arrives + allowed));
            let urgency = Urgency { deadline, priority: spec.priority, ..Urgency::default() };
            let ticket =
                self.scheduler.start(urgency, false, |task| Arc::clone(self).work(spec, task));
            self.started.lock().push((spec, ticket));
        }
        for (spec, ticket) in &*self.started.lock() {
            if let (Some(at), Ok(ticket)) = (spec.cancelled_at, ticket)
                && STEP * at <= now
            {
                ticket.task().cancel();
            }
        }
    }

    async fn work(self: Arc<Self>, spec: Spec, task: Task) {
        task.allow_abort();
        if spec.is_exact {
            task.begin_exact_work().await;
        }
        for step in 1..=spec.mandatory + spec.optional {
            task.pause().await.expect("a task that is aborted is not polled again");
            self.steps.lock().push((spec.name, self.clock.advance(STEP) + STEP));
            if step == spec.mandatory {
                task.become_optional().await;
            }
            self.take_events();
        }
    }

    fn steps_of(&self, name: usize) -> Vec<Duration> {
        self.steps.lock().iter().filter(|step| step.0 == name).map(|step| step.1).collect()
    }

    /// The tasks in the order that they held the slot.
    fn run_order(&self) -> Vec<usize> {
        let mut names: Vec<usize> = self.steps.lock().iter().map(|step| step.0).collect();
        names.dedup();
        names
    }

    fn outcomes(&self) -> Vec<Result<(), Interrupt>> {
        std::mem::take(&mut *self.started.lock())
            .into_iter()
            .map(|(_, ticket)| ticket?.wait())
            .collect()
    }
}

fn timed(deadline: u32, mandatory: u32, optional: u32) -> Spec {
    Spec { deadline: Some(deadline), mandatory, optional, ..Spec::default() }
}

fn untimed(steps: u32) -> Spec {
    Spec { mandatory: steps, ..Spec::default() }
}

#[test]
fn mandatory_parts_go_by_deadline_and_then_the_rest_by_priority() {
    let specs = vec![
        untimed(2),
        Spec { priority: 5, ..timed(90, 2, 0) },
        Spec { priority: 1, ..untimed(2) },
        timed(80, 2, 0),
    ];
    assert_eq!(Simulation::run(9, specs).run_order(), [3, 1, 2, 0]);
}

#[test]
fn every_mandatory_part_goes_before_any_optional_part() {
    let specs = vec![Spec { priority: 9, ..timed(100, 2, 6) }, timed(200, 2, 0), timed(300, 2, 0)];
    assert_eq!(Simulation::run(9, specs).run_order(), [0, 1, 2, 0]);
}

#[test]
fn optional_parts_go_by_priority_and_equals_share_alike() {
    let run = Simulation::run(
        9,
        vec![timed(200, 2, 999), timed(200, 2, 999), Spec { priority: 1, ..timed(100, 2, 999) }],
    );
    let steps = [0, 1, 2].map(|name| run.steps_of(name).len());
    assert!(
        steps[2] == 96 && steps[0].abs_diff(steps[1]) <= 4 && steps[0] + steps[1] == 104,
        "{steps:?}"
    );
}

#[test]
fn an_urgent_task_pre_empts_a_long_one_between_steps() {
    let run = Simulation::run(9, vec![untimed(100), Spec { arrives: 30, ..timed(10, 3, 0) }]);
    assert_eq!((run.run_order(), run.steps_of(1)[0]), (vec![0, 1, 0], STEP * 31));
    assert_eq!((run.outcomes(), run.scheduler.load().preemptions), (vec![Ok(()); 2], 1));
}

#[test]
fn a_task_is_aborted_at_its_deadline_or_its_cancellation_and_not_before() {
    let run = Simulation::run(
        9,
        vec![
            timed(20, 999, 0),
            Spec { cancelled_at: Some(30), ..untimed(999) },
            Spec { cancelled_at: Some(0), ..untimed(9) },
        ],
    );
    assert_eq!(
        [0, 1, 2].map(|name| run.steps_of(name).last().copied()),
        [Some(STEP * 20), Some(STEP * 30), None]
    );
    assert_eq!(run.outcomes()[..2], [Err(Interrupt::Deadline), Err(Interrupt::Cancelled)]);
}

#[test]
fn exact_work_that_is_bound_to_time_out_takes_no_estimate_s_answer() {
    let doomed = |n: u32| Spec { arrives: 10 * n, is_exact: true, ..timed(100, 999, 0) };
    let mut specs = vec![
        Spec { arrives: 500, ..timed(120, 8, 8) },
        Spec { arrives: 500, priority: 1, ..timed(120, 8, 8) },
    ];
    specs.extend((0..100).map(doomed));
    let run = Simulation::run(999, specs);
    assert_eq!([0, 1].map(|name| run.steps_of(name).len()), [8, 16]);
}

#[test]
fn a_task_that_is_aborted_in_a_long_step_holds_no_slot() {
    let scheduler = with_threads(1);
    let (started, has_started) = mpsc::channel();
    let (release, released) = mpsc::channel();
    let work = |task: Task| async move { (task.allow_abort(), started.send(()), released.recv()) };
    let stuck = scheduler.start(Urgency::default(), false, work).unwrap();
    has_started.recv().unwrap();
    stuck.task().cancel();
    assert_eq!(
        (stuck.wait(), run(&scheduler, |_| async { 1 })),
        (Err(Interrupt::Cancelled), Ok(1))
    );
    release.send(()).unwrap();
}

#[test]
fn a_full_queue_refuses_and_the_rest_still_run() {
    let run = Simulation::run(2, vec![untimed(1); 4]);
    assert_eq!(
        run.outcomes(),
        [Ok(()), Ok(()), Err(Interrupt::Overloaded(2)), Err(Interrupt::Overloaded(2))]
    );
    assert_eq!((run.scheduler.load().refused, run.scheduler.load().most_waiting), (2, 2));
}

#[test]
fn work_with_no_deadline_gets_a_twentieth_even_behind_mandatory_parts() {
    let mut specs = vec![Spec { priority: -1, ..untimed(9999) }];
    specs.extend((0..100).map(|n| Spec { arrives: 20 * n, ..timed(100, 60, 0) }));
    let steps =
        Simulation::run(99, specs).steps_of(0).into_iter().filter(|&at| at <= STEP * 2000).count();
    assert!((100..150).contains(&steps), "{steps} of 2,000");
}

/// Generates five times as much work as there is time for. The mandatory parts alone take half of the time.
fn overload(seed: u64) -> Vec<Spec> {
    let mut state = seed;
    let mut below = move |limit: u64| {
        state =
            state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        ((state >> 33) % limit) as u32
    };
    let spec = |n: u32| Spec {
        arrives: 4 * n + below(4),
        priority: below(3).into(),
        ..timed(100 + below(100), 1 + below(3), below(37))
    };
    (0..500).map(spec).collect()
}

#[test]
fn under_overload_all_lose_accuracy_and_none_its_answer() {
    for seed in 0..20 {
        let specs = overload(seed);
        let run = Simulation::run(999, overload(seed));
        let mut finished = 0;
        for (name, spec) in specs.iter().enumerate() {
            let steps = run.steps_of(name);
            let deadline = STEP * (spec.arrives + spec.deadline.unwrap());
            assert!(
                steps.len() >= spec.mandatory as usize && steps.iter().all(|&at| at <= deadline),
                "seed {seed}: {spec:?}"
            );
            finished += u32::from(steps.len() as u32 == spec.mandatory + spec.optional);
        }
        assert!(finished < 250, "seed {seed} was no overload");
    }
}

#[test]
fn a_seed_replays_step_for_step() {
    let steps = |seed| Simulation::run(999, overload(seed)).steps.lock().clone();
    assert!(steps(7) == steps(7) && steps(7) != steps(8));
}

fn with_threads(threads: usize) -> Scheduler {
    Scheduler::new(threads, None, VirtualClock::ticking(Duration::from_micros(10)))
}

fn run<F>(scheduler: &Scheduler, work: impl FnOnce(Task) -> F) -> Result<F::Output, Interrupt>
where
    F: Future<Output: Send> + Send + 'static,
{
    scheduler.start(Urgency::default(), true, work)?.wait()
}

#[test]
fn a_free_slot_runs_the_task_on_the_callers_thread() {
    assert_eq!(
        run(&with_threads(1), |_| async { thread::current().id() }),
        Ok(thread::current().id())
    );
}

#[test]
fn a_mandatory_part_does_not_wait_for_a_long_step() {
    let scheduler = with_threads(1);
    let (started, has_started) = mpsc::channel();
    let (release, released) = mpsc::channel();
    let long = scheduler
        .start(Urgency::default(), false, |_| async move { (started.send(()), released.recv()) });
    has_started.recv().unwrap();
    let urgency = Urgency { deadline: Some(Duration::from_secs(9)), ..Urgency::default() };
    for here in [true, false] {
        assert_eq!(scheduler.start(urgency.clone(), here, |_| async { 1 }).unwrap().wait(), Ok(1));
    }
    release.send(()).unwrap();
    assert!(long.unwrap().wait().is_ok());
}

#[test]
fn what_an_aborted_task_held_is_dropped_on_a_worker() {
    struct Held(mpsc::Sender<thread::ThreadId>);
    impl Drop for Held {
        fn drop(&mut self) {
            self.0.send(thread::current().id()).unwrap();
        }
    }
    let scheduler = with_threads(1);
    let (report, dropped_on) = mpsc::channel();
    let urgency = Urgency { deadline: Some(Duration::from_millis(1)), ..Urgency::default() };
    let endless = |task: Task| async move {
        let _held = Held(report);
        task.allow_abort();
        while task.pause().await.is_ok() {}
    };
    assert_eq!(scheduler.start(urgency, true, endless).unwrap().wait(), Err(Interrupt::Deadline));
    assert_ne!(dropped_on.recv().unwrap(), thread::current().id());
}

#[test]
fn a_task_that_cannot_be_aborted_sees_its_pause_fail() {
    let signal = Arc::new(AtomicBool::new(false));
    let urgency = Urgency {
        deadline: Some(Duration::from_millis(1)),
        signals: vec![Arc::clone(&signal)],
        ..Urgency::default()
    };
    let scheduler = with_threads(1);
    let ticket = scheduler.start(urgency, true, |task| async move {
        while task.pause().await.is_ok() {}
        let late = task.pause().await;
        let untimed = task.with_deadline(None);
        let goes_on = untimed.pause().await;
        signal.store(true, SeqCst);
        [late, goes_on, untimed.pause().await]
    });
    assert_eq!(
        ticket.unwrap().wait(),
        Ok([Err(Interrupt::Deadline), Ok(()), Err(Interrupt::Cancelled)])
    );
}

#[test]
fn a_helper_finishes_with_or_without_a_free_thread() {
    for threads in [1, 2] {
        let joined =
            run(
                &with_threads(threads),
                |task| async move { task.fork(|_| async { 7 }).join().await },
            );
        assert_eq!(joined, Ok(Ok(7)));
    }
}

#[test]
fn a_panic_fails_its_task_alone() {
    let scheduler = with_threads(2);
    let (release, released) = mpsc::channel();
    let other =
        scheduler.start(Urgency::default(), false, |_| async move { released.recv() }).unwrap();
    for here in [true, false] {
        let failed =
            scheduler.start(Urgency::default(), here, |_| async { panic!("boom") }).unwrap().wait();
        assert_eq!(failed, Err::<(), _>(Interrupt::Panicked("boom".into())));
    }
    release.send(1).unwrap();
    assert_eq!((other.wait(), run(&scheduler, |_| async { 2 })), (Ok(Ok(1)), Ok(2)));
}

#[test]
fn deferred_work_waits_until_it_is_started() {
    let scheduler = with_threads(2);
    let (sender, receiver) = mpsc::channel();
    let task = run(&scheduler, |task| async move {
        task.defer_background(|_| async move { sender.send(()).unwrap() });
        task
    });
    assert!(receiver.recv_timeout(Duration::from_millis(20)).is_err());
    task.unwrap().start_deferred();
    receiver.recv().unwrap();
}

#[test]
fn background_work_outlives_its_task_and_ends_with_the_scheduler() {
    let scheduler = with_threads(1);
    let (report, reports) = mpsc::channel();
    let endless = |task: Task| async move {
        report.send("started").unwrap();
        while task.pause().await.is_ok() {}
        report.send("cancelled").unwrap();
    };
    run(&scheduler, |task| async move { task.spawn_background(endless) }).unwrap();
    assert_eq!(reports.recv(), Ok("started"));
    drop(scheduler);
    assert_eq!(reports.recv(), Ok("cancelled"));
}

/// Parks until the flag is set.
async fn park_on(task: &Task, flag: &AtomicBool) -> Result<(), Interrupt> {
    task.park_until(|| flag.load(SeqCst).then_some(())).await
}

#[test]
fn a_parked_task_holds_no_slot_and_its_wait_counts_as_service() {
    let clock = VirtualClock::ticking(Duration::ZERO);
    let scheduler = Scheduler::with_workers(1, 0, None, clock.clone());
    let flag = Arc::new(AtomicBool::new(false));
    let awaited = Arc::clone(&flag);
    let work = |task: Task| async move { park_on(&task, &awaited).await.map(|()| task.service()) };
    let parked = scheduler.start(Urgency::default(), true, work).unwrap();
    assert!(!scheduler.run_next(), "a parked task is not polled");
    assert_eq!(run(&scheduler, |_| async { 1 }), Ok(1));

    clock.advance(STEP);
    flag.store(true, SeqCst);
    parked.task().waker().wake();
    assert!(scheduler.run_next());
    assert_eq!(parked.wait(), Ok(Ok(STEP)));
    assert_eq!(scheduler.load().preemptions, 0);
}

#[test]
fn no_wake_up_is_lost_by_a_task_or_its_helper() {
    let echo = |task: Task| async move {
        let (sender, receiver) = mpsc::sync_channel(1);
        let waker = task.waker();
        let count = move || {
            for number in 0..2000 {
                sender.send(number).unwrap();
                waker.wake_by_ref();
            }
        };
        task.spawn_blocking("counter", count).unwrap();
        let receiver = Mutex::new(receiver);
        for number in 0..2000 {
            assert_eq!(task.park_until(|| receiver.lock().try_recv().ok()).await, Ok(number));
        }
    };
    for threads in [1, 2] {
        let both = |task: Task| async move {
            let helper = task.fork(echo);
            echo(task.clone()).await;
            helper.join().await?;
            task.fork(echo).join().await
        };
        assert_eq!(run(&with_threads(threads), both), Ok(Ok(())));
    }
}

#[test]
fn a_parked_task_that_nothing_wakes_still_stops() {
    let scheduler = Scheduler::new(1, None, SystemClock::default());
    let never = |task: Task| async move { park_on(&task, &AtomicBool::new(false)).await };
    let soon = || Some(scheduler.now() + Duration::from_millis(20));

    let late = scheduler.start(Urgency { deadline: soon(), ..Urgency::default() }, true, never);
    assert_eq!(late.unwrap().wait(), Ok(Err(Interrupt::Deadline)));
    assert_eq!(
        run(&scheduler, |task| never(task.with_deadline(soon()))),
        Ok(Err(Interrupt::Deadline))
    );

    let cancelled = scheduler.start(Urgency::default(), true, never).unwrap();
    cancelled.task().cancel();
    assert_eq!(cancelled.wait(), Ok(Err(Interrupt::Cancelled)));
}
