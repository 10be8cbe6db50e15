//! The demo in front of the user's own backend. It lists the tools, and calls none.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rmcp::model::Tool;
use serde_json::Value;

use super::issuer::{Issuer, Offer};
use super::options::{Options, of_flag};
use super::web::LocalServer;
use super::{Demo, announce, secret, start_log};
use crate::auth::oauth::Resource;
use crate::auth::policy::View;
use crate::base::net::{Client, HttpUrl};
use crate::base::telemetry::{self, clip};
use crate::cli::load;
use crate::cli::output::{self, BOLD, Error, say};
use crate::cli::sdk::{SdkError, Session};
use crate::config::Trial;

/// Longer than the usual `upstream.timeout`, within which `npx` may still be installing a server.
const TIMEOUT: Duration = Duration::from_secs(150);
const MAX_SHOWN: usize = 30;

pub async fn run(demo: Demo, options: &Options) -> Result<(), Error> {
    start_log()?;
    let issuer_site = LocalServer::bind().await?;
    let (server, resources) = match &options.config {
        Some(path) => {
            let source = load::source(Some(path))?;
            let trial = |listen| Trial { listen, issuer: issuer_site.url.clone(), secret: secret() };
            demo.start(|listen| Ok(source.clone().on_trial(trial(listen)))).await?
        }
        None => {
            let (head, endpoint) = (
                include_str!("own.toml").replace("$ISSUER", &issuer_site.url),
                options.endpoint(&std::path::absolute(demo.path("data"))?)?,
            );
            let config = |listen: SocketAddr| head.replace("$LISTEN", &listen.to_string()) + &endpoint;
            // Of several programs, one that is missing leaves the others to try.
            let save = |listen| {
                demo.save_config(&config(listen))
                    .map(|source| if options.from.is_some() { source.draft() } else { source })
            };
            demo.start(save).await.map_err(|error| match error {
                Error::Config(errors) => Error::Wrong(errors.iter().map(of_flag).collect()),
                other => other,
            })?
        }
    };
    let file = options.config.clone().unwrap_or_else(|| demo.path("config.toml")).display().to_string();
    let gateways = resources.iter().map(|resource| ("Gateway", resource.url.as_str()));
    announce(gateways.chain([("Authorization server", issuer_site.url.as_str()), ("Config", &file)]));

    let usual = resources.first().map(|resource| resource.url.as_str()).unwrap_or_default();
    let claims = options.claim.iter().cloned().collect();
    let offer = Offer::Anything { origin: format!("http://{}", server.address), claims };
    let issuer = Arc::new(Issuer::new(&issuer_site.url, usual, offer));
    issuer.clone().serve(issuer_site);

    let lacks_a_document =
        server.gateway().site().config.endpoints.iter().any(|endpoint| !endpoint.backends.knows_its_apis());
    let opening = async {
        let mut inspector = None;
        for resource in &resources {
            if options.config.is_none() && lacks_a_document {
                return Err(Error::Failed(
                    "the API has no tools without its document; start it, or correct --openapi".to_owned(),
                ));
            }
            let (token, listed) = list(&issuer, resource).await?;
            inspector.get_or_insert_with(|| super::inspector_command(&resource.url, &token));
            telemetry::flush();
            match listed {
                Ok(tools) => show(resource, &tools),
                // A config may be mended while the demo runs, and its other endpoints may work.
                Err(error) if options.config.is_some() => output::warning(unlisted(resource, &error)),
                Err(error) => return Err(Error::Failed(unlisted(resource, &error))),
            }
            say(format_args!(
                "   This token has every scope that is asked for here, and lasts an hour.\n\nBearer {token}"
            ));
        }
        invite(&inspector.unwrap_or_default(), &file);
        Ok(())
    };
    demo.serve(server, opening).await
}

/// A token with every scope that the endpoint knows of, and the tools that it is shown.
async fn list(issuer: &Issuer, resource: &Resource) -> Result<(String, Result<Vec<Tool>, SdkError>), Error> {
    let target = |url: &str| HttpUrl::parse(url).map_err(|why| Error::Failed(format!("{url} {why}")));
    let (client, url) = (Client::new(Vec::new()), target(&resource.url)?);
    let list_with = async |token: &str| {
        let session = Session::open(&client, &url, Some(token), TIMEOUT).await?;
        let tools = session.tools().await;
        session.close().await;
        tools
    };
    let written: BTreeSet<_> = resource.policy(View::UNKNOWN).written_scopes().into_iter().map(str::to_owned).collect();
    let token = issuer.token_for(&resource.url, &written);
    let listed = list_with(&token).await;

    // By now the gateway has read what the backend declares. It may have hidden tools for want of those scopes.
    let metadata = client.get_json(&target(&resource.metadata_url)?).await.ok();
    let metadata: Value = metadata.and_then(|reply| serde_json::from_slice(reply.body()).ok()).unwrap_or_default();
    let declared = listed.iter().flatten().flat_map(scopes_of);
    let known = declared.chain(strings(&metadata["scopes_supported"])).map(str::to_owned);
    let all: BTreeSet<_> = known.chain(written.iter().cloned()).collect();
    if all == written || listed.is_err() {
        return Ok((token, listed));
    }
    let token = issuer.token_for(&resource.url, &all);
    let listed = list_with(&token).await;
    Ok((token, listed))
}

fn scopes_of(tool: &Tool) -> impl Iterator<Item = &str> {
    let schemes = tool.meta.as_ref().and_then(|meta| meta.0.get("securitySchemes")?.as_array());
    schemes.into_iter().flatten().flat_map(|scheme| strings(&scheme["scopes"]))
}

fn strings(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().filter_map(Value::as_str)
}

fn show(resource: &Resource, tools: &[Tool]) {
    let noun = if tools.len() == 1 { "tool" } else { "tools" };
    say(format_args!("\n{BOLD}{} lists {} {noun}{BOLD:#}", resource.url, tools.len()));
    for tool in tools.iter().take(MAX_SHOWN) {
        say(format_args!("      {}", clip(&tool.name).to_string().trim_matches('"')));
    }
    if tools.len() > MAX_SHOWN {
        say(format_args!("      and {} more", tools.len() - MAX_SHOWN));
    }
}

fn unlisted(resource: &Resource, error: &SdkError) -> String {
    let hint = if resource.endpoint.rules.claims.0.is_empty() { "" } else { "; --claim gives the demo's user a claim" };
    format!("{} lists no tools, and the log above says why: {error}{hint}", resource.url)
}

fn invite(inspector: &str, file: &str) {
    say(format_args!(
        "\n{BOLD}Your turn{BOLD:#}\n   \
         Open MCP Inspector with that token, and switch the server on. Widgets are under Apps. It needs Node 22.19.\n\n\
         {inspector}\n\n   \
         Change a rule, and the gateway reloads: {file}\n   \
         Anyone on this machine can sign in until you stop the demo."
    ));
}
