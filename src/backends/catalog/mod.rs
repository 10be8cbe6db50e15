//! Who offers what. The catalog keeps Doorward's own list of each server, reads a caller's list where
//! that is silent, and hands the policy a [`View`] of both.

mod lookups;
mod notices;
mod own;
#[cfg(test)]
mod tests;
mod watch;

use std::sync::Arc;

pub use lookups::Lookup;
pub use notices::Notices;
pub use own::{Edition, OwnList, Reader, within};
pub use watch::drift;

use self::lookups::Lookups;
use self::watch::RuleWatch;
use super::{BackendSettings, Context, UpstreamServer};
use crate::auth::identity::Caller;
use crate::auth::policy::{Listing, ServerView, View};
use crate::protocol::mcp::Call;

pub struct Catalog {
    /// For each server, with Doorward's own list of it where one is kept.
    servers: Vec<(Arc<UpstreamServer>, Option<Arc<OwnList>>)>,
    lookups: Lookups,
    watch: RuleWatch,
}

impl Catalog {
    /// Starts reading in the background. A list of `earlier` goes on if it is read in the same way.
    pub fn start(
        context: &Context,
        endpoint: &Arc<BackendSettings>,
        servers: &[Arc<UpstreamServer>],
        earlier: Option<&Self>,
    ) -> Self {
        let rules = &endpoint.auth.rules;
        let own_list = |(index, server): (usize, &Arc<UpstreamServer>)| {
            // Doorward has no token of its own to exchange.
            let is_of_use =
                (rules.is_locked || !rules.is_relay()) && server.settings.credentials.token_exchange.is_none();
            let mut earlier = earlier.into_iter().flat_map(|earlier| &earlier.servers);
            let earlier = earlier
                .find(|(other, _)| other.settings.name == server.settings.name)
                .and_then(|(_, list)| list.as_ref());
            let reader = Reader::new(rules, context.max_response_size);
            let is_kept = rules.servers[index].declared_schemes || is_of_use;
            (server.clone(), is_kept.then(|| OwnList::start(server, reader, earlier)))
        };
        let servers: Vec<_> = servers.iter().enumerate().map(own_list).collect();
        let watch = RuleWatch::start(endpoint, servers.iter().map(|(_, list)| list.clone()).collect());
        Self { servers, lookups: Lookups::default(), watch }
    }

    /// What is known for this call without waiting.
    pub fn view(&self, caller: &Caller, call: &Call) -> View {
        let of_server = |(server, list): &(Arc<UpstreamServer>, Option<Arc<OwnList>>)| {
            let Some((edition, is_usable)) = list.as_ref().and_then(|list| list.latest()) else {
                return ServerView::default();
            };
            // The server may list otherwise with a client's forwarded values, and after a notice to this caller.
            let is_current =
                is_usable && !server.settings.forwards_any(call) && !server.notices.came_for(caller, edition.notices);
            ServerView { own: Some(edition.listing.clone()), is_current, callers: None }
        };
        View(self.servers.iter().map(of_server).collect())
    }

    /// Takes Doorward's own lists for everybody's. It is for what is only shown: scopes to ask for, names in metrics.
    pub fn last_known(&self) -> View {
        let listing = |index| self.edition(index).map(|edition| edition.listing.clone());
        View::complete((0..self.servers.len()).map(listing))
    }

    /// The last list that Doorward could read of a server, however old.
    pub fn edition(&self, index: usize) -> Option<Arc<Edition>> {
        Some(self.own_list(index)?.latest()?.0)
    }

    pub fn own_list(&self, index: usize) -> Option<&Arc<OwnList>> {
        self.servers[index].1.as_ref()
    }

    /// Notes tools that a client was shown, for the search for idle rules. `is_last` says that the list ends with them.
    pub fn note_listed(&self, index: usize, tools: &Listing, is_last: bool) {
        self.watch.note_listed(index, tools, is_last);
    }
}
