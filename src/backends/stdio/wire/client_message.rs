//! A client's message, copied to one line, with the places that Doorward reads or changes.

use super::line::{Line, Span, on_one_line, span, splice};
use super::roots;
use crate::base::budget::{Allowance, Charge, NoRoom, Stage};
use crate::base::crypto::{Digest, digest};
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{Call, META_CAPABILITIES, resembles};

const META_CLIENT: &str = "io.modelcontextprotocol/clientInfo";
const META_LOG_LEVEL: &str = "io.modelcontextprotocol/logLevel";
const META_RELATED_TASK: &str = "io.modelcontextprotocol/related-task";
const MAX_TASKS: usize = 1000;

#[derive(Default)]
pub struct ClientMessage {
    pub text: String,
    /// For `text`, until it has been written, whether or not its caller stays.
    pub charge: Option<Charge>,
    pub id: Option<Span>,
    pub progress_token: Option<Span>,
    /// The one parameter that matters here: a request's id or a log level.
    pub subject: Option<Span>,
    pub capabilities: Option<Span>,
    pub client_info: Option<Span>,
    /// In the stateless revisions, a request has to ask for log messages.
    pub wants_logs: bool,
    /// Digests of the ids of the tasks that it names, under any spelling that a server might read.
    pub tasks: Vec<Digest>,
    /// Whether its task has stopped running once this is answered.
    pub ends_task: bool,
    may_hold_roots: bool,
}

impl ClientMessage {
    /// A copy of each message of a call that has been judged, charged to `allowance`.
    pub async fn all(call: &Call, allowance: &Allowance) -> Result<Vec<Self>, NoRoom> {
        let body = call.body().clone();
        let mut charge = allowance.charge(body.len(), Stage::Request).await?;
        let mut messages = allowance.compute(body.len(), move || Self::split(&body)).await;
        for message in &mut messages {
            if message.may_hold_roots
                && let Some(text) = Box::pin(roots::without_local(&message.text, allowance)).await
            {
                *message = allowance.compute(text.len(), move || Self::new(&text)).await;
            }
            message.charge = Some(charge.split_off(message.text.len()));
        }
        Ok(messages)
    }

    pub fn new(message: &str) -> Self {
        // With room for longer ids and the line break.
        let mut text = String::with_capacity(message.len() + 48);
        text.push_str(message.trim_ascii());
        let text = on_one_line(text);
        let spans = Self::spans(&text);
        Self { text, ..spans }
    }

    pub fn get(&self, place: &Option<Span>) -> Option<&str> {
        place.clone().map(|span| &self.text[span])
    }

    /// Replaces the value at `subject`.
    pub fn set_subject(&mut self, value: &str) {
        splice(&mut self.text, [(self.subject.clone(), value)]);
        *self = Self { charge: self.charge.take(), ..Self::new(&self.text) };
    }

    pub fn into_line(self) -> Line {
        Line { text: self.text, charge: self.charge }
    }

    fn split(body: &[u8]) -> Vec<Self> {
        let body = str::from_utf8(body).unwrap_or_default();
        match json::is_array(body) {
            true => json::array(body, usize::MAX).unwrap_or_default().into_iter().map(Self::new).collect(),
            false => vec![Self::new(body)],
        }
    }

    /// Everything but `text` and `charge`.
    fn spans(text: &str) -> Self {
        let message = Object::parse(text).unwrap_or_default();
        // Doorward may have added members to as many as a client may send.
        let params = message.get("params").and_then(Object::parse_wide).unwrap_or_default();
        let meta = params.get("_meta").and_then(Object::parse_wide).unwrap_or_default();
        let place =
            |holder: &Object<'_>, key| holder.get(key).filter(|value| *value != "null").map(|value| span(text, value));
        let method = message.string("method").unwrap_or_default();
        let subject = match &*method {
            "notifications/cancelled" => Some("requestId"),
            "logging/setLevel" => Some("level"),
            _ => None,
        };
        // The child may read a second spelling, and so act on another subject than the one that was checked.
        let subject = subject.filter(|name| params.keys().filter(|key| resembles(key, name)).count() == 1);
        Self {
            text: String::new(),
            charge: None,
            id: place(&message, "id"),
            progress_token: place(&meta, "progressToken"),
            subject: subject.and_then(|name| place(&params, name)),
            capabilities: place(&meta, META_CAPABILITIES).or_else(|| place(&params, "capabilities")),
            client_info: place(&meta, META_CLIENT).or_else(|| place(&params, "clientInfo")),
            wants_logs: meta.get(META_LOG_LEVEL).is_some() || meta.get(META_CAPABILITIES).is_none(),
            tasks: named_tasks(&params, &meta),
            ends_task: matches!(&*method, "tasks/result" | "tasks/cancel"),
            may_hold_roots: message.get("result").is_some()
                || params.keys().any(|key| resembles(key, "inputResponses")),
        }
    }
}

fn named_tasks(params: &Object<'_>, meta: &Object<'_>) -> Vec<Digest> {
    fn values<'a>(holder: &'a Object<'_>, name: &'a str) -> impl Iterator<Item = &'a str> {
        holder.members().filter(move |(key, value)| resembles(key, name) && *value != "null").map(|(_, value)| value)
    }
    // What cannot be read stands for a task that nobody owns.
    let id = |text: &str| json::string(text).map_or(Digest::default(), |id| digest(id.as_bytes()));
    let mut tasks: Vec<_> = values(params, "taskId").map(id).collect();
    let holders = values(meta, META_RELATED_TASK).map(|holder| (holder, "taskId"));
    for (holder, key) in holders.chain(values(params, "notifications").map(|holder| (holder, "taskIds"))) {
        match Object::parse(holder) {
            Some(holder) => {
                tasks.extend(
                    values(&holder, key).flat_map(|ids| json::array(ids, MAX_TASKS).unwrap_or(vec![ids])).map(id),
                );
            }
            None => tasks.extend(holder.starts_with('{').then(Digest::default)),
        }
    }
    tasks
}
