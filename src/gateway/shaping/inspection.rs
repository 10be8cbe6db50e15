//! A look at one message on its way to the client. A small one is parsed only if a search of its bytes
//! gives cause, and of a large one only the start is read.

use std::fmt;
use std::sync::LazyLock;

use bytes::Bytes;
use memchr::memmem::Finder;
use serde::de::{DeserializeSeed, Deserializer, IgnoredAny, MapAccess, Visitor};

use crate::backends::SMALL_REPLY;
use crate::gateway::record::Record;
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::rpc;
use crate::protocol::mcp::sse::Event;

const CHALLENGE: &str = "mcp/www_authenticate";

static RESULT: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""result""#));
static ERROR: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new(r#""error""#));
static AUTHENTICATE: LazyLock<Finder<'_>> = LazyLock::new(|| Finder::new("www_authenticate"));

#[derive(Default)]
pub struct Inspected {
    pub is_answer: bool,
    /// What to send in its place.
    pub mended: Option<String>,
}

/// Notes in `record` if the message tells of a failure.
pub fn inspect(message: &[u8], record: &mut Record) -> Inspected {
    if message.len() > SMALL_REPLY {
        glance(message, record);
        return Inspected::default();
    }
    if let Some(trace) = &mut record.trace {
        trace.note_reply(message);
    }
    let has = |word: &Finder<'_>| word.find(message).is_some();
    if !has(&ERROR) && !has(&AUTHENTICATE) {
        return Inspected { is_answer: has(&RESULT), mended: None };
    }
    let text = String::from_utf8_lossy(message);
    let Some(mut message) = Object::parse_wide(&text) else {
        return Inspected { is_answer: looks_like_answer(text.as_bytes()), mended: None };
    };
    let is_answer = message.get("result").or(message.get("error")).is_some();
    let code = message.object("error").and_then(|error| error.get("code")?.parse().ok());
    if let Some(code) = code {
        note_error(code, record);
    }

    let mut is_changed = false;
    // A client cannot match an error without an id to its call, and waits on.
    if let (Some(_), None | Some("null"), Some(id)) = (code, message.get("id"), &record.asked.id) {
        message.set("id", id.clone());
        is_changed = true;
    }
    if let Some(result) = message.get("result").and_then(without_challenge) {
        message.set("result", result);
        is_changed = true;
    }
    Inspected { is_answer, mended: is_changed.then(|| message.to_string()) }
}

/// The same for a large message, of which `start` is enough.
pub fn glance(start: &[u8], record: &mut Record) {
    let (start, mut seen) = (&start[..start.len().min(SMALL_REPLY)], Seen::NoError);
    // It fails where the text breaks off, and what has been seen by then counts.
    let _ = Reader::Message(&mut seen).deserialize(&mut serde_json::Deserializer::from_slice(start));
    match seen {
        Seen::NoError => {}
        Seen::Error => record.fail("upstream_error", "the upstream answered with a long JSON-RPC error"),
        Seen::Code(code) => note_error(code, record),
    }
}

pub fn glance_at_event(start: &Bytes, record: &mut Record) {
    glance(Event(start.slice(..start.len().min(SMALL_REPLY))).data().as_bytes(), record);
}

/// This only picks the word in the audit log, so it is worth a glance and not a parse.
pub fn looks_like_answer(start: &[u8]) -> bool {
    RESULT.find(start).or_else(|| ERROR.find(start)).is_some()
}

fn note_error(code: i32, record: &mut Record) {
    if !rpc::blames_caller(code) {
        record.fail("upstream_error", &format!("the upstream answered with the JSON-RPC error {code}"));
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
