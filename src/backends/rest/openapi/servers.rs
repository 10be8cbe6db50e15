//! Where an API is. The config's secrets go there, so a fetched document cannot choose another origin.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;

use super::Settings;
use super::document::Document;
use super::node::Node;
use super::operation::{Operation, Operations};
use crate::backends::rest::Paths;
use crate::base::net::HttpUrl;
use crate::base::telemetry::clip;

/// The document's first server. `fetched_from` is the document's URL, unless it is a file.
pub fn base_url(document: &Document, fetched_from: Option<&HttpUrl>) -> Result<HttpUrl, String> {
    let written = first(&document.root["servers"])?;
    let Some(origin) = fetched_from else {
        let written = written.ok_or("the document names no server")?;
        return HttpUrl::parse(&written).map_err(|why| format!("the document's server {} {why}", clip(&written)));
    };
    beside(origin, written.as_deref().unwrap_or("/"))
}

/// An operation or its path may name a server of its own.
pub fn of_operation(operation: &Operation<'_>, settings: &Settings<'_>) -> Result<HttpUrl, String> {
    match own(operation).filter(|_| !settings.base_is_written).map(first).transpose()?.flatten() {
        Some(written) => beside(settings.base, &written).map_err(|why| why + "; give it an API with that base_url"),
        None => Ok(settings.base.clone()),
    }
}

/// The list of servers that an operation has in place of the document's.
fn own<'d>(operation: &Operation<'d>) -> Option<&'d Node> {
    [operation.node, operation.item].into_iter().map(|node| &node["servers"]).find(|node| !node.items().is_empty())
}

/// Each path at the API's origin below which an operation with these `own` servers may be. They are taken
/// from `quota`, and are `None` if that is too small.
fn roots(document: &Document, own: Option<&Node>, settings: &Settings<'_>, quota: &mut usize) -> Option<Vec<String>> {
    let (base, is_written) = (settings.base.url(), settings.base_is_written);
    let resolve = move |server: &Node| base.join(&expanded(server).ok()?).ok();
    let usual = document.root["servers"].items().first().and_then(resolve).filter(|_| is_written);
    let servers = own.unwrap_or(&document.root["servers"]).items();
    let is_at_base = own.is_none() || is_written || servers.iter().any(|server| resolve(server).is_none());
    let of_server = move |url: url::Url| {
        // `base_url` stands for the document's first server, which may have another origin and path.
        let usual = usual.as_ref().filter(|usual| usual.origin() == url.origin());
        let rest = usual.and_then(|usual| url.path().strip_prefix(usual.path().trim_end_matches('/')));
        let moved = rest.map(|rest| [base.path().trim_end_matches('/'), rest].concat());
        let is_here = url.origin() == base.origin() || usual.is_some() && moved.is_none();
        moved.into_iter().chain(is_here.then(|| url.path().to_owned()))
    };
    let mut roots = Vec::new();
    for root in servers.iter().filter_map(resolve).flat_map(of_server).chain(is_at_base.then(|| base.path().to_owned()))
    {
        *quota = quota.checked_sub(root.len())?;
        roots.push(root);
    }
    Some(roots)
}

fn beside(known: &HttpUrl, written: &str) -> Result<HttpUrl, String> {
    let url = known.url().join(written).ok().filter(|url| url.origin() == known.url().origin());
    let target = url.and_then(|url| HttpUrl::parse(url.as_str()).ok());
    let origin = known.url().origin().ascii_serialization();
    target.ok_or_else(|| format!("the document names the server {}, which is not at {origin}", clip(written)))
}

fn first(servers: &Node) -> Result<Option<String>, String> {
    servers.items().first().map(expanded).transpose()
}

/// With each variable at its default.
fn expanded(server: &Node) -> Result<String, String> {
    const MAX_URL: usize = 2048;
    let mut pieces = server["url"].text().unwrap_or("/").split('{');
    let mut url = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let (name, after) = piece.split_once('}').unwrap_or((piece, ""));
        let default = server["variables"][name]["default"].scalar();
        url += &default.ok_or_else(|| format!("the server's variable {} has no default", clip(name)))?;
        url += after;
        if url.len() > MAX_URL {
            return Err("the server's URL is too long".to_owned());
        }
    }
    Ok(url)
}

/// Where every operation of a document is, chosen or not.
pub fn all_paths(
    document: &Document,
    operations: &Operations<'_>,
    settings: &Settings<'_>,
) -> Result<Arc<[Paths]>, String> {
    /// Of the paths of all servers together.
    const MAX_ROOTS: usize = 4 * 1024 * 1024;
    let known = operations.all.iter().map(|operation| (own(operation), Some(operation.method.clone()), operation.path));
    let unknown = operations.unreadable.iter().map(|(path, _)| (None, None, *path));
    let (mut groups, mut quota) = (HashMap::new(), MAX_ROOTS);
    for (own, method, path) in known.chain(unknown) {
        let group = match groups.entry(own.map(Node::identity)) {
            Entry::Occupied(group) => group.into_mut(),
            Entry::Vacant(place) => {
                let roots = roots(document, own, settings, &mut quota);
                place.insert(Paths::below(&roots.ok_or("its servers' paths come to more than 4 MiB")?))
            }
        };
        group.add(method, path);
    }
    Ok(groups.into_values().collect())
}
