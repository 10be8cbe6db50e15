//! Whatever answers a call, and the one way to send it one.

use std::sync::Arc;

use http::StatusCode;
use prometheus::IntGauge;

use super::catalog::Notices;
use super::credentials::CredentialProvider;
use super::handshake::Era;
use super::http::Relay;
use super::local::Local;
use super::stdio::{Host, ProcessError, Request};
use super::{BackendError, BackendSettings, Content, Context, Reply, ReplyLimits, Session, Transport, Upstream};
use crate::auth::policy::Permit;
use crate::base::crypto::digest;
use crate::base::net::NetError;
use crate::base::telemetry::METRICS;

pub enum Backend {
    Http(Box<Relay>, Arc<CredentialProvider>),
    Stdio(Arc<Host>, Arc<CredentialProvider>),
    Local(Local),
}

/// An upstream MCP server under one config.
pub struct UpstreamServer {
    pub settings: Upstream,
    pub backend: Backend,
    /// Carried over reloads, as its lists are.
    pub notices: Arc<Notices>,
    /// Stands for its name and its address in sealed ids, so that one never reaches another server.
    pub(super) tag: [u8; 6],
    is_up: IntGauge,
}

/// What it would take for Doorward to read a server's lists again.
#[derive(PartialEq)]
pub enum Readiness {
    Ready,
    /// A process must start, and there is room for it.
    NeedsStart,
    /// A process must start, which would cost a user theirs.
    NoRoom,
}

impl Backend {
    /// `session` is the backend's own. So are the id and the cookies in the reply.
    pub async fn send(&self, permit: &Permit, session: &Session, limits: &ReplyLimits) -> Result<Reply, BackendError> {
        match self {
            Self::Http(relay, provider) => {
                relay.send(permit, session, provider.credentials_for(permit).await?, limits).await
            }
            Self::Stdio(host, provider) => {
                let credentials = provider.credentials_for(permit).await?;
                let session = session.id.as_ref().map(|id| id.to_str().unwrap_or_default());
                let request = Request { permit, session, credentials: &credentials, allowance: &limits.allowance };
                let notices = host.notices().unattributed();
                let reply = Box::pin(host.serve(request)).await;
                // A process that many share does not say whom a notice is for, so it is for whoever was calling.
                if host.notices().unattributed() != notices && !permit.is_gateway() {
                    host.notices().note(Some(Notices::key_of(permit.caller())));
                }
                reply.map_err(|error| match error {
                    BackendError::Unauthorized(status) => {
                        credentials.note_status(status);
                        let is_forbidden = status == StatusCode::FORBIDDEN && permit.acting().is_some();
                        credentials.not_connected().unwrap_or(if is_forbidden {
                            BackendError::Forbidden
                        } else {
                            error
                        })
                    }
                    // Many programs exit when their token is missing.
                    _ => credentials.not_connected().filter(|_| error.is_of_program()).unwrap_or(error),
                })
            }
            Self::Local(local) => Box::pin(local.serve(permit, limits)).await,
        }
    }

    pub(super) fn credentials(&self) -> &Arc<CredentialProvider> {
        match self {
            Self::Http(_, provider) | Self::Stdio(_, provider) => provider,
            Self::Local(local) => &local.credentials,
        }
    }

    fn host(&self) -> Option<&Arc<Host>> {
        if let Self::Stdio(host, _) = self { Some(host) } else { None }
    }
}

impl UpstreamServer {
    /// A program's processes carry over from `earlier`, or else end with it. `credentials` are given where they are the endpoint's.
    pub fn new(
        context: &Context,
        endpoint: &BackendSettings,
        settings: &Upstream,
        credentials: Option<Arc<CredentialProvider>>,
        earlier: Option<&Self>,
    ) -> Self {
        let own = || {
            CredentialProvider::new(
                context,
                &settings.credentials,
                &settings.forwarding,
                earlier.map(|earlier| &**earlier.backend.credentials()),
            )
        };
        let credentials = credentials.unwrap_or_else(|| Arc::new(own()));
        let backend = match &settings.transport {
            Transport::Http(remote) => {
                Backend::Http(Box::new(Relay::new(remote, settings.timeout, &context.client)), credentials)
            }
            Transport::Duplex(server) => {
                let earlier = earlier.and_then(|earlier| earlier.backend.host());
                Backend::Stdio(Host::start(context, endpoint, settings, server, earlier), credentials)
            }
        };
        let notices = backend.host().map(|host| host.notices()).or(earlier.map(|earlier| &earlier.notices));
        let is_up = METRICS.backend_up.with_label_values(&[&endpoint.endpoint, &settings.name]);
        if earlier.is_none_or(|earlier| earlier.settings.transport != settings.transport) {
            is_up.set(1);
        }
        let [a, b, c, d, e, f, ..] = digest(format!("{}\0{settings}", settings.name).as_bytes());
        Self {
            tag: [a, b, c, d, e, f],
            settings: settings.clone(),
            notices: notices.cloned().unwrap_or_default(),
            backend,
            is_up,
        }
    }

    /// Call it when its config has gone live.
    pub fn activate(&self) {
        self.backend.host().inspect(|host| host.activate());
    }

    /// Sends to its backend, and notes whether that could be reached.
    pub async fn send(&self, permit: &Permit, session: &Session, limits: &ReplyLimits) -> Result<Reply, BackendError> {
        let reply = self.backend.send(permit, session, limits).await;
        match &reply {
            Ok(reply) if reply.status.is_success() => self.note_up(true),
            Err(BackendError::Net(NetError::Connect(_)) | BackendError::Program(ProcessError::CannotStart)) => {
                self.note_up(false)
            }
            _ => {}
        }
        reply
    }

    pub(super) fn note_up(&self, is_up: bool) {
        // Every worker comes by here, and a write would take the cache line from the others.
        if self.is_up.get() != i64::from(is_up) {
            self.is_up.set(is_up.into());
        }
    }

    /// Whether a caller's first request starts a process, or a connection, for them.
    pub fn starts_on_demand(&self) -> bool {
        self.backend.host().is_some()
    }

    /// The order in which to try the eras. A process that turns out to be older than it was started
    /// for still serves the handshake, so most programs are started only once.
    pub(super) fn eras(&self) -> [Era; 2] {
        if self.starts_on_demand() { [Era::Stateless, Era::Handshake] } else { [Era::Handshake, Era::Stateless] }
    }

    /// `eras` are those in which it was last read.
    pub(super) fn readiness(&self, eras: &[Era]) -> Readiness {
        self.backend.host().map_or(Readiness::Ready, |host| host.readiness(eras))
    }

    /// Whether Doorward's own requests to both reach the same server in the same way.
    pub(super) fn is_like(&self, other: &Self) -> bool {
        let [own, others] = [self, other].map(|server| server.backend.credentials().asserter.as_ref());
        let has_same_assertion =
            own.zip(others).map_or(own.is_none() && others.is_none(), |(own, other)| own.is_like(other));
        let has_same_host = self.backend.host().zip(other.backend.host()).is_none_or(|(own, other)| own.is_like(other));
        has_same_assertion && has_same_host && self.settings.is_like(&other.settings)
    }

    /// How its process has just failed, with its last lines on stderr. It completes "it ...".
    pub async fn last_failure(&self) -> Option<String> {
        self.backend.host()?.last_failure().await
    }
}

/// Whether `reply` refuses a request for its session. The specification asks for 404, but the
/// examples of the official SDKs, and the servers made from them, answer 400 and name the session.
pub(super) fn refuses_session(reply: &Reply) -> bool {
    let names_session = |text: &[u8]| text.windows(7).take(1024).any(|word| word.eq_ignore_ascii_case(b"session"));
    match (reply.status, &reply.content) {
        (StatusCode::BAD_REQUEST, Content::Json(text) | Content::Plain(text)) => names_session(text),
        (status, _) => status == StatusCode::NOT_FOUND,
    }
}
