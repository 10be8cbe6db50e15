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
    let written = first(document.servers())?;
    let Some(origin) = fetched_from else {
        let written = written.ok_or("the document names no server")?;
        let scheme = if written.starts_with("//") { "https:" } else { "" };
        return HttpUrl::parse(&[scheme, &written].concat())
            .map_err(|why| format!("the document's server {} {why}", clip(&written)));
    };
    beside(origin, written.as_deref().unwrap_or("/"))
}

/// Where an operation is, which may name a server of its own, with a warning if that server is not used.
pub fn of_operation(
    document: &Document,
    operation: &Operation<'_>,
    settings: &Settings<'_>,
) -> Result<(HttpUrl, Option<String>), String> {
    let (base, Some(own)) = (settings.base, operation.servers) else { return Ok((settings.base.clone(), None)) };
    if !settings.base_is_written {
        let server = beside(base, &expanded(&own.items()[0])?);
        return Ok((server.map_err(|why| why + "; give it an API with that base_url")?, None));
    }
    let mut url = base.url().clone();
    let Some(path) = own.items().iter().find_map(|server| moved(document, server, base)) else {
        let warning = "names a server that cannot be placed beside base_url, so it goes to base_url; if that is wrong, give it an API of its own";
        return Ok((base.clone(), Some(warning.to_owned())));
    };
    url.set_path(&path);
    Ok((HttpUrl::parse(url.as_str())?, None))
}

/// The path of `server` at `base`, which stands for the document's first server. If `/v1` has become `/api/v1`,
/// then `/v2` is `/api/v2`. `None` if the paths do not tell.
fn moved(document: &Document, server: &Node, base: &HttpUrl) -> Option<String> {
    let usual = first(document.servers()).ok()?;
    let root = base.url().join(usual.as_deref().unwrap_or("/")).ok()?;
    let own = root.join(&expanded(server).ok()?).ok().filter(|own| own.origin() == root.origin())?;
    let [mut from, mut to, own] =
        [&root, base.url(), &own].map(|url| url.path().split('/').filter(|step| !step.is_empty()).collect::<Vec<_>>());
    while from.last().is_some() && from.last() == to.last() {
        from.pop();
        to.pop();
    }
    let rest = own.strip_prefix(&from[..]).filter(|_| usual.is_some() || to.is_empty())?;
    Some(to.iter().chain(rest).map(|step| format!("/{step}")).collect())
}

/// Each path at the API's origin below which an operation with these `own` servers may be. They are taken
/// from `quota`, and are `None` if that is too small.
fn roots(document: &Document, own: Option<&Node>, settings: &Settings<'_>, quota: &mut usize) -> Option<Vec<String>> {
    let (base, is_written) = (settings.base.url(), settings.base_is_written);
    let resolve = move |server: &Node| base.join(&expanded(server).ok()?).ok();
    let usual = document.servers().items().first().and_then(resolve).filter(|_| is_written);
    let servers = own.unwrap_or(document.servers()).items();
    let is_at_base = own.is_none() || is_written || servers.iter().any(|server| resolve(server).is_none());
    let of_server = move |server: &Node| {
        let moved = moved(document, server, settings.base).filter(|_| is_written);
        // `base_url` stands for the document's first server, which may have another origin and path.
        let is_at_usual =
            |url: &url::Url| moved.is_none() && usual.as_ref().is_some_and(|usual| usual.origin() == url.origin());
        let here = resolve(server).filter(|url| url.origin() == base.origin() || is_at_usual(url));
        moved.into_iter().chain(here.map(|url| url.path().to_owned()))
    };
    let mut roots = Vec::new();
    for root in servers.iter().flat_map(of_server).chain(is_at_base.then(|| base.path().to_owned())) {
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
    let known =
        operations.all.iter().map(|operation| (operation.servers, Some(operation.method.clone()), operation.path));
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
