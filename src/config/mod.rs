//! TOML and the environment in, a checked [`Config`] out.
//!
//! `syntax` parses the file, `layers` lays the environment over it with figment, and `reading` has
//! figment read the result into the types of `format`. A key is declared there, and its JSON Schema,
//! its default and the forms that it accepts follow. The other files each check one table through a
//! `Cursor`, and turn it into the settings of the module that uses them.

mod api_document;
mod apis;
mod assets;
mod credentials;
mod cursor;
mod diagnostic;
mod endpoint;
mod exchange;
mod format;
mod forms;
mod forwarding;
mod handlers;
mod layers;
mod local_tool;
pub mod lock;
mod own_tools;
mod program;
mod provider;
mod reading;
mod renames;
mod rules;
mod schema;
mod server;
mod source;
mod syntax;
mod template;
mod tokens;
mod tools;
#[cfg(feature = "demo")]
mod trial;
mod upstream;
mod values;
mod warnings;
mod widgets;

use std::sync::Arc;

pub use api_document::{CompiledApis, DocumentRequest, document_in_file, fetched_document};
use cursor::{Checker, Cursor, Findings};
pub use diagnostic::{Diagnostic, Invalid, toml_key};
pub use exchange::is_variable_name;
pub use own_tools::is_route_or_tag;
pub use schema::json_schema;
pub use source::{Source, Stamps, decode, read_argument};
pub use template::{is_guid, preset_value, with_scheme};
#[cfg(feature = "demo")]
pub use trial::Trial;

use crate::auth::identity::Revoked;
use crate::base::crypto::{digest, hex};
use crate::gateway::{Config, ServerSettings};

/// A config that can be served, and what was noticed on the way.
pub struct Loaded {
    pub config: Config,
    pub warnings: Vec<Diagnostic>,
    /// The SHA-256 of the config file's bytes, in hex.
    pub hash: String,
    /// Every file that went into it.
    pub files: Stamps,
    /// The documents that it names by URL.
    pub wanted: Vec<DocumentRequest>,
    /// For the next load's `Documents::in_use`, once this config is being served.
    pub apis: CompiledApis,
}

/// Changes nothing and uses no network. It reads the files that the config names, and lists them in `files`.
/// A document at a URL is listed in `wanted`, for the caller to fetch and pass to another load.
pub fn load(source: &Source) -> Result<Loaded, Invalid> {
    let mut checker = Checker::new(source.clone());
    let bytes = checker.read_file();
    let file = bytes.as_ref().and_then(|bytes| checker.parse(bytes));
    let root = Cursor::new(checker);
    #[cfg(feature = "demo")]
    let file = match &source.trial {
        Some(trial) => file.map(|file| trial::apply(trial, file, &root)),
        None => file,
    };
    let config = file.and_then(|file| check(file, &root));
    let Findings { mut errors, mut warnings, files, wanted, apis } = std::mem::take(&mut *root.findings());
    errors.sort_by_key(|found| found.line);
    warnings.sort_by_key(|found| found.line);
    match config.zip(bytes) {
        Some((config, bytes)) if errors.is_empty() => {
            Ok(Loaded { config, warnings, hash: hex(&digest(&bytes)), files, wanted, apis })
        }
        _ => Err(Invalid { errors, files, wanted }),
    }
}

fn check(mut file: format::File, root: &Cursor) -> Option<Config> {
    let server = ServerSettings::check(file.server, root);
    let providers = provider::check_all(file.providers, &root.at("providers"));
    let assets = assets::check_all(&mut file.endpoints, &server, root);
    let endpoints = endpoint::check_all(file.endpoints, &server, &providers, &root.at("endpoints"));
    warnings::check_all(&endpoints, root);
    let revoked = Arc::new(revoked(file.revoked, &root.at("revoked")));
    let providers = providers.into_values().collect::<Option<_>>()?;
    Some(Config { server: Arc::new(server), providers, endpoints, revoked, assets })
}

fn revoked(file: format::Revoked, key: &Cursor) -> Revoked {
    let set = |name: &str, entries: Vec<String>| {
        if entries.iter().any(|entry| entry.contains(',')) {
            key.at(name).warn("an entry holds a comma and counts as one", r#"several are written ["a", "b"]"#);
        }
        entries.iter().flat_map(|entry| spellings(entry.trim())).collect()
    };
    Revoked {
        subjects: set("subjects", file.subjects),
        sessions: set("sessions", file.sessions),
        tokens: set("tokens", file.tokens),
        clients: set("clients", file.clients),
    }
}

/// An entry of `[revoked]` as it is written, and with each GUID in lower case, as tokens spell one.
fn spellings(entry: &str) -> [String; 3] {
    let spelled = |part: &str| if template::is_guid(part) { part.to_lowercase() } else { part.to_owned() };
    let (tenant, rest) = entry.split_at(entry.find(':').unwrap_or(0));
    [entry.to_owned(), spelled(tenant) + rest, entry.split(':').map(spelled).collect::<Vec<_>>().join(":")]
}
