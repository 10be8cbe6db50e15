//! Names and `prefix*` patterns, as rules and toolsets are written.

use std::collections::{BTreeMap, HashMap};

/// Values under exact names and `prefix*` patterns. A look-up costs one probe for each distinct
/// length of prefix, however many entries there are.
#[derive(Debug, PartialEq)]
pub struct Patterns<T = ()> {
    exact: HashMap<String, T>,
    prefixes: HashMap<String, T>,
    /// Longest first.
    lengths: Vec<usize>,
}

impl<T> Default for Patterns<T> {
    fn default() -> Self {
        Self { exact: HashMap::new(), prefixes: HashMap::new(), lengths: Vec::new() }
    }
}

impl<T> Patterns<T> {
    /// Returns the value that `pattern` had.
    pub fn insert(&mut self, pattern: &str, value: T) -> Option<T> {
        let Some(prefix) = pattern.strip_suffix('*') else { return self.exact.insert(pattern.to_owned(), value) };
        if let Err(at) = self.lengths.binary_search_by(|length| prefix.len().cmp(length)) {
            self.lengths.insert(at, prefix.len());
        }
        self.prefixes.insert(prefix.to_owned(), value)
    }

    pub fn exact(&self, name: &str) -> Option<&T> {
        self.exact.get(name)
    }

    /// The exact entry, then every prefix from the longest to the shortest.
    pub fn matching<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a T> {
        self.exact(name).into_iter().chain(self.prefixes_of(name))
    }

    /// The entries of the prefixes of `name`, from the longest.
    pub fn prefixes_of<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a T> {
        self.lengths.iter().filter_map(|length| self.prefixes.get(name.get(..*length)?))
    }

    pub fn matches(&self, name: &str) -> bool {
        self.matching(name).next().is_some()
    }

    /// Every entry under its pattern as it is written, in order.
    pub fn entries(&self) -> BTreeMap<String, &T> {
        let prefixes = self.prefixes.iter().map(|(prefix, value)| (format!("{prefix}*"), value));
        self.exact.iter().map(|(name, value)| (name.clone(), value)).chain(prefixes).collect()
    }
}
