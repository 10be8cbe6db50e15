//! A list, read page by page to its end. Whoever drives this sends the requests.

use std::collections::HashSet;

use bytes::Bytes;
use http::StatusCode;
use serde_json::{Value, json};

use super::BackendError;
use crate::auth::policy::Listing;
use crate::base::budget::Allowance;
use crate::base::crypto::{Digest, digest};
use crate::base::net::NetError;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::{List, Method, rpc};

const MAX_PAGES: usize = 1000;

/// What came back for a request of Doorward's own.
pub struct RpcAnswer {
    pub status: StatusCode,
    pub text: Bytes,
}

/// What has been read of one server's lists.
pub struct Listed {
    pub listing: Listing,
    /// The text of each entry, under the first of its name. `None` where nobody needs it.
    pub entries: Option<Vec<(List, String)>>,
    names: HashSet<(&'static str, String)>,
}

pub struct Pages {
    list: List,
    /// How many more bytes the pages may have, and how many they could at first.
    room: usize,
    limit: usize,
    count: usize,
    seen: HashSet<Digest>,
    /// It should be a string. A number is sent back too, since it does not say that the list has ended.
    cursor: Option<Value>,
    found: Listed,
}

pub enum Reading {
    More(Box<Pages>),
    Whole(Box<Listed>),
}

impl Listed {
    pub fn new(allow_anonymous: bool, keeps_entries: bool) -> Self {
        Self { listing: Listing::new(allow_anonymous), entries: keeps_entries.then(Vec::new), names: HashSet::new() }
    }

    fn add(&mut self, list: List, text: &str) {
        self.listing.add(list, text);
        let name = || Some(Object::parse_wide(text)?.string(list.key())?.into_owned());
        if let Some(entries) = &mut self.entries
            && name().is_some_and(|name| self.names.insert((list.member(), name)))
        {
            entries.push((list, text.to_owned()));
        }
    }
}

impl RpcAnswer {
    /// Has `read` take the text of its result.
    pub fn with_result<T>(
        &self,
        method: &'static str,
        read: impl FnOnce(&str) -> Result<T, BackendError>,
    ) -> Result<T, BackendError> {
        let text = String::from_utf8_lossy(&self.text);
        let answer = Object::parse_wide(&text).unwrap_or_default();
        match (answer.get("result").filter(|text| text.starts_with('{')), answer.object("error")) {
            (Some(result), _) => read(result),
            (_, Some(error)) => {
                let code = error.get("code").and_then(|code| code.parse().ok());
                Err(BackendError::Refused { method, code: code.unwrap_or(0) })
            }
            _ if self.status.is_success() && !text.is_empty() => {
                Err(BackendError::Garbage("it has neither a result nor an error"))
            }
            _ => Err(BackendError::Status(self.status)),
        }
    }
}

impl Pages {
    /// `limit` bounds all pages together.
    pub fn new(list: List, limit: usize, found: Listed) -> Self {
        Self { list, room: limit, limit, count: 0, seen: HashSet::new(), cursor: None, found }
    }

    /// Of the next request.
    pub fn params(&self) -> Value {
        self.cursor.as_ref().map_or_else(|| json!({}), |cursor| json!({ "cursor": cursor }))
    }

    pub async fn take(mut self, answer: RpcAnswer, allowance: &Allowance) -> Result<Reading, BackendError> {
        let job = move |answer: RpcAnswer| match (
            answer.with_result(Method::List(self.list).label(), |result| self.read(result)),
            self.cursor.as_ref().map(Value::as_str),
        ) {
            (Ok(None), _) => Ok(Reading::Whole(Box::new(self.found))),
            (Ok(cursor), _) => Ok(Reading::More(Box::new(Self { cursor, ..self }))),
            // A server that lacks the method has no entries.
            (Err(BackendError::Refused { code: rpc::METHOD_NOT_FOUND, .. }), None) => {
                Ok(Reading::Whole(Box::new(self.found)))
            }
            // An empty cursor is a cursor, says the specification, but some servers mean the end by it.
            (Err(BackendError::Refused { code, .. }), Some(Some(""))) if code != rpc::INTERNAL_ERROR => {
                Ok(Reading::Whole(Box::new(self.found)))
            }
            (Err(BackendError::Status(StatusCode::BAD_REQUEST)), Some(Some(""))) => {
                Ok(Reading::Whole(Box::new(self.found)))
            }
            (Err(failure), _) => Err(failure),
        };
        allowance.compute(answer.text.len(), move || job(answer)).await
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
        entries.into_iter().for_each(|entry| self.found.add(self.list, entry));
        self.found.listing.has_resources |= self.list == List::Resources;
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
