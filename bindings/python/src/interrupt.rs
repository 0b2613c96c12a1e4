//! Ctrl-C. Python's handler only makes a note for the interpreter, which is not running during a statement. So for
//! that time a handler of ours cancels the statement, and then calls Python's.
#![allow(unsafe_code)]

use pyo3::prelude::*;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

static PRESSED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static MAIN_THREAD: AtomicUsize = AtomicUsize::new(0);

/// The package calls it again in a forked child, whose main thread is the one that forked.
#[pyfunction]
pub fn remember_main_thread(py: Python) -> PyResult<()> {
    // A handler must not be the one to allocate it.
    LazyLock::force(&PRESSED);
    let main = py.import("threading")?.call_method0("main_thread")?;
    MAIN_THREAD.store(main.getattr("ident")?.extract()?, SeqCst);
    Ok(())
}

/// Runs `work` with a flag to cancel it by. On the main thread, Ctrl-C sets that.
#[cfg(unix)]
pub fn cancellable<T>(work: impl FnOnce(&Arc<AtomicBool>) -> T) -> T {
    static PYTHONS: AtomicUsize = AtomicUsize::new(0);

    extern "C" fn handle(signal: libc::c_int) {
        PRESSED.store(true, SeqCst);
        // SAFETY: it was stored before this handler was installed, from a handler that takes only the signal.
        unsafe {
            std::mem::transmute::<usize, extern "C" fn(libc::c_int)>(PYTHONS.load(SeqCst))(signal)
        }
    }

    struct Restore(libc::sigaction);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: this is the action that the system gave.
            unsafe { libc::sigaction(libc::SIGINT, &self.0, std::ptr::null_mut()) };
        }
    }

    // SAFETY: zeros are a valid action, the calls get valid pointers, and `handle` does only what a handler may.
    let installed = unsafe {
        let mut pythons: libc::sigaction = std::mem::zeroed();
        let is_handled = libc::pthread_self() as usize == MAIN_THREAD.load(SeqCst)
            && libc::sigaction(libc::SIGINT, std::ptr::null(), &mut pythons) == 0
            && ![libc::SIG_DFL, libc::SIG_IGN].contains(&pythons.sa_sigaction)
            && pythons.sa_flags & libc::SA_SIGINFO == 0;
        is_handled.then(|| {
            PRESSED.store(false, SeqCst);
            let mut own = pythons;
            own.sa_sigaction = handle as *const () as usize;
            // A child that was forked during a statement has our handler still, which must not call itself.
            if pythons.sa_sigaction != own.sa_sigaction {
                PYTHONS.store(pythons.sa_sigaction, SeqCst);
            }
            libc::sigaction(libc::SIGINT, &own, std::ptr::null_mut());
            Restore(pythons)
        })
    };
    if installed.is_some() { work(&PRESSED) } else { work(&Arc::default()) }
}

#[cfg(not(unix))]
pub fn cancellable<T>(work: impl FnOnce(&Arc<AtomicBool>) -> T) -> T {
    work(&Arc::default())
}
