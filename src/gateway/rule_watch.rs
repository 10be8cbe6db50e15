//! Warns in the log of rules that match none of the upstream's tools.

use std::sync::Arc;

use tokio::task::AbortHandle;

use super::Endpoint;
use crate::auth::policy::{IdleRules, ToolList};
use crate::backends::{Lister, OwnList};
use crate::base::budget::Allowance;

/// It speaks once for each config, and again when other rules are idle. It watches until it is dropped.
pub struct RuleWatch(AbortHandle);

impl RuleWatch {
    pub fn start(endpoint: &Arc<Endpoint>, lister: &Arc<Lister>) -> Self {
        Self(tokio::spawn(watch(endpoint.clone(), lister.clone())).abort_handle())
    }
}

impl Drop for RuleWatch {
    fn drop(&mut self) {
        self.0.abort();
    }
}

async fn watch(endpoint: Arc<Endpoint>, lister: Arc<Lister>) {
    // The document's arrival is a reload, which starts another watch.
    if !endpoint.backends.knows_its_apis() {
        return;
    }
    let (mut reads, mut reported) = (lister.reads(), IdleRules::default());
    loop {
        if let OwnList::Fresh(catalog) = lister.own_list() {
            let endpoint = endpoint.clone();
            reported = Allowance::unlimited().off_worker(move || report(&endpoint, &catalog, &reported)).await;
        }
        if reads.changed().await.is_err() {
            return;
        }
    }
}

fn report(endpoint: &Endpoint, catalog: &ToolList, reported: &IdleRules) -> IdleRules {
    let local = endpoint.auth.rules.local_tools.iter().cloned();
    let mut names: Vec<_> = catalog.names().map(str::to_owned).chain(local).collect();
    names.sort_unstable();
    let idle = IdleRules::find(&endpoint.auth.rules, &endpoint.toolsets, &names);
    if idle != *reported {
        match idle.describe(&names) {
            Some(text) => tracing::warn!("endpoint {}: {text}; {}", endpoint.name, IdleRules::FIX),
            None => tracing::info!("endpoint {}: every rule matches a tool now", endpoint.name),
        }
    }
    idle
}
