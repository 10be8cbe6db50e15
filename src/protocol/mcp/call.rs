//! One HTTP request to an MCP endpoint, parsed and consistent with itself.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue};
use serde_json::Value;

use super::json::{self, Object};
use super::message::Message;
use super::message::Target;
use super::method::Method;
use super::revision::{HANDSHAKE_REVISIONS, is_stateless};
use super::{header, rpc};

const MAX_DEPTH: usize = 100;
const MAX_BATCH: usize = 100;
/// Each takes work to normalise and to judge.
const MAX_BATCH_TARGETS: usize = 1000;

/// It is cheap to clone.
#[derive(Clone, Debug)]
pub struct Call {
    parts: Arc<Parts>,
    body: Bytes,
}

#[derive(Clone, Debug)]
struct Parts {
    messages: Vec<Message>,
    batch: bool,
    stateless: bool,
    headers: HeaderMap,
    query: String,
}

struct Guarded<T> {
    body: Bytes,
    _guard: T,
}

impl<T> AsRef<[u8]> for Guarded<T> {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

/// Why a request is no call. The text is fixed, so it can go to the client and the log alike.
#[derive(Debug)]
pub struct Malformed {
    pub code: i32,
    pub why: &'static str,
    pub id: Option<String>,
}

impl Malformed {
    pub fn invalid(why: &'static str) -> Self {
        Self { code: rpc::INVALID_REQUEST, why, id: None }
    }
}

impl Call {
    pub fn post(headers: HeaderMap, body: Bytes) -> Result<Self, Malformed> {
        let (messages, batch) = messages(&body, Object::MAX_MEMBERS)?;
        let call = Self::new(messages, batch, headers, body)?;
        let revision = header::text(call.headers(), &header::REVISION);
        if batch && revision.is_some_and(|revision| revision != HANDSHAKE_REVISIONS[0]) {
            return Err(Malformed::invalid("only revision 2025-03-26 has batches"));
        }
        if batch
            && call.messages().iter().any(|message| message.method == Method::Initialize || message.method.listens())
        {
            return Err(Malformed::invalid("this method cannot be part of a batch"));
        }
        for message in call.messages() {
            header::check_mirrors(call.headers(), message, call.is_stateless()).map_err(|why| Malformed {
                code: rpc::HEADER_MISMATCH,
                why,
                id: message.id.clone(),
            })?;
        }
        Ok(call)
    }

    /// A message that Doorward writes itself. Its method is mirrored in a header where the revision asks for that.
    pub fn of(mut headers: HeaderMap, message: &Value) -> Result<Self, Malformed> {
        let mirror = |value: &Value| header::mirror_of(&value.to_string());
        if header::text(&headers, &header::REVISION).is_some_and(is_stateless) {
            headers.extend(mirror(&message["method"]).map(|method| (header::METHOD, method)));
            headers.extend(mirror(&message["params"]["uri"]).map(|uri| (header::NAME, uri)));
        }
        Self::post(headers, message.to_string().into())
    }

    pub fn get(headers: HeaderMap) -> Result<Self, Malformed> {
        let resumes = headers.contains_key(header::LAST_EVENT_ID);
        let method = if resumes { Method::ResumeStream } else { Method::OpenStream };
        Self::new(vec![Message::bare(method)], false, headers, Bytes::new())
    }

    pub fn delete(headers: HeaderMap) -> Result<Self, Malformed> {
        Self::new(vec![Message::bare(Method::EndSession)], false, headers, Bytes::new())
    }

    fn new(messages: Vec<Message>, batch: bool, headers: HeaderMap, body: Bytes) -> Result<Self, Malformed> {
        // The map counts values and names apart, so the usual request is cleared in one comparison.
        let single = [header::REVISION, header::SESSION, header::METHOD, header::NAME, header::LAST_EVENT_ID];
        if headers.len() > headers.keys_len() && single.iter().any(|name| headers.get_all(name).iter().count() > 1) {
            return Err(Malformed::invalid("an MCP header is repeated"));
        }
        let stateless = header::text(&headers, &header::REVISION).is_some_and(is_stateless);
        Ok(Self { parts: Arc::new(Parts { messages, batch, stateless, headers, query: String::new() }), body })
    }

    /// What is kept of a call that has been sent on. It has no `params`.
    pub fn without_body(&self) -> Self {
        Self { parts: self.parts.clone(), body: Bytes::new() }
    }

    /// This call with other `params`: for each message, their text or `None`. Only a message that has
    /// `params` takes any. It is read anew, so it fails where a client's would.
    pub fn with_params(&self, all_params: Vec<Option<String>>) -> Result<Self, Malformed> {
        let changes = self.messages().iter().zip(&all_params).filter(|(message, _)| !message.spans.params.is_empty());
        self.spliced(changes.filter_map(|(message, params)| Some((message.spans.params.clone(), params.as_deref()?))))
    }

    /// This call with parts of its body replaced. `changes` are in the body's order. `Mcp-Name` follows the body.
    pub fn spliced<'t>(
        &self,
        changes: impl Iterator<Item = (Range<usize>, &'t str)> + Clone,
    ) -> Result<Self, Malformed> {
        if changes.clone().next().is_none() {
            return Ok(self.clone());
        }
        let size = changes.clone().fold(self.body.len(), |size, (old, new)| size + new.len() - old.len());
        let (mut body, mut copied) = (Vec::with_capacity(size), 0);
        for (old, new) in changes {
            body.extend_from_slice(&self.body[copied..old.start]);
            body.extend_from_slice(new.as_bytes());
            copied = old.end;
        }
        body.extend_from_slice(&self.body[copied..]);
        // A member may have been added to as many as a client may send.
        let (messages, batch) = messages(&body, 2 * Object::MAX_MEMBERS)?;
        let mut headers = self.headers().clone();
        if let (Some(sent), [target]) = (headers.get_mut(header::NAME), &messages[0].targets[..])
            && self.messages()[0].targets.first() != Some(target)
            && let Some(name) = header::mirror_of(&json::quote(target.name()))
        {
            *sent = name;
        }
        Ok(Self::new(messages, batch, headers, body.into())?.with_query(self.query().to_owned()))
    }

    /// `query` is encoded, and holds only the parameters that are to be passed on.
    pub fn with_query(mut self, query: String) -> Self {
        if self.parts.query != query {
            Arc::make_mut(&mut self.parts).query = query;
        }
        self
    }

    /// Empty unless `with_query` has set it.
    pub fn query(&self) -> &str {
        &self.parts.query
    }

    /// Keeps `guard`, such as a charge, until the last copy of the body has been dropped.
    pub fn guarded_by(self, guard: impl Send + 'static) -> Self {
        Self { body: Bytes::from_owner(Guarded { body: self.body, _guard: guard }), ..self }
    }

    /// About how many bytes were copied out of the body. The cost of judging it grows with that too.
    pub fn weight(&self) -> usize {
        const EACH: usize = 256;
        // A name is kept as it was sent, in normal forms, and in the request's record.
        let of_targets =
            |message: &Message| message.targets.iter().map(|target| EACH + 4 * target.name().len()).sum::<usize>();
        let of_texts = |message: &Message| message.id.iter().chain(&message.revision).map(String::len).sum::<usize>();
        self.messages()
            .iter()
            .map(|message| EACH + message.method_name().len() + of_texts(message) + of_targets(message))
            .sum()
    }

    /// Never empty.
    pub fn messages(&self) -> &[Message] {
        &self.parts.messages
    }

    /// Every protected object that it names, in the order of its messages.
    pub fn targets(&self) -> impl Iterator<Item = &Target> {
        self.messages().iter().flat_map(|message| &message.targets)
    }

    /// The method of a call that is no batch.
    pub fn method(&self) -> Option<Method> {
        (!self.parts.batch).then(|| self.parts.messages[0].method)
    }

    /// The id that an error about the whole call carries.
    pub fn id(&self) -> Option<&str> {
        self.parts.messages[0].id.as_deref().filter(|_| !self.parts.batch)
    }

    pub fn is_batch(&self) -> bool {
        self.parts.batch
    }

    /// Whether it speaks 2026-07-28 or later.
    pub fn is_stateless(&self) -> bool {
        self.parts.stateless
    }

    pub fn headers(&self) -> &HeaderMap {
        &self.parts.headers
    }

    /// Not for the headers that `post` has compared with the body.
    pub fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut Arc::make_mut(&mut self.parts).headers
    }

    /// A client whose header template is unset sends an empty one.
    pub fn session(&self) -> Option<&HeaderValue> {
        self.parts.headers.get(header::SESSION).filter(|id| !id.is_empty())
    }

    pub fn body(&self) -> &Bytes {
        &self.body
    }

    /// The JSON text at one of a message's spans. `None` if that part is absent, or the body is gone.
    pub fn text(&self, span: &Range<usize>) -> Option<&str> {
        str::from_utf8(self.body.get(span.clone())?).ok().filter(|text| !text.is_empty())
    }

    pub fn params(&self, message: &Message) -> Object<'_> {
        self.text(&message.spans.params).and_then(Object::parse_wide).unwrap_or_default()
    }
}

fn messages(body: &[u8], limit: usize) -> Result<(Vec<Message>, bool), Malformed> {
    let unreadable = |why| Malformed { code: rpc::PARSE_ERROR, why, id: None };
    let body = str::from_utf8(body).map_err(|_| unreadable("the body is not UTF-8"))?;
    if json::deeper_than(body, MAX_DEPTH) {
        return Err(Malformed::invalid("the body nests deeper than 100 levels"));
    }
    let misshapen = |why| match serde_json::from_str::<serde::de::IgnoredAny>(body) {
        Ok(_) => Malformed::invalid(why),
        Err(_) => unreadable("the body is not one JSON value"),
    };
    let read = |text| Message::read(body, text, limit).map_err(misshapen);
    if !json::is_array(body) {
        return Ok((vec![read(body)?], false));
    }
    let members = json::array(body, MAX_BATCH)
        .filter(|members| !members.is_empty())
        .ok_or_else(|| misshapen("a batch must have 1 to 100 members"))?;
    let mut messages = Vec::new();
    let mut targets = 0;
    for member in members {
        let message = read(member)?;
        targets += message.targets.len();
        if targets > MAX_BATCH_TARGETS {
            return Err(Malformed::invalid("a batch may name at most 1000 URIs in all"));
        }
        messages.push(message);
    }
    Ok((messages, true))
}
