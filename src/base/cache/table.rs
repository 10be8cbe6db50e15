//! Bounded maps from a digest, over moka.

use std::hash::{BuildHasher, Hasher};

use moka::policy::EvictionPolicy;
use moka::sync::{Cache, CacheBuilder};

use crate::base::crypto::{Digest, random};

/// What moka allocates for an entry beside its value: the key, a bucket and the eviction queue's nodes.
const ENTRY_BYTES: usize = 320;

/// The entry that was used longest ago makes room.
pub type Table<V> = Cache<Digest, V, Spread>;

pub fn by_count<V: Clone + Send + Sync + 'static>(entries: u64) -> Table<V> {
    build(Cache::builder().max_capacity(entries))
}

/// `heap` says how many bytes a value holds beyond its own size.
pub fn by_bytes<V: Clone + Send + Sync + 'static>(
    bytes: u64,
    heap: impl Fn(&V) -> usize + Send + Sync + 'static,
) -> Table<V> {
    let weigh =
        move |_: &Digest, value: &V| (ENTRY_BYTES + size_of::<V>() + heap(value)).try_into().unwrap_or(u32::MAX);
    build(Cache::builder().max_capacity(bytes).weigher(weigh))
}

fn build<V: Clone + Send + Sync + 'static>(builder: CacheBuilder<Digest, V, Cache<Digest, V>>) -> Table<V> {
    // moka's default admits by past use. A full table would then turn away each new token in favour
    // of expired ones, and each new rate bucket, which would lift that caller's limit.
    builder.eviction_policy(EvictionPolicy::lru()).build_with_hasher(Spread::default())
}

/// A digest is evenly spread already, so it is not hashed again. One secret factor keeps a caller
/// from choosing its bucket.
#[derive(Clone)]
pub struct Spread(u64);

impl Default for Spread {
    fn default() -> Self {
        Self(u64::from_ne_bytes(random()) | 1)
    }
}

impl BuildHasher for Spread {
    type Hasher = Self;

    fn build_hasher(&self) -> Self {
        self.clone()
    }
}

impl Hasher for Spread {
    fn write(&mut self, digest: &[u8]) {
        let word = digest.first_chunk().copied().map_or(1, u64::from_ne_bytes);
        let product = u128::from(self.0) * u128::from(word);
        self.0 = (product >> 64) as u64 ^ product as u64;
    }

    /// A length or an enum's variant, which tells little.
    fn write_usize(&mut self, _: usize) {}

    fn finish(&self) -> u64 {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;
    use crate::base::crypto::digest;

    #[test]
    fn digests_spread_over_both_ends_of_the_hash() {
        let spread = Spread(0x9e37_79b9_7f4a_7c15);
        let hashes: Vec<_> = (0..4096_u32).map(|number| spread.hash_one(digest(&number.to_be_bytes()))).collect();
        for shift in [0, 56] {
            assert_eq!(hashes.iter().map(|hash| (hash >> shift) as u8).collect::<HashSet<_>>().len(), 256);
        }
    }

    #[test]
    fn a_full_table_takes_a_new_entry_however_often_the_old_were_used() {
        let table = by_bytes(10_000, |_: &()| 1000 - ENTRY_BYTES);
        for number in 0..100_u8 {
            table.insert(digest(&[number]), ());
            table.run_pending_tasks();
            assert!((0..20).all(|_| table.get(&digest(&[number])).is_some()), "{number}");
        }
        assert_eq!(table.entry_count(), 10);
    }
}
