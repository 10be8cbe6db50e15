//! What waits for one HTTP reply. Nobody who puts something in ever waits for the reader, so one
//! slow client holds up no other client of the same process.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::backends::stdio::failure::ProcessError;
use crate::backends::stdio::wire::Parcel;
use crate::base::budget::{Allowance, Stage};
use crate::base::sync::Locked;

/// A reader who is this far behind misses notifications until it has caught up.
const MAX_BEHIND: usize = 2 << 20;

pub struct Mailbox {
    pub allowance: Allowance,
    /// Whether the reply can be an event stream, and so hold more than answers.
    takes_notes: bool,
    state: Locked<State>,
}

pub enum Mail {
    /// A notification, or a request of the child.
    Note(Parcel),
    Answer {
        message: Parcel,
        error: Option<i32>,
    },
    /// In place of the answer to the request `id`.
    Failed {
        id: String,
        failure: ProcessError,
    },
    /// One of its requests, or its stream, has ended without an answer.
    Closed,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Mail>,
    note_bytes: usize,
    reader: Option<Waker>,
}

impl Mailbox {
    pub fn new(allowance: Allowance, takes_notes: bool) -> Arc<Self> {
        Arc::new(Self { allowance, takes_notes, state: Locked::default() })
    }

    /// False if it was dropped.
    pub fn note(&self, mut message: Parcel) -> bool {
        let is_behind = self.state.lock().note_bytes >= MAX_BEHIND;
        // The line's own charge goes first, or a long one would need room twice.
        message.charge = None;
        let fits = self.takes_notes && !is_behind && message.charge_to(&self.allowance, Stage::Reply);
        if fits {
            self.put(Mail::Note(message));
        }
        fits
    }

    pub fn put(&self, mail: Mail) {
        let mut state = self.state.lock();
        if let Mail::Note(message) = &mail {
            state.note_bytes += message.text.len();
        }
        state.queue.push_back(mail);
        let reader = state.reader.take();
        drop(state);
        if let Some(reader) = reader {
            reader.wake();
        }
    }

    pub fn poll(&self, context: &mut Context<'_>) -> Poll<Mail> {
        let mut state = self.state.lock();
        let Some(mail) = state.queue.pop_front() else {
            state.reader = Some(context.waker().clone());
            return Poll::Pending;
        };
        if let Mail::Note(message) = &mail {
            state.note_bytes -= message.text.len();
        }
        Poll::Ready(mail)
    }
}
