//! A bucket that refills evenly, kept as one number: the moment at which it is full again (GCRA).

use std::sync::LazyLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::Rate;

#[derive(Default)]
pub struct Bucket {
    /// In nanoseconds since the first use of any bucket.
    full_at: AtomicU64,
}

impl Bucket {
    /// Fails with the wait until `calls` could be taken.
    pub fn take(&self, rate: Rate, calls: u32) -> Result<(), Duration> {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        self.take_at(nanos(START.elapsed()), rate, calls)
    }

    /// Undoes the taking of one call.
    pub fn give_back(&self, rate: Rate) {
        let _ = self.full_at.fetch_update(Relaxed, Relaxed, |at| at.checked_sub(nanos(rate.per / rate.calls)));
    }

    fn take_at(&self, now: u64, rate: Rate, calls: u32) -> Result<(), Duration> {
        let after = |full_at: u64| full_at.max(now) + nanos(rate.per / rate.calls * calls);
        let empty = now + nanos(rate.per);
        let taken = self.full_at.fetch_update(Relaxed, Relaxed, |at| Some(after(at)).filter(|at| *at <= empty));
        taken.map(drop).map_err(|at| Duration::from_nanos(after(at) - empty))
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: u64 = 1_000_000_000;
    const THREE_A_MINUTE: Rate = Rate { calls: 3, per: Duration::from_secs(60) };

    #[test]
    fn a_bucket_holds_its_rate_and_refills_one_call_at_a_time() {
        let bucket = Bucket::default();
        let take = |second, calls| bucket.take_at(second * SECOND, THREE_A_MINUTE, calls).map_err(|it| it.as_secs());
        assert_eq!([take(0, 1), take(0, 2), take(0, 1)], [Ok(()), Ok(()), Err(20)]);
        assert_eq!([take(19, 1), take(20, 1), take(20, 1)], [Err(1), Ok(()), Err(20)]);
        assert_eq!([take(1000, 4), take(1000, 3), take(1000, 1)], [Err(20), Ok(()), Err(20)]);
        bucket.give_back(THREE_A_MINUTE);
        assert_eq!([take(1000, 1), take(1000, 1)], [Ok(()), Err(20)]);
    }
}
