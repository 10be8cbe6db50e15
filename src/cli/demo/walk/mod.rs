//! Plays an MCP client that knows only the gateway's URL, and prints what it is told.

mod client;
mod sign_in;

use http::StatusCode;
use serde_json::{Value, json};

use self::client::{McpClient, Outcome, WalkReply, detail, plain};
use self::sign_in::Registration;
use super::app::READ;
use crate::cli::output::{BOLD, say};
use crate::protocol::mcp;

const NOTE: &str = "Put OAuth in front of my MCP server";

/// Returns a token that opens every tool.
pub async fn run(url: &str) -> Outcome<String> {
    let mut steps = 1..;
    let mut step = |title: &str| say(format_args!("\n{BOLD}{}. {title}{BOLD:#}", steps.next().unwrap_or_default()));

    step("Without a token, a client may list the tools and call the public one");
    let mcp_client = McpClient::connect(url, None).await?;
    let tools = list_tools(&mcp_client).await?;
    call(&mcp_client, "about", json!({}), "not signed in").await?;

    step("A protected tool answers 401, and says where to look");
    let challenge = refused(&mcp_client, "list_notes", json!({}), StatusCode::UNAUTHORIZED).await?;

    step("The client finds the authorization server, registers, and signs in with PKCE, only to read");
    let registration = Registration::discover(url, challenge.parameter("resource_metadata")?).await?;
    // Less than the challenge offers, or there would be no step-up to show.
    let token = registration.sign_in(READ).await?;

    step("Now the call succeeds. The app is told who calls, and never sees the token");
    let mcp_client = McpClient::connect(url, Some(&token)).await?;
    call(&mcp_client, "list_notes", json!({}), "demo-user").await?;

    step("Writing needs a scope that the token lacks: 403");
    let challenge = refused(&mcp_client, "add_note", json!({ "text": NOTE }), StatusCode::FORBIDDEN).await?;
    if challenge.parameter("error")? != "insufficient_scope" {
        return Err(challenge.unexpected("insufficient_scope"));
    }

    step("Step-up: the client signs in again for those scopes, and the write succeeds");
    let token = registration.sign_in(challenge.parameter("scope")?).await?;
    let mcp_client = McpClient::connect(url, Some(&token)).await?;
    call(&mcp_client, "add_note", json!({ "text": NOTE }), NOTE).await?;

    step("A plain HTTP handler is a tool too");
    call(&mcp_client, "search_notes", json!({ "query": "oauth" }), NOTE).await?;

    step("A built-in tool says who is signed in, and has a widget to show it");
    call(&mcp_client, "test_auth", json!({}), "demo-user").await?;
    read_widget(&mcp_client, tools.iter().find(|tool| tool["name"] == "test_auth").unwrap_or_default()).await?;
    Ok(token)
}

async fn list_tools(mcp_client: &McpClient) -> Outcome<Vec<Value>> {
    let answer = mcp_client.list_tools().await?;
    let tools = answer.json.as_array().ok_or_else(|| answer.unexpected("a list of tools"))?;
    for tool in tools {
        let scheme = &tool["_meta"]["securitySchemes"][0];
        let who = match (scheme["type"].as_str(), plain(&scheme["scopes"])) {
            (Some("noauth"), _) => "anyone".to_owned(),
            (Some("oauth2"), scopes) if scopes.is_empty() => "any signed-in user".to_owned(),
            (Some("oauth2"), scopes) => scopes,
            _ => return Err(answer.unexpected("securitySchemes on every tool")),
        };
        detail(&plain(&tool["name"]), who);
    }
    Ok(tools.clone())
}

/// The tool must succeed, with `expected` in what it says.
async fn call(mcp_client: &McpClient, tool: &str, arguments: Value, expected: &str) -> Outcome<()> {
    let answer = mcp_client.call(tool, arguments, StatusCode::OK).await?;
    let (result, text) = (&answer.json, answer.string("/content/0/text")?);
    if result["isError"] == true || !text.contains(expected) {
        return Err(answer.unexpected(&format!("a result that holds {expected:?}")));
    }
    match result["structuredContent"].as_object() {
        Some(members) => members.iter().for_each(|(name, value)| detail(name, plain(value))),
        None => detail("text", text),
    }
    Ok(())
}

async fn refused(mcp_client: &McpClient, tool: &str, arguments: Value, status: StatusCode) -> Outcome<WalkReply> {
    let answer = mcp_client.call(tool, arguments, status).await?;
    for name in ["error", "resource_metadata", "scope"] {
        answer.parameter(name).into_iter().for_each(|value| detail(name, value));
    }
    Ok(answer)
}

async fn read_widget(mcp_client: &McpClient, tool: &Value) -> Outcome<()> {
    let uri = mcp::widget_uris(&tool["_meta"]).next().ok_or("the listed tool names no widget")?;
    let answer = mcp_client.read(uri).await?;
    let html = answer.string("/contents/0/text")?;
    if !html.starts_with("<!doctype html>") {
        return Err(answer.unexpected("an HTML page"));
    }
    detail("uri", answer.string("/contents/0/uri")?);
    detail("content", format_args!("{} bytes of {}", html.len(), answer.string("/contents/0/mimeType")?));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cli::demo::app::App;
    use crate::cli::demo::web::LocalServer;

    #[tokio::test]
    async fn the_walk_fails_where_nothing_guards_the_app() {
        let (site, app) = (LocalServer::bind().await.unwrap(), App::new("key"));
        let url = format!("{}/mcp", site.url);
        site.serve(move |mut request| {
            request.headers_mut().insert("x-app-key", "key".parse().unwrap());
            app.clone().answer(request)
        });
        let error = run(&url).await.unwrap_err();
        assert!(error.starts_with("tools/call list_notes: expected 401 Unauthorized, found 200 OK"), "{error}");
    }
}
