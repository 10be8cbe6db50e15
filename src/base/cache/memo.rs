//! Answers by key, each with its own lifetime. A task of its own loads each, so callers share a
//! load, and one who hangs up cannot have it started over, as they could with moka's own loaders.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::watch;

use super::table::{self, Table};
use crate::base::crypto::Digest;
use crate::base::sync::Locked;

const MAX_JUNK: u64 = 4096;

/// A failure is an answer like any other, so those who waited for it do not each try again.
pub struct Memo<V>(Arc<Shared<V>>);

/// What an answer is worth keeping for.
pub enum Worth {
    /// It holds this many bytes on the heap.
    Valuable(usize),
    /// Anyone can cause one, so it is small, and only ever takes the place of other junk.
    Junk,
}

struct Shared<V> {
    valuable: Table<Entry<V>>,
    junk: Table<Entry<V>>,
    appraise: fn(&V) -> Worth,
    loading: Locked<HashMap<Digest, watch::Receiver<Option<V>>>>,
}

#[derive(Clone)]
struct Entry<V> {
    value: V,
    until: Instant,
}

/// A load under way. Dropping it makes way for the next, also if its task is lost.
struct Flight<V> {
    memo: Arc<Shared<V>>,
    key: Digest,
    waiters: watch::Sender<Option<V>>,
}

impl<V: Clone + Send + Sync + 'static> Memo<V> {
    /// For keys that no caller chooses.
    pub fn new(entries: u64) -> Self {
        Self::over(table::by_count(entries), |_| Worth::Valuable(0))
    }

    pub fn of_bytes(bytes: u64, appraise: fn(&V) -> Worth) -> Self {
        let heap = move |entry: &Entry<V>| match appraise(&entry.value) {
            Worth::Valuable(bytes) => bytes,
            Worth::Junk => 0,
        };
        Self::over(table::by_bytes(bytes, heap), appraise)
    }

    fn over(valuable: Table<Entry<V>>, appraise: fn(&V) -> Worth) -> Self {
        Self(Arc::new(Shared { valuable, junk: table::by_count(MAX_JUNK), appraise, loading: Locked::default() }))
    }

    /// `load` gets the answer that has run out, if there is one. It bounds its own time, and says
    /// how long its answer lasts. `None` if its task was lost, as at shutdown.
    pub async fn get<F>(&self, key: &Digest, load: impl FnOnce(Option<V>) -> F) -> Option<V>
    where
        F: Future<Output = (V, Duration)> + Send + 'static,
    {
        if let Some(entry) = self.0.entry(key).filter(Entry::is_fresh) {
            return Some(entry.value);
        }
        let (mut answer, flight) = self.join(key);
        if let Some(flight) = flight {
            match self.0.entry(key) {
                // Another flight ended between the first look and this one's start.
                Some(entry) if entry.is_fresh() => flight.tell(entry.value),
                earlier => drop(tokio::spawn(flight.run(load(earlier.map(|entry| entry.value))))),
            }
        }
        answer.wait_for(Option::is_some).await.ok()?.clone()
    }

    /// A load that is under way goes on.
    pub fn forget(&self, key: &Digest) {
        self.0.valuable.invalidate(key);
        self.0.junk.invalidate(key);
    }

    /// Where the answer will come, and a flight to run if none is under way.
    fn join(&self, key: &Digest) -> (watch::Receiver<Option<V>>, Option<Flight<V>>) {
        let mut loading = self.0.loading.lock();
        if let Some(answer) = loading.get(key) {
            return (answer.clone(), None);
        }
        let (waiters, answer) = watch::channel(None);
        loading.insert(*key, answer.clone());
        (answer, Some(Flight { memo: self.0.clone(), key: *key, waiters }))
    }
}

impl<V: Clone + Send + Sync + 'static> Shared<V> {
    fn entry(&self, key: &Digest) -> Option<Entry<V>> {
        self.valuable.get(key).or_else(|| self.junk.get(key))
    }

    fn keep(&self, key: Digest, entry: Entry<V>) {
        let (home, other) = match (self.appraise)(&entry.value) {
            Worth::Valuable(_) => (&self.valuable, &self.junk),
            Worth::Junk => (&self.junk, &self.valuable),
        };
        home.insert(key, entry);
        other.invalidate(&key);
    }
}

impl<V> Entry<V> {
    fn is_fresh(&self) -> bool {
        Instant::now() < self.until
    }
}

impl<V: Clone + Send + Sync + 'static> Flight<V> {
    async fn run(self, load: impl Future<Output = (V, Duration)>) {
        let (value, lifetime) = load.await;
        self.memo.keep(self.key, Entry { value: value.clone(), until: Instant::now() + lifetime });
        self.tell(value);
    }

    /// It ends before anyone hears the answer, so whoever then forgets that answer gets a new load.
    fn tell(self, value: V) {
        let waiters = self.waiters.clone();
        drop(self);
        waiters.send_replace(Some(value));
    }
}

impl<V> Drop for Flight<V> {
    fn drop(&mut self) {
        self.memo.loading.lock().remove(&self.key);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;
    use crate::base::crypto::digest;

    const HOUR: Duration = Duration::from_secs(3600);

    #[tokio::test]
    async fn junk_never_takes_the_place_of_a_valuable_answer() {
        let memo = Memo::of_bytes(10_000, |good: &bool| if *good { Worth::Valuable(0) } else { Worth::Junk });
        memo.get(&digest(b"known"), async |_| (true, HOUR)).await;
        for number in 0..2 * MAX_JUNK {
            memo.get(&digest(&number.to_be_bytes()), async |_| (false, HOUR)).await;
        }
        assert_eq!(memo.get(&digest(b"known"), async |_| (false, HOUR)).await, Some(true));
        memo.0.junk.run_pending_tasks();
        assert_eq!(memo.0.junk.entry_count(), MAX_JUNK);
    }

    #[tokio::test]
    async fn a_load_outlives_its_caller_and_a_lost_one_is_started_again() {
        let (memo, key) = (Memo::new(1), digest(b""));
        assert_eq!(memo.get(&key, async |_| panic!("a lost task")).await, None);
        assert_eq!(memo.get(&key, async |_| (1, HOUR)).now_or_never(), None);
        assert_eq!(memo.get(&key, async |_| (2, HOUR)).await, Some(1));
    }
}
