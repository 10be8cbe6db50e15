//! Runs a local tool: checks its arguments, then asks its handler or answers as a built-in.

use std::sync::Arc;

use bytes::Bytes;
use http::Response;

use super::arguments::{self, Accepted};
use super::conversion::{self, Dialect};
use super::effort::bounded;
use super::handler::{self, Hidden};
use super::{LocalTool, ToolKind, builtins};
use crate::auth::policy::Permit;
use crate::backends::BackendError;
use crate::backends::credentials::CredentialProvider;
use crate::backends::rest::validation::{Effort, Schema, TooCostly, parsed_size};
use crate::base::budget::{Allowance, Charge, Stage};
use crate::base::net::Client;
use crate::base::telemetry::clip;
use crate::protocol::mcp::json::Object;
use crate::protocol::mcp::{Message, rpc};

/// What the tool calls of one request share.
pub struct Runner<'a> {
    pub presenter: &'a CredentialProvider,
    pub client: &'a Client,
    pub max_response_size: usize,
    pub permit: &'a Permit,
    pub allowance: &'a Allowance,
}

pub struct Answer {
    /// A JSON-RPC response. Its result may be a tool error that the model can act on.
    pub text: String,
    pub charge: Charge,
    /// What went wrong behind a tool error that hides it from the client.
    pub fault: Option<String>,
}

/// What a result is wrapped in.
#[derive(Clone)]
struct Envelope {
    id: String,
    is_stateless: bool,
}

impl Runner<'_> {
    pub async fn call(&self, tool: &Arc<LocalTool>, message: &Message, id: &str) -> Result<Answer, BackendError> {
        let envelope = Envelope { id: id.to_owned(), is_stateless: self.permit.call().is_stateless() };
        let short =
            |result: String| Answer { text: envelope.wrap(result), charge: self.allowance.empty_charge(), fault: None };
        let error = |text: &str| short(rpc::tool_error(text).to_string());

        let params = self.permit.call().params(message);
        let arguments = params.table("arguments").unwrap_or("{}");
        let Accepted { request, charge } = match arguments::check(tool, arguments, self.allowance).await {
            Ok(Ok(accepted)) => accepted,
            Ok(Err(why)) => return Ok(error(&format!("Invalid arguments: {why}"))),
            Err(_) if !self.permit.call().is_batch() => return Err(BackendError::Crowded),
            // Other members of the batch may have run, so the whole must not be sent again.
            Err(no_room) => {
                let told = error("The server is busy, so the tool was not run. Try again.");
                return Ok(Answer { fault: Some(no_room.to_string()), ..told });
            }
        };
        let caller = self.permit.acting().map(Arc::as_ref);
        let (ToolKind::Handler(handler), Some(request)) = (&tool.kind, request) else {
            return Ok(match (&tool.kind, caller) {
                (ToolKind::Profile, None) => error("Nobody is signed in."),
                (ToolKind::Profile, Some(caller)) => short(conversion::of_data(&builtins::profile(caller))),
                _ => short(conversion::of_data(&builtins::whoami(caller))),
            });
        };
        let credentials = self.presenter.credentials_for(self.permit).await?;
        let dialect = if handler.api.is_some() { Dialect::Plain } else { Dialect::MayBeMcp };
        let answer = async {
            let (sent, limit) = ((request, charge), self.max_response_size);
            let reply = handler::ask(self.client, handler, sent, &credentials, limit, self.allowance).await?;
            self.convert(tool, reply, dialect, envelope.clone()).await
        };
        Ok(answer.await.unwrap_or_else(|Hidden { told, cause }| {
            let fault = format!("handler {} {}: {cause}", handler.route.method, handler.route.url);
            Answer { fault: Some(fault), ..error(told) }
        }))
    }

    async fn convert(
        &self,
        tool: &Arc<LocalTool>,
        reply: Response<Bytes>,
        dialect: Dialect,
        envelope: Envelope,
    ) -> Result<Answer, Hidden> {
        let (tool, size) = (tool.clone(), reply.body().len());
        let is_checked = tool.output.is_some() && reply.status().is_success();
        let measure = move || {
            let parsed = if is_checked { parsed_size(reply.body()) } else { Some(0) };
            (conversion::largest_result(&reply), parsed, reply)
        };
        let (largest, parsed, reply) = self.allowance.compute(size, measure).await;
        let parsed =
            parsed.ok_or_else(|| Hidden::too_large("it holds too many values to check against output_schema"))?;
        // An object stands in a result twice, once with its quotes escaped. Only control characters take more.
        if largest > 3 * self.max_response_size + conversion::FRAME {
            return Err(Hidden::too_large("as JSON, it is over three times server.max_response_size"));
        }
        let charge = self.allowance.charge(largest + parsed, Stage::Reply).await?;
        let job = move |effort| {
            let result = match conversion::from_reply(&reply, dialect, largest + envelope.id.len()) {
                Ok(result) => result,
                Err(why) => return Ok(Err(why)),
            };
            if let Some(keyword) = tool.output.as_ref().map(|it| misfit(it, &result, effort)).transpose()?.flatten() {
                return Ok(Err(format!("its result does not fit output_schema at {}", clip(&keyword))));
            }
            Ok(Ok(envelope.wrap(result)))
        };
        let too_costly = |TooCostly| Hidden::too_large("checking it against output_schema takes too long");
        let (text, mut charge) = bounded(self.allowance, size, charge, job).await.map_err(too_costly)?;
        let text = text.map_err(Hidden::failed)?;
        Ok(Answer { charge: charge.split_off(text.len()), text, fault: None })
    }
}

/// The keyword of `schema` that a successful `result` breaks.
fn misfit(schema: &Schema, result: &str, effort: Effort) -> Result<Option<String>, TooCostly> {
    let members = Object::parse(result).unwrap_or_default();
    if members.get("isError") == Some("true") {
        return Ok(None);
    }
    let text = members.get("structuredContent").unwrap_or("null");
    let misfits = schema.misfits(&serde_json::from_str(text).unwrap_or_default(), text.len(), effort)?;
    Ok(misfits.into_iter().next().map(|it| it.keyword))
}

impl Envelope {
    /// In place, since `result` may be large.
    fn wrap(&self, mut result: String) -> String {
        if self.is_stateless && Object::parse(&result).is_some_and(|it| it.get("resultType").is_none()) {
            result.insert_str(result.len() - "}".len(), r#","resultType":"complete""#);
        }
        let empty = rpc::result(&self.id, "");
        let (before, after) = empty.split_at(empty.len() - "}".len());
        result.insert_str(0, before);
        result + after
    }
}
