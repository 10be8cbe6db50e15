//! The HTTP reply: JSON if the responses come first, and else a stream of events.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use http::StatusCode;

use super::process::{ChildGuard, Exchange};
use super::routing::{Client, Delivery, ReplyQueue, Sessions};
use super::wire::Line;
use crate::backends::handshake::{self, Era};
use crate::backends::{BackendError, Content, Reply, ReplyBody, SMALL_REPLY};
use crate::base::budget::{Allowance, NoRoom, Stage};
use crate::base::sync::Locked;
use crate::protocol::mcp::{Call, rpc};

/// A session's GET stream. Dropping it takes it out of `sessions`.
pub struct SessionStream {
    pub sessions: Arc<Locked<Sessions>>,
    pub client: Client,
    pub queue: Arc<ReplyQueue>,
}

impl SessionStream {
    pub fn into_reply(self) -> Reply {
        let next = async |open: Self| {
            Some((open.queue.next().await, open)).filter(|(next, _)| !matches!(next, Delivery::Closed))
        };
        events(stream::unfold(self, next), false)
    }
}

impl Drop for SessionStream {
    fn drop(&mut self) {
        self.sessions.lock().close_stream(&self.client, &self.queue);
    }
}

/// Waits until it is known which form the reply takes, and returns what has come by then.
pub async fn first_deliveries(exchange: &mut Exchange) -> Vec<Delivery> {
    let mut first = Vec::with_capacity(1);
    while !matches!(first.last(), Some(Delivery::Message(_)))
        && let Some(delivery) = exchange.next().await
    {
        first.push(delivery);
    }
    first
}

/// The reply to `call`, which begins with the deliveries `first`. A stream keeps `child` until it ends.
pub async fn of_exchange(
    call: &Call,
    mut first: Vec<Delivery>,
    exchange: Exchange,
    child: Option<ChildGuard>,
    allowance: &Allowance,
) -> Result<Reply, BackendError> {
    if !exchange.is_over() || first.iter().all(|delivery| matches!(delivery, Delivery::Closed)) {
        let rest = stream::unfold((exchange, child), async |mut open| Some((open.0.next().await?, open)));
        return Ok(events(stream::iter(first).chain(rest), call.is_batch()));
    }
    let (status, line) = match first.pop() {
        Some(Delivery::Failed { error, .. }) if first.is_empty() => return Err(error),
        Some(Delivery::Response { message, error }) if !call.is_batch() => {
            (handshake::status_of(Era::of(call), error), message)
        }
        last => (StatusCode::OK, array(first.into_iter().chain(last), allowance).await?),
    };
    Ok(match line.into_bytes() {
        text if text.len() <= SMALL_REPLY || !status.is_success() => Reply::json(status, text),
        text => Reply::new(status, Content::LargeJson(text, ReplyBody::Ended)),
    })
}

/// In a batch, the other calls go on after a failure, which is then an event with its call's id.
fn events(deliveries: impl Stream<Item = Delivery> + Send + 'static, is_batch: bool) -> Reply {
    let events = deliveries.filter_map(move |delivery| {
        std::future::ready(match delivery {
            Delivery::Failed { error, .. } if !is_batch => Some(Err(error)),
            delivery => line(delivery).map(event).map(Ok),
        })
    });
    Reply::new(StatusCode::OK, Content::Events(ReplyBody::Stream(Box::pin(events))))
}

fn line(delivery: Delivery) -> Option<Line> {
    match delivery {
        Delivery::Message(message) | Delivery::Response { message, .. } => Some(message),
        Delivery::Failed { id, error } => {
            let why = format!("The server did not answer: {error}");
            Some(Line::uncharged(rpc::error(Some(&id), rpc::INTERNAL_ERROR, &why)))
        }
        Delivery::Closed => None,
    }
}

async fn array(deliveries: impl Iterator<Item = Delivery>, allowance: &Allowance) -> Result<Line, NoRoom> {
    let responses: Vec<_> = deliveries.filter_map(line).map(|response| response.text).collect();
    let charge = allowance.charge(responses.iter().map(|response| response.len() + 2).sum(), Stage::Reply).await?;
    let mut text = String::with_capacity(charge.size());
    for response in responses {
        text.push(if text.is_empty() { '[' } else { ',' });
        text += &response;
    }
    text.push(']');
    Ok(Line { text, charge: Some(charge) })
}

fn event(mut message: Line) -> Bytes {
    const HEAD: &str = "event: message\ndata: ";
    message.text.reserve_exact(HEAD.len() + 2);
    message.text.insert_str(0, HEAD);
    message.text.push_str("\n\n");
    message.into_bytes()
}
