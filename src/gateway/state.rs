//! What outlasts a reload.

use std::collections::HashMap;
use std::collections::hash_map::Entry as MapEntry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use arc_swap::{ArcSwap, Guard};
use tokio::sync::watch;

use super::refusal::Fault;
use super::route::Route;
use super::site::Site;
use super::{Config, record};
use crate::auth::identity;
use crate::base::budget::Budget;
use crate::base::crypto::Digest;

pub struct Gateway {
    site: ArcSwap<Site>,
    pub(super) budget: Arc<Budget>,
    /// Wakes every lease when the config or a provider's keys have changed.
    changes: watch::Sender<Phase>,
    /// How many streams each caller listens on.
    listening: Mutex<HashMap<Digest, usize>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    Serving,
    /// Streams that only listen must end. Running calls go on.
    Closing,
}

/// A request that has found its route. It misses no change that comes after.
pub struct Entry<'a> {
    pub route: Arc<Route>,
    pub(super) gateway: &'a Arc<Gateway>,
    pub(super) changes: watch::Receiver<Phase>,
}

/// One of a caller's `max_streams_per_caller`, until it is dropped.
pub struct StreamPlace {
    gateway: Arc<Gateway>,
    caller: Digest,
}

impl Gateway {
    /// Starts the fetching of keys and tool lists, on the present runtime.
    pub fn new(config: Config) -> Arc<Self> {
        let key_changes = identity::key_changes();
        let budget = Budget::new(config.server.max_buffered);
        let gateway = Arc::new(Self {
            site: ArcSwap::from_pointee(Site::new(config, &budget, None)),
            budget,
            changes: watch::Sender::new(Phase::Serving),
            listening: Mutex::default(),
        });
        tokio::spawn(pass_on(key_changes, Arc::downgrade(&gateway)));
        gateway
    }

    /// For a brief look. Clone what must be kept across a wait.
    pub fn site(&self) -> Guard<Arc<Site>> {
        self.site.load()
    }

    /// `None` if no endpoint is at `path`.
    pub fn enter<'a>(self: &'a Arc<Self>, path: &str) -> Option<Entry<'a>> {
        // In this order, a reload between the two is seen twice rather than never.
        let changes = self.changes.subscribe();
        Some(Entry { route: self.site().route(path)?.clone(), gateway: self, changes })
    }

    /// A request sees either the old config or the new one, whole.
    pub fn reload(&self, config: Config) {
        self.budget.resize(config.server.max_buffered);
        let earlier = self.site.swap(Arc::new(Site::new(config, &self.budget, Some(&self.site()))));
        self.site().activate(&earlier);
        self.changes.send_modify(|_| ());
    }

    /// Ends the streams that only listen. Running calls go on.
    pub fn close(&self) {
        self.changes.send_replace(Phase::Closing);
    }

    /// Doorward is about to exit, whatever still runs.
    pub fn cut(&self) {
        record::note_cut();
    }

    /// How many bytes requests hold of the budget.
    pub fn buffered(&self) -> usize {
        self.budget.held()
    }

    pub(super) fn stream_place(self: &Arc<Self>, caller: Digest, limit: usize) -> Result<StreamPlace, Fault> {
        match self.listening().entry(caller).or_default() {
            open if *open >= limit => return Err(Fault::Streams(limit)),
            open => *open += 1,
        }
        Ok(StreamPlace { gateway: self.clone(), caller })
    }

    fn listening(&self) -> MutexGuard<'_, HashMap<Digest, usize>> {
        self.listening.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Drop for StreamPlace {
    fn drop(&mut self) {
        if let MapEntry::Occupied(mut open) = self.gateway.listening().entry(self.caller) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }
}

async fn pass_on(mut key_changes: watch::Receiver<()>, gateway: Weak<Gateway>) {
    while key_changes.changed().await.is_ok()
        && let Some(gateway) = gateway.upgrade()
    {
        gateway.changes.send_modify(|_| ());
    }
}
