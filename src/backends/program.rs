//! A program on stdio as the upstream: its replies and its lists, in the forms that all backends give.

use http::StatusCode;
use serde_json::{Value, json};

use super::pages::{Answer, Pages, Reading};

use super::BackendError;
use super::handshake::Era;
use super::stdio::Host;
use crate::base::budget::Allowance;
use crate::protocol::mcp::{List, Method};

/// A process that turns out to be older than it was started for still serves the handshake, so in
/// this order most programs are started only once.
const ERAS: [Era; 2] = [Era::Stateless, Era::Handshake];

/// The program's newest revision, and the entries of `list` in each era that it speaks.
pub async fn read_into<T: Send + 'static>(
    host: &Host,
    list: List,
    limit: usize,
    mut found: T,
    add: fn(&mut T, &str),
) -> Result<(String, T), BackendError> {
    let mut newest = None;
    for era in ERAS {
        let mut pages = Pages::new(list, limit, found, add);
        found = loop {
            let Some(answer) = ask(host, era, pages.method(), pages.params()).await? else {
                break pages.unread()?;
            };
            newest = newest.or_else(|| Some(host.revision(era).unwrap_or_default()));
            match pages.take(answer, &Allowance::unlimited()).await? {
                Reading::More(more) => pages = more,
                Reading::Whole(found) => break found,
            }
        };
    }
    Ok((newest.ok_or(BackendError::Garbage("it speaks no revision that Doorward knows"))?, found))
}

/// The `_meta` of each of the resources `uris`, or `None` for one that cannot be read.
pub async fn resource_metas(host: &Host, uris: &[&str]) -> Result<Vec<Option<Value>>, BackendError> {
    let mut metas = Vec::new();
    for uri in uris {
        metas.push(resource_meta(host, uri).await?);
    }
    Ok(metas)
}

async fn resource_meta(host: &Host, uri: &str) -> Result<Option<Value>, BackendError> {
    for era in ERAS {
        if let Some(answer) = ask(host, era, Method::ReadResource, json!({ "uri": uri })).await? {
            let Ok(result) = answer.result(Method::ReadResource) else { break };
            let result: Value = serde_json::from_str(&result).unwrap_or_default();
            return Ok(Some(result["contents"][0]["_meta"].clone()));
        }
    }
    Ok(None)
}

/// `None` if the program does not speak `era`.
async fn ask(host: &Host, era: Era, method: Method, params: Value) -> Result<Option<Answer>, BackendError> {
    Ok(host.ask(era, method, params).await?.map(|text| Answer { status: StatusCode::OK, text }))
}
