//! Reads the file and the environment into the types of `format`. figment stops at the first value that it
//! cannot read, so that value is left out and reading starts over, until every mistake is known.

use std::collections::BTreeSet;
use std::io::ErrorKind;

use figment::error::{Actual, Kind};
use figment::value::Value;

use super::cursor::Checker;
use super::diagnostic::{Diagnostic, Key, Place};
use super::format::File;
use super::forms;
use super::forms::Forms;
use super::layers::Layers;
use super::schema::homes_of;
use super::source::{ENV_PREFIX, Source, decode};
use crate::base::problem::Problem;
use crate::base::spelling::{nearest, suggestion};

const MAX_MISTAKES: usize = 100;

impl Checker {
    pub fn new(source: Source) -> Self {
        Self { source, layers: Layers::default(), skipped: Vec::new(), findings: Default::default() }
    }

    /// The bytes of the config file.
    pub fn read_file(&mut self) -> Option<Vec<u8>> {
        let Source { text, path, .. } = &self.source;
        match text.clone().map_or_else(|| self.findings.get_mut().files.read(path), Ok) {
            Ok(bytes) => Some(bytes),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                self.refuse_file("does not exist; `doorward init` writes one, and -c names another".to_owned())
            }
            Err(error) => self.refuse_file(format!("cannot be read: {error}")),
        }
    }

    /// Each value that cannot be read is reported and left out.
    pub fn parse(&mut self, bytes: &[u8]) -> Option<File> {
        match decode(bytes).map(|text| Layers::of_file(&text)) {
            Ok(Ok(layers)) => self.layers = layers,
            Ok(Err(errors)) => {
                errors.into_iter().for_each(|error| self.error(error.place, Key::default(), error.message));
                return None;
            }
            Err(why) => return self.refuse_file(why),
        }
        self.add_environment();
        if self.layers.is_empty() {
            return self.refuse_file("is empty; `doorward init` writes one".to_owned());
        }
        let (file, mistakes) = read_all(&self.layers);
        mistakes.into_iter().for_each(|mistake| self.report(mistake));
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
                let why =
                    Problem::new("is ignored", "two underscores come before each part, as in DOORWARD__SERVER__LISTEN");
                let warning = Diagnostic::new(&self.source.path, place, Key::default(), why);
                self.findings.get_mut().warnings.push(warning);
            }
        }
    }

    fn report(&mut self, mistake: ReadError) {
        let key = mistake.blamed();
        if !self.skipped.contains(&key) {
            let is_table = self.layers.find(&key).is_some_and(|value| value.as_dict().is_some());
            let hint = misreading(&key, is_table && mistake.meant.is_none());
            self.error(self.layers.place_of(&key), key.clone(), mistake.message + &hint);
        }
        let meant = mistake.meant.map(|meant| key.sibling(meant));
        self.skipped.extend(meant.filter(|meant| self.layers.find(meant).is_none()));
        self.skipped.push(mistake.key);
    }

    fn refuse_file<T>(&mut self, why: String) -> Option<T> {
        self.error(Place::File, Key::default(), why);
        None
    }

    fn error(&mut self, place: Place, key: Key, message: String) {
        self.findings.get_mut().errors.push(Diagnostic::new(&self.source.path, place, key, Problem::new(message, "")));
    }
}

/// Kubernetes and users have variables of their own that start with `DOORWARD_`, so this is narrow.
fn is_near_override(rest: &str) -> bool {
    ["SERVER__", "PROVIDERS__", "ENDPOINTS__", "REVOKED__"].iter().any(|table| rest.starts_with(table))
        || ["SERVER_LISTEN", "SERVER_PUBLIC_URL"].contains(&rest)
}

/// What can be read, and what cannot.
fn read_all(layers: &Layers) -> (Option<File>, Vec<ReadError>) {
    let mut forms = Forms { layers, left_out: BTreeSet::new(), aliases: BTreeSet::new() };
    let mut mistakes = Vec::new();
    while mistakes.len() < MAX_MISTAKES {
        match read(&mut forms) {
            Ok(file) => return (Some(file), mistakes),
            Err(mistake) if forms.left_out.insert(mistake.key.clone()) => mistakes.push(mistake),
            Err(_) => break,
        }
    }
    (None, mistakes)
}

fn read(forms: &mut Forms<'_>) -> Result<File, ReadError> {
    loop {
        let error = match forms.strict()?.deserialize() {
            Ok(file) => return Ok(file),
            Err(error) => error,
        };
        let alias = match &error.kind {
            Kind::UnknownVariant(typed, known) => forms::find_choice(typed, known.iter().copied()),
            _ => None,
        };
        if !alias.is_some_and(|alias| forms.aliases.insert(alias)) {
            return Err(ReadError::from_figment(&as_written(&error.path, forms), error.kind));
        }
    }
}

/// figment counts only the items that it was given, and sees a list where one value was written.
fn as_written(path: &[String], forms: &Forms<'_>) -> Key {
    let mut key = Key::default();
    for name in path {
        match (forms.layers.find(&key), name.parse::<usize>()) {
            (Some(Value::Array(_, items)), Ok(given)) => {
                let mut kept =
                    (0..items.len()).map(|index| key.at(index)).filter(|item| !forms.left_out.contains(item));
                key = kept.nth(given).unwrap_or_else(|| key.at(name));
            }
            (Some(Value::Dict(_, table)), _) if table.contains_key(name) => key = key.at(name),
            _ => {}
        }
    }
    key
}

/// A value that cannot be read. figment's own words are not used: they repeat the value, which may be a secret.
pub struct ReadError {
    /// The value that cannot be read.
    pub key: Key,
    /// The member that it lacks, if that is why.
    missing: Option<String>,
    /// The key that it probably stands for, if it is a misspelt one.
    pub meant: Option<&'static str>,
    pub message: String,
}

impl ReadError {
    pub fn new(key: &Key, message: impl Into<String>) -> Self {
        Self { key: key.clone(), missing: None, meant: None, message: message.into() }
    }

    pub fn from_figment(key: &Key, kind: Kind) -> Self {
        match kind {
            Kind::Message(message) => Self::new(key, message),
            Kind::InvalidType(found, expected) | Kind::InvalidValue(found, expected) => {
                Self::new(key, format!("expected {}, found {}", plain_expected(&expected), plain_found(&found)))
            }
            Kind::UnknownField(name, known) => Self::unknown_key(key, &name, known),
            Kind::UnknownVariant(name, known) => Self::new(key, forms::unknown_choice(&name, known)),
            Kind::MissingField(name) => Self { missing: Some(name.into()), ..Self::new(key, "is required; add it") },
            Kind::InvalidLength(_, expected) => Self::new(key, format!("expected {expected}")),
            Kind::DuplicateField(name) => Self::new(key, format!("has `{name}` under two names; keep one")),
            Kind::ISizeOutOfRange(_) | Kind::USizeOutOfRange(_) | Kind::Unsupported(_) | Kind::UnsupportedKey(..) => {
                Self::new(key, "is no value that this key takes")
            }
        }
    }

    /// The key that the message is about.
    pub fn blamed(&self) -> Key {
        self.missing.as_ref().map_or_else(|| self.key.clone(), |name| self.key.at(name))
    }

    fn unknown_key(key: &Key, name: &str, known: &'static [&'static str]) -> Self {
        let (meant, homes) = (nearest(name, known.iter().copied()), homes_of(name));
        // TOML puts a key under the last header above it, which is easily the wrong one.
        if !homes.is_empty() && meant.is_none_or(|meant| strsim::osa_distance(meant, name) > 1) {
            return Self::new(key, format!("unknown key here; it belongs under {}", homes.join(" or ")));
        }
        Self { meant, ..Self::new(key, format!("unknown key; {}", suggestion(name, known))) }
    }
}

/// How TOML may have read a key otherwise than it was meant.
pub fn misreading(key: &Key, is_stray_table: bool) -> String {
    if let [table, name, ..] = &key.0[..]
        && ["kind", "upstream"].contains(&name.as_str())
        && ["providers", "endpoints"].contains(&table.as_str())
    {
        return format!("; the header needs a name of your choice, as [{table}.main]");
    }
    let [_, endpoint, table, name, rest @ ..] = &key.0[..] else { return String::new() };
    match rest {
        _ if !["tools", "resources", "prompts", "events"].contains(&table.as_str()) => String::new(),
        _ if homes_of(name).contains(&"[endpoints.NAME]") => {
            format!("; if `{name}` is the endpoint's own key, move it up, to just under [endpoints.{endpoint}]")
        }
        [part] if is_stray_table => format!(r#"; a name with a dot needs quotes, as "{name}.{part}""#),
        _ => String::new(),
    }
}

fn plain_expected(expected: &str) -> &str {
    match expected {
        "a boolean" => "true or false, without quotes",
        "a string" => "text in quotes",
        "a map" => "a table",
        "a sequence" => "a list",
        it if it.contains("usize") => "a whole number above 0",
        it => it,
    }
}

fn plain_found(found: &Actual) -> &'static str {
    match found {
        Actual::Bool(_) => "true or false",
        Actual::Signed(..=0) | Actual::Unsigned(0) => "zero or less",
        Actual::Signed(_) | Actual::Unsigned(_) => "a number",
        Actual::Float(_) => "a fraction",
        Actual::Seq => "a list",
        Actual::Map => "a table",
        _ => "text",
    }
}
