//! Who holds how many bytes, and whether more fit. It never waits.

use std::collections::HashMap;
use std::sync::Arc;

use crate::base::cache::table::Spread;
use crate::base::crypto::Digest;

const SMALL: usize = 32 * 1024;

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
}

/// One request, as the ledger sees it.
#[derive(Clone, Copy)]
pub(super) struct Holder {
    pub account: Account,
    /// Tells it from every other request that is alive.
    pub id: usize,
    pub holds: usize,
}

pub(super) struct Ledger {
    pub size: usize,
    pub total: usize,
    /// Only those that hold something.
    accounts: HashMap<Account, Holdings, Spread>,
    /// Replies that have each been read in part could wait for each other for ever. So one of them
    /// at a time may go past the bounds, as far as the size limits let it.
    overdrawn_by: Option<usize>,
}

#[derive(Default)]
struct Holdings {
    bytes: usize,
    turn: Option<Arc<tokio::sync::Mutex<()>>>,
}

impl Ledger {
    pub fn new(size: usize) -> Self {
        Self { size, total: 0, accounts: HashMap::default(), overdrawn_by: None }
    }

    /// False, and nothing is taken, if `more` does not fit.
    pub fn take(&mut self, holder: Holder, more: usize, stage: Stage) -> bool {
        if !self.fits(holder, more) && !self.overdraw(holder, stage) {
            return false;
        }
        self.total += more;
        self.accounts.entry(holder.account).or_default().bytes += more;
        true
    }

    pub fn give_back(&mut self, holder: Holder, less: usize) {
        let Some(holdings) = self.accounts.get_mut(&holder.account) else { return };
        holdings.bytes -= less;
        self.total -= less;
        let left = holdings.bytes;
        if left == 0 {
            self.accounts.remove(&holder.account);
        }
        let within_bounds = left <= self.share() && self.total <= self.size;
        if self.overdrawn_by == Some(holder.id) && (within_bounds || less == holder.holds) {
            self.overdrawn_by = None;
        }
    }

    /// What an account's costly jobs queue for, so that they run one at a time.
    pub fn turn(&mut self, account: Account) -> Arc<tokio::sync::Mutex<()>> {
        self.accounts.get_mut(&account).map(|it| it.turn.get_or_insert_default().clone()).unwrap_or_default()
    }

    fn share(&self) -> usize {
        self.size / 4
    }

    /// A request that is alone may pass a bound, so that whatever is within the size limits can be served.
    fn fits(&self, holder: Holder, more: usize) -> bool {
        // A quiet stream or two beside it do not count as company.
        let is_alone_in = |held: usize| held - holder.holds <= self.share() / 8;
        let of_account = self.accounts.get(&holder.account).map_or(0, |it| it.bytes);
        // The last eighth of a share is for small requests, such as the one that cancels a large one.
        let is_small = holder.holds.saturating_add(more) <= SMALL;
        let room = if is_small { self.share() } else { self.share() - self.share() / 8 };
        let fits_share = of_account.saturating_add(more) <= room || is_alone_in(of_account);
        let fits_total = self.total.saturating_add(more) <= self.size || is_alone_in(self.total);
        fits_share && fits_total
    }

    fn overdraw(&mut self, holder: Holder, stage: Stage) -> bool {
        stage == Stage::Reply && *self.overdrawn_by.get_or_insert(holder.id) == holder.id
    }
}
