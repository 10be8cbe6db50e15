//! What is wrong with a config, and where.

use std::fmt;
use std::path::Path;

use super::api_document::DocumentRequest;
use super::source::Stamps;
use crate::base::problem::Problem;
use crate::protocol::mcp::json::quote;

/// The path to a value.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub Vec<String>);

/// Where a value was written.
#[derive(Clone, Debug, Default)]
pub enum Place {
    #[default]
    File,
    Line(usize),
    Variable(String),
}

#[derive(Clone, Debug)]
pub struct Diagnostic {
    /// The file and line, or the environment variable.
    pub(super) place: String,
    pub(super) line: usize,
    pub(super) key: Key,
    pub problem: Problem,
}

/// A config that cannot be used.
pub struct Invalid {
    pub errors: Vec<Diagnostic>,
    /// The files whose change may mend it.
    pub files: Stamps,
    /// The documents that it names by URL.
    pub wanted: Vec<DocumentRequest>,
}

impl Diagnostic {
    pub(super) fn new(file: &Path, place: Place, key: Key, problem: Problem) -> Self {
        let (place, line) = match place {
            Place::File => (file.display().to_string(), 0),
            Place::Line(line) => (format!("{}:{line}", file.display()), line),
            Place::Variable(name) => (name, usize::MAX),
        };
        Self { place, line, key, problem }
    }

    /// The key that it is about, such as `["server", "listen"]`. Empty for the file as a whole.
    pub fn key(&self) -> &[String] {
        &self.key.0
    }

    /// The place, the key and what is wrong, without the fix.
    pub fn located(&self) -> String {
        match self.key.0.is_empty() {
            true => format!("{}: {}", self.place, self.problem.what),
            false => format!("{}: {}: {}", self.place, self.key, self.problem.what),
        }
    }
}

impl fmt::Debug for Invalid {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.errors.fmt(f)
    }
}

impl Key {
    pub fn at(&self, name: impl ToString) -> Self {
        let mut key = self.clone();
        key.0.push(name.to_string());
        key
    }

    /// Whether this is `other`, or lies inside it.
    pub fn is_within(&self, other: &Self) -> bool {
        self.0.starts_with(&other.0)
    }

    pub fn sibling(&self, name: &str) -> Self {
        Self(self.0[..self.0.len().saturating_sub(1)].to_vec()).at(name)
    }
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.iter().map(|name| toml_key(name)).collect::<Vec<_>>().join("."))
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Problem::new(self.located(), &self.problem.fix).fmt(f)
    }
}

/// Whether TOML takes it as a key without quotes.
pub fn is_plain_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
}

/// A key as TOML writes it.
pub fn toml_key(name: &str) -> String {
    if is_plain_name(name) { name.to_owned() } else { quote(name) }
}
