//! The one place where the library starts a thread.

use std::io;
use std::thread::{Builder, JoinHandle};

/// Starts a thread called `name` that runs `work`. With no `stack_bytes`, it gets the standard library's default stack.
///
/// Unlike [`std::thread::spawn`], this returns an error, and does not panic, if the system has no thread to give.
pub fn spawn_thread<T: Send + 'static>(
    name: &str,
    stack_bytes: Option<usize>,
    work: impl FnOnce() -> T + Send + 'static,
) -> io::Result<JoinHandle<T>> {
    let mut builder = Builder::new().name(name.into());
    if let Some(bytes) = stack_bytes {
        builder = builder.stack_size(bytes);
    }
    builder.spawn(work)
}
