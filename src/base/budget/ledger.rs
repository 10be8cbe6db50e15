//! Who holds how many bytes, and whether more fit. It never waits.
//!
//! There are two bounds: the whole budget, and each account's quarter of it. The last eighth of
//! each is kept for small requests. A reply may grow past a bound, as long as the *other* requests
//! stay within it. So the reply that grew last can always finish, half-read replies never wait for
//! each other for ever, and a bound is passed by one reply at most.

use std::collections::HashMap;
use std::sync::Arc;

use crate::base::cache::table::Spread;
use crate::base::crypto::Digest;

/// A request that holds no more than this is small.
pub(super) const SMALL: usize = 256 * 1024;

/// Whom bytes are charged to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Account {
    User(Digest),
    /// All callers without a token together.
    Anonymous,
}

/// How far a request has come, which decides what happens when there is no room.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stage {
    /// Nothing has been sent on, so the client can be told to try again.
    Request,
    /// The call may have run, so its reply has to get through.
    Reply,
    /// For `Charge::transfer`. The bytes are in memory already and cannot wait, so the share counts double.
    Transfer,
}

/// The bound that has no room.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Bound {
    Whole,
    Share,
}

pub(super) struct Ledger {
    pub size: usize,
    all: Usage,
    /// Only those that hold something.
    accounts: HashMap<Account, Holdings, Spread>,
}

#[derive(Default)]
struct Holdings {
    usage: Usage,
    job_queue: Option<Arc<tokio::sync::Mutex<()>>>,
}

/// What some requests hold together.
#[derive(Clone, Copy, Default)]
struct Usage {
    small: usize,
    large: usize,
}

impl Ledger {
    pub fn new(size: usize) -> Self {
        Self { size, all: Usage::default(), accounts: HashMap::default() }
    }

    pub fn total(&self) -> usize {
        self.all.total()
    }

    /// Notes that a request which `holds` so many bytes now holds `wanted`, unless that is more and does not fit.
    pub fn change(&mut self, account: Account, holds: usize, wanted: usize, stage: Stage) -> Result<(), Bound> {
        if wanted > holds {
            self.check(account, holds, wanted, stage)?;
        }
        self.all = self.all.without(holds).with(wanted);
        let holdings = self.accounts.entry(account).or_default();
        holdings.usage = holdings.usage.without(holds).with(wanted);
        if holdings.usage.total() == 0 {
            self.accounts.remove(&account);
        }
        Ok(())
    }

    /// What an account's costly jobs queue for, so that they run one at a time.
    pub fn job_queue(&mut self, account: Account) -> Arc<tokio::sync::Mutex<()>> {
        let holdings = self.accounts.get_mut(&account);
        holdings.map(|holdings| holdings.job_queue.get_or_insert_default().clone()).unwrap_or_default()
    }

    fn check(&self, account: Account, holds: usize, wanted: usize, stage: Stage) -> Result<(), Bound> {
        let others = self.all.without(holds);
        // The kept eighth is there even while a reply has taken the total past the budget.
        let fits_kept = wanted <= SMALL && others.small + wanted <= self.size / 8;
        if !(fits_kept || stage == Stage::Transfer || others.leave_room(wanted, self.size, stage)) {
            return Err(Bound::Whole);
        }
        let siblings = self.accounts.get(&account).map_or_else(Usage::default, |held| held.usage.without(holds));
        let share = if stage == Stage::Transfer { self.size / 2 } else { self.size / 4 };
        siblings.leave_room(wanted, share, stage).then_some(()).ok_or(Bound::Share)
    }
}

impl Usage {
    fn total(self) -> usize {
        self.small + self.large
    }

    fn with(mut self, request: usize) -> Self {
        *(if request <= SMALL { &mut self.small } else { &mut self.large }) += request;
        self
    }

    fn without(mut self, request: usize) -> Self {
        *(if request <= SMALL { &mut self.small } else { &mut self.large }) -= request;
        self
    }

    /// Whether one more request may hold `wanted` bytes beside these, under `bound`.
    fn leave_room(self, wanted: usize, bound: usize, stage: Stage) -> bool {
        let kept = bound / 8;
        let room = if wanted <= SMALL { bound } else { bound - kept };
        let may_pass = match stage {
            // It is alone, but for a quiet stream or two. So whatever is within the size limits can be served.
            Stage::Request => self.total() <= kept,
            Stage::Reply | Stage::Transfer => self.large + self.small.max(kept) <= bound,
        };
        may_pass || self.total().saturating_add(wanted) <= room
    }
}
