//! Whose each task of a shared process is. To the process, all its callers are one.

use std::collections::{HashMap, VecDeque};

use crate::base::budget::Account;
use crate::base::crypto::{Digest, digest};

const MAX_PER_CALLER: usize = 256;
const MAX_CALLERS: usize = 1024;

/// The newest of each caller.
#[derive(Default)]
pub struct Tasks {
    by_caller: HashMap<Account, VecDeque<Digest>>,
    /// Oldest first.
    callers: VecDeque<Account>,
}

impl Tasks {
    pub fn note(&mut self, account: Account, task: &str) {
        if !self.by_caller.contains_key(&account) {
            self.callers.push_back(account);
        }
        if self.callers.len() > MAX_CALLERS
            && let Some(oldest) = self.callers.pop_front()
        {
            self.by_caller.remove(&oldest);
        }
        let tasks = self.by_caller.entry(account).or_default();
        if tasks.len() == MAX_PER_CALLER {
            tasks.pop_front();
        }
        tasks.push_back(digest(task.as_bytes()));
    }

    pub fn belongs_to(&self, account: Account, task: &str) -> bool {
        self.by_caller.get(&account).is_some_and(|tasks| tasks.contains(&digest(task.as_bytes())))
    }
}
