//! Runs a local tool: checks its arguments, then calls its handler or answers as a built-in.

use std::sync::Arc;
use std::time::SystemTime;

use bytes::Bytes;
use http::{Response, StatusCode};
use serde_json::{Value, json};

use super::handler::{self, HandlerError};
use super::{Handler, LocalTool, ToolKind, conversion};
use crate::auth::identity::Identity;
use crate::auth::policy::Permit;
use crate::backends::BackendError;
use crate::backends::ExchangeError;
use crate::backends::credentials::CredentialProvider;
use crate::backends::rest::validation::{Effort, Schema, TooCostly, parsed_size};
use crate::backends::rest::{Request, largest_body};
use crate::base::budget::{Allowance, Charge, NoRoom, Stage};
use crate::base::crypto::{digest, hex};
use crate::base::net::{Client, NetError};
use crate::base::telemetry::clip;
use crate::protocol::mcp::json::{Object, Unambiguous};
use crate::protocol::mcp::{Message, rpc};

/// The largest input that a worker reads itself.
const SMALL_INPUT: usize = 32 * 1024;

/// What the tool calls of one request share.
pub struct Runner<'a> {
    pub presenter: &'a CredentialProvider,
    pub client: &'a Client,
    pub max_response_size: usize,
    pub permit: &'a Permit,
    pub allowance: &'a Allowance,
}

pub struct ToolReply {
    /// A JSON-RPC response.
    pub text: String,
    pub charge: Charge,
    pub report: ToolReport,
}

/// How one call went, for the audit.
#[derive(Default)]
pub struct ToolReport {
    pub outcome: ToolOutcome,
    /// The API's or the handler's, if it answered.
    pub backend_status: Option<StatusCode>,
    /// Whether the result has `isError`.
    pub is_tool_error: bool,
}

#[derive(Default)]
pub enum ToolOutcome {
    #[default]
    Answered,
    /// By Doorward. No request went out.
    Refused(ToolRefusal),
    /// With the cause, which the tool error hides from the client.
    Failed(String),
}

#[derive(Clone, Copy)]
pub enum ToolRefusal {
    /// The arguments do not fit the tool's schema.
    InvalidArguments,
    /// They fit, but would make a request that is unsafe or cannot be written.
    Guard,
}

/// What a result is wrapped in.
#[derive(Clone)]
struct Envelope {
    id: String,
    is_stateless: bool,
}

/// A handler's request (a built-in tool has none), or why the model must send other arguments.
type Checked = Result<Option<Request>, (ToolRefusal, String)>;

impl Runner<'_> {
    pub async fn call(&self, tool: &Arc<LocalTool>, message: &Message, id: &str) -> Result<ToolReply, BackendError> {
        let envelope = Envelope { id: id.to_owned(), is_stateless: self.permit.call().is_stateless() };
        let short =
            |result, report| ToolReply { text: envelope.wrap(result), charge: self.allowance.empty_charge(), report };
        let error = |text: &str, outcome, backend_status| {
            short(rpc::tool_error(text).to_string(), ToolReport { outcome, backend_status, is_tool_error: true })
        };
        let data = |data| short(conversion::of_data(&data), ToolReport::default());

        let params = self.permit.call().params(message);
        let (request, charge) = match self.check(tool, params.table("arguments").unwrap_or("{}")).await {
            Ok((Ok(request), charge)) => (request, charge),
            Ok((Err((refusal, why)), _)) => {
                return Ok(error(&format!("Invalid arguments: {why}"), ToolOutcome::Refused(refusal), None));
            }
            Err(_) if !self.permit.call().is_batch() => return Err(BackendError::Crowded),
            // Other members of the batch may have run, so the whole must not be sent again.
            Err(no_room) => {
                let outcome = ToolOutcome::Failed(no_room.to_string());
                return Ok(error("The server is busy, so the tool was not run. Try again.", outcome, None));
            }
        };
        let (Some(handler), Some(request)) = (tool.handler(), request) else {
            return Ok(match (&tool.kind, self.permit.acting().map(Arc::as_ref)) {
                (ToolKind::Profile, None) => {
                    error("Nobody is signed in.", ToolOutcome::Refused(ToolRefusal::Guard), None)
                }
                (ToolKind::Profile, Some(caller)) => data(profile(caller)),
                (_, caller) => data(whoami(caller)),
            });
        };
        let credentials = self.presenter.credentials_for(self.permit).await?;
        let mut status = None;
        let exchange = async {
            let response = handler::send(self.client, handler, request, &credentials).await?;
            drop(charge);
            status = Some(response.status());
            handler::read(handler, response, self.max_response_size, self.allowance).await
        };
        let reply = match self.allowance.timeout(handler.timeout, exchange).await {
            Ok(Ok(response)) => self.convert(tool, handler, response, envelope.clone()).await,
            Ok(Err(error)) => Err(error),
            Err(_) => Err(NetError::Timeout(handler.timeout).into()),
        };
        if let Some(BackendError::Exchange(ExchangeError::NotConnected { found, told })) = credentials.not_connected() {
            return Ok(error(&told, ToolOutcome::Failed(found), status));
        }
        Ok(reply.unwrap_or_else(|HandlerError { message, cause }| {
            let cause = format!("handler {} {}: {cause}", handler.route.method, handler.route.url);
            error(message, ToolOutcome::Failed(cause), status)
        }))
    }

    /// The charge that it returns is for the request.
    async fn check(&self, tool: &Arc<LocalTool>, arguments: &str) -> Result<(Checked, Charge), NoRoom> {
        let invalid =
            |why: &str| Ok((Err((ToolRefusal::InvalidArguments, why.to_owned())), self.allowance.empty_charge()));
        let size = arguments.len();
        let mut charge = self.allowance.charge(size, Stage::Request).await?;
        let (tool, text) = (tool.clone(), Arc::<str>::from(arguments));
        let measured = text.clone();
        let Some(parsed) = self.allowance.compute(size, move || parsed_size(measured.as_bytes())).await else {
            return invalid("they hold too many values; send fewer");
        };
        charge.resize(size + parsed + largest_body(size), Stage::Request).await?;
        let work = move |effort| make_request(&tool, &text, effort);
        let Ok((checked, mut charge)) = self.metered(size, charge, work).await else {
            return invalid("checking them takes too long; send less, or nest less deeply");
        };
        let kept = charge.split_off(checked.iter().flatten().map(Request::size).sum());
        Ok((checked, kept))
    }

    async fn convert(
        &self,
        tool: &Arc<LocalTool>,
        handler: &Handler,
        response: Response<Bytes>,
        envelope: Envelope,
    ) -> Result<ToolReply, HandlerError> {
        let (response, _charge) = self.filter(tool, handler, response).await?;
        let (tool, size, status) = (tool.clone(), response.body().len(), response.status());
        let report =
            |is_tool_error| ToolReport { outcome: ToolOutcome::Answered, backend_status: Some(status), is_tool_error };
        let (is_checked, measured) = (tool.output.is_some() && status.is_success(), tool.clone());
        let measure = move || {
            let handler = measured.handler();
            let parsed = if is_checked { parsed_size(response.body()) } else { Some(0) };
            let largest = handler.map_or(0, |handler| conversion::largest_result(&response, handler));
            (largest, parsed, handler.and_then(|handler| conversion::oversized(&response, handler)), response)
        };
        let (largest, parsed, oversized, response) = self.allowance.compute(size, measure).await;
        if let Some(result) = oversized {
            return Ok(ToolReply {
                text: envelope.wrap(result),
                charge: self.allowance.empty_charge(),
                report: report(true),
            });
        }
        let parsed =
            parsed.ok_or_else(|| HandlerError::too_large("it holds too many values to check against output_schema"))?;
        // An object stands in a result twice, once with its quotes escaped. Only control characters take more.
        if largest > 3 * self.max_response_size + conversion::FRAME {
            return Err(HandlerError::too_large("as JSON, it is over three times server.max_response_size"));
        }
        let charge = self.allowance.charge(largest + parsed, Stage::Reply).await?;
        let work = move |effort| {
            let capacity = largest + envelope.id.len();
            let convert = |handler| conversion::from_reply(&response, handler, envelope.is_stateless, capacity);
            let (result, is_error) = match tool.handler().map_or(Err(String::new()), convert) {
                Ok(converted) => converted,
                Err(why) => return Ok(Err(why)),
            };
            if let Some(schema) = tool.output.as_ref().filter(|_| !is_error)
                && let Some(keyword) = broken_keyword(schema, &result, effort)?
            {
                return Ok(Err(format!("its result does not fit output_schema at {}", clip(&keyword))));
            }
            Ok(Ok((envelope.wrap(result), is_error)))
        };
        let too_costly = |TooCostly| HandlerError::too_large("checking it against output_schema takes too long");
        let (converted, mut charge) = self.metered(size, charge, work).await.map_err(too_costly)?;
        let (text, is_tool_error) = converted.map_err(HandlerError::failed)?;
        Ok(ToolReply { charge: charge.split_off(text.len()), text, report: report(is_tool_error) })
    }

    /// Applies the tool's `fields` to a successful reply. The charge is for the new body.
    async fn filter(
        &self,
        tool: &Arc<LocalTool>,
        handler: &Handler,
        response: Response<Bytes>,
    ) -> Result<(Response<Bytes>, Charge), HandlerError> {
        if handler.reply.fields.is_empty() || !response.status().is_success() || response.body().is_empty() {
            return Ok((response, self.allowance.empty_charge()));
        }
        let (tool, (head, body)) = (tool.clone(), response.into_parts());
        let (size, mut charge) = (body.len(), self.allowance.charge(body.len(), Stage::Reply).await?);
        let work = move || {
            let kept = conversion::filtered(&body, tool.handler()?)?;
            Some((charge.split_off(kept.len()), kept))
        };
        let (charge, kept) = self.allowance.compute(size, work).await.ok_or_else(|| HandlerError {
            message: "The tool ran, but its reply cannot be shown.",
            cause: "`fields` needs a JSON object or list that is no MCP result".to_owned(),
        })?;
        Ok((Response::from_parts(head, kept.into()), charge))
    }

    /// Work whose cost a peer chooses gets a moment on the worker, and else a thread of its own. `size` is that of
    /// its input. The charge goes along with the work, which is not stopped when its caller hangs up.
    async fn metered<T: Send + 'static>(
        &self,
        size: usize,
        charge: Charge,
        work: impl Fn(Effort) -> Result<T, TooCostly> + Send + 'static,
    ) -> Result<(T, Charge), TooCostly> {
        if size <= SMALL_INPUT
            && let Ok(done) = work(Effort::BRIEF)
        {
            return Ok((done, charge));
        }
        Box::pin(self.allowance.off_worker(move || Ok((work(Effort::FULL)?, charge)))).await
    }
}

fn make_request(tool: &LocalTool, text: &str, effort: Effort) -> Result<Checked, TooCostly> {
    let route = tool.handler().map(|handler| &handler.route);
    let invalid = |why| Ok(Err((ToolRefusal::InvalidArguments, why)));
    // The handler's parser must not find another value than the one that the schema approved.
    let mut arguments = match serde_json::from_str(text) {
        Ok(Unambiguous(arguments)) => arguments,
        Err(error) => return invalid(error.to_string()),
    };
    let text = match route.map_or(Ok(text.into()), |route| route.normalize(text, &mut arguments)) {
        Ok(text) => text,
        Err(why) => return invalid(why),
    };
    let violations = tool.input.violations(&arguments, text.len(), effort)?;
    let checked = match violations.is_empty() {
        true => route.map(|route| route.fill(&text, &arguments)).transpose().map_err(|why| (ToolRefusal::Guard, why)),
        false => {
            let messages: Vec<_> = violations.into_iter().map(|violation| violation.message).collect();
            Err((ToolRefusal::InvalidArguments, messages.join("; ")))
        }
    };
    Ok(checked
        .map_err(|(refusal, why)| (refusal, route.into_iter().fold(why, |why, route| route.with_listed_names(why)))))
}

/// The keyword of `schema` that the `structuredContent` of `result` breaks.
fn broken_keyword(schema: &Schema, result: &str, effort: Effort) -> Result<Option<String>, TooCostly> {
    let members = Object::parse(result).unwrap_or_default();
    let text = members.get("structuredContent").unwrap_or("null");
    let violations = schema.violations(&serde_json::from_str(text).unwrap_or_default(), text.len(), effort)?;
    Ok(violations.into_iter().next().map(|violation| violation.keyword))
}

fn whoami(caller: Option<&Identity>) -> Value {
    json!({
        "userId": caller.map(|caller| &caller.subject),
        "userEmail": caller.and_then(|caller| caller.email.as_ref()),
        "sessionId": caller.and_then(|caller| caller.session.as_ref()),
        "scopes": caller.map_or(&[][..], |caller| &caller.scopes),
        "timestamp": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
    })
}

/// ChatGPT's profile. Its `id` must hold no name or address, which some providers' `sub` does.
fn profile(caller: &Identity) -> Value {
    let id = hex(&digest(&[b"profile\0", &caller.user[..]].concat())[..16]);
    let claim = |name| caller.claim(name)?.as_str().filter(|text| !text.is_empty());
    let members = [
        ("id", Some(&*id)),
        ("name", claim("name")),
        ("email", caller.email.as_deref()),
        ("nickname", claim("nickname")),
    ];
    members.into_iter().filter_map(|(member, text)| Some((member, text?))).collect()
}

impl Envelope {
    /// In place, since `result` may be large.
    fn wrap(&self, mut result: String) -> String {
        if self.is_stateless && Object::parse(&result).is_some_and(|members| members.get("resultType").is_none()) {
            result.insert_str(result.len() - "}".len(), r#","resultType":"complete""#);
        }
        let empty = rpc::result(&self.id, "");
        let (before, after) = empty.split_at(empty.len() - "}".len());
        result.insert_str(0, before);
        result + after
    }
}
