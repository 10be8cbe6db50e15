//! A value that cannot be read, in words that say how to mend it. figment's own words repeat the
//! value, which may be a secret.

use figment::error::{Actual, Kind};

use super::choice;
use super::diagnostic::Key;
use super::schema::homes_of;
use crate::base::spelling::{nearest, suggestion};

pub struct Mistake {
    /// The value that cannot be read.
    pub key: Key,
    /// The member that it lacks, if that is why.
    missing: Option<String>,
    /// The key that it probably stands for, if it is a misspelt one.
    pub meant: Option<&'static str>,
    pub message: String,
}

impl Mistake {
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
            Kind::UnknownVariant(name, known) => Self::new(key, choice::unknown(&name, known)),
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
        _ if !["tools", "resources", "prompts"].contains(&table.as_str()) => String::new(),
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
