//! A list, read page by page to its end. Whoever drives this sends the requests.

use std::collections::HashSet;

use bytes::Bytes;
use http::StatusCode;
use serde_json::{Value, json};

use super::BackendError;
use crate::base::budget::Allowance;
use crate::base::crypto::{Digest, digest};
use crate::base::net::NetError;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{List, Method, rpc};

const MAX_PAGES: usize = 1000;

/// What came back for a request of Doorward's own.
pub struct Answer {
    pub status: StatusCode,
    pub text: Bytes,
}

pub struct Pages<T> {
    list: List,
    /// How many more bytes the pages may have, and how many they could at first.
    room: usize,
    limit: usize,
    count: usize,
    seen: HashSet<Digest>,
    /// It should be a string. A number is sent back too, since it does not say that the list has ended.
    cursor: Option<Value>,
    found: T,
    add: fn(&mut T, &str),
}

pub enum Reading<T> {
    More(Pages<T>),
    Whole(T),
}

impl Answer {
    /// The text of its result.
    pub fn result(&self, method: Method) -> Result<String, BackendError> {
        self.with_result(method, |result| Ok(result.to_owned()))
    }

    fn with_result<T>(
        &self,
        method: Method,
        read: impl FnOnce(&str) -> Result<T, BackendError>,
    ) -> Result<T, BackendError> {
        let text = String::from_utf8_lossy(&self.text);
        let answer = Object::parse_wide(&text).unwrap_or_default();
        match (answer.get("result").filter(|it| it.starts_with('{')), answer.object("error")) {
            (Some(result), _) => read(result),
            (_, Some(error)) => {
                let code = error.get("code").and_then(|code| code.parse().ok());
                Err(BackendError::Refused { method: method.label(), code: code.unwrap_or(0) })
            }
            _ if self.status.is_success() && !text.is_empty() => {
                Err(BackendError::Garbage("it has neither a result nor an error"))
            }
            _ => Err(BackendError::Status(self.status)),
        }
    }
}

impl<T: Send + 'static> Pages<T> {
    /// `add` puts the text of each entry into `found`. `limit` bounds all pages together.
    pub fn new(list: List, limit: usize, found: T, add: fn(&mut T, &str)) -> Self {
        Self { list, room: limit, limit, count: 0, seen: HashSet::new(), cursor: None, found, add }
    }

    pub fn method(&self) -> Method {
        Method::List(self.list)
    }

    /// Of the next request.
    pub fn params(&self) -> Value {
        self.cursor.as_ref().map_or_else(|| json!({}), |cursor| json!({ "cursor": cursor }))
    }

    pub async fn take(mut self, answer: Answer, allowance: &Allowance) -> Result<Reading<T>, BackendError> {
        let job = move |answer: Answer| match (
            answer.with_result(self.method(), |it| self.read(it)),
            self.cursor.as_ref().map(Value::as_str),
        ) {
            (Ok(None), _) => Ok(Reading::Whole(self.found)),
            (Ok(cursor), _) => Ok(Reading::More(Self { cursor, ..self })),
            // A server that lacks the method has no entries.
            (Err(BackendError::Refused { code: rpc::METHOD_NOT_FOUND, .. }), None) => Ok(Reading::Whole(self.found)),
            // An empty cursor is a cursor, says the specification, but some servers mean the end by it.
            (Err(BackendError::Refused { code, .. }), Some(Some(""))) if code != rpc::INTERNAL_ERROR => {
                Ok(Reading::Whole(self.found))
            }
            (Err(BackendError::Status(StatusCode::BAD_REQUEST)), Some(Some(""))) => Ok(Reading::Whole(self.found)),
            (Err(failure), _) => Err(failure),
        };
        allowance.compute(answer.text.len(), move || job(answer)).await
    }

    /// For when the upstream turns out not to speak the era of this list.
    pub fn unread(self) -> Result<T, BackendError> {
        if self.count == 0 { Ok(self.found) } else { Err(BackendError::EraLost) }
    }

    /// Returns the next page's cursor.
    fn read(&mut self, result: &str) -> Result<Option<Value>, BackendError> {
        const NO_ENTRIES: BackendError = BackendError::Garbage("it answers a list without entries");
        self.count += 1;
        if self.count > MAX_PAGES {
            return Err(BackendError::Garbage("its list has more than 1000 pages"));
        }
        let page = Object::parse_wide(result).ok_or(NO_ENTRIES)?;
        let entries = page.get(self.list.member()).and_then(json::entries).ok_or(NO_ENTRIES)?;
        let cursor = cursor(page.get("nextCursor").unwrap_or("null"))?;
        // A page that comes again leads only to pages that have been read. But a server that keeps
        // its place itself may give the same empty page many times on its way.
        let may_recur = entries.is_empty() && cursor.as_ref().is_some_and(|cursor| cursor != "");
        if !self.seen.insert(digest(result.as_bytes())) && !may_recur {
            return Ok(None);
        }
        self.room = self.room.checked_sub(result.len()).ok_or(NetError::TooLarge(self.limit))?;
        entries.into_iter().for_each(|entry| (self.add)(&mut self.found, entry));
        Ok(cursor)
    }
}

fn cursor(text: &str) -> Result<Option<Value>, BackendError> {
    let is_scalar = !text.starts_with(['{', '[']);
    let read = is_scalar.then(|| serde_json::from_str::<Option<Value>>(text).ok()).flatten();
    Ok(read
        .ok_or(BackendError::Garbage("its list has a cursor that cannot be read"))?
        .filter(|cursor| *cursor != false))
}
