//! What is wrong with a config, and where.

use std::fmt;
use std::path::Path;

use super::api_document::DocumentRequest;
use super::source::Stamps;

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
pub struct Problem {
    /// The file and line, or the environment variable.
    pub(super) place: String,
    pub(super) line: usize,
    pub(super) key: Key,
    pub(super) message: String,
}

/// A config that cannot be used.
pub struct Invalid {
    pub errors: Vec<Problem>,
    /// The files whose change may mend it.
    pub files: Stamps,
    /// The documents that it names by URL.
    pub wanted: Vec<DocumentRequest>,
}

impl Problem {
    pub(super) fn new(file: &Path, place: Place, key: Key, message: String) -> Self {
        let (place, line) = match place {
            Place::File => (file.display().to_string(), 0),
            Place::Line(line) => (format!("{}:{line}", file.display()), line),
            Place::Variable(name) => (name, usize::MAX),
        };
        Self { place, line, key, message }
    }

    /// The key that it is about, such as `["server", "listen"]`. Empty for the file as a whole.
    pub fn key(&self) -> &[String] {
        &self.key.0
    }

    /// What is wrong, without the place and the key.
    pub fn message(&self) -> &str {
        &self.message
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
        for (at, name) in self.0.iter().enumerate() {
            f.write_str(if at == 0 { "" } else { "." })?;
            match is_plain_name(name) {
                true => f.write_str(name)?,
                false => write!(f, "{name:?}")?,
            }
        }
        Ok(())
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.key.0.is_empty() {
            true => write!(f, "{}: {}", self.place, self.message),
            false => write!(f, "{}: {}: {}", self.place, self.key, self.message),
        }
    }
}

/// Whether TOML takes it as a key without quotes.
pub fn is_plain_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c))
}
