//! Which of an endpoint's servers a name belongs to. Nobody wins by order.

use super::{Cause, Listing, Origin, Policy, Resolved, ServerRules, ServerSet};
use crate::protocol::mcp::List;

pub(super) enum Owner {
    Server(usize),
    Nobody,
    Clash(ServerSet),
    /// The caller's lists of these would tell.
    Unknown(ServerSet),
}

impl Policy<'_> {
    pub(super) fn owner_of_tool(&self, tool: &Resolved) -> Owner {
        let (name, servers) = (&*tool.name, &self.rules.servers);
        let lists = |listing: &Listing, server: &ServerRules| server.finds(listing, List::Tools, name);
        let claim = |server: &ServerRules| server.naming.claim(name);
        if !self.rules.is_locked {
            return self.owner(self.claimants(claim), lists);
        }
        let pinned = self.claimants(|server| server.locked.as_ref().filter(|locked| lists(locked, server)).map(|_| 0));
        let access = &tool.requirement.access;
        let is_admitted = pinned.is_empty() && access.origin == Origin::Exact && access.is_optional;
        let admitted =
            self.claimants(|server| claim(server).filter(|claim| is_admitted && (*claim > 0 || servers.len() == 1)));
        match pinned.union(admitted) {
            owners if owners.len() > 1 => Owner::Clash(owners),
            owners => owners.only().map_or(Owner::Nobody, Owner::Server),
        }
    }

    /// The servers with the strongest claim to a name.
    pub(super) fn claimants(&self, claim: impl Fn(&ServerRules) -> Option<usize>) -> ServerSet {
        let (mut strongest, mut claimants) = (0, ServerSet::NONE);
        for (index, server) in self.rules.servers.iter().enumerate() {
            match claim(server) {
                Some(claim) if claim > strongest => (strongest, claimants) = (claim, ServerSet::one(index)),
                Some(claim) if claim == strongest => claimants = claimants.union(ServerSet::one(index)),
                _ => {}
            }
        }
        claimants
    }

    /// The only one of `claimants`, or else the only one that `lists` the name. Nobody wins by order.
    pub(super) fn owner(&self, claimants: ServerSet, lists: impl Fn(&Listing, &ServerRules) -> bool) -> Owner {
        if let Some(index) = claimants.only() {
            return Owner::Server(index);
        }
        let listers = claimants
            .filter(|index| self.view.server(index).all().any(|listing| lists(listing, &self.rules.servers[index])));
        let unread = claimants.filter(|index| self.view.server(index).callers.is_none());
        match listers.only() {
            Some(index) => Owner::Server(index),
            None if !listers.is_empty() => Owner::Clash(listers),
            None if !unread.is_empty() => Owner::Unknown(unread),
            None => Owner::Nobody,
        }
    }

    /// What becomes of an object that no one server has. `absent` is the cause if none has it.
    pub(super) fn unowned(&self, resolved: Resolved, owner: Owner, absent: Cause) -> Resolved {
        match owner {
            Owner::Unknown(_) if resolved.requirement.access.denies() && !resolved.requirement.is_by_default() => {
                resolved
            }
            Owner::Unknown(unread) => Resolved { unread, ..resolved },
            Owner::Clash(servers) => {
                let names: Vec<_> = servers.iter().map(|index| self.rules.servers[index].name.clone()).collect();
                resolved.blocked(Cause::Clash(names))
            }
            Owner::Nobody | Owner::Server(_) => resolved.blocked(absent),
        }
    }
}
