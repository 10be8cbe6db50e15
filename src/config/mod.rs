//! TOML and the environment in, a checked [`Config`] out.
//!
//! `syntax` parses the file, `layers` lays the environment over it with figment, and `reading` has
//! figment read the result into the types of `format`. A key is declared there, and its JSON Schema,
//! its default and the forms that it accepts follow. The other files each check one table, and turn it
//! into what the rest of the gateway uses.

mod api_document;
mod apis;
mod arguments;
mod assets;
mod checker;
mod choice;
mod credentials;
mod endpoint;
mod exchange;
mod fetches;
mod format;
mod forms;
mod forwarding;
mod introspection;
mod keys;
mod layers;
mod local_tool;
mod mistake;
mod problem;
mod program;
mod provider;
mod reading;
mod renames;
mod rules;
mod schema;
mod server;
mod source;
mod subjects;
mod syntax;
mod template;
mod token_shape;
mod tools;
#[cfg(feature = "demo")]
mod trial;
mod upstream;
mod values;
mod warnings;
mod widgets;

use std::sync::Arc;

use checker::Checker;
use problem::Key;

use crate::auth::identity::Revoked;
use crate::gateway::{Config, ServerSettings};

pub use api_document::{document_in_file, fetched_document};
pub use fetches::Wanted;
pub use problem::{Invalid, Problem};
pub use schema::json_schema;
#[cfg(feature = "demo")]
pub use source::Trial;
pub use source::{Source, Stamps, decode, read_argument};
pub use template::{preset_value, with_scheme};

/// A config that can be served, and what was noticed on the way.
pub struct Loaded {
    pub config: Config,
    pub warnings: Vec<Problem>,
    /// Every file that went into it.
    pub files: Stamps,
}

/// Reads files, and of the network only the OpenAPI documents that are named by URL.
pub fn load(source: &Source) -> Result<Loaded, Invalid> {
    source.fetches.begin_load();
    let mut checker = Checker::new(source);
    let file = checker.parse();
    #[cfg(feature = "demo")]
    let file = match &source.trial {
        Some(trial) => file.map(|file| trial::apply(trial, file, &mut checker)),
        None => file,
    };
    let config = file.and_then(|file| check(file, &mut checker));
    let (errors, warnings, files) = checker.finish();
    match config {
        Some(config) if errors.is_empty() => {
            source.fetches.commit();
            Ok(Loaded { config, warnings, files })
        }
        _ => Err(Invalid { errors, files }),
    }
}

fn check(file: format::File, checker: &mut Checker<'_>) -> Option<Config> {
    let server = ServerSettings::check(file.server, checker);
    let providers = provider::check_all(file.providers, checker);
    let assets = assets::check_all(&file.endpoints, checker);
    let endpoints = endpoint::check_all(file.endpoints, &server, &providers, checker);
    subjects::check(&endpoints, checker);
    endpoints.iter().for_each(|endpoint| warnings::check(endpoint, checker));
    let format::Revoked { subjects, sessions, tokens, clients } = file.revoked;
    let mut set = |name: &str, entries: Vec<String>| {
        if entries.iter().any(|entry| entry.contains(',')) {
            let key = Key::root("revoked").at(name);
            checker.warn(&key, "an entry holds a comma and counts as one; several are written [\"a\", \"b\"]");
        }
        entries.iter().flat_map(|entry| spellings(entry.trim())).collect()
    };
    let revoked = Revoked {
        subjects: set("subjects", subjects),
        sessions: set("sessions", sessions),
        tokens: set("tokens", tokens),
        clients: set("clients", clients),
    };
    Some(Config {
        server: Arc::new(server),
        providers: providers.into_values().collect::<Option<_>>()?,
        endpoints,
        revoked: Arc::new(revoked),
        assets,
    })
}

/// An entry of `[revoked]` as it is written, and with each GUID in lower case, as tokens spell one.
fn spellings(entry: &str) -> [String; 3] {
    let spelled = |part: &str| if template::is_guid(part) { part.to_lowercase() } else { part.to_owned() };
    let (tenant, rest) = entry.split_at(entry.find(':').unwrap_or(0));
    [entry.to_owned(), spelled(tenant) + rest, entry.split(':').map(spelled).collect::<Vec<_>>().join(":")]
}
