//! A client's roots are folders on the client's machine, but a child takes them for folders on this
//! one. `server-filesystem` serves them in place of the folders that it was started with, so a root
//! of `file:///` would open every file here. Roots that name something here are therefore removed.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::line::Span;
use crate::base::budget::Allowance;
use crate::base::telemetry::may_log;
use crate::protocol::mcp::json::{self, Object};
use crate::protocol::mcp::resembles;

const MAX_ROOTS: usize = 100;
const MAX_LISTS: usize = 4;
const MAX_URI: usize = 2048;
const DISK_TIMEOUT: Duration = Duration::from_secs(2);

/// A hung mount keeps its thread for good, so only this many look at the disk at once.
static DISK_THREADS: Semaphore = Semaphore::const_new(16);

/// Whether nothing on this machine has a path.
type IsAbsent = fn(&Path) -> bool;

/// The values to replace in a client's message, in order, so that no root names something here.
/// If the disk does not answer in time, every root is removed.
pub async fn edits(text: &str, allowance: &Allowance) -> Vec<(Span, String)> {
    let text = text.to_owned();
    let (without_any, text) = allowance.compute(text.len(), move || (filter(&text, |_| false), text)).await;
    if without_any.is_empty() {
        return without_any;
    }
    let checked = timeout(DISK_TIMEOUT, async {
        let permit = DISK_THREADS.acquire().await;
        spawn_blocking(move || permit.ok().map(|_held| filter(&text, is_absent))).await.ok()?
    });
    let edits = checked.await.ok().flatten().unwrap_or(without_any);
    if !edits.is_empty() && may_log() {
        tracing::info!("a client's roots name folders on this machine or cannot be read, so those are not passed on");
    }
    edits
}

/// Roots come as a response, or in the stateless revisions among a call's `inputResponses`.
fn filter(text: &str, is_absent: IsAbsent) -> Vec<(Span, String)> {
    let message = Object::parse(text).unwrap_or_default();
    let params = message.get("params").and_then(Object::parse_wide).unwrap_or_default();
    let edit = |value: &str, kept: Option<String>| kept.map(|kept| (json::span(text, value), kept));
    let tables = params.keys().filter(|key| resembles(key, "inputResponses")).filter_map(|key| params.table(key));
    match message.get("result") {
        Some(result) => edit(result, filter_result(result, is_absent)).into_iter().collect(),
        None => tables.filter_map(|table| edit(table, filter_responses(table, is_absent))).collect(),
    }
}

fn filter_responses(table: &str, is_absent: IsAbsent) -> Option<String> {
    // Each root costs a look at the disk.
    let mut with_roots = 0;
    rewrite(table, |_, value| {
        with_roots +=
            Object::parse(value).map_or(0, |result| result.keys().filter(|key| resembles(key, "roots")).count());
        if with_roots > MAX_LISTS { Some("{}".to_owned()) } else { filter_result(value, is_absent) }
    })
}

fn filter_result(result: &str, is_absent: IsAbsent) -> Option<String> {
    rewrite(result, |key, value| resembles(key, "roots").then(|| filter_list(value, is_absent)).flatten())
}

fn filter_list(roots: &str, is_absent: IsAbsent) -> Option<String> {
    let Some(all) = json::array(roots, MAX_ROOTS) else { return Some("[]".to_owned()) };
    let kept: Vec<_> = all.iter().copied().filter(|root| is_elsewhere(root, is_absent)).collect();
    (kept.len() < all.len()).then(|| format!("[{}]", kept.join(",")))
}

/// Applies `change` to each member; `None` if none changes. An object that the child might read otherwise is emptied.
fn rewrite(object: &str, mut change: impl FnMut(&str, &str) -> Option<String>) -> Option<String> {
    let Some(mut members) = Object::parse(object).filter(|members| !members.has_duplicates()) else {
        return object.starts_with('{').then(|| "{}".to_owned());
    };
    let changed = |key: &str| Some((key.to_owned(), change(key, members.get(key)?)?));
    let changes: Vec<_> = members.keys().filter_map(changed).collect();
    if changes.is_empty() {
        return None;
    }
    for (key, value) in changes {
        members.set(&key, value);
    }
    Some(members.to_string())
}

fn is_elsewhere(root: &str, is_absent: IsAbsent) -> bool {
    let root = Object::parse(root).unwrap_or_default();
    let is_unambiguous = root.keys().filter(|key| resembles(key, "uri")).count() == 1;
    let Some(uri) = root.string("uri").filter(|uri| is_unambiguous && uri.len() <= MAX_URI) else { return false };
    // Servers differ on whether they decode it, and on what a host, a query or a backslash means.
    let Some(path) = uri.strip_prefix("file://").filter(|path| path.starts_with('/')) else { return false };
    let readings = [path.into(), percent_decode_str(path).decode_utf8_lossy()];
    readings.iter().all(|path| is_plain(path) && is_absent(Path::new(&**path)))
}

fn is_plain(path: &str) -> bool {
    let mut segments = path.split('/').filter(|segment| !segment.is_empty());
    // What lies under these depends on which process looks.
    let is_relative_to_reader = segments.clone().next().is_some_and(|top| ["proc", "dev"].contains(&top));
    let is_odd = |c: char| c.is_control() || ['\\', '?', '#', ';'].contains(&c);
    let is_clean = |segment: &str| segment.trim() == segment && ![".", ".."].contains(&segment);
    !is_relative_to_reader && !path.starts_with("//") && !path.contains(is_odd) && segments.all(is_clean)
}

fn is_absent(path: &Path) -> bool {
    path.symlink_metadata().is_err_and(|error| error.kind() == ErrorKind::NotFound)
}
