//! Not knowing is not allowing. Servers list per user and per session, so what Doorward's own list
//! lacks is looked up in the list that this caller is given. Reads are shared, paced and remembered.

use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::json;
use tokio::sync::OnceCell;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::own::within;
use crate::auth::identity::Caller;
use crate::auth::policy::{Listing, Origin, Permit, Policy, Resolved, ServerSet, View};
use crate::backends::client::RequestTemplate;
use crate::backends::{BackendError, Backends, ReplyLimits};
use crate::base::cache::table::{self, Table};
use crate::base::crypto::{Digest, digest};
use crate::base::sync::Locked;
use crate::protocol::mcp::{Call, List, Method, header};

/// The least time from one of a caller's reads of a server to their next.
const GAP: Duration = Duration::from_millis(250);
/// Anyone can make up names. After this many in a row, a caller's last list answers for them for a while.
const MAX_MISSES: u32 = 4;
const GUESSING_GAP: Duration = Duration::from_secs(1);
/// Once one server has a name, the others get this long to show that they have it too.
const CLASH_WAIT: Duration = Duration::from_secs(2);
const MAX_ASKERS: u64 = 10_000;
const MAX_LEARNT: u64 = 20_000;
const LISTS_BYTES: u64 = 8 << 20;

pub(super) struct Lookups {
    askers: Table<Arc<Asker>>,
    /// By all that a server's answer may depend on, or by that and a name which its list lacked.
    learnt: Table<Learnt>,
    /// By their content, so users who are given the same list share it.
    lists: Table<Arc<Listing>>,
}

/// One call's search. It may take several rounds, as when an alias leads to another name.
pub struct Lookup<'a> {
    pub caller: &'a Caller,
    /// Whom the reads are paced for.
    pub asker: Digest,
    pub call: &'a Call,
    pub limits: ReplyLimits,
    /// The servers that could not be read for it.
    pub failures: Vec<(usize, Arc<BackendError>)>,
}

#[derive(Clone)]
struct Learnt {
    list: Digest,
    until: Instant,
}

type Outcome = Result<Arc<Listing>, Arc<BackendError>>;

/// One caller at one server.
#[derive(Default)]
pub(super) struct Asker {
    /// Held during a read. It holds when the next may begin.
    turn: tokio::sync::Mutex<Option<Instant>>,
    /// The reads that have yet to begin, by what they depend on.
    upcoming: Locked<Vec<(Digest, Weak<OnceCell<Outcome>>)>>,
    /// How many calls in a row named what the list lacked, and when the last of them did.
    misses: Locked<Option<(u32, Instant)>>,
}

/// What one round asks of one server.
struct Inquiry {
    index: usize,
    asker: Arc<Asker>,
    /// Stands for everything that the answer may depend on.
    key: Digest,
}

impl Default for Lookups {
    fn default() -> Self {
        let lists = table::by_bytes(LISTS_BYTES, |listing: &Arc<Listing>| listing.weight());
        Self { askers: table::by_count(MAX_ASKERS), learnt: table::by_count(MAX_LEARNT), lists }
    }
}

impl Backends {
    /// `policy.view`, with more of the lists that `resolved` waits for. Fails if there are no more to be had.
    pub async fn look_up(
        &self,
        lookup: &mut Lookup<'_>,
        policy: Policy<'_>,
        resolved: &[Resolved],
    ) -> Result<View, Arc<BackendError>> {
        let wanted: Vec<_> =
            resolved.iter().flat_map(Resolved::with_tools).filter(|object| !object.unread.is_empty()).collect();
        let unread = wanted.iter().fold(ServerSet::NONE, |all, object| all.union(object.unread));
        let unread = unread.filter(|index| lookup.failures.iter().all(|(failed, _)| *failed != index));
        if let Some((_, error)) = lookup.failures.first().filter(|_| unread.is_empty()) {
            return Err(error.clone());
        }
        let mut view = policy.view.clone();
        if self.await_own_lists(unread, lookup, &mut view).await {
            return Ok(view);
        }

        // A server gets no request of a caller whom it does not admit, and no process starts on the chance that it has a name.
        let admitted = policy.servers_for(lookup.caller.identity().map(Arc::as_ref));
        let is_claimed = |index| wanted.iter().any(|object| object.unread.only() == Some(index));
        let is_pointless = |index: usize| {
            self.servers[index].starts_on_demand() && policy.view.server(index).own.is_some() && !is_claimed(index)
        };
        let asked = unread.filter(|index| admitted.contains(index) && !is_pointless(index));
        for index in unread.iter().filter(|index| !asked.contains(*index)) {
            view.0[index].callers = Some(Arc::default());
        }

        let (lists, template) = (lists_for(&wanted, policy), RequestTemplate::of(lookup.call));
        let inquiries: Vec<_> =
            asked.iter().map(|index| self.inquiry(index, lookup, &template, &lists, &view)).collect();
        if self.catalog.lookups.recall(&inquiries, &wanted, policy, &mut view)? {
            return Ok(view);
        }
        let request = template.call(&template.request(Method::List(List::Tools).label(), json!({})))?;
        let permit = policy.decide_lookup(lookup.caller.clone(), request).or(Err(BackendError::UnknownName))?;
        let read = |inquiry| self.read_shared(inquiry, &permit, &lists, &lookup.limits);
        let (mut reads, settled_by) =
            (inquiries.iter().map(read).collect::<FuturesUnordered<_>>(), Instant::now() + CLASH_WAIT);
        let mut failures = Vec::new();
        loop {
            let is_found = missing(&wanted, policy, &view).next().is_none();
            let next =
                if is_found { timeout_at(settled_by, reads.next()).await.ok().flatten() } else { reads.next().await };
            match next {
                Some((index, Ok(listing))) => view.0[index].callers = Some(listing),
                Some((index, Err(error))) => failures.push((index, error)),
                None => break,
            }
        }
        drop(reads);
        lookup.failures.extend(failures);
        self.learn_absence(&inquiries, &missing(&wanted, policy, &view).collect::<Vec<_>>(), &view);
        Ok(view)
    }

    /// At the start, Doorward's own lists are about to come. True if one has, and is in `view` now.
    async fn await_own_lists(&self, servers: ServerSet, lookup: &Lookup<'_>, view: &mut View) -> bool {
        let lists = || servers.iter().filter_map(|index| self.catalog.own_list(index));
        lists().for_each(|list| list.wake());
        let first_reads = futures_util::future::join_all(lists().map(|list| list.first_read()));
        match servers.only() {
            Some(_) => drop(first_reads.await),
            None => drop(tokio::time::timeout(CLASH_WAIT, first_reads).await),
        }
        let newer = self.catalog.view(lookup.caller, lookup.call);
        let arrived = servers.filter(|index| view.server(index).own.is_none() && newer.server(index).own.is_some());
        for index in arrived.iter() {
            view.0[index] = newer.server(index).clone();
        }
        !arrived.is_empty()
    }

    fn inquiry(
        &self,
        index: usize,
        lookup: &Lookup<'_>,
        template: &RequestTemplate,
        lists: &[List],
        view: &View,
    ) -> Inquiry {
        let (server, RequestTemplate { headers, query, meta }) = (&self.servers[index], template);
        let (notice, own) =
            (server.notices.last_for(lookup.caller), view.server(index).own.as_ref().map(|own| own.fingerprint()));
        let mut key = format!("{index}\0{lists:?}\0{notice}\0{own:?}\0{meta}\0{query}\0").into_bytes();
        key.extend(lookup.caller.identity().map_or([0; 32], |identity| identity.grant));
        // The sealed session id stands for the sticky cookies too.
        for name in [header::SESSION, header::REVISION].iter().chain(&server.settings.forwarding.headers) {
            key.push(b'\n');
            key.extend(headers.get_all(name).iter().flat_map(|value| [b"\0", value.as_bytes()]).flatten());
        }
        let mut asker = lookup.asker;
        asker[0] ^= index as u8;
        Inquiry { index, asker: self.catalog.lookups.askers.get_with(asker, Arc::default), key: digest(&key) }
    }

    /// With the index of its server.
    async fn read_shared(
        &self,
        inquiry: &Inquiry,
        permit: &Permit,
        lists: &[List],
        limits: &ReplyLimits,
    ) -> (usize, Outcome) {
        let (settings, lookups) = (&self.servers[inquiry.index].settings, &self.catalog.lookups);
        let read = async {
            let listing = within(settings.list_timeout(), self.list_for(inquiry.index, permit, lists, false, limits))
                .await?
                .listing;
            self.catalog.note_listed(inquiry.index, &listing, lists.contains(&List::Tools));
            Ok(lookups.learn(inquiry.key, listing, settings.list_refresh))
        };
        let outcome = tokio::time::timeout(settings.list_timeout(), inquiry.asker.share(inquiry.key, read)).await;
        (
            inquiry.index,
            outcome
                .unwrap_or_else(|_| Err(Arc::new(crate::base::net::NetError::Timeout(settings.list_timeout()).into()))),
        )
    }

    /// A name that is refused as unknown is looked up anew, so it works as soon as it appears. One
    /// that is let through without being listed is not.
    fn learn_absence(&self, inquiries: &[Inquiry], missing: &[&Resolved], view: &View) {
        let learnt = &self.catalog.lookups.learnt;
        for inquiry in inquiries.iter().filter(|inquiry| view.server(inquiry.index).callers.is_some()) {
            inquiry.asker.note(missing.iter().any(|object| !is_named(object)));
            for object in missing.iter().filter(|object| object.is_open_if_absent) {
                learnt.get(&inquiry.key).into_iter().for_each(|list| learnt.insert(inquiry.key_of(object), list));
            }
        }
    }
}

impl Lookups {
    /// Puts the lists that were read lately into `view`, if they will do for all that is `wanted`.
    fn recall(
        &self,
        inquiries: &[Inquiry],
        wanted: &[&Resolved],
        policy: Policy<'_>,
        view: &mut View,
    ) -> Result<bool, BackendError> {
        let fresh = |key: &Digest| self.learnt.get(key).filter(|learnt| Instant::now() < learnt.until);
        let mut recalled = view.clone();
        for inquiry in inquiries {
            let Some(listing) = fresh(&inquiry.key).and_then(|learnt| self.lists.get(&learnt.list)) else {
                return Ok(false);
            };
            recalled.0[inquiry.index].callers = Some(listing);
        }
        let was_absent = |object: &&Resolved| inquiries.iter().all(|inquiry| fresh(&inquiry.key_of(object)).is_some());
        let new: Vec<_> = missing(wanted, policy, &recalled).filter(|object| !was_absent(object)).collect();
        let is_guessing =
            inquiries.iter().all(|inquiry| inquiry.asker.is_guessing()) && !new.iter().any(|object| is_named(object));
        match new.is_empty() {
            false if !is_guessing => return Ok(false),
            // An old list may refuse a name. It may never leave one to `default`.
            false if new.iter().any(|object| object.is_open_if_absent) => return Err(BackendError::UnknownName),
            _ => *view = recalled,
        }
        Ok(true)
    }

    fn learn(&self, key: Digest, listing: Listing, lasts: Duration) -> Arc<Listing> {
        let (list, now) = (digest(&listing.fingerprint().to_le_bytes()), Instant::now());
        self.learnt.insert(key, Learnt { list, until: now.checked_add(lasts).unwrap_or(now) });
        self.lists.get_with(list, || Arc::new(listing))
    }
}

impl Inquiry {
    fn key_of(&self, object: &Resolved) -> Digest {
        digest(&[&self.key, object.kind.member().as_bytes(), object.name.as_bytes()].concat())
    }
}

impl Asker {
    /// The outcome of a read that begins after this is called. Calls with the same `key` would be
    /// given the same list, so they share one. If its reader hangs up, another of them takes over.
    pub(super) async fn share(
        &self,
        key: Digest,
        read: impl Future<Output = Result<Arc<Listing>, BackendError>>,
    ) -> Outcome {
        let run = async {
            let mut next = self.turn.lock().await;
            if let Some(next) = *next {
                sleep_until(next).await;
            }
            // Whoever comes from now on waits for the next read.
            self.upcoming.lock().retain(|(known, _)| *known != key);
            *next = Some(Instant::now() + GAP);
            read.await.map_err(Arc::new)
        };
        self.join(key).get_or_init(|| run).await.clone()
    }

    fn join(&self, key: Digest) -> Arc<OnceCell<Outcome>> {
        let mut upcoming = self.upcoming.lock();
        upcoming.retain(|(_, round)| round.strong_count() > 0);
        let joined = upcoming.iter().filter(|(known, _)| *known == key).find_map(|(_, round)| round.upgrade());
        joined.unwrap_or_else(|| {
            let round = Arc::default();
            upcoming.push((key, Arc::downgrade(&round)));
            round
        })
    }

    /// Notes whether a list that has just been read lacked what a call named.
    pub(super) fn note(&self, is_miss: bool) {
        let mut misses = self.misses.lock();
        let before = misses.filter(|(_, at)| at.elapsed() < 10 * GUESSING_GAP).map_or(0, |(count, _)| count);
        *misses = is_miss.then(|| (before.saturating_add(1), Instant::now()));
    }

    pub(super) fn is_guessing(&self) -> bool {
        self.misses.lock().is_some_and(|(count, at)| count >= MAX_MISSES && at.elapsed() < GUESSING_GAP)
    }
}

/// Those of `wanted` that none of the caller's lists in `view` has.
fn missing<'r>(wanted: &[&'r Resolved], policy: Policy<'_>, view: &View) -> impl Iterator<Item = &'r Resolved> {
    wanted.iter().copied().filter(move |object| {
        let has = |index: usize, list: &Listing| {
            policy.rules.servers[index].finds(list, object.kind, &object.name) || !list.aliased(&object.name).is_empty()
        };
        !object.unread.iter().any(|index| view.server(index).callers.as_ref().is_some_and(|list| has(index, list)))
    })
}

/// Whether a rule names just this object, so that no caller has made it up.
fn is_named(object: &Resolved) -> bool {
    object.requirement.rules()[0].origin == Origin::Exact
}

/// The lists that can settle what is `wanted`. Tools name widgets.
fn lists_for(wanted: &[&Resolved], policy: Policy<'_>) -> Vec<List> {
    let settles = |list: &List, object: &Resolved| match list {
        List::Tools => !matches!(object.kind, List::Prompts | List::Events),
        List::Prompts | List::Events => object.kind == *list,
        List::Resources | List::Templates => object.kind == List::Resources && !policy.rules.is_relay(),
    };
    let all = [List::Tools, List::Prompts, List::Events, List::Resources, List::Templates];
    all.into_iter().filter(|list| wanted.iter().any(|object| settles(list, object))).collect()
}
