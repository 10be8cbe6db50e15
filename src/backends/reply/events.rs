//! Reads an event stream, and charges for each event from its first byte until it is dropped.

use bytes::Bytes;

use super::{ReplyBody, ReplyLimits};
use crate::backends::BackendError;
use crate::base::budget::{Allowance, Charge, Held, NoRoom, Stage, cost_of_growing_to};
use crate::base::net::NetError;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::sse::{Event, Framer, Piece};

const MAX_MESSAGES_IN_EVENT: usize = 1000;

pub struct EventReader {
    source: ReplyBody,
    framer: Framer,
    charge: Charge,
}

impl EventReader {
    /// An event that is larger than `limit` comes in parts.
    pub fn new(source: ReplyBody, limit: usize, allowance: &Allowance) -> Self {
        Self { source, framer: Framer::new(limit), charge: allowance.empty_charge() }
    }

    /// The next piece of what has been read. `None` if it takes a `fill`, or the stream has ended.
    pub async fn ready(&mut self) -> Result<Option<Piece>, NoRoom> {
        let mut piece = self.framer.next_piece();
        if piece.is_none() && self.source.has_ended() {
            // Some clients act on an event that the end of the stream cuts short, so it counts as one.
            piece = self.framer.rest().map(Piece::Event);
        }
        let Some(Piece::Event(Event(bytes)) | Piece::Overflow(bytes)) = &mut piece else {
            self.charge.resize(cost_of_growing_to(self.framer.gathered()), Stage::Reply).await?;
            return Ok(None);
        };
        self.charge.resize(bytes.len(), Stage::Reply).await?;
        let charge = self.charge.split_off(bytes.len());
        *bytes = Held::of(std::mem::take(bytes), charge).into_bytes();
        Ok(piece)
    }

    /// Reads more, once `ready` has nothing. It is safe to cancel.
    pub async fn fill(&mut self) -> Result<(), BackendError> {
        self.framer.push(self.source.next().await?.unwrap_or_default());
        Ok(())
    }

    /// Stops reading, and forgets the event under way.
    pub fn abandon(&mut self) {
        (self.source, self.framer) = (ReplyBody::Ended, Framer::new(0));
    }

    pub fn has_ended(&self) -> bool {
        self.source.has_ended()
    }

    /// Whether the pieces so far end within an event.
    pub fn is_mid_event(&self) -> bool {
        self.framer.is_mid_event()
    }
}

/// How many answers a request calls for.
#[derive(Clone, Copy)]
pub enum Awaited {
    One,
    Batch(usize),
}

/// The results or errors on an event stream, as one JSON text. `seen` is shown each other message.
pub async fn answers(
    source: ReplyBody,
    awaited: Awaited,
    limits: &ReplyLimits,
    seen: impl Fn(&[u8]),
) -> Result<Bytes, BackendError> {
    let too_large = || BackendError::Net(NetError::TooLarge(limits.limit));
    let count = if let Awaited::Batch(count) = awaited { count } else { 1 };
    let mut reader = EventReader::new(source, limits.limit, &limits.allowance);
    let (mut found, mut size) = (Vec::new(), 0);
    while found.len() < count {
        let event = match reader.ready().await? {
            Some(Piece::Event(event)) => event,
            Some(Piece::Overflow(_)) => return Err(too_large()),
            None if reader.has_ended() => return Err(BackendError::Garbage("the stream ended before its answer")),
            None => {
                reader.fill().await?;
                continue;
            }
        };
        let mut copies = limits.allowance.charge(event.0.len(), Stage::Reply).await?;
        let (answers, others) = limits.allowance.compute(event.0.len(), move || partition(&event)).await;
        others.iter().for_each(|other| seen(other.as_bytes()));
        for answer in answers.into_iter().take(count - found.len()) {
            size += answer.len();
            let charge = copies.split_off(answer.len());
            found.push(Held::of(answer.into(), charge).into_bytes());
        }
        if size > limits.limit {
            return Err(too_large());
        }
    }
    reader.source.linger();
    match awaited {
        Awaited::One => Ok(found.pop().unwrap_or_default()),
        Awaited::Batch(_) => Ok(as_array(found, size, &limits.allowance).await?),
    }
}

pub fn is_answer(message: &str) -> bool {
    Object::parse_wide(message)
        .is_some_and(|object| object.get("jsonrpc").is_some() && object.get("result").or(object.get("error")).is_some())
}

/// The messages of one event: its answers, and the others.
fn partition(event: &Event) -> (Vec<String>, Vec<String>) {
    let data = event.data();
    let messages = json::array(&data, MAX_MESSAGES_IN_EVENT).unwrap_or_else(|| vec![&data]);
    messages.into_iter().map(str::to_owned).partition(|message| is_answer(message))
}

async fn as_array(members: Vec<Bytes>, size: usize, allowance: &Allowance) -> Result<Bytes, NoRoom> {
    let charge = allowance.charge(size + members.len() + 2, Stage::Reply).await?;
    let mut array = Vec::with_capacity(charge.size());
    for member in members {
        array.push(if array.is_empty() { b'[' } else { b',' });
        array.extend_from_slice(&member);
    }
    array.extend_from_slice(if array.is_empty() { b"[]" } else { b"]" });
    Ok(Held::of(array.into(), charge).into_bytes())
}
