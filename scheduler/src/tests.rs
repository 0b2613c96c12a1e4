use crate::*;
use parking_lot::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

fn scheduler(threads: usize) -> Scheduler {
    Scheduler::new(threads, VirtualClock::ticking(Duration::from_micros(10)))
}

#[test]
fn a_free_slot_runs_the_task_on_the_callers_thread() {
    let ran_on = scheduler(1).run(Urgency::default(), |_| async { thread::current().id() });
    assert_eq!(ran_on, Ok(thread::current().id()));
}

#[test]
fn a_pause_fails_at_the_deadline_and_not_before() {
    let deadline = Duration::from_millis(1);
    let urgency = Urgency { deadline: Some(deadline), priority: 0 };
    let stopped = scheduler(1).run(urgency, |task| async move {
        while task.pause().await.is_ok() {}
        task.now()
    });
    assert_eq!(stopped, Ok(deadline + Duration::from_micros(10)));
}

#[test]
fn waiting_tasks_run_by_deadline_and_then_priority() {
    let scheduler = &scheduler(1);
    let order = Arc::new(Mutex::new(Vec::new()));
    let (started, has_started) = mpsc::channel();
    let (release, released) = mpsc::channel();
    thread::scope(|scope| {
        let block = async move { (started.send(()), released.recv()) };
        scope.spawn(|| scheduler.run(Urgency::default(), |_| block));
        has_started.recv().unwrap();
        let tasks =
            [("low", None, 0), ("late", Some(9), 5), ("high", None, 1), ("soon", Some(8), 0)];
        for (name, seconds, priority) in tasks {
            let urgency = Urgency { deadline: seconds.map(Duration::from_secs), priority };
            let order = Arc::clone(&order);
            scope.spawn(move || scheduler.run(urgency, |_| async move { order.lock().push(name) }));
        }
        while scheduler.waiting_statements() < tasks.len() {
            thread::yield_now();
        }
        release.send(()).unwrap();
    });
    assert_eq!(*order.lock(), ["soon", "late", "high", "low"]);
}

#[test]
fn a_long_task_gives_way_between_steps() {
    let scheduler = &scheduler(1);
    let other_ran = Arc::new(AtomicBool::new(false));
    let (started, has_started) = mpsc::channel();
    thread::scope(|scope| {
        let seen = Arc::clone(&other_ran);
        let endless = |task: Task| async move {
            started.send(()).unwrap();
            while !seen.load(SeqCst) {
                task.pause().await?;
            }
            Ok::<_, Interrupt>(())
        };
        let long = scope.spawn(|| scheduler.run(Urgency::default(), endless));
        has_started.recv().unwrap();
        scheduler
            .run(Urgency::default(), |_| async move { other_ran.store(true, SeqCst) })
            .unwrap();
        assert_eq!(long.join().unwrap(), Ok(Ok(())));
    });
}

#[test]
fn a_helper_finishes_with_or_without_a_free_thread() {
    for threads in [1, 2] {
        let joined = scheduler(threads)
            .run(Urgency::default(), |task| async move { task.fork(|_| async { 7 }).join().await });
        assert_eq!(joined, Ok(Ok(7)));
    }
}

#[test]
fn a_panic_fails_its_task_alone() {
    let scheduler = scheduler(1);
    let failed = scheduler.run(Urgency::default(), |_| async { panic!("boom") });
    assert_eq!(failed, Err::<(), _>(Interrupt::Panicked("boom".into())));
    assert_eq!(scheduler.run(Urgency::default(), |_| async { 1 }), Ok(1));
}

#[test]
fn background_work_outlives_its_task_and_ends_with_the_scheduler() {
    let scheduler = scheduler(1);
    let (report, reports) = mpsc::channel();
    let endless = |task: Task| async move {
        report.send("started").unwrap();
        while task.pause().await.is_ok() {}
        report.send("cancelled").unwrap();
    };
    scheduler
        .run(Urgency::default(), |task| async move { task.spawn_background(endless) })
        .unwrap();
    assert_eq!(reports.recv(), Ok("started"));
    drop(scheduler);
    assert_eq!(reports.recv(), Ok("cancelled"));
}
