//! A position in the config. Through it a check reports problems and reads what the config refers to.

use std::cell::{RefCell, RefMut};
use std::fmt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::api_document::{CompiledApis, DocumentRequest};
use super::diagnostic::{Diagnostic, Key, is_plain_name};
use super::layers::Layers;
use super::source::{Source, Stamps};
use super::values::SecretSource;
use crate::base::net::{HttpUrl, is_private_channel};
use crate::base::problem::Problem;
use crate::base::secret::{self, Secret};

/// The path to a key, and the load that it is part of. A check goes on after an error, so one load finds them all.
#[derive(Clone)]
pub struct Cursor {
    checker: Rc<Checker>,
    key: Key,
}

/// What all cursors of one load share.
pub struct Checker {
    pub source: Source,
    pub layers: Layers,
    /// Values that could not be read. What follows from their absence is not reported again.
    pub skipped: Vec<Key>,
    pub findings: RefCell<Findings>,
}

/// What a load yields beside the config.
#[derive(Default)]
pub struct Findings {
    pub errors: Vec<Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    pub files: Stamps,
    pub wanted: Vec<DocumentRequest>,
    pub apis: CompiledApis,
}

impl Cursor {
    /// At the top of the file.
    pub fn new(checker: Checker) -> Self {
        Self { checker: Rc::new(checker), key: Key::default() }
    }

    pub fn at(&self, name: impl ToString) -> Self {
        Self { checker: self.checker.clone(), key: self.key.at(name) }
    }

    /// The `[endpoints.NAME]` that this key lies in.
    pub fn endpoint(&self) -> Self {
        Self { checker: self.checker.clone(), key: Key(self.key.0.iter().take(2).cloned().collect()) }
    }

    /// Such as `["endpoints", "main", "tools"]`.
    pub fn path(&self) -> &[String] {
        &self.key.0
    }

    pub fn source(&self) -> &Source {
        &self.checker.source
    }

    /// Nothing can be reported while this is held.
    pub fn findings(&self) -> RefMut<'_, Findings> {
        self.checker.findings.borrow_mut()
    }

    /// The value as it is written here, in JSON. It may hold secrets.
    pub fn written(&self) -> String {
        serde_json::to_string(&self.checker.layers.find(&self.key)).unwrap_or_default()
    }

    pub fn is_written(&self) -> bool {
        self.checker.layers.find(&self.key).is_some()
    }

    pub fn error(&self, message: impl Into<String>) {
        if !self.follows_from_skipped() {
            self.findings().errors.push(self.diagnostic(Problem::new(message, "")));
        }
    }

    /// `doctor` shows the `fix` on a line of its own. It may be empty.
    pub fn warn(&self, what: impl Into<String>, fix: impl Into<String>) {
        self.findings().warnings.push(self.diagnostic(Problem::new(what, fix)));
    }

    /// An error, or if `is_tolerated` a warning.
    pub fn error_unless(&self, is_tolerated: bool, what: impl Into<String>, fix: impl Into<String>) {
        if is_tolerated { self.warn(what, fix) } else { self.error(Problem::new(what, fix).to_string()) }
    }

    /// Reports an error in place of a value.
    pub fn fail<T>(&self, message: impl Into<String>) -> Option<T> {
        self.or_error(Err(message))
    }

    pub fn or_error<T>(&self, result: Result<T, impl Into<String>>) -> Option<T> {
        result.map_err(|message| self.error(message)).ok()
    }

    /// Whether this key, or one inside it, has an error so far.
    pub fn has_error(&self) -> bool {
        self.follows_from_skipped() || self.findings().errors.iter().any(|error| error.key.is_within(&self.key))
    }

    /// Names of providers, endpoints, toolsets and widgets go into URLs and metric labels.
    pub fn check_name(&self, name: &str) {
        if !is_plain_name(name) {
            self.error("a name may hold only letters, digits, `_` and `-`");
        }
    }

    pub fn url(&self, text: &str) -> Option<HttpUrl> {
        self.or_error(HttpUrl::parse(text)).inspect(|url| secret::register(|known| known.add_url(url.url())))
    }

    /// The URL of an identity provider, where keys or tokens travel.
    pub fn idp_url(&self, text: &str, allow_http: bool) -> Option<HttpUrl> {
        let target = self.url(text)?;
        if !allow_http && !is_private_channel(target.url()) {
            self.error(format!("{target} must be https; inside a cluster, set the provider's allow_http = true"));
        }
        Some(target)
    }

    /// A relative path starts at the config file.
    pub fn resolve(&self, path: impl AsRef<Path>) -> PathBuf {
        self.source().path.parent().unwrap_or(Path::new("")).join(path)
    }

    /// Reads a file that the config names. `serve` reloads when it changes, or appears.
    pub fn text_file(&self, path: impl AsRef<Path>) -> Option<String> {
        let path = self.resolve(path);
        let text = self.findings().files.read_text(&path);
        self.or_error(text.map_err(|why| format!("cannot read {}: {why}", path.display())))
    }

    /// From now on it is blotted out of the log, and of all else that is printed.
    pub fn secret(&self, source: &SecretSource) -> Option<Secret> {
        self.read_secret(source).inspect(|text| secret::register(|known| known.add(text.expose())))
    }

    /// The value of the header or variable `name`, which may be a secret or a plain setting.
    pub fn named_secret(&self, name: &str, source: &SecretSource) -> Option<Secret> {
        self.read_secret(source).inspect(|text| secret::register(|known| known.add_if_credential(name, text.expose())))
    }

    fn read_secret(&self, source: &SecretSource) -> Option<Secret> {
        let text = match source {
            // Taken as it stands, it would be a secret that anyone can guess.
            SecretSource::Literal(text) if text.split_once("${").is_some_and(|(_, rest)| rest.ends_with('}')) => {
                return self.fail(r#"${...} is not filled in here; write { env = "NAME" }"#);
            }
            SecretSource::Literal(text) => text.clone(),
            // Long enough for `server.secret`, and a URL for `redis_url`.
            _ if self.source().skips_secrets => "redis://this-secret-was-not-read.invalid".to_owned(),
            SecretSource::File(path) => self.text_file(path)?,
            SecretSource::Env(name) => {
                let value = self.source().env.get(name).cloned();
                // The secret itself is sometimes put where its name belongs.
                let is_name = name.starts_with(|c: char| c.is_ascii_uppercase())
                    && name.chars().all(|c| c.is_ascii_uppercase() || c.is_ascii_digit() || c == '_');
                let name = if is_name { name } else { "that `env` names" };
                self.or_error(value.ok_or_else(|| format!("the environment variable {name} is not set; set it")))?
            }
        };
        // `echo` and editors end a file with a line break, and Kubernetes carries it into variables.
        let text = text.trim_end_matches(['\r', '\n']);
        self.or_error((!text.is_empty()).then(|| Secret::new(text)).ok_or("the secret is empty"))
    }

    fn follows_from_skipped(&self) -> bool {
        self.checker.skipped.iter().any(|skipped| skipped.is_within(&self.key) || self.key.is_within(skipped))
    }

    fn diagnostic(&self, problem: Problem) -> Diagnostic {
        Diagnostic::new(&self.source().path, self.checker.layers.place_of(&self.key), self.key.clone(), problem)
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.key.fmt(f)
    }
}
