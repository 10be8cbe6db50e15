//! Values under unguessable keys, bounded in number and in age.

use crate::base::cache::table::{self, Table};
use crate::base::clock;
use crate::base::crypto::digest;
use crate::cli::demo::secret::secret;

const CAPACITY: u64 = 1024;

pub struct Store<V> {
    /// Each with the moment at which it ends.
    entries: Table<(V, u64)>,
    lifetime: u64,
}

impl<V: Clone + Send + Sync + 'static> Store<V> {
    /// `lifetime` is in seconds.
    pub fn new(lifetime: u64) -> Self {
        Self { entries: table::by_count(CAPACITY), lifetime }
    }

    /// Returns the new key.
    pub fn put(&self, value: V) -> String {
        let key = secret();
        self.entries.insert(digest(key.as_bytes()), (value, clock::now() + self.lifetime));
        key
    }

    pub fn get(&self, key: &str) -> Option<V> {
        self.entries.get(&digest(key.as_bytes())).and_then(alive)
    }

    /// Of any number of callers, one gets the value.
    pub fn take(&self, key: &str) -> Option<V> {
        self.entries.remove(&digest(key.as_bytes())).and_then(alive)
    }
}

fn alive<V>((value, ends): (V, u64)) -> Option<V> {
    (clock::now() < ends).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_lasts_only_for_its_lifetime() {
        for (lifetime, expected) in [(3600, Some(1)), (0, None)] {
            let store = Store::new(lifetime);
            let key = store.put(1);
            assert_eq!([store.get(&key), store.take(&key), store.take(&key)], [expected, expected, None]);
        }
    }

    #[test]
    fn a_full_store_makes_room_for_what_is_new() {
        let store = Store::new(3600);
        for value in 0..3 * CAPACITY {
            assert_eq!(store.get(&store.put(value)), Some(value));
        }
        store.entries.run_pending_tasks();
        assert!(store.entries.entry_count() <= CAPACITY);
    }
}
