//! What the config says of one upstream MCP server's names.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use super::{Listing, Patterns, Rule};
use crate::protocol::mcp::List;
use crate::protocol::mcp::uri::ResourceUri;

pub const MAX_SERVERS: usize = u64::BITS as usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BackendId {
    /// Doorward itself: APIs, handlers, built-ins and widgets.
    Local,
    /// An index into `Rules::servers`.
    Upstream(usize),
}

#[derive(Default)]
pub struct ServerRules {
    /// Its key under `upstreams`, or `upstream` for an endpoint's only one.
    pub name: String,
    /// Where the config has it, below the endpoint.
    pub key: Vec<String>,
    /// Required on top of every rule, for all that it offers.
    pub rule: Option<Arc<Rule>>,
    pub naming: Naming,
    pub uri_prefixes: Vec<String>,
    pub declared_schemes: bool,
    /// Whether Doorward is its HTTP server, and so must check `Mcp-Param-*` headers for it.
    pub checks_mirrors: bool,
    /// Its tools as the lock file has them.
    pub locked: Option<Listing>,
}

/// How a server's own names become the public ones, and back.
#[derive(Default, PartialEq)]
pub struct Naming {
    pub prefix: String,
    /// By its own name, and by the public one.
    renamed: HashMap<String, String>,
    restored: HashMap<String, String>,
    /// The tools to offer, each pattern with how much of a name it fixes. `None` for all.
    include: Option<Patterns<usize>>,
}

/// Some of an endpoint's servers, by index.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ServerSet(u64);

impl ServerRules {
    /// Whether `listing`, one of this server's, has the object that is publicly `name`.
    pub fn finds(&self, listing: &Listing, kind: List, name: &str) -> bool {
        match kind {
            List::Tools => self.naming.own_tool(name).is_some_and(|own| listing.tool(own).is_some()),
            List::Prompts => self.naming.own_prompt(name).is_some_and(|own| listing.has_prompt(own)),
            List::Events => listing.has_event(name),
            List::Resources | List::Templates => ResourceUri::parse(name).is_ok_and(|uri| listing.has_resource(&uri)),
        }
    }
}

impl Naming {
    pub fn new(prefix: String, renamed: HashMap<String, String>, include: Option<&[String]>) -> Self {
        let patterns = |include: &[String]| {
            let mut patterns = Patterns::default();
            for pattern in include {
                patterns.insert(pattern, pattern.strip_suffix('*').map_or(usize::MAX, str::len));
            }
            patterns
        };
        let restored = renamed.iter().map(|(own, public)| (public.clone(), own.clone())).collect();
        Self { prefix, renamed, restored, include: include.map(patterns) }
    }

    /// `None` if the tool is not offered.
    pub fn public_tool<'n>(&'n self, own: &'n str) -> Option<Cow<'n, str>> {
        let public = match self.renamed.get(own) {
            Some(public) => Cow::Borrowed(public.as_str()),
            None if self.prefix.is_empty() => Cow::Borrowed(own),
            None => Cow::Owned(self.public_prompt(own)),
        };
        (self.own_tool(&public) == Some(own)).then_some(public)
    }

    /// `None` if no tool of this server can have the name `public`.
    pub fn own_tool<'n>(&'n self, public: &'n str) -> Option<&'n str> {
        let unprefixed = || self.own_prompt(public).filter(|own| !self.renamed.contains_key(*own));
        let own = self.restored.get(public).map(String::as_str).or_else(unprefixed)?;
        self.include.as_ref().is_none_or(|include| include.matches(own)).then_some(own)
    }

    pub fn public_prompt(&self, own: &str) -> String {
        [&self.prefix, own].concat()
    }

    pub fn own_prompt<'n>(&self, public: &'n str) -> Option<&'n str> {
        public.strip_prefix(&self.prefix).filter(|own| !own.is_empty())
    }

    /// How much of the tool name `public` the config reserves for this server. The strongest claim
    /// keeps a name whatever other servers list. `None` if the name cannot be this server's.
    pub fn claim(&self, public: &str) -> Option<usize> {
        let own = self.own_tool(public)?;
        let included = self.include.as_ref().and_then(|include| include.matching(own).next().copied());
        let fixed = if self.restored.contains_key(public) { usize::MAX } else { included.unwrap_or(0) };
        Some(fixed.saturating_add(self.prefix.len()))
    }

    /// Whether the config says which names are this server's, whatever it lists.
    pub fn reserves_names(&self) -> bool {
        !self.prefix.is_empty() || self.include.as_ref().is_some_and(|include| !include.matches(""))
    }

    pub fn is_renamed_to(&self, public: &str) -> bool {
        self.restored.contains_key(public)
    }

    /// The server's own names that `rename` and `include` speak of, each with that key.
    pub fn written_names(&self) -> Vec<(&'static str, String)> {
        let included = self.include.iter().flat_map(|include| include.entries().into_keys());
        let mut names: Vec<_> = self.renamed.keys().map(|own| ("rename", own.clone())).collect();
        names.sort();
        names.extend(included.map(|pattern| ("include", pattern)));
        names
    }
}

impl ServerSet {
    pub const NONE: Self = Self(0);

    pub fn one(index: usize) -> Self {
        Self(1 << index)
    }

    pub fn contains(self, index: usize) -> bool {
        self.0 >> index & 1 == 1
    }

    pub fn len(self) -> usize {
        self.0.count_ones() as usize
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// Its member, if it has exactly one.
    pub fn only(self) -> Option<usize> {
        self.0.is_power_of_two().then(|| self.0.trailing_zeros() as usize)
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn filter(self, keeps: impl Fn(usize) -> bool) -> Self {
        self.iter().filter(|index| keeps(*index)).collect()
    }

    pub fn iter(self) -> impl Iterator<Item = usize> + Clone {
        (0..(u64::BITS - self.0.leading_zeros()) as usize).filter(move |index| self.contains(*index))
    }
}

impl FromIterator<usize> for ServerSet {
    fn from_iter<I: IntoIterator<Item = usize>>(indexes: I) -> Self {
        indexes.into_iter().map(Self::one).fold(Self::NONE, Self::union)
    }
}
