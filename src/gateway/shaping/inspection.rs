//! A look at one message on its way to the client. A small one is parsed unless it is plainly the
//! result of the call, and of a large one only the start is read.

use std::borrow::Cow;
use std::fmt;
use std::sync::LazyLock;

use bytes::Bytes;
use http::StatusCode;
use memchr::memmem::Finder;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};

use crate::backends::SMALL_REPLY;
use crate::base::secret::Redactor;
use crate::gateway::record::Record;
use crate::gateway::refusal::Outcome;
use crate::protocol::mcp::json;
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::rpc;
use crate::protocol::mcp::sse::Event;

const CHALLENGE: &str = "mcp/www_authenticate";

static RESULT: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""result""#));
static ERROR: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""error""#));
static IS_ERROR: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""isError""#));
static AUTHENTICATE: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("www_authenticate"));

#[derive(Default)]
pub struct Inspected {
    pub is_answer: bool,
    /// What to send in its place.
    pub mended: Option<String>,
}

/// Inspects a reply that is all there is: what it does not answer stays unanswered. Returns what to send in its place.
pub fn inspect_whole(reply: &[u8], status: StatusCode, record: &mut Record) -> Option<String> {
    let mended = inspect(reply, record).mended;
    if status.is_success() && reply.len() <= SMALL_REPLY {
        while let Some(index) = record.items.iter_mut().position(|item| item.awaited_id.take().is_some()) {
            record.end_item(index, Outcome::Failed, "upstream_error", "the upstream's reply is no answer to the call");
        }
    }
    mended
}

/// Notes in `record` what a message, or a batch, says of the calls that it answers.
pub fn inspect(message: &[u8], record: &mut Record) -> Inspected {
    if message.len() > SMALL_REPLY {
        glance(message, record);
        return Inspected::default();
    }
    if let Some(trace) = &mut record.trace {
        trace.note_reply(message);
    }
    if let [item] = &mut record.items[..]
        && item.awaited_id.take_if(|id| is_plain_result(message, id)).is_some()
    {
        return Inspected { is_answer: true, mended: None };
    }
    if !looks_like_answer(message) {
        return Inspected::default();
    }
    let text = String::from_utf8_lossy(message);
    let mut inspected = match json::array(&text, usize::MAX) {
        Some(members) => Inspected {
            is_answer: members.into_iter().filter(|member| inspect_one(member, record).is_answer).count() > 0,
            mended: None,
        },
        None => inspect_one(&text, record),
    };
    if (ERROR.find(message).is_some() || may_be_tool_error(message))
        && let Cow::Owned(shown) = Redactor::default().redact_for_caller(inspected.mended.as_deref().unwrap_or(&text))
    {
        inspected.mended = Some(shown);
    }
    inspected
}

fn may_be_tool_error(message: &[u8]) -> bool {
    IS_ERROR.find_iter(message).any(|at| !message[at..].starts_with(br#""isError":false"#))
}

/// Whether it is a result for `id` in the layout of one of the official SDKs, with nothing in it to note or mend.
fn is_plain_result(message: &[u8], id: &str) -> bool {
    let has_parts = |text: Option<&[u8]>, rest: &[u8]| {
        text.and_then(|text| text.strip_prefix(id.as_bytes())).is_some_and(|text| text.starts_with(rest))
    };
    let id_comes_last = || {
        message
            .strip_suffix(b"}")
            .and_then(|text| text.strip_suffix(id.as_bytes()))
            .is_some_and(|text| text.ends_with(br#","id":"#))
    };
    let is_result = has_parts(message.strip_prefix(br#"{"jsonrpc":"2.0","id":"#), br#","result":"#)
        || message.starts_with(br#"{"result":"#) && id_comes_last();
    is_result && AUTHENTICATE.find(message).is_none() && !may_be_tool_error(message)
}

fn inspect_one(text: &str, record: &mut Record) -> Inspected {
    let Some(mut message) = Object::parse_wide(text) else {
        // Some servers write notifications before the result, a line each.
        let is_answer = looks_like_answer(text.as_bytes());
        record.items.iter_mut().filter(|_| is_answer).for_each(|item| item.awaited_id = None);
        return Inspected { is_answer, mended: None };
    };
    if message.get("result").or(message.get("error")).is_none() {
        return Inspected::default();
    }
    let code = message.object("error").and_then(|error| error.get("code")?.parse().ok());
    let mut is_changed = false;
    // A client cannot match an error without an id to its call, and waits on.
    if let (Some(_), None | Some("null"), Some(id)) = (code, message.get("id"), &record.asked.id) {
        message.set("id", id.clone());
        is_changed = true;
    }
    let answers = |id: &mut String| message.get("id").is_some_and(|found| rpc::is_same_id(id, found));
    match record.items.iter_mut().position(|item| item.awaited_id.take_if(answers).is_some()) {
        Some(index) => {
            let result = message.get("result").and_then(Object::parse_wide);
            record.items[index].is_tool_error |= result.is_some_and(|result| result.get("isError") == Some("true"));
            code.inspect(|code| note_error(*code, index, record));
        }
        None if record.asked.id.is_some() && record.items.iter().any(|item| item.awaited_id.is_some()) => {
            record.end_item(
                0,
                Outcome::Failed,
                "upstream_error",
                "the upstream answered with another id than the call's",
            );
        }
        None => drop(code.inspect(|code| note_error(*code, 0, record))),
    }
    if let Some(result) = message.get("result").and_then(without_challenge) {
        message.set("result", result);
        is_changed = true;
    }
    Inspected { is_answer: true, mended: is_changed.then(|| message.to_string()) }
}

/// Notes in `record` if a large message, of which `start` is enough, is an error.
pub fn glance(start: &[u8], record: &mut Record) {
    let (start, mut seen) = (&start[..start.len().min(SMALL_REPLY)], Seen::NoError);
    // It fails where the text breaks off, and what has been seen by then counts.
    let _ = Reader::Message(&mut seen).deserialize(&mut serde_json::Deserializer::from_slice(start));
    match seen {
        Seen::NoError => {}
        Seen::Error => record.fail("upstream_error", "the upstream answered with a long JSON-RPC error"),
        Seen::Code(code) => note_error(code, 0, record),
    }
}

pub fn glance_at_event(start: &Bytes, record: &mut Record) {
    glance(Event(start.slice(..start.len().min(SMALL_REPLY))).data().as_bytes(), record);
}

/// This only picks the word in the audit log, so it is worth a glance and not a parse.
pub fn looks_like_answer(start: &[u8]) -> bool {
    RESULT.find(start).or_else(|| ERROR.find(start)).is_some()
}

fn note_error(code: i32, index: usize, record: &mut Record) {
    if !rpc::blames_caller(code) {
        record.end_item(
            index,
            Outcome::Failed,
            "upstream_error",
            &format!("the upstream answered with the JSON-RPC error {code}"),
        );
    }
}

/// The backend's own challenge would send the user to a sign-in whose token Doorward refuses. `None` if it has none.
fn without_challenge(result: &str) -> Option<String> {
    let mut result = Object::parse_wide(result)?;
    let mut meta = Object::parse_wide(result.get("_meta")?)?;
    meta.get(CHALLENGE)?;
    meta.remove(CHALLENGE);
    let meta = meta.to_string();
    result.set("_meta", meta);
    Some(result.to_string())
}

/// How far the way to a message's `error.code` has led.
enum Seen {
    NoError,
    Error,
    Code(i32),
}

/// Reads one object on that way.
enum Reader<'a> {
    Message(&'a mut Seen),
    Error(&'a mut Seen),
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, text: D) -> Result<(), D::Error> {
        text.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut members: A) -> Result<(), A::Error> {
        if let Self::Error(seen) = &mut self {
            **seen = Seen::Error;
        }
        while let Some(key) = members.next_key::<String>()? {
            match (&mut self, key.as_str()) {
                (Self::Message(_), "result" | "method") => break,
                (Self::Message(seen), "error") => members.next_value_seed(Reader::Error(seen))?,
                (Self::Error(seen), "code") => **seen = Seen::Code(members.next_value()?),
                _ => _ = members.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
}
