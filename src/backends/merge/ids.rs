//! Two servers may use the same id. So each id that a server gives out, of a request, a task or an
//! event, reaches the client sealed with that server's tag, and finds its way back through any replica.

use bytes::Bytes;
use futures_util::stream;
use memchr::memmem;

use super::changed_at;
use super::session::{Running, UpstreamSession, pack, pack_session, unpack, unpack_session};
use crate::auth::policy::Permit;
use crate::backends::{BackendError, Content, EventReader, Reply, ReplyBody, Session};
use crate::base::budget::{Held, Stage};
use crate::base::net::NetError;
use crate::protocol::mcp::json::{self, Object, quote};
use crate::protocol::mcp::sse::{Event, Piece};
use crate::protocol::mcp::{Method, header, rpc};

const RELATED_TASK: &str = "io.modelcontextprotocol/related-task";
const TASK_PATHS: [&[&str]; 5] = [
    &["params", "taskId"],
    &["result", "taskId"],
    &["result", "task", "taskId"],
    &["params", "_meta", RELATED_TASK, "taskId"],
    &["result", "_meta", RELATED_TASK, "taskId"],
];
const MAX_ID: usize = 1024;
const MAX_MESSAGES_IN_EVENT: usize = 1000;

#[derive(Clone, Copy)]
pub enum Kind {
    /// The id of a server's request, or its progress token.
    Request,
    Task,
    Event,
}

/// What becomes of a server's message on its way to the client.
enum Outgoing {
    Unchanged,
    Changed(String),
    /// An answer to a request that this server was not sent. The client would take it for another server's.
    Dropped,
}

/// A server's event stream, as the client is to get it.
pub(super) struct Translator {
    upstream: UpstreamSession,
    session: Session,
    reader: EventReader,
    _running: Option<Running>,
}

impl Kind {
    fn purpose(self) -> &'static str {
        match self {
            Self::Request => "\0request",
            Self::Task => "\0task",
            Self::Event => "\0event",
        }
    }
}

impl UpstreamSession {
    /// A session that only this replica has opened goes into the seal too.
    pub(super) fn seal_id(&self, kind: Kind, session: &Session, id: &[u8]) -> Option<String> {
        let session = if self.is_carried(session) { Vec::new() } else { pack_session(session) };
        self.sealer
            .seal(kind.purpose(), pack([&self.tag[..], id, &session]), self.permit.caller())
            .filter(|_| id.len() <= MAX_ID)
    }

    /// The server's own id, and the session that it belongs to if the seal names one. `None` unless this server gave it out.
    pub(super) fn open_id(&self, kind: Kind, sealed: &[u8]) -> Option<(String, Option<Session>)> {
        let plain = self.sealer.open(kind.purpose(), sealed, self.permit.caller()).ok()?;
        let mut fields = unpack(&plain);
        fields.next().filter(|tag| *tag == self.tag)?;
        Some((String::from_utf8(fields.next()?.to_vec()).ok()?, unpack_session(fields.next()?)))
    }

    pub(super) fn translate(
        mut self,
        mut reply: Reply,
        session: Session,
        running: Option<Running>,
    ) -> Result<Reply, BackendError> {
        self.permit = self.permit.for_other(self.permit.call().without_body()).ok_or(BackendError::UNWRITABLE)?;
        reply.content = match reply.content {
            Content::Json(text) => match self.outgoing(&String::from_utf8_lossy(&text), &session) {
                Outgoing::Unchanged => Content::Json(text),
                Outgoing::Changed(changed) => Content::Json(changed.into()),
                Outgoing::Dropped => return Err(BackendError::Garbage("it answered another request")),
            },
            Content::Events(body) => {
                let events =
                    stream::try_unfold(Translator::new(self, session, body, running), |mut translator| async move {
                        let next =
                            translator.next().await.map_err(|error| error.of(&translator.upstream.server.settings));
                        let Some(event) = next? else { return Ok(None) };
                        Ok(Some((translator.under_sealed_id(event).await?, translator)))
                    });
                Content::Events(ReplyBody::Stream(Box::pin(events)))
            }
            content => content,
        };
        Ok(reply)
    }

    /// `text` is one message or a batch.
    fn outgoing(&self, text: &str, session: &Session) -> Outgoing {
        let Some(members) = json::array(text, MAX_MESSAGES_IN_EVENT) else {
            return self.outgoing_message(text, session);
        };
        let translate = |member: &str| match self.outgoing_message(member, session) {
            Outgoing::Unchanged => Some(member.to_owned()),
            Outgoing::Changed(changed) => Some(changed),
            Outgoing::Dropped => None,
        };
        Outgoing::Changed(format!("[{}]", Vec::from_iter(members.into_iter().filter_map(translate)).join(",")))
    }

    fn outgoing_message(&self, text: &str, session: &Session) -> Outgoing {
        let Some(message) = Object::parse_wide(text).filter(|message| !message.has_duplicates()) else {
            return if text.trim().is_empty() { Outgoing::Unchanged } else { Outgoing::Dropped };
        };
        let call = self.permit.call();
        let was_sent = |id: &str| {
            call.messages().iter().any(|sent| sent.id.as_ref().is_some_and(|sent| rpc::is_same_id(sent, id)))
        };
        // A resumed stream does not say which call it is for, but its sealed event id says that this server had it.
        let is_resumed = call.method() == Some(Method::ResumeStream);
        let of_requests: &[&[&str]] =
            match (message.string("method").as_deref(), message.get("id").filter(|id| *id != "null")) {
                (None, Some(id)) if !was_sent(id) && !is_resumed => return Outgoing::Dropped,
                (Some(_), Some(_)) => &[&["id"], &["params", "_meta", "progressToken"]],
                (Some("notifications/cancelled"), None) => &[&["params", "requestId"]],
                _ => &[],
            };
        let of_tasks = TASK_PATHS.iter().filter(|_| memmem::find(text.as_bytes(), b"\"taskId\"").is_some());
        let mut changed = None::<String>;
        for (path, kind) in
            of_requests.iter().map(|path| (path, Kind::Request)).chain(of_tasks.map(|path| (path, Kind::Task)))
        {
            let mut seal = |id: &str| self.seal_id(kind, session, id.as_bytes()).map(|sealed| quote(&sealed));
            changed = changed_at(changed.as_deref().unwrap_or(text), path, &mut seal).or(changed);
        }
        changed.map_or(Outgoing::Unchanged, Outgoing::Changed)
    }

    /// Makes the request one for this server, if an id in it is this server's.
    fn claim(&mut self) -> Result<bool, BackendError> {
        let (mut call, mut pinned) = (self.permit.call().clone(), None);
        let message = call.messages()[0].clone();
        let mut open = |kind, sealed: &[u8]| {
            self.open_id(kind, sealed).map(|(id, session)| (pinned = Some(pinned.take().flatten().or(session)), id).1)
        };
        let resumed = call.headers().get(header::LAST_EVENT_ID).and_then(|sealed| open(Kind::Event, sealed.as_bytes()));
        let of_requests: &[&[&str]] = match message.method {
            Method::Response => &[&["id"]],
            Method::Notification => &[&["params", "progressToken"]],
            _ => &[],
        };
        let (text, mut changed, mut task) = (call.text(&message.spans.whole).unwrap_or_default(), None::<String>, None);
        for (path, kind) in
            of_requests.iter().map(|path| (path, Kind::Request)).chain(TASK_PATHS.iter().map(|path| (path, Kind::Task)))
        {
            let mut unseal =
                |sealed: &str| open(kind, json::string(sealed)?.as_bytes()).inspect(|id| task = Some(id.clone()));
            let opened = changed_at(changed.as_deref().unwrap_or(text), path, &mut unseal);
            // An answer goes by its id alone.
            if opened.is_none() && *path == ["id"] {
                return Ok(false);
            }
            changed = opened.or(changed);
        }
        let Some(pinned) = pinned else { return Ok(false) };
        if let Some(changed) = &changed {
            call = call
                .spliced([(message.spans.whole.clone(), changed.as_str())].into_iter())
                .or(Err(BackendError::UNWRITABLE))?;
        }
        let name = task.filter(|_| call.headers().contains_key(header::NAME)).and_then(|id| header::mirror_of(&id));
        let resumed = resumed.and_then(|id| id.try_into().ok());
        for (header, own) in [(header::NAME, name), (header::LAST_EVENT_ID, resumed)] {
            own.and_then(|own| call.headers_mut().insert(header, own));
        }
        self.permit = self.permit.for_other(call).ok_or(BackendError::UNWRITABLE)?;
        self.pinned = pinned.or_else(|| self.carried()).or_else(|| self.session());
        Ok(true)
    }
}

/// The one of `upstreams` that an id in the request names, with the request in that server's own ids.
pub(super) fn addressee(
    upstreams: Vec<UpstreamSession>,
    permit: &Permit,
) -> Result<Option<UpstreamSession>, BackendError> {
    if matches!(
        permit.call().method(),
        Some(Method::Response | Method::Notification | Method::Task | Method::ResumeStream)
    ) {
        for mut upstream in upstreams {
            if upstream.claim()? {
                return Ok(Some(upstream));
            }
        }
    }
    Ok(None)
}

impl Translator {
    pub(super) fn new(upstream: UpstreamSession, session: Session, body: ReplyBody, running: Option<Running>) -> Self {
        Self {
            reader: EventReader::new(body, upstream.limits.limit, &upstream.limits.allowance),
            upstream,
            session,
            _running: running,
        }
    }

    /// The next event, still under the server's own event id. `None` at the end.
    pub(super) async fn next(&mut self) -> Result<Option<Event>, BackendError> {
        loop {
            let event = match self.reader.ready().await? {
                Some(Piece::Event(event)) => event,
                Some(Piece::Overflow(_)) => return Err(NetError::TooLarge(self.upstream.limits.limit).into()),
                None if self.reader.has_ended() => return Ok(None),
                None => {
                    self.reader.fill().await?;
                    continue;
                }
            };
            let (upstream, session, size) = (self.upstream.clone(), self.session.clone(), event.0.len());
            let _copy = self.upstream.limits.allowance.charge(size, Stage::Reply).await?;
            let translate = move || {
                let data = event.data();
                upstream.server.notices.watch(upstream.permit.caller(), data.as_bytes());
                match upstream.outgoing(&data, &session) {
                    Outgoing::Unchanged if !event.is_mislabelled() => Some(event.clone()),
                    Outgoing::Changed(changed) => Some(event.with_data(&changed)),
                    _ => None,
                }
            };
            if let Some(event) = self.upstream.limits.allowance.compute(size, translate).await {
                return Ok(Some(event));
            }
        }
    }

    async fn under_sealed_id(&mut self, event: Event) -> Result<Bytes, BackendError> {
        let Some(id) = event.id() else { return Ok(event.into_bytes()) };
        let event = event.with_id(self.upstream.seal_id(Kind::Event, &self.session, id).as_deref());
        Ok(Held::new(event.into_bytes(), &self.upstream.limits.allowance).await?.into_bytes())
    }
}
