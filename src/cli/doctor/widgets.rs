//! Whether each widget that a tool names is served.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Doctor;
use super::report::listed;
use crate::auth::policy::{BackendId, Policy};
use crate::backends::catalog::within;
use crate::backends::local::{Widget, unloadable};
use crate::backends::{BackendError, McpClient};
use crate::cli::survey::Survey;
use crate::gateway::Endpoint;
use crate::protocol::mcp;
use crate::protocol::mcp::Target;
use crate::protocol::mcp::uri::ResourceUri;

pub struct ServedWidget {
    pub uri: String,
    /// Its key under `widgets`, unless it is the upstream's.
    pub name: Option<String>,
    pub meta: Value,
}

impl Doctor<'_, '_> {
    /// Returns the config's widgets, and those of the upstream's that could be read.
    pub(super) async fn widgets(
        &mut self,
        endpoint: &Endpoint,
        upstream_tools: &[Value],
        (survey, policy): (&Survey, Policy<'_>),
    ) -> Vec<ServedWidget> {
        let own = &endpoint.backends.widgets;
        own.iter().for_each(|widget| self.frame(&widget.at.name, &widget.html, &widget.meta));
        let mut served: Vec<_> = (own.iter())
            .map(|Widget { at, meta, .. }| ServedWidget {
                uri: at.uri.clone(),
                name: Some(at.name.clone()),
                meta: meta.clone(),
            })
            .collect();
        let named = named_widgets(endpoint, upstream_tools);
        if named.is_empty() {
            return served;
        }
        let is_foreign = |uri: &&str| !own.iter().any(|widget| widget.at.is_at(uri));
        let foreign: Vec<_> = named.keys().map(String::as_str).filter(is_foreign).collect();
        // A server need not list its widgets, so each is read.
        let contents = match read_contents(survey, policy, &foreign).await {
            Ok(contents) => contents,
            Err(failure) => {
                self.report.skip("widgets", format_args!("they cannot be read: {failure}"));
                return served;
            }
        };
        let mut missing = Vec::new();
        for (uri, content) in foreign.into_iter().zip(contents) {
            match content {
                Some(content) => {
                    self.frame(uri, content["text"].as_str().unwrap_or_default(), &content["_meta"]);
                    served.push(ServedWidget { uri: uri.to_owned(), name: None, meta: content["_meta"].clone() });
                }
                None => missing.push(format!("{uri} (of {})", named[uri])),
            }
        }
        if missing.is_empty() {
            self.report.pass("widgets", format_args!("served: {}", listed(named.keys())));
        } else {
            self.report.fail(
                "widgets",
                format_args!("named by a tool, but not served: {}", listed(missing)),
                "serve each from the upstream, or add it under `widgets` with that `uri`",
            );
        }
        served
    }

    fn frame(&mut self, widget: &str, html: &str, meta: &Value) {
        if let Some(problem) = unloadable(html, meta) {
            self.report.fail("widgets", format_args!("{widget} would be blank: {}", problem.what), problem.fix);
        }
    }
}

/// Each URI, with a tool that names it. A widget that the config gives a tool replaces the upstream's.
fn named_widgets<'a>(endpoint: &'a Endpoint, upstream_tools: &'a [Value]) -> BTreeMap<String, &'a str> {
    let mut metas: BTreeMap<_, _> =
        upstream_tools.iter().filter_map(|tool| Some((tool["name"].as_str()?, tool["_meta"].clone()))).collect();
    let attached = endpoint.backends.tools.iter().map(|(name, tool)| (name.as_str(), Value::Object(tool.meta.clone())));
    metas.extend(attached.filter(|(_, meta)| mcp::widget_uris(meta).next().is_some()));
    metas.iter().flat_map(|(tool, meta)| mcp::widget_uris(meta).map(|uri| (uri.to_owned(), *tool))).collect()
}

/// The content of each of the resources `uris`, or `None` for one that its server does not serve.
async fn read_contents(survey: &Survey, policy: Policy<'_>, uris: &[&str]) -> Result<Vec<Option<Value>>, BackendError> {
    const MAX_WIDGET: usize = 32 << 20;
    let owner = |uri: &str| policy.target(&Target::Resource(ResourceUri::parse(uri).ok()?)).backend;
    let mut contents = vec![None; uris.len()];
    for (index, (server, read)) in survey.servers.iter().enumerate() {
        let own: Vec<_> =
            uris.iter().zip(&mut contents).filter(|(uri, _)| owner(uri) == Some(BackendId::Upstream(index))).collect();
        let Some((era, _)) = read.iter().flat_map(|edition| &edition.eras).next().filter(|_| !own.is_empty()) else {
            continue;
        };
        let mut client = McpClient::new(server, None, MAX_WIDGET)?;
        let read = within(server.settings.list_timeout(), async {
            client.open(*era).await?;
            for (uri, content) in own {
                match client.request("resources/read", serde_json::json!({ "uri": uri })).await {
                    Err(BackendError::Refused { .. }) => {}
                    read => *content = Some(read?["contents"][0].take()),
                }
            }
            Ok(())
        })
        .await;
        client.close().await;
        read?;
    }
    Ok(contents)
}
