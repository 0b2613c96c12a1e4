//! Handing results from a thread that blocks on the network to the task that needs them.
//!
//! The channel is a bounded `crossbeam-channel` whose sender also wakes the receiving task. The task parks while the
//! channel is empty, so it holds none of the scheduler's slots while the server works.

use ballparkdb_catalog::{Result, error};
use ballparkdb_exec::{Context, interrupted};
use crossbeam_channel::TryRecvError;
use std::task::Waker;

/// The end of a channel that the blocking thread holds.
pub struct Sender<T> {
    channel: crossbeam_channel::Sender<Result<T>>,
    /// This is declared last so that it is dropped last: the task that it wakes must find the channel closed.
    waker: WakeOnDrop,
}

struct WakeOnDrop(Waker);

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.wake_by_ref();
    }
}

/// The end of a channel that the task holds.
pub struct Receiver<T> {
    channel: crossbeam_channel::Receiver<Result<T>>,
    context: Context,
}

/// Makes a channel to the task of `context`, with room for `capacity` messages, which must be at least one.
pub fn channel<T>(capacity: usize, context: &Context) -> (Sender<T>, Receiver<T>) {
    let (sender, receiver) = crossbeam_channel::bounded(capacity);
    (
        Sender { channel: sender, waker: WakeOnDrop(context.task.waker()) },
        Receiver { channel: receiver, context: context.clone() },
    )
}

/// Starts a thread for a request. The thread goes on even if the statement of `context` stops.
pub fn spawn(context: &Context, work: impl FnOnce() + Send + 'static) -> Result<()> {
    context.task.spawn_blocking("ballpark-remote", work).map_err(|cause| {
        error!(
            Overloaded,
            "cannot start a thread to ask ClickHouse: {cause}; try again, or run fewer statements at once"
        )
    })
}

impl<T> Sender<T> {
    /// Sends a message, and blocks while the channel is full. Returns false if the task no longer listens.
    pub fn send(&self, message: Result<T>) -> bool {
        let is_sent = self.channel.send(message).is_ok();
        self.waker.0.wake_by_ref();
        is_sent
    }
}

impl<T> Receiver<T> {
    pub fn context(&self) -> &Context {
        &self.context
    }

    /// Parks the task until the next message arrives. The inner result is the message. The outer one is an error if the
    /// statement is late or cancelled first, or if the sending thread has panicked.
    pub async fn receive(&self) -> Result<Result<T>> {
        let poll = || match self.channel.try_recv() {
            Ok(message) => Some(Ok(message)),
            Err(TryRecvError::Empty) => None,
            Err(TryRecvError::Disconnected) => {
                Some(Err(error!(Internal, "a bug in Ballpark stopped the reading of a reply")))
            }
        };
        self.context.task.park_until(poll).await.map_err(interrupted)?
    }
}
