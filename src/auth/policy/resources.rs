//! Which rules hold for a resource. It answers to the rule of every spelling that its server might take it for.

use std::collections::BTreeSet;

use super::Rules;
use super::requirement::Requirement;
use crate::base::crypto::{Digest, hex};
use crate::protocol::mcp::uri::{Fidelity, ResourceUri};

/// Never empty. The first is the one that the audit log names.
pub(super) fn requirements<'a>(rules: &'a Rules, uri: &ResourceUri) -> Vec<Requirement<'a>> {
    let own = own_widget(rules, uri);
    let uri = own.as_ref().unwrap_or(uri);
    let mut found = vec![
        Requirement::in_set(rules, &rules.canonical_resources, uri.canonical()),
        Requirement::in_set(rules, &rules.resources, uri.as_sent()),
    ];
    let others = of_other_spellings(rules, uri).into_iter();
    found.extend(others.map(|pattern| Requirement::in_set(rules, &rules.canonical_resources, pattern)));
    found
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
        found.extend(closest.into_iter().chain(widened).flatten().map(String::as_str).filter(|it| !covers(it)));
    }
    found
}

/// The present URI of the config's widget that `uri` names, which may be by an earlier one.
pub(super) fn own_widget(rules: &Rules, uri: &ResourceUri) -> Option<ResourceUri> {
    ResourceUri::parse(&rules.widgets.iter().find(|widget| widget.is_at(uri.as_sent()))?.uri).ok()
}

/// The keys under which tools may name the widget `uri`, the likeliest first.
pub(super) fn widget_keys(rules: &Rules, uri: &ResourceUri) -> Vec<String> {
    let own = own_widget(rules, uri);
    own.as_ref().unwrap_or(uri).widget_keys().into()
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
