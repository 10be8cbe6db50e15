//! `doorward check`: who may use what, and which rule says so. It asks the same `Policy` as `serve`.

mod caller;
mod facts;
mod rows;
mod table;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};

use self::caller::CallerOptions;
use super::output::{self, BOLD, Error, say};
use super::survey::Survey;
use super::{block_on, load};
use crate::auth::identity::Keyrings;
use crate::auth::policy::{IdleRule, Policy, View};
use crate::backends::{catalog, stdio};
use crate::config::Loaded;
use crate::gateway::{Config, Endpoint};

pub const EXAMPLES: &str = "\
Any key can also be set from the environment.

Examples:
  doorward check -c /etc/doorward/config.toml        who may use what
  doorward check --scope read --claim groups=sales   what such a caller may use, and why not the rest
  doorward check --strict --no-secrets               in CI: any warning fails

Exit status: 0 if the config is valid, 2 if it is not, 1 if --live finds no usable provider.";

const KEYS_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(clap::Args)]
pub struct Options {
    /// The config file, or - for standard input [default: config.toml]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    caller: CallerOptions,
    /// Print each tool's backend and rule as JSON, and for a caller the verdict
    #[arg(long)]
    json: bool,
    /// As if server.strict were set; any warning exits 2
    #[arg(long)]
    strict: bool,
    /// Do not read secrets from variables and files, so they need not exist
    #[arg(long, conflicts_with = "live")]
    no_secrets: bool,
    /// Also read the providers' keys and the upstreams' tool lists
    #[arg(long)]
    live: bool,
}

/// What `--live` has found.
#[derive(Default)]
struct Live {
    /// For each endpoint.
    views: Vec<View>,
    warnings: Vec<String>,
    has_no_provider: bool,
}

pub fn run(options: &Options) -> Result<(), Error> {
    let mut source = load::source(options.config.as_deref())?;
    source.is_strict = options.strict;
    let Loaded { config, warnings, .. } =
        load::once(if options.no_secrets { source.without_secrets() } else { source })?;
    let live = if options.live { block_on(async { Ok(Live::read(&config).await) })? } else { Live::default() };
    let warnings: Vec<_> = warnings.iter().map(ToString::to_string).chain(live.warnings).collect();
    let policies = config.endpoints.iter().enumerate();
    let policies = policies.map(|(index, endpoint)| {
        (endpoint, Policy::new(&endpoint.auth.rules, None, live.views.get(index).unwrap_or(View::UNKNOWN)))
    });

    if options.json {
        let tools = |(endpoint, policy): (&Arc<Endpoint>, _)| {
            Ok((endpoint.name.clone(), json!({ "tools": options.caller.tools_as_json(&config, endpoint, policy)? })))
        };
        let endpoints = policies.map(tools).collect::<Result<Value, Error>>()?;
        output::deliver(format!("{:#}\n", json!({ "endpoints": endpoints, "warnings": warnings })).as_bytes())?;
    } else {
        for provider in config.providers.iter().filter(|_| !options.caller.is_given()) {
            say(format_args!("{BOLD}provider {}{BOLD:#} ({})", provider.name, provider.kind.preset().name));
            table::print_facts(&facts::of_provider(provider));
        }
        for (endpoint, policy) in policies {
            say(format_args!("{BOLD}endpoint {}{BOLD:#}", endpoint.name));
            if options.caller.is_given() {
                table::print_rows(&options.caller.rows(&config, endpoint, policy)?);
            } else {
                table::print_facts(&facts::of_endpoint(&config.server, endpoint));
                table::print_rows(&rows::of_endpoint(endpoint, policy));
            }
            let rules = policy.rules;
            if rules.is_strict && !rules.is_locked && !rules.servers.is_empty() && !options.live {
                say("  A misspelt tool name cannot be found offline. Add --live, or use a lock.\n");
            }
        }
        warnings.iter().for_each(output::warning);
    }
    match warnings.len() {
        _ if live.has_no_provider => {
            return Err(Error::Failed("no provider is usable; `doorward doctor` names the fix".to_owned()));
        }
        count @ 1.. if options.strict => {
            return Err(Error::wrong(format!("{count} warning(s), and --strict allows none")));
        }
        _ if options.json => {}
        0 => say("The config is valid. `doorward doctor` tries it against the provider and the upstream."),
        count => say(format_args!("The config is valid, with {count} warning(s).")),
    }
    Ok(())
}

impl Live {
    async fn read(config: &Config) -> Self {
        let client = config.server.client();
        let keyrings = Keyrings::start(&config.providers, &client, &Keyrings::default());
        let surveys =
            join_all(config.endpoints.iter().map(|endpoint| Survey::take(config, &client, endpoint, None))).await;
        let mut live = Self::default();
        for (endpoint, survey) in config.endpoints.iter().zip(surveys) {
            let view = survey.view();
            let found = findings(&survey, endpoint, Policy::new(&endpoint.auth.rules, None, &view));
            live.warnings.extend(found.into_iter().map(|text| format!("endpoint {}: {text}", endpoint.name)));
            live.views.push(view);
        }
        stdio::end_all().await;
        tokio::time::timeout(KEYS_TIMEOUT, keyrings.first_fetches()).await.ok();
        live.warnings.extend(keyrings.missing_keys());
        Self { has_no_provider: !keyrings.has_usable_provider(), ..live }
    }
}

/// What the lists show and the config alone could not.
fn findings(survey: &Survey, endpoint: &Endpoint, policy: Policy<'_>) -> Vec<String> {
    let mut found = Vec::from_iter(survey.era_conflict().map(|problem| problem.to_string()));
    for ((server, read), rules) in survey.servers.iter().zip(&policy.rules.servers) {
        match read {
            Ok(edition) => {
                found.extend(catalog::drift(rules, edition).into_iter().map(|change| change + " since the lock"))
            }
            // It lists only for a user's token, and this command has none.
            Err(error)
                if server.settings.credentials.token_exchange.is_some()
                    && (!error.is_outage() || error.is_of_program()) => {}
            Err(error) => found.push(format!("the tool list of upstream {} cannot be read: {error}", server.settings)),
        }
    }
    if !policy.rules.is_locked && !survey.servers.is_empty() {
        let idle = survey.is_complete().then(|| IdleRule::describe(&policy.idle_rules(&endpoint.toolsets))).flatten();
        found.extend(idle.map(|text| format!("{text}; {}", IdleRule::FIX)));
        found
            .extend(policy.naming_problems().into_iter().map(|(key, problem)| format!("{}: {problem}", key.join("."))));
    }
    found
}
