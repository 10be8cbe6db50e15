//! `doorward lock`: reads every backend, and pins its tools in the endpoint's lock file.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue};
use serde_json::json;

use super::doctor::command::read_token;
use super::output::{self, Error, say};
use super::survey::Survey;
use super::{block_on, load};
use crate::auth::identity::{Keyrings, Occasion, Presented, Verifier};
use crate::auth::policy::Origin;
use crate::auth::policy::{BackendId, Cause, Declared, Permit, Policy, View};
use crate::backends::stdio;
use crate::config::lock::{Lock, LockError};
use crate::gateway::{Config, Endpoint};
use crate::protocol::mcp::Call;

pub const EXAMPLES: &str = "\
Set `lock = \"doorward.lock\"` under the endpoint first, and keep that file in git.

Examples:
  doorward lock                          write the file; review it as you would code
  doorward lock --check                  in CI: print what differs, and write nothing
  doorward lock --token-file token.txt   for a server that lists only for a user

Exit status: 0 on success, 1 if a backend cannot be read or --check finds a difference, 2 for a wrong config.";

#[derive(clap::Args)]
pub struct Options {
    /// The config file, or - for standard input [default: config.toml]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Write nothing; print what differs, and exit 1 if anything does
    #[arg(long)]
    check: bool,
    /// List as the user whose token is in this file, or on standard input for -
    #[arg(long, value_name = "FILE")]
    token_file: Option<PathBuf>,
}

pub fn run(options: &Options) -> Result<(), Error> {
    let source = load::source(options.config.as_deref())?;
    let mut relocking = source.clone();
    relocking.is_relocking = true;
    let config = load::once(relocking)?.config;
    let token = options.token_file.as_deref().map(read_token).transpose()?.map(|saved| saved.token);
    let locked: Vec<_> =
        config.endpoints.iter().filter_map(|endpoint| Some((endpoint, endpoint.backends.lock.as_ref()?))).collect();
    if locked.is_empty() {
        return Err(Error::wrong(r#"no endpoint has a lock; write lock = "doorward.lock" under [endpoints.NAME]"#));
    }
    if let Some((_, path)) = locked
        .iter()
        .find(|(endpoint, path)| locked.iter().any(|other| other.1 == *path && other.0.name != endpoint.name))
    {
        return Err(Error::wrong(format!(
            "two endpoints have the lock {}; give each a file of its own",
            path.display()
        )));
    }

    let mut olders = Vec::new();
    for (endpoint, path) in &locked {
        let text = fs::read_to_string(path).map_err(|error| LockError::Unreadable(error.to_string()));
        match text.and_then(|text| Lock::parse(&text, &endpoint.name)) {
            // Somebody else needs that file as it is.
            Err(why @ (LockError::Version(_) | LockError::Endpoint(_))) => {
                return Err(Error::wrong(format!("{} {why}", path.display())));
            }
            older => olders.push(older),
        }
    }

    // Every backend is read before any file is written.
    let locks = block_on(async {
        let mut locks = Vec::new();
        for (endpoint, _) in &locked {
            let lock = read(&config, endpoint, token.as_deref()).await;
            locks.push(
                lock.map_err(|why| Error::Failed(format!("endpoint {}: {why}; no lock was changed", endpoint.name))),
            );
        }
        stdio::end_all().await;
        locks.into_iter().collect::<Result<Vec<_>, _>>()
    })?;
    let mut differs = false;
    for (((endpoint, path), older), lock) in locked.into_iter().zip(olders).zip(locks) {
        let rules_of = |name: &str| {
            let tool = Policy::new(&endpoint.auth.rules, None, View::UNKNOWN).tool(name);
            let written = tool.requirement.rules().iter().filter(|rule| rule.origin != Origin::Default);
            let names: Vec<_> = written.map(|rule| &*rule.name).collect();
            if names.is_empty() { "no rule of its own".to_owned() } else { names.join(" and ") }
        };
        let changes = match &older {
            Ok(older) => older.changes_to(&lock, rules_of),
            Err(why) => vec![format!("{} {why}", path.display())],
        };
        differs |= !changes.is_empty();
        changes.iter().filter(|_| options.check || older.is_ok()).for_each(say);
        if !options.check && !changes.is_empty() {
            let written = lock.to_text().and_then(|text| replace(path, &text).map_err(|error| error.to_string()));
            written.map_err(|why| Error::Failed(format!("cannot write {}: {why}", path.display())))?;
        }
        let state = if changes.is_empty() {
            "is up to date"
        } else if options.check {
            "differs; `doorward lock` writes it"
        } else {
            "is written"
        };
        say(format_args!("endpoint {}: {} tools; {} {state}", endpoint.name, lock.tools.len(), path.display()));
    }
    match options.check {
        true if differs => return Err(Error::Reported),
        true => {}
        // Only now is every rule held against the tools.
        false => {
            if let Err(Error::Config(errors)) = load::once(source) {
                errors.iter().for_each(|error| {
                    output::warning(format_args!("the config does not load with this lock: {error}"))
                });
            }
        }
    }
    Ok(())
}

async fn read(config: &Config, endpoint: &Endpoint, token: Option<&str>) -> Result<Lock, String> {
    if let Some((api, Err(why))) =
        endpoint.backends.apis.iter().map(|api| (api, &api.base)).find(|(_, base)| base.is_err())
    {
        return Err(format!("API {}: {why}", api.name));
    }
    let user = match token {
        Some(token) => Some(permit_for(config, endpoint, token).await?),
        None => None,
    };
    let survey = Survey::take(config, &config.server.client(), endpoint, user.as_ref()).await;
    if let Some((server, Err(error))) = survey.servers.iter().find(|(_, read)| read.is_err()) {
        let hint =
            if error.is_outage() || token.is_some() { "" } else { "; if it lists only for a user, give --token-file" };
        return Err(format!("{} ({}) cannot be listed: {error}{hint}", server.settings.name, server.settings));
    }

    let (view, mut lock) = (survey.view(), Lock::of_apis(&endpoint.backends));
    let policy = Policy::new(&endpoint.auth.rules, None, &view);
    for (key, problem) in policy.naming_problems() {
        output::warning(format_args!("endpoint {}: {}: {problem}", endpoint.name, key.join(".")));
    }
    for (index, name, mut entry) in survey.tools(&policy.rules.servers) {
        let tool = policy.tool(&name);
        if let Some(clash @ Cause::Clash(_)) = tool.obstacle.as_ref().map(|denial| &denial.cause) {
            return Err(format!("the tool {}: {clash}", name.escape_debug()));
        }
        // What made it unreadable, such as a repeated key, would not survive in the file.
        if tool.tool.as_ref().is_some_and(|tool| tool.declared == Declared::Unreadable) {
            entry["securitySchemes"] = json!("unreadable");
        }
        if tool.backend == Some(BackendId::Upstream(index)) {
            lock.add(&name, &policy.rules.servers[index].name, entry);
        }
    }
    Ok(lock)
}

/// The token is checked as the gateway would check it.
async fn permit_for(config: &Config, endpoint: &Endpoint, token: &str) -> Result<Permit, String> {
    let keyrings = Keyrings::start(&config.providers, &config.server.client(), &Keyrings::default());
    let verifier = Verifier::new(&endpoint.auth, &config.providers, &config.revoked, &keyrings);
    let caller = verifier.verify(Presented::bearer(token.as_bytes()), None, Occasion::NewRequest).await;
    let caller = caller.map_err(|rejection| format!("the token is refused: {}", rejection.error))?;
    let headers =
        HeaderMap::from_iter(HeaderValue::try_from(format!("Bearer {token}")).map(|value| (AUTHORIZATION, value)));
    let call = Call::of(headers, &json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/list" }))
        .map_err(|malformed| malformed.why)?;
    let permit = Policy::new(&endpoint.auth.rules, None, View::UNKNOWN).decide_lookup(caller, call);
    permit.map_err(|denial| format!("the token may not list: {denial}"))
}

/// The file is whole at every moment: the old one, or the new.
fn replace(path: &Path, text: &str) -> io::Result<()> {
    let path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
    let draft = path.with_extension(format!("{}.tmp", std::process::id()));
    let written =
        File::create_new(&draft).and_then(|mut file| file.write_all(text.as_bytes()).and_then(|()| file.sync_all()));
    written.and_then(|()| fs::rename(&draft, &path)).inspect_err(|_| drop(fs::remove_file(&draft)))
}
