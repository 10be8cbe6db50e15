//! What waits for one HTTP reply. Nobody who puts something in ever waits for the reader, so one
//! slow client holds up no other client of the same process.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::backends::BackendError;
use crate::backends::stdio::wire::Line;
use crate::base::budget::{Allowance, Stage};
use crate::base::sync::Locked;

/// A reader who is this far behind misses notifications until it has caught up.
const MAX_BEHIND: usize = 2 << 20;

pub struct ReplyQueue {
    pub allowance: Allowance,
    /// Whether the reply can be an event stream, and so hold more than answers.
    is_stream: bool,
    state: Locked<State>,
}

pub enum Delivery {
    /// A notification, or a request of the child.
    Message(Line),
    Response {
        message: Line,
        error: Option<i32>,
    },
    /// In place of the answer to the request `id`.
    Failed {
        id: String,
        error: BackendError,
    },
    /// One of its requests, or its stream, has ended without an answer.
    Closed,
}

#[derive(Default)]
struct State {
    items: VecDeque<Delivery>,
    backlog: usize,
    reader: Option<Waker>,
}

impl ReplyQueue {
    pub fn new(allowance: Allowance, is_stream: bool) -> Arc<Self> {
        Arc::new(Self { allowance, is_stream, state: Locked::default() })
    }

    /// Queues a notification or a request of the child. False if it was dropped.
    pub fn offer(&self, mut message: Line) -> bool {
        let is_behind = self.state.lock().backlog >= MAX_BEHIND;
        // The line's own charge goes first, or a long one would need room twice.
        message.charge = None;
        let fits = self.is_stream && !is_behind && message.charge_to(&self.allowance, Stage::Reply);
        if fits {
            self.push(Delivery::Message(message));
        }
        fits
    }

    pub fn push(&self, delivery: Delivery) {
        let mut state = self.state.lock();
        if let Delivery::Message(message) = &delivery {
            state.backlog += message.text.len();
        }
        state.items.push_back(delivery);
        let reader = state.reader.take();
        drop(state);
        if let Some(reader) = reader {
            reader.wake();
        }
    }

    /// Waits for the next delivery. It is safe to cancel.
    pub async fn next(&self) -> Delivery {
        poll_fn(|context| self.poll(context)).await
    }

    fn poll(&self, context: &mut Context<'_>) -> Poll<Delivery> {
        let mut state = self.state.lock();
        let Some(delivery) = state.items.pop_front() else {
            state.reader = Some(context.waker().clone());
            return Poll::Pending;
        };
        if let Delivery::Message(message) = &delivery {
            state.backlog -= message.text.len();
        }
        Poll::Ready(delivery)
    }
}
