//! The HTTP reply: JSON if the answers come first, and else a stream of events.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures_util::Stream;
use http::StatusCode;

use super::failure::ProcessError;
use super::process::{Era, Exchange, Hold};
use super::routing::{Client, Mail, Mailbox, SessionId, Sessions};
use super::wire::Parcel;
use crate::base::budget::{Allowance, Held, Stage};
use crate::base::sync::Locked;
use crate::protocol::mcp::rpc;

const MISSING_CAPABILITY: i32 = -32021;

pub struct Reply {
    pub status: StatusCode,
    /// Of a session that has just begun.
    pub session: Option<String>,
    pub body: Body,
}

pub enum Body {
    Empty,
    Json(Bytes),
    Events(Events),
}

/// Whole events.
pub struct Events {
    early: VecDeque<Mail>,
    feed: Feed,
}

enum Feed {
    Calls { exchange: Exchange, is_batch: bool, _hold: Option<Hold> },
    Session { sessions: Arc<Locked<Sessions>>, client: Client, mailbox: Arc<Mailbox> },
}

/// How a request's answers may be sent.
pub struct Form {
    pub era: Era,
    pub is_batch: bool,
    /// Its stream lasts for as long as the client listens, and keeps no process alive.
    pub listens: bool,
}

impl Reply {
    pub(super) fn empty(status: StatusCode) -> Self {
        Self { status, session: None, body: Body::Empty }
    }

    pub(super) fn json(status: StatusCode, text: String) -> Self {
        Self { status, session: None, body: Body::Json(text.into()) }
    }

    pub(super) fn error(status: StatusCode, id: Option<&str>, code: i32, message: &str) -> Self {
        Self::json(status, rpc::error(id, code, message))
    }

    pub(super) fn in_session(self, session: SessionId) -> Self {
        Self { session: Some(session.to_string()), ..self }
    }

    /// A session's own stream, which has been opened in `sessions`.
    pub(super) fn stream(sessions: Arc<Locked<Sessions>>, client: Client, mailbox: Arc<Mailbox>) -> Self {
        Self::events(VecDeque::new(), Feed::Session { sessions, client, mailbox })
    }

    /// `first` is what [`first_mail`] gave.
    pub(super) async fn of(
        mut first: VecDeque<Mail>,
        exchange: Exchange,
        hold: Hold,
        form: Form,
        allowance: &Allowance,
    ) -> Result<Self, ProcessError> {
        let is_answered = first.iter().any(|mail| !matches!(mail, Mail::Closed));
        if !exchange.is_over() || !is_answered {
            return Ok(Self::events(
                first,
                Feed::Calls { exchange, is_batch: form.is_batch, _hold: (!form.listens).then_some(hold) },
            ));
        }
        let (status, answer) = match first.pop_front() {
            Some(Mail::Failed { failure, .. }) if first.is_empty() => return Err(failure),
            Some(Mail::Answer { message, error }) if !form.is_batch => (status(form.era, error), message),
            mail => (StatusCode::OK, array(mail.into_iter().chain(first), allowance).await?),
        };
        Ok(Self { status, session: None, body: Body::Json(bytes(answer)) })
    }

    fn events(early: VecDeque<Mail>, feed: Feed) -> Self {
        Self { status: StatusCode::OK, session: None, body: Body::Events(Events { early, feed }) }
    }
}

/// Reads until it is known which form the reply takes.
pub async fn first_mail(exchange: &mut Exchange) -> VecDeque<Mail> {
    let mut first = VecDeque::with_capacity(1);
    while !matches!(first.back(), Some(Mail::Note(_)))
        && let Some(mail) = exchange.next().await
    {
        first.push_back(mail);
    }
    first
}

impl Stream for Events {
    type Item = Result<Bytes, ProcessError>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        loop {
            let mail = match (this.early.pop_front(), &mut this.feed) {
                (Some(mail), _) => Some(mail),
                (None, Feed::Calls { exchange, .. }) => ready!(exchange.poll(context)),
                (None, Feed::Session { mailbox, .. }) => {
                    Some(ready!(mailbox.poll(context))).filter(|mail| !matches!(mail, Mail::Closed))
                }
            };
            let mail = match (mail, &this.feed) {
                (None, _) => return Poll::Ready(None),
                // In a batch, the other calls go on, and each failure is an event with its call's id.
                (Some(Mail::Failed { failure, .. }), Feed::Calls { is_batch: false, .. }) => {
                    return Poll::Ready(Some(Err(failure)));
                }
                (Some(mail), _) => mail,
            };
            if let Some(message) = message(mail) {
                return Poll::Ready(Some(Ok(event(message))));
            }
        }
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        if let Feed::Session { sessions, client, mailbox } = &self.feed {
            sessions.lock().close_stream(client, mailbox);
        }
    }
}

/// The stateless revisions tell some errors by their status too.
fn status(era: Era, error: Option<i32>) -> StatusCode {
    match (era, error) {
        (Era::Stateless, Some(rpc::METHOD_NOT_FOUND)) => StatusCode::NOT_FOUND,
        (Era::Stateless, Some(rpc::HEADER_MISMATCH | MISSING_CAPABILITY | rpc::UNSUPPORTED_REVISION)) => {
            StatusCode::BAD_REQUEST
        }
        _ => StatusCode::OK,
    }
}

fn message(mail: Mail) -> Option<Parcel> {
    match mail {
        Mail::Note(message) | Mail::Answer { message, .. } => Some(message),
        Mail::Failed { id, failure } => {
            let why = format!("The server did not answer: {failure}");
            Some(Parcel::slight(rpc::error(Some(&id), rpc::INTERNAL_ERROR, &why)))
        }
        Mail::Closed => None,
    }
}

async fn array(mail: impl Iterator<Item = Mail>, allowance: &Allowance) -> Result<Parcel, ProcessError> {
    let answers: Vec<_> = mail.filter_map(message).map(|answer| answer.text).collect();
    let charge = allowance.charge(answers.iter().map(|answer| answer.len() + 2).sum(), Stage::Reply).await?;
    let mut text = String::with_capacity(charge.size());
    for answer in answers {
        text.push(if text.is_empty() { '[' } else { ',' });
        text += &answer;
    }
    text.push(']');
    Ok(Parcel { text, charge: Some(charge) })
}

fn event(mut message: Parcel) -> Bytes {
    const HEAD: &str = "event: message\ndata: ";
    message.text.reserve_exact(HEAD.len() + 2);
    message.text.insert_str(0, HEAD);
    message.text.push_str("\n\n");
    bytes(message)
}

fn bytes(Parcel { text, charge }: Parcel) -> Bytes {
    match charge {
        Some(charge) => Held::of(text.into(), charge).into_bytes(),
        None => text.into(),
    }
}
