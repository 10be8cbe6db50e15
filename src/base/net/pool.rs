//! Idle connections. Each thread keeps its own, so a call takes no lock and wakes no other thread.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::link::{Key, Link};

const MAX_IDLE: usize = 256;
const SWEEP_EVERY: Duration = Duration::from_secs(1);

thread_local! {
    static POOL: RefCell<Pool> = const { RefCell::new(Pool { idle: VecDeque::new(), swept: false }) };
}

struct Pool {
    /// Oldest first.
    idle: VecDeque<Idle>,
    /// Whether a task is closing those that no further call comes for.
    swept: bool,
}

struct Idle {
    link: Box<Link>,
    since: Instant,
}

pub fn take(key: &Key) -> Option<Box<Link>> {
    let now = Instant::now();
    POOL.with_borrow_mut(|pool| {
        loop {
            let newest =
                pool.idle.iter().rposition(|it| it.link.key == *key && it.link.is_safe_after(now - it.since))?;
            let Idle { mut link, since } = pool.idle.remove(newest)?;
            if link.is_alive_after(now - since) {
                return Some(link);
            }
        }
    })
}

pub fn give_back(link: Box<Link>) {
    POOL.with_borrow_mut(|pool| {
        if pool.idle.len() == MAX_IDLE {
            pool.idle.pop_front();
        }
        pool.idle.push_back(Idle { link, since: Instant::now() });
        if !pool.swept {
            pool.swept = true;
            tokio::spawn(sweep());
        }
    });
}

/// Every runtime here has one thread, so this task stays with its pool.
async fn sweep() {
    while POOL.with_borrow(|pool| pool.swept) {
        tokio::time::sleep(SWEEP_EVERY).await;
        POOL.with_borrow_mut(|pool| {
            pool.idle.retain_mut(|it| it.link.is_alive_after(it.since.elapsed()));
            pool.swept = !pool.idle.is_empty();
        });
    }
}
