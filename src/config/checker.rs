//! Collects every problem of a config in one run, and reads what the config refers to.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use super::fetches::Fetches;
use super::format::File;
use super::layers::Layers;
use super::mistake::{Mistake, misreading};
use super::problem::{Key, Place, Problem};
use super::reading::Reading;
use super::source::{ENV_PREFIX, Source, Stamps, decode};
use super::values::SecretSource;
use crate::base::net::HttpUrl;
use crate::base::secret::Secret;

pub struct Checker<'a> {
    source: &'a Source,
    layers: Layers,
    /// Values that were skipped. What follows from their absence is not reported again.
    skipped: Vec<Key>,
    errors: Vec<Problem>,
    warnings: Vec<Problem>,
    pub files: Stamps,
}

impl<'a> Checker<'a> {
    pub fn new(source: &'a Source) -> Self {
        let (skipped, errors, warnings) = Default::default();
        Self { source, layers: Layers::default(), skipped, errors, warnings, files: Stamps::default() }
    }

    /// Reads the file and the environment. Each value that cannot be read is reported and left out.
    pub fn parse(&mut self) -> Option<File> {
        let bytes = self.source.text.clone().map_or_else(|| self.files.read(&self.source.path), Ok);
        let bytes = bytes.map_err(|error| match error.kind() {
            ErrorKind::NotFound => "does not exist; `doorward init` writes one, and -c names another".to_owned(),
            _ => format!("cannot be read: {error}"),
        });
        let text = self.or_error(&Key::default(), bytes.and_then(|bytes| decode(&bytes)))?;
        match Layers::of_file(&text) {
            Ok(layers) => self.layers = layers,
            Err(errors) => {
                self.errors =
                    errors.into_iter().map(|it| self.problem(it.place, &Key::default(), it.message)).collect();
                return None;
            }
        }
        self.add_environment();
        if self.layers.is_empty() {
            return self.or_error(&Key::default(), Err("is empty; `doorward init` writes one"));
        }
        let Reading { file, mistakes } = Reading::of(&self.layers);
        for mistake in mistakes {
            self.report(mistake);
        }
        file
    }

    fn add_environment(&mut self) {
        let mut variables: Vec<_> = self.source.env.iter().collect();
        // A table comes before its keys, and item 2 of a list before item 10.
        variables.sort_by_key(|(name, _)| name.split("__").map(|part| (part.len(), part)).collect::<Vec<_>>());
        for (name, value) in variables {
            let place = Place::Variable(name.clone());
            if let Some(path) = name.strip_prefix(ENV_PREFIX) {
                self.layers.add_variable(path, value, &place);
            } else if name.strip_prefix("DOORWARD_").is_some_and(is_near_override) {
                let why = "is ignored; two underscores come before each part, as in DOORWARD__SERVER__LISTEN";
                self.warnings.push(self.problem(place, &Key::default(), why.to_owned()));
            }
        }
    }

    fn report(&mut self, mistake: Mistake) {
        let key = mistake.blamed();
        if !self.skipped.contains(&key) {
            let is_table = self.layers.find(&key).is_some_and(|value| value.as_dict().is_some());
            let hint = misreading(&key, is_table && mistake.meant.is_none());
            self.errors.push(self.problem(self.layers.place_of(&key), &key, mistake.message + &hint));
        }
        let meant = mistake.meant.map(|meant| key.sibling(meant));
        self.skipped.extend(meant.filter(|meant| self.layers.find(meant).is_none()));
        self.skipped.push(mistake.key);
    }

    pub fn finish(mut self) -> (Vec<Problem>, Vec<Problem>, Stamps) {
        self.errors.sort_by_key(|problem| problem.line);
        self.warnings.sort_by_key(|problem| problem.line);
        (self.errors, self.warnings, self.files)
    }

    pub fn error(&mut self, key: &Key, message: impl Into<String>) {
        if !self.follows_from_skipped(key) {
            let place = self.layers.place_of(key);
            self.errors.push(self.problem(place, key, message.into()));
        }
    }

    pub fn has_error(&self, key: &Key) -> bool {
        self.follows_from_skipped(key) || self.errors.iter().any(|error| error.key.is_within(key))
    }

    fn follows_from_skipped(&self, key: &Key) -> bool {
        self.skipped.iter().any(|skipped| skipped.is_within(key) || key.is_within(skipped))
    }

    pub fn warn(&mut self, key: &Key, message: impl Into<String>) {
        let place = self.layers.place_of(key);
        self.warnings.push(self.problem(place, key, message.into()));
    }

    pub fn missing_program(&mut self, key: &Key, message: String) {
        if self.source.is_draft { self.warn(key, message) } else { self.error(key, message) }
    }

    pub fn or_error<T>(&mut self, key: &Key, result: Result<T, impl Into<String>>) -> Option<T> {
        result.map_err(|message| self.error(key, message)).ok()
    }

    /// Names of providers, endpoints, toolsets and widgets go into URLs and metric labels.
    pub fn name(&mut self, key: &Key, name: &str) {
        if name.is_empty() || !name.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c)) {
            self.error(key, "a name may hold only letters, digits, `_` and `-`");
        }
    }

    pub fn url(&mut self, key: &Key, text: &str) -> Option<HttpUrl> {
        self.or_error(key, HttpUrl::parse(text))
    }

    /// The URL of an identity provider, where keys or tokens travel.
    pub fn idp_url(&mut self, key: &Key, text: &str, allow_http: bool) -> Option<HttpUrl> {
        let target = self.url(key, text)?;
        if !allow_http && !crate::base::net::is_private_channel(target.url()) {
            self.error(key, format!("{target} must be https; inside a cluster, set the provider's allow_http = true"));
        }
        Some(target)
    }

    pub fn fetches(&self) -> &'a Fetches {
        &self.source.fetches
    }

    pub fn resolve(&self, path: &Path) -> PathBuf {
        self.source.path.parent().unwrap_or(Path::new("")).join(path)
    }

    pub fn text_file(&mut self, key: &Key, path: &Path) -> Option<String> {
        let path = self.resolve(path);
        let text = self.files.read(&path).map_err(|error| error.to_string()).and_then(|bytes| decode(&bytes));
        self.or_error(key, text.map_err(|why| format!("cannot read {}: {why}", path.display())))
    }

    pub fn secret(&mut self, key: &Key, source: &SecretSource) -> Option<Secret> {
        let text = match source {
            // Taken as it stands, it would be a secret that anyone can guess.
            SecretSource::Literal(text) if text.split_once("${").is_some_and(|(_, rest)| rest.ends_with('}')) => {
                return self.or_error(key, Err(r#"${...} is not filled in here; write { env = "NAME" }"#));
            }
            SecretSource::Literal(text) => text.clone(),
            SecretSource::File(path) => self.text_file(key, path)?,
            SecretSource::Env(name) => {
                let value = self.source.env.get(name).cloned();
                // The secret itself is sometimes put where its name belongs.
                let is_name = name.starts_with(|c: char| c.is_ascii_uppercase())
                    && name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_');
                let name = if is_name { name } else { "that `env` names" };
                self.or_error(key, value.ok_or_else(|| format!("the environment variable {name} is not set; set it")))?
            }
        };
        // `echo` and editors end a file with a line break, and Kubernetes carries it into variables.
        let text = text.trim_end_matches(['\r', '\n']);
        self.or_error(key, (!text.is_empty()).then(|| Secret::new(text)).ok_or("the secret is empty"))
    }

    fn problem(&self, place: Place, key: &Key, message: String) -> Problem {
        let file = self.source.path.display();
        let (place, line) = match place {
            Place::File => (file.to_string(), 0),
            Place::Line(line) => (format!("{file}:{line}"), line),
            Place::Variable(name) => (name, usize::MAX),
        };
        Problem { place, line, key: key.clone(), message }
    }
}

/// Kubernetes and users have variables of their own that start with `DOORWARD_`, so this is narrow.
fn is_near_override(rest: &str) -> bool {
    ["SERVER__", "PROVIDERS__", "ENDPOINTS__", "REVOKED__"].iter().any(|table| rest.starts_with(table))
        || ["SERVER_LISTEN", "SERVER_PUBLIC_URL"].contains(&rest)
}
