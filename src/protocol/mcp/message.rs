//! One JSON-RPC message, read so that no other parser can find another method or object in it.

use std::ops::Range;

use super::json::{self, Object};
use super::method::{Method, NOTIFICATIONS, REQUESTS};
use super::revision::{META_REVISION, is_stateless};
use super::uri::ResourceUri;
use crate::protocol::names::resembles;

const MAX_ID: usize = 1024;
const MAX_NAME: usize = 1024;
const MAX_SUBSCRIPTIONS: usize = 1000;

#[derive(Clone, Debug)]
pub struct Message {
    /// The id of a request, as JSON text.
    pub id: Option<String>,
    pub method: Method,
    /// The method as it was sent, where `method` does not imply it.
    other_name: Option<String>,
    /// Every protected object that it names.
    pub targets: Vec<Target>,
    /// The revision in `params._meta`.
    pub revision: Option<String>,
    /// Whether it asks for the page of a list whose cursor is the empty string.
    pub has_empty_cursor: bool,
    /// Whether its `params` have a member beside `name`, `arguments` and `_meta`.
    pub has_other_params: bool,
    pub spans: Spans,
}

/// Where a message and its parts lie in the body, so that nobody parses it again. What is absent is empty.
#[derive(Clone, Debug, Default)]
pub struct Spans {
    pub whole: Range<usize>,
    pub id: Range<usize>,
    pub params: Range<usize>,
    pub arguments: Range<usize>,
    pub meta: Range<usize>,
    pub progress_token: Range<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Target {
    Tool(String),
    Prompt(String),
    /// A type of event.
    Event(String),
    Resource(ResourceUri),
}

type Read<T> = Result<T, &'static str>;

impl Message {
    /// Stands for a request that has no body.
    pub fn bare(method: Method) -> Self {
        Self {
            id: None,
            method,
            other_name: None,
            targets: Vec::new(),
            revision: None,
            has_empty_cursor: false,
            has_other_params: false,
            spans: Spans::default(),
        }
    }

    pub fn method_name(&self) -> &str {
        self.other_name.as_deref().unwrap_or(self.method.label())
    }

    /// Reads the message `text`, a part of `body`, in which an object may have `limit` members.
    pub(super) fn read(body: &str, text: &str, limit: usize) -> Read<Self> {
        let object = |text| Object::parse_up_to(text, limit);
        let (envelope, params) = match Object::parse_nested(text, "params", limit) {
            Some((envelope, params)) => (envelope, Some(params)),
            None => (object(text).ok_or("a message must be an object of at most 256 members")?, None),
        };
        unambiguous(&envelope, &["jsonrpc", "id", "method", "params", "result", "error"])?;
        if envelope.string("jsonrpc").as_deref() != Some("2.0") {
            return Err("`jsonrpc` must be \"2.0\"");
        }
        let span = |part: Option<&str>| part.map_or(0..0, |part| json::span(body, part));
        let spans = Spans { whole: span(Some(text)), id: span(envelope.get("id")), ..Spans::default() };
        let answers = envelope.get("result").is_some() || envelope.get("error").is_some();
        let name = match (envelope.get("method"), answers) {
            (None, true) => return Ok(Self { spans, ..Self::bare(Method::Response) }),
            (Some(name), false) => json::string(name).ok_or("`method` must be a string")?,
            _ => return Err("a message has either `method`, or `result` or `error`"),
        };
        // Some serializers write null for whatever is unset.
        let id = envelope.get("id").filter(|id| *id != "null" || !name.starts_with("notifications/"));
        let method = classify(&name, id.is_some())?;

        let params_text = envelope.table("params");
        let params = params.or_else(|| params_text.map_or(Some(Object::default()), object));
        let params = params.ok_or("`params` must be an object of at most 256 members")?;
        unambiguous(&params, &["_meta"])?;
        let meta_text = params.table("_meta");
        let meta = meta_text.map_or(Some(Object::default()), object);
        let meta = meta.ok_or("`_meta` must be an object of at most 256 members")?;
        unambiguous(&meta, &[META_REVISION])?;
        let revision = meta.string(META_REVISION).map(String::from);
        Ok(Self {
            id: id.map(request_id).transpose()?,
            method,
            other_name: (name != method.label()).then(|| name.into_owned()),
            targets: targets(method, &params, revision.as_deref())?,
            revision,
            has_other_params: params.keys().any(|key| !matches!(key, "name" | "arguments" | "_meta")),
            has_empty_cursor: params.get("cursor") == Some(r#""""#),
            spans: Spans {
                id: span(id),
                params: span(params_text),
                arguments: span(params.table("arguments")),
                meta: span(meta_text),
                progress_token: span(meta.get("progressToken").filter(|token| *token != "null")),
                ..spans
            },
        })
    }
}

impl Target {
    pub fn name(&self) -> &str {
        match self {
            Self::Tool(name) | Self::Prompt(name) | Self::Event(name) => name,
            Self::Resource(uri) => uri.as_sent(),
        }
    }
}

fn request_id(text: &str) -> Read<String> {
    let valid = text.len() <= MAX_ID && text.starts_with(|c: char| matches!(c, '"' | '-' | '0'..='9'));
    valid.then(|| text.to_owned()).ok_or("`id` must be a string or a number, of at most 1024 bytes")
}

fn classify(name: &str, has_id: bool) -> Read<Method> {
    if let Some((_, method)) = REQUESTS.iter().find(|(known, _)| *known == name) {
        return has_id.then_some(*method).ok_or("this method is a request, and needs an `id`");
    }
    if name.is_empty() || name.len() > MAX_NAME || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
        return Err("`method` must be visible ASCII, of at most 1024 bytes");
    }
    // A router that forgives case or punctuation would run the known method under a weaker rule.
    let letters = |text: &str| text.replace(|c: char| !c.is_ascii_alphanumeric(), "").to_ascii_lowercase();
    let spelled = letters(name);
    if REQUESTS.iter().any(|(known, _)| letters(known) == spelled) {
        return Err("`method` differs from a known method only by case or punctuation");
    }
    Ok(if !has_id && NOTIFICATIONS.contains(&name) { Method::Notification } else { Method::Unknown })
}

fn targets(method: Method, params: &Object<'_>, revision: Option<&str>) -> Read<Vec<Target>> {
    let target = match method {
        Method::CallTool => {
            unambiguous(params, &["arguments"])?;
            Target::Tool(name(params)?)
        }
        Method::GetPrompt => Target::Prompt(name(params)?),
        Method::StreamEvents | Method::Events => Target::Event(name(params)?),
        // Stateless revisions lack these two, which is the server's to say. A URI is judged all the same.
        Method::Subscribe | Method::Unsubscribe
            if revision.is_some_and(is_stateless) && params.get("uri").is_none() =>
        {
            return unambiguous(params, &["uri"]).map(|()| Vec::new());
        }
        Method::ReadResource | Method::Subscribe | Method::Unsubscribe => resource(params)?,
        Method::GetSkill | Method::ReadDirectory => resource(params)?,
        Method::Complete => completed(params)?,
        Method::Listen => return subscribed(params),
        _ => return Ok(Vec::new()),
    };
    Ok(vec![target])
}

fn name(holder: &Object<'_>) -> Read<String> {
    unambiguous(holder, &["name"])?;
    let name = holder.string("name").ok_or("`name` must be a string")?;
    // A server that trims a name, or cuts it at a NUL, would run another tool.
    if name.is_empty() || name.len() > MAX_NAME || name.trim() != name || name.contains(char::is_control) {
        return Err("`name` must have 1 to 1024 bytes, no control character and no space at either end");
    }
    Ok(name.into_owned())
}

fn resource(holder: &Object<'_>) -> Read<Target> {
    unambiguous(holder, &["uri"])?;
    ResourceUri::parse(&holder.string("uri").ok_or("`uri` must be a string")?).map(Target::Resource)
}

fn completed(params: &Object<'_>) -> Read<Target> {
    unambiguous(params, &["ref"])?;
    let reference = params.object("ref").ok_or("`ref` must be an object")?;
    unambiguous(&reference, &["type", "name", "uri"])?;
    // A server may tell the two kinds apart by their members instead of by `type`.
    let has = |key| reference.get(key).is_some_and(|value| value != "null");
    match reference.string("type").as_deref() {
        Some("ref/prompt") if !has("uri") => name(&reference).map(Target::Prompt),
        Some("ref/resource") if !has("name") => resource(&reference),
        _ => Err("`ref` must be a ref/prompt with a `name`, or a ref/resource with a `uri`"),
    }
}

fn subscribed(params: &Object<'_>) -> Read<Vec<Target>> {
    const KEY: &str = "resourceSubscriptions";
    const SHAPE: &str = "`notifications.resourceSubscriptions` must be a list of at most 1000 URIs";
    unambiguous(params, &["notifications"])?;
    let Some(filter) = params.table("notifications") else {
        return Ok(Vec::new());
    };
    let filter = Object::parse(filter).ok_or(SHAPE)?;
    unambiguous(&filter, &[KEY])?;
    let uris = filter.get(KEY).filter(|text| *text != "null").unwrap_or("[]");
    let uris = json::array(uris, MAX_SUBSCRIPTIONS).ok_or(SHAPE)?;
    uris.into_iter().map(|uri| ResourceUri::parse(&json::string(uri).ok_or(SHAPE)?).map(Target::Resource)).collect()
}

/// Refuses an object in which some parser would take another member for one of `names`.
fn unambiguous(object: &Object<'_>, names: &[&str]) -> Read<()> {
    if object.has_duplicates() {
        return Err("a key is repeated");
    }
    // No parser adds the underscore of `_meta` to a plain `meta`.
    let is_like = |key: &str, name: &str| (key.starts_with('_') || !name.starts_with('_')) && resembles(key, name);
    let mistakable = |key: &str| !names.contains(&key) && names.iter().any(|name| is_like(key, name));
    match object.keys().any(mistakable) {
        true => Err("a key differs from a protocol key only by case, Unicode folding or punctuation"),
        false => Ok(()),
    }
}
