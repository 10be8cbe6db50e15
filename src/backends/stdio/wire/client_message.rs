//! A client's message, copied to one line, with the places that Doorward reads or changes.

use super::line::{Line, Span, on_one_line};
use super::roots;
use crate::base::budget::{Allowance, Charge, NoRoom, Stage};
use crate::base::crypto::{Digest, digest};
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{Call, META_CAPABILITIES, Message, Method, resembles};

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
        let (size, call) = (call.body().len(), call.clone());
        let mut charge = allowance.charge(size, Stage::Request).await?;
        let copy_all = move || call.messages().iter().map(|message| Self::copy(&call, message)).collect();
        let mut copies: Vec<Self> = allowance.compute(size, copy_all).await;
        for copy in &mut copies {
            if copy.may_hold_roots {
                for (place, kept) in Box::pin(roots::edits(&copy.text, allowance)).await.into_iter().rev() {
                    copy.replace(place, &kept);
                }
            }
            copy.charge = Some(charge.split_off(copy.text.len()));
        }
        Ok(copies)
    }

    /// A request of Doorward's own. `params` is JSON text.
    pub fn own(method: Method, params: &str) -> Self {
        const START: &str = r#"{"jsonrpc":"2.0","id":"#;
        let text = format!(r#"{START}0,"method":"{}","params":{params}}}"#, method.label());
        Self { text, id: Some(START.len()..START.len() + 1), ..Self::default() }
    }

    /// What it takes to send this request once more. The copy is not charged.
    pub fn for_replay(&self) -> Self {
        Self {
            text: self.text.clone(),
            id: self.id.clone(),
            progress_token: self.progress_token.clone(),
            ..Self::default()
        }
    }

    pub fn get(&self, place: &Option<Span>) -> Option<&str> {
        place.clone().map(|span| &self.text[span])
    }

    /// Puts the JSON text `value` at `place`, and moves the places after it along.
    pub fn replace(&mut self, place: Span, value: &str) {
        let others =
            [&mut self.id, &mut self.progress_token, &mut self.subject, &mut self.capabilities, &mut self.client_info];
        for later in others.into_iter().flatten().filter(|other| other.start >= place.end) {
            *later = later.start + value.len() - place.len()..later.end + value.len() - place.len();
        }
        self.text.replace_range(place, value);
    }

    pub fn into_line(self) -> Line {
        Line { text: self.text, charge: self.charge }
    }

    /// It reads only `_meta`, and the `params` that the usual call does not have.
    fn copy(call: &Call, message: &Message) -> Self {
        let spans = &message.spans;
        // With room for longer ids and the line break.
        let mut text = String::with_capacity(spans.whole.len() + 64);
        text.push_str(str::from_utf8(&call.body()[spans.whole.clone()]).unwrap_or_default());
        let text = on_one_line(text);
        let moved =
            |part: &Span| (!part.is_empty()).then(|| part.start - spans.whole.start..part.end - spans.whole.start);
        // Doorward may have added members to as many as a client may send.
        let object = |part| moved(part).and_then(|part| Object::parse_wide(&text[part])).unwrap_or_default();
        let (meta, params) =
            (object(&spans.meta), if message.has_other_params { object(&spans.params) } else { Object::default() });
        let place = |holder: &Object<'_>, key| {
            holder.get(key).filter(|value| *value != "null").map(|value| json::span(&text, value))
        };
        let subject = match message.method {
            Method::Notification if message.method_name() == "notifications/cancelled" => Some("requestId"),
            Method::SetLogLevel => Some("level"),
            _ => None,
        };
        // The child may read a second spelling, and so act on another subject than the one that was checked.
        let subject = subject.filter(|name| params.keys().filter(|key| resembles(key, name)).count() == 1);
        let places = Self {
            id: moved(&spans.id),
            progress_token: moved(&spans.progress_token),
            subject: subject.and_then(|name| place(&params, name)),
            capabilities: place(&meta, META_CAPABILITIES).or_else(|| place(&params, "capabilities")),
            client_info: place(&meta, META_CLIENT).or_else(|| place(&params, "clientInfo")),
            wants_logs: meta.get(META_LOG_LEVEL).is_some() || meta.get(META_CAPABILITIES).is_none(),
            tasks: named_tasks(&params, &meta),
            ends_task: message.method == Method::Task
                && matches!(message.method_name(), "tasks/result" | "tasks/cancel"),
            may_hold_roots: message.method == Method::Response
                || params.keys().any(|key| resembles(key, "inputResponses")),
            ..Self::default()
        };
        drop((meta, params));
        Self { text, ..places }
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
