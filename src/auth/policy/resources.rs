//! Which server a resource belongs to, and which rules hold for it.
//! It answers to the rule of every spelling that its server might take it for.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::owner::Owner;
use super::{BackendId, Cause, Listing, Patterns, Policy, Requirement, Resolved, Rules, ServerRules, ServerSet};
use crate::base::crypto::{Digest, hex};
use crate::protocol::mcp::List;
use crate::protocol::mcp::uri::{self, Fidelity, ResourceUri};
impl Policy<'_> {
    pub(super) fn resource(&self, sent: &ResourceUri) -> Resolved {
        let rules = self.rules;
        let own = own_widget(rules, sent);
        let uri = own.as_ref().unwrap_or(sent);
        let by_canonical = |pattern: &str| Requirement::of(rules, rules.canonical_resources.matching(pattern));
        let mut resolved = Resolved::new(List::Resources, sent.as_sent(), by_canonical(uri.canonical()));
        resolved.of_spellings.push(Requirement::of(rules, rules.resources.matching(uri.as_sent())));
        resolved.of_spellings.extend(of_other_spellings(rules, uri).into_iter().map(by_canonical));

        let naming_servers = match own.is_none().then(|| self.owner_of_resource(uri)) {
            None => {
                resolved.backend = Some(BackendId::Local);
                (0..rules.servers.len()).collect()
            }
            Some(Owner::Server(index)) => {
                resolved.place(index, &rules.servers[index], sent.as_sent());
                ServerSet::one(index)
            }
            // Doorward then answers as the server, which says that it has no such resource.
            Some(Owner::Nobody) => ServerSet::NONE,
            Some(owner) => return self.unowned(resolved, owner, Cause::Denied),
        };
        if uri.is_widget() && resolved.requirements().any(Requirement::is_by_default) {
            self.find_tools_showing(uri, naming_servers, &mut resolved);
        }
        resolved
    }

    fn owner_of_resource(&self, uri: &ResourceUri) -> Owner {
        let claim = |server: &ServerRules| {
            let prefixes = server.uri_prefixes.iter().filter(|prefix| uri.canonical().starts_with(*prefix));
            let is_pinned = uri.is_widget() && server.locked.as_ref().is_some_and(|locked| locked.has_resource(uri));
            Some(prefixes.map(|prefix| 1 + prefix.len()).max().unwrap_or(is_pinned.into()))
        };
        let claimants = self.claimants(claim);
        let may_have = |listing: &Arc<Listing>| listing.has_resources || listing.has_resource(uri);
        let lists = |index| self.view.server(index).all();
        let with_resources = claimants
            .filter(|index| claimants.len() == 1 || lists(index).next().is_none() || lists(index).any(may_have));
        match with_resources.only() {
            // That it is the only one left says nothing while its own list is unknown.
            Some(index) if claimants.len() > 1 && lists(index).next().is_none() => Owner::Unknown(with_resources),
            _ => self.owner(with_resources, |listing, _| listing.has_resource(uri)),
        }
    }

    /// A widget without an access rule is for whoever may call a tool that names it, in the config or at one of `servers`.
    fn find_tools_showing(&self, uri: &ResourceUri, servers: ServerSet, widget: &mut Resolved) {
        let servers = servers.filter(|index| self.rules.servers[index].declared_schemes || self.rules.is_locked);
        let naming = |key: &String, is_deciding: bool| {
            let mut names: BTreeSet<_> = self.rules.widget_tools.get(key).into_iter().flatten().cloned().collect();
            for (server, view) in servers.iter().map(|index| (&self.rules.servers[index], self.view.server(index))) {
                let live: Vec<_> = if is_deciding { view.deciding().collect() } else { view.all().collect() };
                let listings = live.into_iter().map(Arc::as_ref).chain(&server.locked);
                let tools = listings.flat_map(|listing| listing.widget_tools.get(key)).flatten();
                names.extend(tools.filter_map(|own| Some(server.naming.public_tool(own)?.into_owned())));
            }
            Some(names).filter(|names| !names.is_empty())
        };
        let find = |is_deciding| uri.widget_keys().iter().find_map(|key| naming(key, is_deciding));
        let unread = servers.filter(|index| self.view.server(index).callers.is_none());
        match find(true) {
            Some(names) => widget.shown_by = names.iter().map(|name| self.tool(name)).collect(),
            None if widget.backend == Some(BackendId::Local) => {}
            None if !unread.is_empty() => (widget.unread, widget.is_open_if_absent) = (unread, true),
            // The caller's view hides the tool that names it.
            None => widget.obstacle = find(false).map(|_| Cause::Denied.into()),
        }
    }
}

/// The canonical pattern of each spelling's closest rule, unless that covers `uri` as it is.
fn of_other_spellings<'a>(rules: &'a Rules, uri: &ResourceUri) -> BTreeSet<&'a str> {
    let spelled = &rules.spelled_resources;
    let mut found = BTreeSet::new();
    if spelled.longest == 0 {
        return found;
    }
    let covers = |pattern: &str| match pattern.strip_suffix('*') {
        Some(prefix) => uri.canonical().starts_with(prefix),
        None => uri.canonical() == pattern,
    };
    let has_exact_rule = rules.canonical_resources.exact(uri.canonical()).is_some();
    let is_named = has_exact_rule || rules.resources.exact(uri.as_sent()).is_some();
    for spelling in uri.spellings(spelled.longest) {
        let whole = spelled.of(Fidelity::Whole);
        // A prefix yields to the URI's exact rule, so that an index can be open and its entries not.
        let closest = if has_exact_rule { whole.exact(&spelling) } else { whole.matching(&spelling).next() };
        // Rules that differ only in host or query say that their server tells those apart.
        let widened = spelled.of(Fidelity::Widened).matching(&spelling).next();
        let widened = widened.filter(|alike| !is_named && !alike.iter().any(|pattern| covers(pattern)));
        found.extend(
            closest.into_iter().chain(widened).flatten().map(String::as_str).filter(|pattern| !covers(pattern)),
        );
    }
    found
}

/// The present URI of the config's widget that `uri` names, which may be by an earlier one.
fn own_widget(rules: &Rules, uri: &ResourceUri) -> Option<ResourceUri> {
    ResourceUri::parse(&rules.widgets.iter().find(|widget| widget.is_at(uri.as_sent()))?.uri).ok()
}

/// Resource rules under every spelling of their URIs. Under each pattern are the rules that it spells, by their canonical patterns.
#[derive(Default)]
pub struct SpelledRules {
    // Apart, so that a widened pattern never hides a shorter one that is whole.
    whole: Patterns<Vec<String>>,
    widened: Patterns<Vec<String>>,
    /// The length of the longest pattern.
    pub longest: usize,
}

impl SpelledRules {
    pub fn add(&mut self, written: &str, canonical: &str) {
        for (fidelity, pattern) in uri::of_rule(written) {
            let patterns = match fidelity {
                Fidelity::Whole => &mut self.whole,
                Fidelity::Widened => &mut self.widened,
            };
            let mut rules = patterns.insert(&pattern, Vec::new()).unwrap_or_default();
            rules.push(canonical.to_owned());
            patterns.insert(&pattern, rules);
            self.longest = self.longest.max(pattern.len());
        }
    }

    pub fn of(&self, fidelity: Fidelity) -> &Patterns<Vec<String>> {
        match fidelity {
            Fidelity::Whole => &self.whole,
            Fidelity::Widened => &self.widened,
        }
    }
}

/// The `ui://` URI of a widget that Doorward serves itself.
#[derive(Clone)]
pub struct WidgetUri {
    pub name: String,
    pub uri: String,
}

impl WidgetUri {
    const START: &str = "ui://doorward/";
    const HASH_BYTES: usize = 6;

    /// The URI of a widget that has no fixed one. It changes with `content`, since hosts cache by URI.
    pub fn by_content(name: &str, content: &Digest) -> String {
        format!("{}{name}/{}.html", Self::START, hex(&content[..Self::HASH_BYTES]))
    }

    /// Hosts cache a tool's widget URI, so the one of any earlier content still names this widget.
    pub fn is_at(&self, uri: &str) -> bool {
        let hash = || uri.strip_prefix(Self::START)?.strip_prefix(&self.name)?.strip_prefix('/')?.strip_suffix(".html");
        let is_hash = |text: &str| text.len() == 2 * Self::HASH_BYTES && text.bytes().all(|b| b.is_ascii_hexdigit());
        uri == self.uri || hash().is_some_and(is_hash)
    }
}
