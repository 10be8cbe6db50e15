//! What each provider's tokens are checked with. It outlasts a reload that leaves the provider alone.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::introspection::Introspector;
use super::keyring::{Keyring, Published, Remote};
use super::{Keys, Provider};
use crate::base::net::Client;
use crate::base::telemetry::METRICS;

/// By the provider's name.
#[derive(Default)]
pub struct Keyrings {
    keys: BTreeMap<String, Arc<Keyring>>,
    introspectors: BTreeMap<String, Arc<Introspector>>,
    /// Whether they took over from ones that were ready.
    took_over: bool,
}

impl Keyrings {
    /// Starts fetching. Keys in `earlier` are kept where they come from the same place.
    pub fn start(providers: &[Arc<Provider>], client: &Client, earlier: &Self) -> Self {
        let mut started = Self { took_over: earlier.are_ready(), ..Self::default() };
        for provider in providers {
            let name = &provider.name;
            started.keys.insert(name.clone(), keyring(&provider.keys, client, earlier.keys.get(name)));
            if let Some(settings) = &provider.introspection {
                let introspector = Introspector::new(settings, client, earlier.introspectors.get(name));
                started.introspectors.insert(name.clone(), introspector);
            }
        }
        started
    }

    /// At start-up each provider gets one try. Beyond that, one provider's outage must not take the
    /// others out of service, so one that can check tokens is enough.
    pub fn are_ready(&self) -> bool {
        let all_tried = self.keys.values().filter_map(|keyring| keyring.remote()).all(Remote::has_tried);
        let usable = |it: &Arc<Keyring>| it.remote().is_none() || matches!(it.published(), Published::Keys(_));
        (self.took_over || all_tried) && (self.keys.values().any(usable) || !self.introspectors.is_empty())
    }

    /// Brings the metric up to date.
    pub fn report_ages(&self) {
        METRICS.key_age.reset();
        for (name, keyring) in &self.keys {
            if let Some(remote) = keyring.remote().filter(|remote| remote.is_expected()) {
                METRICS.key_age.with_label_values(&[name]).set(remote.age().as_secs_f64());
            }
        }
    }

    pub(super) fn of(&self, provider: &Provider) -> Arc<Keyring> {
        self.keys.get(&provider.name).cloned().unwrap_or_else(|| Arc::new(Keyring::Absent))
    }

    pub(super) fn introspector(&self, provider: &Provider) -> Option<Arc<Introspector>> {
        self.introspectors.get(&provider.name).cloned()
    }
}

fn keyring(keys: &Keys, client: &Client, earlier: Option<&Arc<Keyring>>) -> Arc<Keyring> {
    let remote = earlier.and_then(|keyring| keyring.remote());
    match (keys, earlier) {
        (Keys::Remote(source), Some(kept)) if remote.is_some_and(|it| it.source == **source) => kept.clone(),
        (Keys::Remote(source), _) => Arc::new(Keyring::Remote(Box::new(Remote::start(source, client, remote)))),
        (Keys::Fixed(keys), _) => Arc::new(Keyring::Fixed(keys.clone())),
        (Keys::ApiKeys(_) | Keys::Opaque, _) => Arc::new(Keyring::Absent),
    }
}
