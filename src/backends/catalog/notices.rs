//! Who has been told that a server's tools have changed. They alone stop going by Doorward's own
//! list until it has been read again, so one user's notice never makes another wait.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::watch;

use crate::auth::identity::Caller;
use crate::base::cache::table::{self, Table};
use crate::base::crypto::Digest;
use crate::protocol::mcp::json::Object;

const MAX_CALLERS: u64 = 10_000;
const MAX_NOTICE: usize = 64 * 1024;

pub struct Notices {
    /// How many there have been.
    count: AtomicU64,
    /// How many of them were for nobody in particular.
    unattributed: AtomicU64,
    /// For each caller, the number of their last.
    last_of: Table<u64>,
    changed: watch::Sender<()>,
}

impl Default for Notices {
    fn default() -> Self {
        Self {
            count: 0.into(),
            unattributed: 0.into(),
            last_of: table::by_count(MAX_CALLERS),
            changed: watch::Sender::new(()),
        }
    }
}

impl Notices {
    /// All callers without a token count as one.
    pub fn key_of(caller: &Caller) -> Digest {
        caller.identity().map_or([0; 32], |identity| identity.user)
    }

    pub fn note(&self, caller: Option<Digest>) {
        let number = self.count.fetch_add(1, SeqCst) + 1;
        match caller {
            Some(caller) => self.last_of.insert(caller, number),
            None => drop(self.unattributed.fetch_add(1, SeqCst)),
        }
        self.changed.send_replace(());
    }

    /// Looks whether a message on its way to `caller` is a notice. A tool's result that quotes one is none.
    pub fn watch(&self, caller: &Caller, message: &[u8]) {
        let is_likely = message.len() <= MAX_NOTICE && memchr::memmem::find(message, b"list_changed").is_some();
        let is_notice =
            |message: Object<'_>| message.string("method").as_deref() == Some("notifications/tools/list_changed");
        if is_likely && Object::parse(&String::from_utf8_lossy(message)).is_some_and(is_notice) {
            self.note(Some(Self::key_of(caller)));
        }
    }

    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    pub fn unattributed(&self) -> u64 {
        self.unattributed.load(SeqCst)
    }

    /// The number of the caller's last notice, or 0.
    pub fn last_for(&self, caller: &Caller) -> u64 {
        self.last_of.get(&Self::key_of(caller)).unwrap_or(0)
    }

    /// Whether `caller` has had one since there were `count` in all.
    pub fn came_for(&self, caller: &Caller, count: u64) -> bool {
        self.count() > count && self.last_for(caller) > count
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<()> {
        self.changed.subscribe()
    }
}
