//! A value that is one of a few names. It may be typed in any letter case, and with `_` for `-`.

use figment::error::Kind as ErrorKind;
use figment::value::Value;
use serde::de::DeserializeOwned;

use crate::auth::identity::Kind;

/// Reads a choice that stands by itself, as on the command line.
pub fn parse<T: DeserializeOwned>(typed: &str) -> Result<T, String> {
    let known = names::<T>();
    let name = find(typed, known.iter().copied()).ok_or_else(|| unknown(typed.trim(), known))?;
    Value::from(name).deserialize().map_err(|error| error.to_string())
}

/// The names of an enum's variants, which serde tells only in an error.
pub fn names<T: DeserializeOwned>() -> &'static [&'static str] {
    match Value::from("").deserialize::<T>().map_err(|error| error.kind) {
        Err(ErrorKind::UnknownVariant(_, known)) => known,
        _ => &[],
    }
}

/// The one of `known` that `typed` spells.
pub fn find<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let plain = |name: &str| name.trim().replace('_', "-").to_ascii_lowercase();
    known.into_iter().find(|name| plain(name) == plain(typed))
}

pub fn unknown(typed: &str, known: &[&str]) -> String {
    format!("unknown value {typed:?}; expected one of: {}", known.join(", "))
}

impl Kind {
    pub fn names() -> &'static [&'static str] {
        names::<Self>()
    }

    /// As the config reads it.
    pub fn parse(text: &str) -> Result<Self, String> {
        parse(text)
    }
}
