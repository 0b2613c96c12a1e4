//! Makes Ctrl-C cancel a statement that is running on Python's main thread.
//!
//! Python's own SIGINT handler only sets a flag for the interpreter, which does not run during a
//! statement. For that time we install a handler that cancels the statement and then calls
//! Python's, so `KeyboardInterrupt` is still raised afterwards.
#![allow(unsafe_code)]

use pyo3::prelude::*;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

static PRESSED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);
static MAIN_THREAD: AtomicUsize = AtomicUsize::new(0);

/// Records which thread is Python's main thread. The package calls this again in a forked child,
/// where the thread that forked becomes the main thread.
#[pyfunction]
pub fn remember_main_thread(py: Python) -> PyResult<()> {
    // Allocate the flag now, because a signal handler must not allocate.
    LazyLock::force(&PRESSED);
    let main = py.import("threading")?.call_method0("main_thread")?;
    MAIN_THREAD.store(main.getattr("ident")?.extract()?, SeqCst);
    Ok(())
}

/// Runs `work` with a cancellation flag. On the main thread, Ctrl-C sets that flag.
#[cfg(unix)]
pub fn cancellable<T>(work: impl FnOnce(&Arc<AtomicBool>) -> T) -> T {
    // The address of Python's own handler.
    static PYTHONS: AtomicUsize = AtomicUsize::new(0);

    extern "C" fn handle(signal: libc::c_int) {
        PRESSED.store(true, SeqCst);
        // SAFETY: `PYTHONS` was set before this handler was installed, to the address of a handler
        // that takes only the signal number.
        unsafe {
            std::mem::transmute::<usize, extern "C" fn(libc::c_int)>(PYTHONS.load(SeqCst))(signal)
        }
    }

    struct Restore(libc::sigaction);
    impl Drop for Restore {
        fn drop(&mut self) {
            // SAFETY: this restores the action that `sigaction` returned earlier.
            unsafe { libc::sigaction(libc::SIGINT, &self.0, std::ptr::null_mut()) };
        }
    }

    // SAFETY: an all-zero `sigaction` is valid, the calls get valid pointers, and `handle` is
    // async-signal-safe.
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
            // A child that was forked during a statement still has our handler installed. Saving
            // that as Python's would make the handler call itself.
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
