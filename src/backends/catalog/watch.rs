//! Sets the config against what the servers list, and reports what does not fit: rules that match
//! nothing, names that clash, and tools that have drifted from the lock.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::select_all;
use serde_json::Value;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::{Edition, OwnList};
use crate::auth::policy::{IdleRule, Listing, Policy, ServerRules, ServerView, View};
use crate::backends::BackendSettings;
use crate::base::budget::Allowance;
use crate::base::sync::Locked;
use crate::base::telemetry::{METRICS, clip};
use crate::protocol::mcp::{List, json};

/// For each server.
const MAX_SEEN_BYTES: usize = 4 << 20;
const MAX_SHOWN: usize = 30;

/// It speaks once for each config, and again when what it finds changes. It watches until it is dropped.
pub(super) struct RuleWatch {
    seen: Arc<Seen>,
    task: AbortHandle,
}

/// The tools that callers have been given, for servers of which Doorward keeps no list.
struct Seen {
    /// With whether a list has passed to its end. `None` for a server that has an own list.
    servers: Vec<Option<Locked<(Listing, bool)>>>,
    has_grown: Notify,
}

#[derive(Clone, Default, PartialEq)]
struct Findings {
    idle: Vec<IdleRule>,
    naming: Vec<String>,
    drift: Vec<String>,
}

impl RuleWatch {
    pub fn start(endpoint: &Arc<BackendSettings>, lists: Vec<Option<Arc<OwnList>>>) -> Self {
        let servers = lists.iter().map(|list| list.is_none().then(Locked::default)).collect();
        let seen = Arc::new(Seen { servers, has_grown: Notify::new() });
        Self { task: tokio::spawn(watch(endpoint.clone(), lists, seen.clone())).abort_handle(), seen }
    }

    pub fn note_listed(&self, index: usize, tools: &Listing, is_last: bool) {
        let Some(seen) = &self.seen.servers[index] else { return };
        let (seen, is_whole) = &mut *seen.lock();
        let before = (seen.weight(), *is_whole);
        for (name, tool) in tools.tools() {
            if seen.tool(name).is_none() && seen.weight() < MAX_SEEN_BYTES {
                seen.insert(name, tool.clone());
            }
        }
        *is_whole |= is_last;
        if before != (seen.weight(), *is_whole) {
            self.seen.has_grown.notify_one();
        }
    }
}

impl Drop for RuleWatch {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn watch(endpoint: Arc<BackendSettings>, lists: Vec<Option<Arc<OwnList>>>, seen: Arc<Seen>) {
    let mut reads: Vec<_> = lists.iter().flatten().map(|list| list.reads()).collect();
    let (mut reported, mut examined) = (Findings::default(), None);
    loop {
        let editions: Vec<_> = lists.iter().map(|list| Some(list.as_ref()?.latest()?.0)).collect();
        let callers = seen
            .servers
            .iter()
            .map(|seen| Some(seen.as_ref()?.lock()).filter(|seen| seen.1).map(|seen| Arc::new(seen.0.clone())));
        let own = editions.iter().map(|edition| Some(edition.as_ref()?.listing.clone()));
        let view = View(own.zip(callers).map(|(own, callers)| ServerView { own, is_current: true, callers }).collect());
        let state = |server: &ServerView| {
            server.own.iter().chain(&server.callers).map(|listing| (listing.fingerprint(), listing.weight())).next()
        };
        let state = Some(view.0.iter().map(state).collect::<Vec<_>>());
        if state != examined {
            let (settings, last) = (endpoint.clone(), reported.clone());
            reported = Allowance::unlimited().off_worker(move || report(&settings, &view, &editions, &last)).await;
            examined = state;
        }
        let is_listed = !reads.is_empty();
        let read = async { select_all(reads.iter_mut().map(|reads| Box::pin(reads.changed()))).await.0 };
        tokio::select! {
            () = seen.has_grown.notified() => {}
            ended = read, if is_listed => if ended.is_err() { return },
        }
    }
}

fn report(endpoint: &BackendSettings, view: &View, editions: &[Option<Arc<Edition>>], reported: &Findings) -> Findings {
    let (name, rules) = (&endpoint.endpoint, &endpoint.auth.rules);
    let policy = Policy::new(rules, None, view);
    // The arrival of an API's document is a reload, which starts another watch.
    let knows_all = rules.is_locked
        || endpoint.knows_its_apis() && view.0.iter().all(|server| server.own.is_some() || server.callers.is_some());
    let read = rules.servers.iter().zip(editions).filter_map(|(server, edition)| Some((server, edition.as_ref()?)));
    let found = Findings {
        idle: if knows_all { policy.idle_rules(&endpoint.toolsets) } else { Vec::new() },
        naming: policy
            .naming_problems()
            .into_iter()
            .map(|(key, problem)| format!("{}: {problem}", key.join(".")))
            .collect(),
        drift: endpoint
            .api_drift
            .iter()
            .cloned()
            .chain(read.flat_map(|(server, edition)| drift(server, edition)))
            .collect(),
    };
    METRICS.idle_rules.with_label_values(&[name]).set(found.idle.len() as i64);
    METRICS.lock_drift.with_label_values(&[name]).set(found.drift.len() as i64);

    // Without an upstream, the config's own warnings have said it.
    match IdleRule::describe(&found.idle) {
        _ if found.idle == reported.idle || rules.servers.is_empty() => {}
        Some(text) => tracing::warn!("endpoint {name}: {text}; {}", IdleRule::FIX),
        None => tracing::info!("endpoint {name}: every rule matches a tool now"),
    }
    for problem in found.naming.iter().take(MAX_SHOWN).filter(|problem| !reported.naming.contains(problem)) {
        tracing::warn!("endpoint {name}: {problem}");
    }
    if found.drift != reported.drift && !found.drift.is_empty() {
        let shown = found.drift[..found.drift.len().min(MAX_SHOWN)].join("; ");
        tracing::warn!(
            "endpoint {name}: {} tool(s) have drifted from the lock: {shown}; run `doorward lock`, and review the change",
            found.drift.len()
        );
    }
    found
}

/// One sentence for each tool that the server lists otherwise than the lock has it. None without a lock.
pub fn drift(server: &ServerRules, edition: &Edition) -> Vec<String> {
    let Some(locked) = &server.locked else { return Vec::new() };
    let named =
        |text: &str| Some(json::lenient(text)).and_then(|entry| Some((entry["name"].as_str()?.to_owned(), entry)));
    let mut sides = BTreeMap::<String, [Option<Value>; 2]>::new();
    let pinned = locked.tools().filter_map(|(_, tool)| tool.definition.as_deref()).map(|text| (0, text));
    for (side, text) in pinned.chain(edition.entries_of(List::Tools).map(|text| (1, text))) {
        named(text).into_iter().for_each(|(own, entry)| sides.entry(own).or_default()[side] = Some(entry));
    }
    let describe = |(own, sides): (String, [Option<Value>; 2])| {
        let change = match sides {
            [None, _] => "is new",
            [_, None] => "is gone",
            [pinned, live] if pinned != live => "has changed",
            _ => return None,
        };
        Some(format!("{} of {} {change}", clip(&server.naming.public_tool(&own)?), server.name))
    };
    sides.into_iter().filter_map(describe).collect()
}
