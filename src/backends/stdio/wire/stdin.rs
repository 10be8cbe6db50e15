//! A child's stdin. A caller writes to it at once if it can, and never waits for it.

use std::collections::VecDeque;
use std::io::ErrorKind;
use std::sync::Arc;

use tokio::net::unix::pipe::Sender;
use tokio::sync::Notify;

use super::line::Line;
use crate::base::sync::Locked;

/// The most messages that wait, beside calls, which have a bound of their own.
const MAX_WAITING: usize = 1024;

#[derive(Default)]
pub struct Stdin {
    state: Locked<State>,
    backlog: Notify,
}

#[derive(Default)]
struct State {
    pipe: Option<Arc<Sender>>,
    /// Each with the number of its call, if it is one.
    waiting: VecDeque<(Option<u64>, Line)>,
    /// How much of the first has been written.
    written: usize,
}

impl Stdin {
    pub fn send_call(&self, number: u64, message: Line) {
        self.push(Some(number), message);
    }

    /// Sends what gets no answer. A child that has stopped reading misses it.
    pub fn send(&self, message: Line) {
        self.push(None, message);
    }

    /// Takes back a call of which nothing has been written. False if it is too late.
    pub fn withdraw(&self, number: u64) -> bool {
        let mut state = self.state.lock();
        let place = state.waiting.iter().position(|(call, _)| *call == Some(number));
        let place = place.filter(|place| *place > 0 || state.written == 0);
        place.and_then(|place| state.waiting.remove(place)).is_some()
    }

    /// Writes what had to wait. It never returns.
    pub async fn feed(&self, pipe: Sender) {
        let pipe = Arc::new(pipe);
        self.state.lock().pipe = Some(pipe.clone());
        loop {
            if self.state.lock().flush() {
                self.backlog.notified().await;
            } else if pipe.writable().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// Waits for the next message, with the number of its call, for a transport that has no pipe. It is safe to cancel.
    pub async fn next(&self) -> (Option<u64>, Line) {
        loop {
            if let Some(next) = self.state.lock().waiting.pop_front() {
                return next;
            }
            self.backlog.notified().await;
        }
    }

    /// The child sees the end of its input once `feed` has been dropped too.
    pub fn close(&self) {
        *self.state.lock() = State::default();
    }

    fn push(&self, call: Option<u64>, mut message: Line) {
        message.text.reserve_exact(1);
        message.text.push('\n');
        let mut state = self.state.lock();
        if call.is_none() && state.waiting.iter().filter(|(call, _)| call.is_none()).count() >= MAX_WAITING {
            return;
        }
        state.waiting.push_back((call, message));
        if !state.flush() {
            self.backlog.notify_one();
        }
    }
}

impl State {
    /// False if some of it must wait.
    fn flush(&mut self) -> bool {
        let Some(pipe) = &self.pipe else { return false };
        while let Some((_, message)) = self.waiting.front() {
            match pipe.try_write(&message.text.as_bytes()[self.written..]) {
                Ok(size) => self.written += size,
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => return false,
                // It has closed its input. Its calls end with its exit, or else with their timeout.
                Err(_) => self.written = message.text.len(),
            }
            if self.written == message.text.len() {
                self.waiting.pop_front();
                self.written = 0;
            }
        }
        true
    }
}
