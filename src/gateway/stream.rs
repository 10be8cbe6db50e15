//! A reply that is passed on piece by piece, each under the lease. The backend is read only when the
//! client has taken the last piece, so a slow client slows the backend and nothing piles up in between.

use std::io;
use std::pin::Pin;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::Stream;
use http_body_util::{Either, Full, StreamBody};
use hyper::body::Frame;
use prometheus::IntGauge;
use tokio::time::{Instant, timeout, timeout_at};

use super::lease::Lease;
use super::record::Record;
use super::refusal::{Refusal, SERVERS_CHANGED};
use super::route::Route;
use super::shaping::{self, Encoded, Shaped, Shaper};
use crate::backends::{BackendError, EventReader, ReplyBody, ReplyLimits, SMALL_REPLY};
use crate::base::budget::Held;
use crate::base::net::NetError;
use crate::protocol::mcp::sse::{Event, HEARTBEAT, Piece};

/// The most that is handed to the connection at once, and so can still go out after the lease has ended.
pub const MAX_PIECE: usize = 32 * 1024;
/// Proxies close a stream that has been quiet for 30 s or more.
const HEARTBEAT_EVERY: Duration = Duration::from_secs(20);

const TOOLS_CHANGED: &str = r#"{"jsonrpc":"2.0","method":"notifications/tools/list_changed"}"#;

/// The body of a reply, as the server writes it.
pub type Body = Either<Full<Bytes>, StreamBody<Frames>>;

/// An error cuts the client's connection, so that a broken reply never looks whole.
type Frames = Pin<Box<dyn Stream<Item = io::Result<Frame<Bytes>>> + Send>>;

pub struct Flow {
    /// `None` once nothing more is to be read.
    form: Option<Form>,
    /// What is ready, and has yet to be handed over.
    pending: Bytes,
    lease: Lease,
    record: Record,
}

pub enum Form {
    Bytes { start: Bytes, rest: ReplyBody },
    Events(Events),
}

pub struct Events {
    reader: EventReader,
    shaper: Option<Shaper>,
    progress: Progress,
    /// The backend may end such a stream early, and give the answer when the client resumes it.
    is_resumable: bool,
    open: IntGauge,
}

#[derive(Clone, Copy, PartialEq)]
enum Progress {
    Unanswered,
    /// An event was dropped that may have been the answer.
    Garbled,
    Answered,
}

pub fn whole(bytes: impl Into<Bytes>) -> Body {
    Either::Left(Full::new(bytes.into()))
}

impl Form {
    pub fn events(route: &Route, source: ReplyBody, shaper: Option<Shaper>, limits: &ReplyLimits) -> Self {
        // An event that may hold a list is read whole. Any other may have any size, and a large one passes unread.
        let limit = if shaper.is_some() { limits.limit } else { SMALL_REPLY };
        let (reader, open) = (EventReader::new(source, limit, &limits.allowance), route.service.open_streams.clone());
        open.inc();
        Self::Events(Events { reader, shaper, progress: Progress::Unanswered, is_resumable: false, open })
    }
}

impl Flow {
    pub fn start(form: Form, lease: Lease, mut record: Record) -> Body {
        // Hanging up is how a client stops listening, and cancels nothing.
        if lease.listens() {
            record.complete();
        }
        let flow = Box::new(Self { form: Some(form), pending: Bytes::new(), lease, record });
        let frames = futures_util::stream::unfold(flow, async |mut flow| {
            let piece = flow.next().await.transpose()?;
            if piece.is_err() {
                // hyper drops what it has not yet written when a body fails.
                tokio::task::yield_now().await;
            }
            Some((piece.map(Frame::data), flow))
        });
        Either::Right(StreamBody::new(Box::pin(frames)))
    }

    async fn next(&mut self) -> io::Result<Option<Bytes>> {
        if !self.pending.is_empty() {
            if let Err(ended) = self.lease.check().await {
                return self.stop(ended.cutting_short());
            }
            return Ok(Some(self.hand_over()));
        }
        while self.pending.is_empty() && self.form.is_some() {
            match self.read().await {
                Ok(Some(piece)) => self.pending = piece,
                Ok(None) => self.form = None,
                Err(refusal) => return self.stop(refusal),
            }
        }
        let piece = self.hand_over();
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }

    fn hand_over(&mut self) -> Bytes {
        if self.pending.len() > MAX_PIECE {
            return self.pending.split_to(MAX_PIECE);
        }
        // A client may hang up as soon as it has its answer, which cancels nothing.
        let is_answered = match &self.form {
            Some(Form::Bytes { rest, .. }) => rest.has_ended(),
            Some(Form::Events(events)) => events.progress == Progress::Answered && !events.reader.is_mid_event(),
            None => true,
        };
        if is_answered {
            self.record.complete();
        }
        std::mem::take(&mut self.pending)
    }

    /// `None` at the end.
    async fn read(&mut self) -> Result<Option<Bytes>, Refusal> {
        let Self { form, lease, record, .. } = self;
        let (patience, limits) = (lease.route.service.reply_timeout(), lease.route.reply_limits(&lease.allowance));
        match form {
            None => Ok(None),
            Some(Form::Bytes { start, .. }) if !start.is_empty() => Ok(Some(std::mem::take(start))),
            Some(Form::Bytes { rest, .. }) => Ok(lease.during(pin!(read_bytes(rest, patience, &limits))).await??),
            Some(Form::Events(events)) => events.read(lease, &limits, record).await,
        }
    }

    /// Between two events, the client is told why. Anywhere else its connection is cut.
    fn stop(&mut self, refusal: Refusal) -> io::Result<Option<Bytes>> {
        let (form, pending) = (self.form.take(), std::mem::take(&mut self.pending));
        let is_between_events =
            matches!(&form, Some(Form::Events(events)) if !events.reader.is_mid_event() && pending.is_empty());
        let is_answered = matches!(&form, Some(Form::Events(events)) if events.progress == Progress::Answered);
        let (reason, error) = (refusal.reason, refusal.error(self.record.asked.id.as_deref(), self.record.id));
        let (has_ended, has_broken) = (refusal.is_cut_short(), refusal.is_broken_connection());
        if has_ended && (self.lease.listens() || is_answered && is_between_events) {
            self.record.reason = Some(reason);
            let last = (reason == SERVERS_CHANGED && self.record.asked.id.is_none())
                .then(|| Event::message(TOOLS_CHANGED).into_bytes());
            return if is_between_events { Ok(last) } else { Err(io::Error::other(reason)) };
        }
        self.record.stop(refusal);
        // A client that sees its stream break may resume it, which an error would keep it from.
        if is_between_events && !has_broken {
            return Ok(Some(Event::message(&error).into_bytes()));
        }
        Err(io::Error::other(reason))
    }
}

impl Events {
    /// An event, a part of a large one, or a heartbeat.
    async fn read(
        &mut self,
        lease: &mut Lease,
        limits: &ReplyLimits,
        record: &mut Record,
    ) -> Result<Option<Bytes>, Refusal> {
        let mut heartbeat = Instant::now() + HEARTBEAT_EVERY;
        loop {
            let begins_event = !self.reader.is_mid_event();
            let ready = lease.during(pin!(self.reader.ready())).await?;
            match ready.map_err(BackendError::from)? {
                Some(Piece::Event(event)) => return Box::pin(self.pass(event, lease, limits, record)).await.map(Some),
                Some(Piece::Overflow(part)) => {
                    if begins_event {
                        shaping::glance_at_event(&part, record);
                    }
                    return self.pass_unread(part, limits).map(Some);
                }
                None if !self.reader.has_ended() => {}
                None if self.progress == Progress::Garbled && !lease.listens() => {
                    return Err(shaping::UNREADABLE.into());
                }
                None => {
                    let owes_answer = record.asked.id.is_some() && !lease.listens() && !self.is_resumable;
                    if owes_answer && self.progress == Progress::Unanswered {
                        record.reason.get_or_insert("unanswered");
                    }
                    return Ok(None);
                }
            }
            let filled = lease.during(pin!(timeout_at(heartbeat, self.reader.fill()))).await?;
            match filled {
                Ok(filled) => filled?,
                Err(_) if self.reader.is_mid_event() => heartbeat += HEARTBEAT_EVERY,
                Err(_) => return Ok(Some(HEARTBEAT)),
            }
        }
    }

    /// Empty if the event is dropped.
    async fn pass(
        &mut self,
        mut event: Event,
        lease: &mut Lease,
        limits: &ReplyLimits,
        record: &mut Record,
    ) -> Result<Bytes, Refusal> {
        let (route, caller): (Arc<Route>, _) = (lease.route.clone(), lease.caller.clone());
        let mut is_answer = true;
        self.is_resumable = self.is_resumable || event.id().is_some();
        if event.0.len() <= SMALL_REPLY {
            let data = event.data();
            route.service.watch(&caller, data.as_bytes());
            let inspected = shaping::inspect(data.as_bytes(), record);
            is_answer = inspected.is_answer;
            if let Some(mended) = inspected.mended {
                event = event.with_data(&mended);
            }
        } else {
            shaping::glance_at_event(&event.0, record);
        }
        if let Some(shaper) = &self.shaper {
            match lease
                .during(pin!(shaper.shape(&route, &caller, Encoded::Event(event.clone()), limits, record)))
                .await??
            {
                Shaped::Unchanged => {}
                Shaped::Withheld => return Ok(Bytes::new()),
                Shaped::Changed(shaped) => event = Event(shaped),
                Shaped::Unreadable => {
                    if self.progress == Progress::Unanswered {
                        self.progress = Progress::Garbled;
                    }
                    return Ok(Bytes::new());
                }
            }
        }
        if is_answer {
            self.progress = Progress::Answered;
        }
        Ok(event.into_bytes())
    }

    fn pass_unread(&mut self, part: Bytes, limits: &ReplyLimits) -> Result<Bytes, Refusal> {
        if self.shaper.is_some() {
            self.reader.abandon();
            return Err(BackendError::Net(NetError::TooLarge(limits.limit)).into());
        }
        if shaping::looks_like_answer(&part[..part.len().min(SMALL_REPLY)]) {
            self.progress = Progress::Answered;
        }
        Ok(part)
    }
}

impl Drop for Events {
    fn drop(&mut self) {
        self.open.dec();
    }
}

async fn read_bytes(
    source: &mut ReplyBody,
    patience: Duration,
    limits: &ReplyLimits,
) -> Result<Option<Bytes>, BackendError> {
    if source.has_ended() {
        return Ok(None);
    }
    let Some(piece) = timeout(patience, source.next()).await.map_err(|_| NetError::Timeout(patience))?? else {
        return Ok(None);
    };
    Ok(Some(Held::new(piece, &limits.allowance).await?.into_bytes()))
}
