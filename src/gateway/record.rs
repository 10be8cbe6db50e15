//! The account of one request. It writes itself to the metrics, the trace and the audit log when it
//! is dropped, so a call whose client hangs up is recorded too.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant, SystemTime};

use http::header::USER_AGENT;
use http::{HeaderName, StatusCode};
use prometheus::Histogram;

use super::audit::{self, Item, Line, RequestId, Text};
use super::inbound::Inbound;
use super::refusal::{Outcome, Refusal};
use super::traces::{Ending, Trace};
use super::{Endpoint, ServerSettings};
use crate::auth::identity::Identity;
use crate::backends::local::{ToolOutcome, ToolRefusal, ToolReport};
use crate::base::telemetry::{self, METRICS, shorten};
use crate::protocol::mcp::header::Accept;
use crate::protocol::mcp::{Call, Method};

const TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");

/// Whether Doorward is exiting with calls still running. They are then dropped, just as if their clients had gone.
static IS_CUTTING: AtomicBool = AtomicBool::new(false);

pub struct Record {
    pub id: RequestId,
    pub asked: Asked,
    pub identity: Option<Arc<Identity>>,
    pub status: Option<StatusCode>,
    pub reason: Option<&'static str>,
    /// Empty until the body has been read.
    pub items: Vec<Item>,
    /// `None` while traces are off.
    pub trace: Option<Box<Trace>>,
    /// What it becomes if it ends now.
    outcome: Outcome,
    recorder: Arc<Recorder>,
    address: IpAddr,
    trace_id: Option<[u8; 32]>,
    started: Instant,
    waited: Duration,
    refusing_rule: Option<String>,
    /// Of the JSON-RPC error that a refusal was sent as.
    error_code: Option<i32>,
}

/// All that a record needs of its endpoint. A stream's record outlives reloads, and must not keep
/// the rest of an old config at work.
pub struct Recorder {
    endpoint: String,
    /// The address of the one upstream that it passes through.
    upstream: Option<String>,
    has_several_servers: bool,
    audits: bool,
    audit_claims: Vec<String>,
    gateway_time: Histogram,
    upstream_time: Histogram,
}

/// What shapes an error's answer.
pub struct Asked {
    pub id: Option<String>,
    pub accept: Accept,
    pub calls_tool: bool,
    pub stateless: bool,
    pub by_chatgpt: bool,
}

/// Whatever call ends unfinished from now on was ended by the gateway.
pub fn note_cut() {
    IS_CUTTING.store(true, SeqCst);
}

impl Recorder {
    pub fn new(server: &ServerSettings, endpoint: &Endpoint) -> Self {
        Self {
            endpoint: endpoint.name.clone(),
            upstream: endpoint
                .backends
                .upstreams
                .first()
                .filter(|_| endpoint.auth.rules.is_relay())
                .map(ToString::to_string),
            has_several_servers: endpoint.backends.upstreams.len() > 1,
            audits: server.audit,
            audit_claims: server.audit_claims.clone(),
            gateway_time: METRICS.gateway_time.with_label_values(&[&endpoint.name]),
            upstream_time: METRICS.upstream_time.with_label_values(&[&endpoint.name]),
        }
    }
}

impl Record {
    pub(super) fn begin(recorder: &Arc<Recorder>, inbound: &Inbound) -> Self {
        let headers = &inbound.headers;
        let by_chatgpt = headers.get(USER_AGENT).is_some_and(|agent| {
            agent.as_bytes().windows("openai-mcp".len()).any(|part| part.eq_ignore_ascii_case(b"openai-mcp"))
        });
        Self {
            id: RequestId::next(),
            asked: Asked { id: None, accept: Accept::of(headers), calls_tool: false, stateless: false, by_chatgpt },
            identity: None,
            status: None,
            outcome: Outcome::Cancelled,
            reason: None,
            recorder: recorder.clone(),
            address: inbound.address,
            trace_id: headers.get(TRACEPARENT).and_then(|parent| trace_id(parent.as_bytes())),
            started: Instant::now(),
            waited: Duration::ZERO,
            items: Vec::new(),
            trace: Trace::begin(headers),
            refusing_rule: None,
            error_code: None,
        }
    }

    pub fn note(&mut self, call: &Call) {
        self.asked.id = call.id().map(str::to_owned);
        self.asked.calls_tool = call.method() == Some(Method::CallTool);
        self.asked.stateless = call.is_stateless();
    }

    /// Whether anything reads more of an item than its method and its label.
    pub fn wants_details(&self) -> bool {
        self.recorder.audits || self.recorder.has_several_servers || self.trace.is_some()
    }

    /// Takes in how one of Doorward's own tools went.
    pub fn note_report(&mut self, index: usize, report: ToolReport) {
        let Some(item) = self.items.get_mut(index) else { return };
        (item.backend_status, item.is_tool_error) =
            (report.backend_status.map(|status| status.as_u16()), report.is_tool_error);
        match report.outcome {
            ToolOutcome::Answered => {}
            ToolOutcome::Failed(cause) => self.end_item(index, Outcome::Failed, "handler_failed", &cause),
            ToolOutcome::Refused(ToolRefusal::InvalidArguments) => self.end_item(
                index,
                Outcome::Refused,
                "invalid_arguments",
                "the arguments do not fit the tool's schema",
            ),
            ToolOutcome::Refused(ToolRefusal::Guard) => self.end_item(
                index,
                Outcome::Refused,
                "guard",
                "the arguments would make a request that is not this tool's",
            ),
        }
    }

    /// One message ends otherwise than its request. The first ending counts.
    pub fn end_item(&mut self, index: usize, outcome: Outcome, reason: &'static str, found: &str) {
        if self.outcome != Outcome::Failed && self.items.get(index).is_some_and(|item| item.ending.is_none()) {
            self.items[index].ending = Some((outcome, reason));
            self.log(index, outcome, reason, found);
        }
    }

    /// Counts the time since `since` as the upstream's.
    pub fn waited_since(&mut self, since: Instant) {
        self.waited += since.elapsed();
    }

    /// The reply starts.
    pub fn answered(&self) {
        self.recorder.gateway_time.observe(self.started.elapsed().saturating_sub(self.waited).as_secs_f64());
        if !self.waited.is_zero() {
            self.recorder.upstream_time.observe(self.waited.as_secs_f64());
        }
    }

    /// The reply has been handed over whole, unless there is a reason why it ended sooner.
    pub fn complete(&mut self) {
        if self.outcome == Outcome::Cancelled && self.reason.is_none() {
            self.outcome = Outcome::Allowed;
        }
    }

    pub fn stop(&mut self, refusal: Refusal) {
        self.error_code = self.status.filter(|status| !status.is_success()).map(|_| refusal.code());
        self.refusing_rule.clone_from(&refusal.rule);
        let found = match (refusal.outcome, &self.recorder.upstream) {
            (Outcome::Failed, Some(upstream)) => format!("upstream {upstream}: {}", refusal.found),
            _ => refusal.found.clone(),
        };

        self.end(refusal.outcome, refusal.reason, &found);
    }

    /// The client gets the backend's answer, which tells of a failure. The first one counts.
    pub fn fail(&mut self, reason: &'static str, found: &str) {
        if self.outcome != Outcome::Failed {
            self.end(Outcome::Failed, reason, found);
        }
    }

    fn ending<'a>(&'a self, item: &'a Item) -> Ending<'a> {
        let (outcome, reason) = self.outcome_of(item);
        Ending {
            backend: item.backend.as_deref().filter(|_| self.recorder.has_several_servers),
            endpoint: &self.recorder.endpoint,
            request_id: &self.id,
            address: self.address,
            tool: item.tool.as_deref(),
            tool_label: item.label.as_deref().or(item.tool.as_deref()),
            prompt: item.prompt.as_deref(),
            resource: item.resource.as_deref(),
            outcome: outcome.label(),
            reason,
            is_cancelled: outcome == Outcome::Cancelled,
            status: self.status.map(|status| status.as_u16()),
            code: self.error_code,
        }
    }

    fn end(&mut self, outcome: Outcome, reason: &'static str, found: &str) {
        (self.outcome, self.reason) = (outcome, Some(reason));
        self.log(0, outcome, reason, found);
    }

    /// How the message `item` has ended, and why.
    fn outcome_of(&self, item: &Item) -> (Outcome, Option<&'static str>) {
        item.ending.map_or((self.outcome, self.reason), |(outcome, reason)| (outcome, Some(reason)))
    }

    fn log(&self, index: usize, outcome: Outcome, reason: &'static str, found: &str) {
        if outcome == Outcome::Refused {
            METRICS.refusals.with_label_values(&[self.recorder.endpoint.as_str(), reason]).inc();
        }
        let (endpoint, request, rule) = (&self.recorder.endpoint, self.id, self.refusing_rule.as_deref());
        let tool = self.items.get(index).and_then(|item| item.tool.as_deref()).map(shorten);
        let subject = self.identity.as_ref().map(|identity| shorten(&identity.subject));
        let (tool, subject) = (tool.as_deref(), subject.as_deref());
        // Every client starts without a token, and asks whether there is a stream, so that is no news.
        if matches!(reason, "no_token" | "method_not_allowed") {
            tracing::debug!(%endpoint, %request, tool, "refused: {found}");
        } else if tracing::enabled!(tracing::Level::WARN) && telemetry::may_log() {
            tracing::warn!(%endpoint, %request, subject, tool, rule, %reason, "{}: {found}", outcome.label());
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        // A call may see its process killed before it is dropped.
        let is_unfinished = matches!(
            (self.outcome, self.reason),
            (Outcome::Cancelled, None) | (Outcome::Failed, Some("process_failed"))
        );
        if is_unfinished && IS_CUTTING.load(SeqCst) {
            (self.outcome, self.reason) = (Outcome::Cancelled, Some("shutdown"));
        }
        let (unread, mut trace) = ([Item::default()], self.trace.take());
        let (endpoint, identity) = (self.recorder.endpoint.as_str(), self.identity.as_deref());
        let claims = identity
            .filter(|_| !self.recorder.audit_claims.is_empty())
            .map(|identity| audit::claims(identity, &self.recorder.audit_claims));
        let items = if self.items.is_empty() { &unread[..] } else { &self.items };
        for (index, item) in items.iter().enumerate() {
            let trace_id = trace.as_mut().and_then(|trace| trace.end(index, &self.ending(item)));
            let (outcome, reason) = self.outcome_of(item);
            let outcome = outcome.label();
            let method = item.method.map_or("unread", Method::label);
            let label = item.label.as_deref().or(item.tool.as_deref()).unwrap_or_default();
            METRICS.calls.with_label_values(&[endpoint, method, label, outcome]).inc();
            if let Some(backend) = item.backend.as_deref().filter(|_| self.recorder.has_several_servers) {
                METRICS.backend_calls.with_label_values(&[endpoint, backend, outcome]).inc();
            }
            if self.recorder.audits {
                telemetry::audit(
                    identity.is_some(),
                    &Line {
                        time: Text(humantime::format_rfc3339_millis(SystemTime::now())),
                        request_id: Text(self.id),
                        trace_id: trace_id.as_deref().or_else(|| str::from_utf8(self.trace_id.as_ref()?).ok()),
                        endpoint,
                        method,
                        tool: item.tool.as_deref(),
                        resource: item.resource.as_deref(),
                        prompt: item.prompt.as_deref(),
                        event: item.event.as_deref(),
                        issuer: identity.map(|identity| identity.issuer.as_str()),
                        subject: identity.map(|identity| identity.subject.as_str()),
                        client: identity.and_then(|identity| identity.client.as_deref()),
                        address: self.address,
                        rule: self.refusing_rule.as_deref().or(item.rule.as_ref().map(|rule| &*rule.name)),
                        outcome,
                        reason,
                        status: self.status.map(|status| status.as_u16()),
                        duration_ms: self.started.elapsed().as_micros() as f64 / 1000.0,
                        backend: item.backend.as_deref(),
                        backend_status: item.backend_status,
                        tool_error: item.is_tool_error.then_some(true),
                        hidden: item.hidden,
                        claims: claims.as_ref(),
                        arguments: item.arguments.as_ref(),
                    },
                );
            }
        }
    }
}

/// The second field of a W3C `traceparent`.
fn trace_id(parent: &[u8]) -> Option<[u8; 32]> {
    let id: [u8; 32] = parent.split(|byte| *byte == b'-').nth(1)?.try_into().ok()?;
    id.iter().all(u8::is_ascii_hexdigit).then_some(id)
}
