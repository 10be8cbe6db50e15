//! Finds what is to be changed in a message. The reply to a list method is a list, whatever else it
//! holds. Any other result is known by its shape, because one can arrive on a resumed stream whose
//! request this replica never saw.

use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::lists::{Pass, TooLarge};
use crate::backends::{BackendError, local};
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{Call, List, Message, Method, rpc};

const UI_EXTENSION: &str = "io.modelcontextprotocol/ui";
pub const UNREADABLE: BackendError = BackendError::Garbage("a message is not valid JSON, or repeats a key");

pub enum ShapeError {
    Unreadable,
    /// It tells of a resource that the caller may no longer read.
    Withheld,
    TooLarge,
}

impl From<TooLarge> for ShapeError {
    fn from(_: TooLarge) -> Self {
        Self::TooLarge
    }
}

/// `text` is one message or a batch. `None` if it stays as it is.
pub fn shape(pass: &mut Pass<'_>, call: &Call, text: &str) -> Result<Option<String>, ShapeError> {
    let mut out = Splicer::new(text);
    match text.trim_ascii_start().as_bytes().first() {
        Some(b'[') => {
            for member in json::array(text, usize::MAX).ok_or(ShapeError::Unreadable)? {
                message(pass, call, member, &mut out)?;
            }
        }
        Some(b'{') => message(pass, call, text, &mut out)?,
        // A client that waits for a list would fail on it.
        Some(_) if call.method().is_some_and(is_listing) => return Err(ShapeError::Unreadable),
        _ => {}
    }
    match out.finish() {
        Some(shaped) if shaped.len() > pass.limit() => Err(ShapeError::TooLarge),
        shaped => Ok(shaped),
    }
}

fn message(pass: &mut Pass<'_>, call: &Call, text: &str, out: &mut Splicer<'_>) -> Result<(), ShapeError> {
    let Some(message) = object(text)? else { return Ok(()) };
    if message.string("method").as_deref() == Some("notifications/resources/updated")
        && !message.object("params").and_then(|params| Some(pass.may_read(&params.string("uri")?))).unwrap_or(true)
    {
        return Err(ShapeError::Withheld);
    }
    let request = listing_request(call, &message);
    if let Some(result) = message.get("result") {
        return self::result(pass, request, result, out);
    }
    let lacks_method =
        message.object("error").and_then(|error| error.get("code")?.parse().ok()) == Some(rpc::METHOD_NOT_FOUND);
    if let Some(Message { method: Method::List(list), id: Some(id), .. }) = request
        && lacks_method
        && pass.has_local(*list)
    {
        if !pass.state().lacks_a_list.swap(true, Relaxed) {
            let method = Method::List(*list).label();
            pass.warn(format!(
                "the upstream answers `{method}` with \"method not found\", so only local entries are listed"
            ));
        }
        let empty = rpc::result(id, local::empty_list(*list, call.is_stateless()));
        let filled = shape(pass, call, &empty)?.unwrap_or(empty);
        out.replace(text).push_str(&filled);
    }
    Ok(())
}

fn result(pass: &mut Pass<'_>, request: Option<&Message>, text: &str, out: &mut Splicer<'_>) -> Result<(), ShapeError> {
    let Some(result) = object(text)? else { return Ok(()) };
    // A tool's own result may have any other member, `tools` included.
    let is_a_tools = request.is_none() && result.get("content").is_some_and(json::is_array);
    let is_last = is_last_page(pass, request, &result);
    for (key, value) in result.members() {
        match (key, List::under(key)) {
            ("cacheScope", _) if value != r#""private""# && value.starts_with('"') && !pass.is_public() => {
                out.replace(value).push_str(r#""private""#);
            }
            _ if is_a_tools => {}
            // Other results have a member of this name too.
            (_, Some(List::Events)) if request.is_none_or(|request| request.method != Method::List(List::Events)) => {}
            (_, Some(list)) => {
                if let Some(entries) = json::entries(value) {
                    pass.list(list, &entries, is_last, out.replace(value))?;
                }
            }
            ("skills", _) => {
                if let Some(entries) = json::array(value, usize::MAX) {
                    pass.skills(&entries, out.replace(value));
                }
            }
            ("capabilities", _) => {
                let capabilities = with_local_capabilities(pass, value);
                let instructions =
                    pass.endpoint().instructions.as_deref().filter(|_| result.get("instructions").is_none());
                if capabilities.is_some() || instructions.is_some() {
                    let out = out.replace(value);
                    out.push_str(capabilities.as_deref().unwrap_or(value));
                    out.extend(instructions.map(|text| format!(r#","instructions":{}"#, json::quote(text))));
                }
            }
            ("instructions", _) if result.get("capabilities").is_some() => {
                if let Some(own) = &pass.endpoint().instructions {
                    let all = json::string(value).map_or(own.clone(), |theirs| format!("{own}\n\n{theirs}"));
                    out.replace(value).push_str(&json::quote(all.trim_end()));
                }
            }
            _ => {}
        }
    }
    Ok(())
}

/// The entries of other backends join the last page, so that they appear once whatever the cursors are.
fn is_last_page(pass: &Pass<'_>, request: Option<&Message>, result: &Object<'_>) -> bool {
    let gives_empty_cursors = &pass.state().gives_empty_cursors;
    match (result.get("nextCursor"), request) {
        (_, Some(Message { method: Method::ReadDirectory, .. })) => false,
        // Some servers mean the end by an empty cursor, and most clients read it so.
        (Some(r#""""#), _) => {
            gives_empty_cursors.store(true, Relaxed);
            true
        }
        // A client that follows one has had them with the page that gave it.
        (None | Some("null"), Some(request)) if request.has_empty_cursor && gives_empty_cursors.load(Relaxed) => false,
        (None | Some("null"), _) => true,
        _ => false,
    }
}

/// `None` if nothing is lacking.
fn with_local_capabilities(pass: &Pass<'_>, text: &str) -> Option<String> {
    let mut capabilities = Object::parse_wide(text)?;
    let lacks = |list: &List| {
        pass.has_local(*list) && capabilities.get(list.member()).is_none_or(|declared| declared == "null")
    };
    let lacking: Vec<_> = [List::Tools, List::Resources].into_iter().filter(lacks).collect();
    lacking.iter().for_each(|list| capabilities.set(list.member(), "{}"));
    // Some hosts show a widget only if its server declares the extension.
    let mut extensions = capabilities.get("extensions").and_then(Object::parse_wide).unwrap_or_default();
    let mut types: Vec<_> = pass.endpoint().widgets.iter().map(|widget| widget.mime_type.as_str()).collect();
    if types.is_empty() || extensions.get(UI_EXTENSION).is_some() {
        return (!lacking.is_empty()).then(|| capabilities.to_string());
    }
    types.sort_unstable();
    types.dedup();
    extensions.set(UI_EXTENSION, json!({ "mimeTypes": types }).to_string());
    let extensions = extensions.to_string();
    capabilities.set("extensions", extensions);
    Some(capabilities.to_string())
}

/// The request for a list that `answer` is to.
fn listing_request<'c>(call: &'c Call, answer: &Object<'_>) -> Option<&'c Message> {
    let value = |text: &str| serde_json::from_str::<Value>(text).ok();
    let has_its_id = |request: &&Message| request.id.as_deref().and_then(value) == answer.get("id").and_then(value);
    call.messages()
        .iter()
        .filter(|request| is_listing(request.method))
        .find(|request| !call.is_batch() || has_its_id(request))
}

fn is_listing(method: Method) -> bool {
    matches!(method, Method::List(_) | Method::ListSkills | Method::ReadDirectory)
}

/// `None` for what is no object.
fn object(text: &str) -> Result<Option<Object<'_>>, ShapeError> {
    let is_object = text.trim_ascii_start().starts_with('{');
    let read = || Object::parse_wide(text).filter(|object| !object.has_duplicates()).ok_or(ShapeError::Unreadable);
    is_object.then(read).transpose()
}

/// Copies a text with some of its parts replaced, in one pass. What is not replaced keeps its bytes.
struct Splicer<'a> {
    text: &'a str,
    /// How much of `text` has been copied or replaced.
    done: usize,
    out: String,
}

impl<'a> Splicer<'a> {
    fn new(text: &'a str) -> Self {
        Self { text, done: 0, out: String::new() }
    }

    /// Leaves out `part`, and returns where to write what stands in its place. `part` must be a
    /// slice of the text, after the last one.
    fn replace(&mut self, part: &str) -> &mut String {
        if self.done == 0 {
            // Lists grow by their schemes, and running out of room would copy all of it.
            self.out.reserve(self.text.len() + self.text.len() / 2);
        }
        let start = json::span(self.text, part).start;
        self.out.push_str(&self.text[self.done..start]);
        self.done = start + part.len();
        &mut self.out
    }

    /// `None` if nothing was replaced.
    fn finish(mut self) -> Option<String> {
        (self.done > 0).then(|| {
            self.out.push_str(&self.text[self.done..]);
            self.out
        })
    }
}
