//! Whether each widget that a tool names is served.

use std::collections::BTreeMap;

use serde_json::Value;

use super::Doctor;
use super::report::listed;
use crate::auth::policy::{BackendId, Policy};
use crate::backends::catalog::within;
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
        let mut served: Vec<_> = (own.iter())
            .map(|it| ServedWidget { uri: it.at.uri.clone(), name: Some(it.at.name.clone()), meta: it.meta.clone() })
            .collect();
        let named = named_widgets(endpoint, upstream_tools);
        if named.is_empty() {
            return served;
        }
        let is_foreign = |uri: &&str| !own.iter().any(|widget| widget.at.is_at(uri));
        let foreign: Vec<_> = named.keys().map(String::as_str).filter(is_foreign).collect();
        // A server need not list its widgets, so each is read.
        let metas = match read_metas(survey, policy, &foreign).await {
            Ok(metas) => metas,
            Err(failure) => {
                self.report.skip("widgets", format_args!("they cannot be read: {failure}"));
                return served;
            }
        };
        let mut missing = Vec::new();
        for (uri, meta) in foreign.into_iter().zip(metas) {
            match meta {
                Some(meta) => served.push(ServedWidget { uri: uri.to_owned(), name: None, meta }),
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
}

/// Each URI, with a tool that names it. A widget that the config gives a tool replaces the upstream's.
fn named_widgets<'a>(endpoint: &'a Endpoint, upstream_tools: &'a [Value]) -> BTreeMap<String, &'a str> {
    let mut metas: BTreeMap<_, _> =
        upstream_tools.iter().filter_map(|tool| Some((tool["name"].as_str()?, tool["_meta"].clone()))).collect();
    let attached = endpoint.backends.tools.iter().map(|(name, tool)| (name.as_str(), Value::Object(tool.meta.clone())));
    metas.extend(attached.filter(|(_, meta)| mcp::widget_uris(meta).next().is_some()));
    metas.iter().flat_map(|(tool, meta)| mcp::widget_uris(meta).map(|uri| (uri.to_owned(), *tool))).collect()
}

/// The `_meta` of each of the resources `uris`, or `None` for one that its server does not serve.
async fn read_metas(survey: &Survey, policy: Policy<'_>, uris: &[&str]) -> Result<Vec<Option<Value>>, BackendError> {
    const MAX_WIDGET: usize = 32 << 20;
    let owner = |uri: &str| policy.target(&Target::Resource(ResourceUri::parse(uri).ok()?)).backend;
    let mut metas = vec![None; uris.len()];
    for (index, (server, read)) in survey.servers.iter().enumerate() {
        let own: Vec<_> =
            uris.iter().zip(&mut metas).filter(|(uri, _)| owner(uri) == Some(BackendId::Upstream(index))).collect();
        let Some((era, _)) = read.iter().flat_map(|edition| &edition.eras).next().filter(|_| !own.is_empty()) else {
            continue;
        };
        let mut client = McpClient::new(server, None, MAX_WIDGET)?;
        let read = within(server.settings.list_timeout(), async {
            client.open(*era).await?;
            for (uri, meta) in own {
                match client.request("resources/read", serde_json::json!({ "uri": uri })).await {
                    Err(BackendError::Refused { .. }) => {}
                    read => *meta = Some(read?["contents"][0]["_meta"].clone()),
                }
            }
            Ok(())
        })
        .await;
        client.close().await;
        read?;
    }
    Ok(metas)
}
