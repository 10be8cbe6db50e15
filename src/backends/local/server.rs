//! Answers MCP methods, in all four revisions, without keeping any state.

use std::sync::Arc;

use http::StatusCode;
use serde_json::{Map, Value, json};

use super::tools::{Runner, ToolOutcome};
use super::{LocalTool, Widget, widgets};
use crate::auth::policy::Permit;
use crate::backends::credentials::CredentialProvider;
use crate::backends::handshake::{self, Offer, RpcError};
use crate::backends::{BackendError, BackendSettings, Reply};
use crate::base::budget::{Allowance, Held, Stage};
use crate::base::net::Client;
use crate::protocol::mcp::{Call, List, Message, Method, Target, mirrors, rpc};

pub struct Local<'a> {
    pub endpoint: &'a BackendSettings,
    pub presenter: &'a CredentialProvider,
    pub client: &'a Client,
    pub max_response_size: usize,
    pub allowance: &'a Allowance,
}

pub struct Served {
    pub reply: Reply,
    /// What went wrong behind a tool error that hides it from the client.
    pub fault: Option<String>,
}

impl Local<'_> {
    /// Whether `message` is Doorward's to answer, and not the upstream's.
    pub fn owns(&self, message: &Message) -> bool {
        let own = |target| self.tool(target).is_some() || self.widget(target).is_some();
        self.endpoint.upstream.is_none() || message.method != Method::Listen && message.targets.iter().any(own)
    }

    pub async fn serve(&self, permit: &Permit) -> Result<Served, BackendError> {
        let call = permit.call();
        let (mut status, mut answers, mut fault) = (StatusCode::OK, Vec::new(), None);
        let (mut size, limit) = (0, self.max_response_size);
        let allowance = self.allowance;
        // Before any tool runs, so that the client can still be told to try again.
        let mut charge =
            allowance.charge(self.size_of_widgets(call), Stage::Request).await.or(Err(BackendError::Crowded))?;
        let runner =
            Runner { presenter: self.presenter, client: self.client, max_response_size: limit, permit, allowance };
        for (message, id) in call.messages().iter().filter_map(|message| Some((message, message.id.as_deref()?))) {
            let tool = message.targets.first().and_then(|target| self.tool(target));
            let checked = self.check_revision(call, message).and_then(|()| check_mirrors(call, message, tool));
            let answer = match (checked, tool) {
                (Ok(()), Some(tool)) => {
                    let answer = runner.call(tool, message, id).await?;
                    if let ToolOutcome::Failed(cause) = answer.report.outcome {
                        fault = Some(cause);
                    }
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
            0 => return Ok(Served { reply: Reply::empty(StatusCode::ACCEPTED), fault }),
            _ if call.is_batch() => batch(answers),
            _ => answers.swap_remove(0),
        };
        Ok(Served { reply: Reply::json(status, Held::under(text, charge).await?.into_bytes()), fault })
    }

    /// About what the widgets that `call` reads take as JSON, as far as a reply can hold them.
    fn size_of_widgets(&self, call: &Call) -> usize {
        let reads = call.messages().iter().filter(|message| message.method == Method::ReadResource);
        let html: usize = reads.filter_map(|it| self.widget(it.targets.first()?)).map(|it| it.html.len()).sum();
        self.max_response_size.min(html + html / 8)
    }

    /// Lists and capabilities start empty. They are filled on the way out, as an upstream's are.
    fn answer(&self, call: &Call, message: &Message) -> Result<String, RpcError> {
        let target = message.targets.first();
        let widget = target.and_then(|target| self.widget(target));
        let name = target.map_or("", Target::name);
        let stateless = call.is_stateless();
        let unknown = |code, kind: &str| Err(RpcError::new(StatusCode::OK, code, &format!("Unknown {kind}: {name}")));
        let title = self.endpoint.auth.display_name.as_deref();
        if let Some(result) = Offer::new(&handshake::REVISIONS, "{}", None, title).answer(call, message) {
            return Ok(result);
        }
        let result = match (message.method, widget) {
            (Method::Subscribe | Method::Unsubscribe, Some(_)) if !stateless => Ok(json!({})),
            // Each list has one page, so no cursor can have come from here.
            (Method::List(_), _) if call.params(message).string("cursor").is_some_and(|it| !it.is_empty()) => {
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
        // In front of an upstream, which revisions there are is the upstream's to say.
        if self.endpoint.upstream.is_none() {
            handshake::check_revision(call, &handshake::REVISIONS)?;
        }
        if call.is_stateless() { handshake::check_stateless(call, message) } else { Ok(()) }
    }

    fn tool(&self, target: &Target) -> Option<&Arc<LocalTool>> {
        let Target::Tool(name) = target else { return None };
        self.endpoint.tools.get(name)?.local.as_ref()
    }

    fn widget(&self, target: &Target) -> Option<&Widget> {
        let Target::Resource(uri) = target else { return None };
        self.endpoint.widgets.iter().find(|widget| widget.at.is_at(uri.as_sent()))
    }
}

/// About the size of all that Doorward adds to the endpoint's lists.
pub fn size_of_entries(endpoint: &BackendSettings) -> usize {
    let json_size = |members: &Map<String, Value>| members.values().map(|it| it.to_string().len()).sum::<usize>();
    let tools = endpoint.tools.values().map(|tool| {
        let own = tool.local.as_ref().map_or(0, |local| local.listing.to_string().len());
        own + json_size(&tool.wording) + json_size(&tool.meta)
    });
    tools.chain(endpoint.widgets.iter().map(|it| widgets::widget_listing(it).to_string().len())).sum()
}

/// The result of a list with no entry.
pub fn empty_list(list: List, stateless: bool) -> String {
    handshake::complete_result(json!({ list.member(): [] }).to_string(), Method::List(list), stateless)
}

/// Each answer is dropped as soon as it has been copied.
fn batch(answers: Vec<String>) -> String {
    let mut text = String::with_capacity(answers.iter().map(|it| it.len() + ",".len()).sum::<usize>() + "]".len());
    for answer in answers {
        text.push(if text.is_empty() { '[' } else { ',' });
        text.push_str(&answer);
    }
    text + "]"
}

fn check_mirrors(call: &Call, message: &Message, tool: Option<&Arc<LocalTool>>) -> Result<(), RpcError> {
    let Some(tool) = tool.filter(|_| call.is_stateless()) else { return Ok(()) };
    let params = call.params(message);
    let arguments = params.object("arguments").unwrap_or_default();
    let Some(name) = mirrors::mismatch(&tool.listing["inputSchema"], &arguments, call.headers()) else { return Ok(()) };
    Err(RpcError::new(
        StatusCode::BAD_REQUEST,
        rpc::HEADER_MISMATCH,
        &format!("The {name} header must match its argument"),
    ))
}
