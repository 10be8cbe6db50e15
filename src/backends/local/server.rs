//! Answers MCP methods, in all four revisions, without keeping any state.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::tools::Runner;
use super::{LocalTool, Widget, widgets};
use crate::auth::policy::Permit;
use crate::backends::ReplyLimits;
use crate::backends::credentials::CredentialProvider;
use crate::backends::handshake::{self, Offer, RpcError};
use crate::backends::{BackendError, BackendSettings, Reply};
use crate::base::budget::{Held, Stage};
use crate::base::net::Client;
use crate::protocol::mcp::{Call, List, Message, Method, Target, rpc};

/// Doorward as the backend of one call.
pub struct Local {
    /// For each message, the tool that it calls.
    tools: Vec<Option<Arc<LocalTool>>>,
    /// `None` if the call is for tools alone, so that a slow one keeps no old config alive.
    endpoint: Option<Arc<BackendSettings>>,
    /// In front of an upstream, which revisions there are is the upstream's to say.
    checks_revision: bool,
    pub credentials: Arc<CredentialProvider>,
    client: Client,
}

impl Local {
    pub fn for_call(
        endpoint: &Arc<BackendSettings>,
        credentials: &Arc<CredentialProvider>,
        client: &Client,
        call: &Call,
    ) -> Self {
        let tool = |message: &Message| match message.targets.first()? {
            Target::Tool(name) => endpoint.tools.get(name)?.local.clone(),
            _ => None,
        };
        let tools: Vec<_> = call.messages().iter().map(tool).collect();
        Self {
            checks_revision: !endpoint.auth.rules.is_relay(),
            endpoint: tools.iter().any(Option::is_none).then(|| endpoint.clone()),
            tools,
            credentials: credentials.clone(),
            client: client.clone(),
        }
    }

    pub async fn serve(&self, permit: &Permit, limits: &ReplyLimits) -> Result<Reply, BackendError> {
        let call = permit.call();
        let (mut status, mut answers, mut reports) = (StatusCode::OK, Vec::new(), Vec::new());
        let (mut size, limit) = (0, limits.limit);
        let allowance = &limits.allowance;
        // Before any tool runs, so that the client can still be told to try again.
        let mut charge = allowance
            .charge(self.size_of_widgets(call).min(limit), Stage::Request)
            .await
            .or(Err(BackendError::Crowded))?;
        let runner =
            Runner { presenter: &self.credentials, client: &self.client, max_response_size: limit, permit, allowance };
        for (index, (message, tool)) in call.messages().iter().zip(&self.tools).enumerate() {
            let Some(id) = &message.id else { continue };
            let answer = match (self.check_revision(call, message), tool) {
                (Ok(()), Some(tool)) => {
                    let answer = runner.call(tool, message, id).await?;
                    reports.push((index, answer.report));
                    charge.absorb(answer.charge);
                    Ok(answer.text)
                }
                (checked, _) => checked.and_then(|()| self.answer(call, message)).map(|result| {
                    rpc::result(id, handshake::complete_result(result, message.method, call.is_stateless()))
                }),
            };
            let answer = answer.unwrap_or_else(|RpcError { status: error_status, error }| {
                status = if call.is_batch() { status } else { error_status };
                rpc::error_object(Some(id), error)
            });
            if size > limit {
                return Err(crate::base::net::NetError::TooLarge(limit).into());
            }
            size += answer.len();
            answers.push(answer);
        }
        let text = match answers.len() {
            0 => return Ok(Reply::empty(StatusCode::ACCEPTED)),
            _ if call.is_batch() => batch(answers),
            _ => answers.swap_remove(0),
        };
        Ok(Reply { reports, ..Reply::json(status, Held::under(text, charge).await?.into_bytes()) })
    }

    /// About what the widgets that `call` reads take as JSON.
    fn size_of_widgets(&self, call: &Call) -> usize {
        let reads = call.messages().iter().filter(|message| message.method == Method::ReadResource);
        let html: usize =
            reads.filter_map(|read| self.widget(read.targets.first()?)).map(|widget| widget.html.len()).sum();
        html + html / 8
    }

    /// Lists, capabilities and instructions start empty. They are filled on the way out, as an upstream's are.
    fn answer(&self, call: &Call, message: &Message) -> Result<String, RpcError> {
        let target = message.targets.first();
        let widget = target.and_then(|target| self.widget(target));
        let name = target.map_or("", Target::name);
        let stateless = call.is_stateless();
        let unknown = |code, kind: &str| Err(RpcError::new(StatusCode::OK, code, &format!("Unknown {kind}: {name}")));
        let title = self.endpoint.as_ref().and_then(|endpoint| endpoint.auth.display_name.as_deref());

        if let Some(result) = Offer::new(&handshake::REVISIONS, "{}", None, title).answer(call, message) {
            return Ok(result);
        }
        let result = match (message.method, widget) {
            (Method::Subscribe | Method::Unsubscribe, Some(_)) if !stateless => Ok(json!({})),
            // Each list has one page, so no cursor can have come from here.
            (Method::List(_), _) if call.params(message).string("cursor").is_some_and(|cursor| !cursor.is_empty()) => {
                Err(RpcError::new(StatusCode::OK, rpc::INVALID_PARAMS, "Invalid cursor"))
            }
            (Method::List(list), _) => Ok(json!({ list.member(): [] })),
            (Method::ReadResource, Some(widget)) => Ok(widgets::read(widget, name)),
            (Method::Complete, Some(_)) => Ok(json!({ "completion": { "values": [] } })),
            (Method::ReadResource, None) if !stateless => unknown(rpc::RESOURCE_NOT_FOUND, "resource"),
            (Method::ReadResource, None) => unknown(rpc::INVALID_PARAMS, "resource"),
            (Method::CallTool, _) => unknown(rpc::INVALID_PARAMS, "tool"),
            (Method::GetPrompt, _) => unknown(rpc::INVALID_PARAMS, "prompt"),
            _ => {
                let status = if stateless { StatusCode::NOT_FOUND } else { StatusCode::OK };
                Err(RpcError::new(status, rpc::METHOD_NOT_FOUND, "Method not found"))
            }
        };
        result.map(|result| result.to_string())
    }

    fn check_revision(&self, call: &Call, message: &Message) -> Result<(), RpcError> {
        if self.checks_revision {
            handshake::check_revision(call, &handshake::REVISIONS)?;
        }
        if call.is_stateless() { handshake::check_stateless(call, message) } else { Ok(()) }
    }

    fn widget(&self, target: &Target) -> Option<&Widget> {
        let Target::Resource(uri) = target else { return None };
        self.endpoint.as_ref()?.widgets.iter().find(|widget| widget.at.is_at(uri.as_sent()))
    }
}

/// What Doorward adds to the endpoint's `list`.
pub fn entries(endpoint: &BackendSettings, list: List) -> Vec<String> {
    match list {
        List::Tools => {
            endpoint.tools.values().flat_map(|tool| &tool.local).map(|tool| tool.listing.to_string()).collect()
        }
        List::Resources => endpoint.widgets.iter().map(|widget| widgets::widget_listing(widget).to_string()).collect(),
        List::Templates | List::Prompts | List::Events => Vec::new(),
    }
}

/// About the size of all that Doorward adds to the endpoint's lists.
pub fn size_of_entries(endpoint: &BackendSettings) -> usize {
    let json_size = |members: &Map<String, Value>| members.values().map(|value| value.to_string().len()).sum::<usize>();
    let tools = endpoint.tools.values().map(|tool| {
        let own = tool.local.as_ref().map_or(0, |local| local.listing.to_string().len());
        own + json_size(&tool.wording) + json_size(&tool.meta)
    });
    tools.chain(endpoint.widgets.iter().map(|widget| widgets::widget_listing(widget).to_string().len())).sum()
}

/// The result of a list with no entry.
pub fn empty_list(list: List, stateless: bool) -> String {
    handshake::complete_result(json!({ list.member(): [] }).to_string(), Method::List(list), stateless)
}

/// Each answer is dropped as soon as it has been copied.
fn batch(answers: Vec<String>) -> String {
    let mut text =
        String::with_capacity(answers.iter().map(|answer| answer.len() + ",".len()).sum::<usize>() + "]".len());
    for answer in answers {
        text.push(if text.is_empty() { '[' } else { ',' });
        text.push_str(&answer);
    }
    text + "]"
}
