//! Checks a call's arguments, and makes the handler's request of them.

use std::sync::Arc;

use super::effort::bounded;
use super::{LocalTool, ToolKind};
use crate::backends::rest::validation::{Effort, TooCostly, parsed_size};
use crate::backends::rest::{Request, largest_body};
use crate::base::budget::{Allowance, Charge, NoRoom, Stage};
use crate::protocol::mcp::json::Unambiguous;

pub struct Accepted {
    /// `None` for a built-in tool.
    pub request: Option<Request>,
    /// For the request.
    pub charge: Charge,
}

/// The inner error is for the model, which can send other arguments.
pub async fn check(
    tool: &Arc<LocalTool>,
    text: &str,
    allowance: &Allowance,
) -> Result<Result<Accepted, String>, NoRoom> {
    let size = text.len();
    let mut charge = allowance.charge(size, Stage::Request).await?;
    let text = Arc::<str>::from(text);
    let measured = text.clone();
    let Some(parsed) = allowance.compute(size, move || parsed_size(measured.as_bytes())).await else {
        return Ok(Err("they hold too many values; send fewer".to_owned()));
    };
    charge.resize(size + parsed + largest_body(size), Stage::Request).await?;
    let tool = tool.clone();
    Ok(match bounded(allowance, size, charge, move |effort| read(&tool, &text, effort)).await {
        Ok((Ok(request), mut charge)) => {
            Ok(Accepted { charge: charge.split_off(request.as_ref().map_or(0, Request::size)), request })
        }
        Ok((Err(why), _)) => Err(why),
        Err(TooCostly) => Err("checking them takes too long; send less, or nest less deeply".to_owned()),
    })
}

fn read(tool: &LocalTool, text: &str, effort: Effort) -> Result<Result<Option<Request>, String>, TooCostly> {
    // The handler's parser must not find another value than the one that the schema approved.
    let arguments = match serde_json::from_str(text) {
        Ok(Unambiguous(arguments)) => arguments,
        Err(error) => return Ok(Err(error.to_string())),
    };
    let complaints: Vec<_> =
        tool.input.misfits(&arguments, text.len(), effort)?.into_iter().map(|it| it.complaint).collect();
    Ok(match &tool.kind {
        _ if !complaints.is_empty() => Err(complaints.join("; ")),
        ToolKind::Handler(handler) => handler.route.fill(text, &arguments).map(Some),
        ToolKind::Whoami | ToolKind::Profile => Ok(None),
    })
}
