//! A client's message, copied to one line, with the places that Doorward reads or changes.

use super::parcel::{Span, on_one_line, span};
use super::roots;
use crate::base::budget::Charge;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{META_CAPABILITIES, META_REVISION, resembles};

const META_CLIENT: &str = "io.modelcontextprotocol/clientInfo";
const META_LOG_LEVEL: &str = "io.modelcontextprotocol/logLevel";

#[derive(Default)]
pub struct Draft {
    pub text: String,
    /// For `text`, until it has been written, whether or not its caller stays.
    pub charge: Option<Charge>,
    pub id: Option<Span>,
    pub progress_token: Option<Span>,
    /// The one parameter that matters here: a revision, a request's id, a log level or a task's id.
    pub subject: Option<Span>,
    pub capabilities: Option<Span>,
    pub client_info: Option<Span>,
    /// Whether its `_meta` has all that the stateless revisions require.
    pub is_self_contained: bool,
    pub wants_logs: bool,
}

impl Draft {
    /// One for each message of a body that has been judged.
    pub fn all(body: &[u8]) -> Vec<Self> {
        let body = str::from_utf8(body).unwrap_or_default();
        match json::is_array(body) {
            true => json::array(body, usize::MAX).unwrap_or_default().into_iter().map(Self::new).collect(),
            false => vec![Self::new(body)],
        }
    }

    pub fn new(message: &str) -> Self {
        // With room for longer ids and the line break.
        let mut text = String::with_capacity(message.len() + 48);
        text.push_str(message.trim_ascii());
        let mut text = on_one_line(text);
        loop {
            match Self::places(&text) {
                Ok(places) => return Self { text, ..places },
                Err(mended) => text = mended,
            }
        }
    }

    pub fn get(&self, place: &Option<Span>) -> Option<&str> {
        place.clone().map(|span| &self.text[span])
    }

    /// Fails with the text to send in its place, if it has roots that must go.
    fn places(text: &str) -> Result<Self, String> {
        let message = Object::parse(text).unwrap_or_default();
        let params = message.object("params").unwrap_or_default();
        roots::without_local(text, &message, &params).map_or(Ok(()), Err)?;
        let meta = params.object("_meta").unwrap_or_default();
        let place = |holder: &Object<'_>, key| holder.get(key).filter(|it| *it != "null").map(|it| span(text, it));
        let method = message.string("method").unwrap_or_default();
        let subject = match &*method {
            "initialize" => Some("protocolVersion"),
            "notifications/cancelled" => Some("requestId"),
            "logging/setLevel" => Some("level"),
            _ => method.starts_with("tasks/").then_some("taskId"),
        };
        // The child may read a second spelling, and so act on another subject than the one that was checked.
        let subject = subject.filter(|name| params.keys().filter(|key| resembles(key, name)).count() == 1);
        Ok(Self {
            text: String::new(),
            charge: None,
            id: place(&message, "id"),
            progress_token: place(&meta, "progressToken"),
            subject: subject.and_then(|name| place(&params, name)),
            capabilities: place(&meta, META_CAPABILITIES).or_else(|| place(&params, "capabilities")),
            client_info: place(&meta, META_CLIENT).or_else(|| place(&params, "clientInfo")),
            is_self_contained: meta.get(META_REVISION).is_some() && meta.get(META_CAPABILITIES).is_some(),
            wants_logs: meta.get(META_LOG_LEVEL).is_some(),
        })
    }
}
