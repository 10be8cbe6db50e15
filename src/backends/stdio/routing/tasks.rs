//! The tasks of one child: whose each is, and which are still running.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use tokio::time::Instant;

use super::calls::PendingCall;
use crate::backends::stdio::wire::TaskState;
use crate::base::budget::Account;
use crate::base::crypto::Digest;

/// Past these, the oldest task of a caller is forgotten, or all those of the oldest caller.
const MAX_PER_CALLER: usize = 256;
const MAX_CALLERS: usize = 1024;
/// The longest that a task keeps its process, whatever its `ttl`.
const MAX_RUN: Duration = Duration::from_secs(24 * 3600);

/// Tasks are known by the digests of their ids.
#[derive(Default)]
pub struct Tasks {
    owners: HashMap<Digest, Account>,
    /// Oldest first.
    by_caller: HashMap<Account, VecDeque<Digest>>,
    /// Oldest first.
    callers: VecDeque<Account>,
    running: HashMap<Digest, RunningTask>,
}

struct RunningTask {
    /// The call that made it, with that call's number. Its progress token stays in use.
    call: (u64, PendingCall),
    ttl: Option<Duration>,
}

impl Tasks {
    /// Notes the task with which the child has answered a call. A task that has an owner keeps that one.
    pub fn add(&mut self, number: u64, mut call: PendingCall, task: &TaskState) {
        let account = call.client.account;
        if self.owners.contains_key(&task.digest) {
            return;
        }
        self.make_room(account);
        self.owners.insert(task.digest, account);
        self.by_caller.entry(account).or_default().push_back(task.digest);
        if !task.is_over {
            (call.since, call.task) = (Instant::now(), Some(task.digest));
            self.running.insert(task.digest, RunningTask { call: (number, call), ttl: task.ttl });
        }
    }

    pub fn owner(&self, task: &Digest) -> Option<Account> {
        self.owners.get(task).copied()
    }

    /// Notes what the child has said of a task since.
    pub fn update(&mut self, task: &TaskState) {
        if task.is_over {
            self.finish(&task.digest);
        } else if let Some(running) = self.running.get_mut(&task.digest) {
            running.ttl = task.ttl.or(running.ttl);
        }
    }

    pub fn finish(&mut self, task: &Digest) {
        self.running.remove(task);
    }

    /// Stops counting on the tasks that have outlasted their `ttl`, or `timeout` if they have none.
    pub fn expire(&mut self, timeout: Duration) {
        self.running.retain(|_, task| task.call.1.since.elapsed() < task.ttl.unwrap_or(timeout).min(MAX_RUN));
    }

    /// The calls that made the running tasks, with their numbers.
    pub fn running(&self) -> impl Iterator<Item = &(u64, PendingCall)> {
        self.running.values().map(|task| &task.call)
    }

    fn make_room(&mut self, account: Account) {
        let forgotten: Vec<_> = match self.by_caller.get_mut(&account) {
            Some(own) => own.drain(..own.len().saturating_sub(MAX_PER_CALLER - 1)).collect(),
            None => {
                self.callers.push_back(account);
                let oldest = (self.callers.len() > MAX_CALLERS).then(|| self.callers.pop_front()).flatten();
                oldest.and_then(|oldest| self.by_caller.remove(&oldest)).unwrap_or_default().into()
            }
        };
        for task in forgotten {
            self.owners.remove(&task);
            self.finish(&task);
        }
    }
}
