//! What the doctor finds behind the gateway: the transport, APIs, programs, and what an app review rejects.

use std::future::ready;

use bytes::Bytes;
use serde_json::{Value, json};

use super::clinic::{Clinic, Patient};
use super::run::{Blame, Ran, assert_has, run_aside};
use crate::support::mock::{Mock, Response, respond, respond_stream};
use crate::support::patched;
use crate::support::process::{Port, doorward};
use crate::support::upstream::{reviewed_tool, tool, usual_answer};

/// Examines the clinic's gateway with a config that has `endpoint` in place of its own.
async fn examine(clinic: &Clinic, endpoint: &str) -> Ran {
    let (file, front, idp) = (clinic.stack.gateway.setup.path("other.toml"), &clinic.front.url, &clinic.stack.idp.url);
    let config = format!(
        "server.public_url = '{front}'\nproviders.idp = {{ kind = 'oidc', issuer = '{idp}' }}\n\
         [endpoints.main]\ndefault.scopes = []\n{endpoint}"
    );
    std::fs::write(&file, config).unwrap();
    let mut command = doorward();
    command.args(["doctor", "--json", "-c"]).arg(file);
    run_aside(command, "").await
}

/// A stream of the old transport, which stays open.
fn old_greeting() -> Response {
    let (feed, reply) = respond_stream("text/event-stream");
    feed.try_send(Ok(Bytes::from(": hello\r\n\r\nevent: endpoint\r\ndata: /messages?id=1\r\n\r\n"))).unwrap();
    tokio::spawn(async move { feed.closed().await });
    reply
}

#[tokio::test]
async fn the_old_transport_and_a_wrong_path_are_told_apart() {
    let clinic = Patient::default().admit().await;
    for (has_new, typed, words) in [
        (true, "/v1/sse", &["405", "it is the old HTTP+SSE", "/v1/mcp\""]),
        (true, "/v1", &["404", "the path is wrong", "/v1/mcp\""]),
        (false, "/v1/sse", &["405", "/v1/sse is the old HTTP+SSE", "upstream.transport"]),
        (false, "/v1/mcp", &["404", "/v1/sse is the old HTTP+SSE", "upstream.command"]),
    ] {
        let server = Mock::start(move |seen| {
            ready(match (seen.method.as_str(), seen.path.as_str()) {
                ("GET", "/v1/sse") => old_greeting(),
                (_, "/v1/sse") => respond(405, &[], ""),
                (_, "/v1/mcp") if has_new => usual_answer(&seen),
                _ => respond(404, &[], ""),
            })
        })
        .await;
        let endpoint = format!("upstream = {{ url = '{}{typed}', headers.X-Key = 'secret' }}", server.url);
        examine(&clinic, &endpoint).await.assert_blames(&[("fail upstream", words)]);
        assert!(server.seen().iter().all(|seen| seen.path == typed || seen.header("x-key").is_none()));
    }
}

#[tokio::test]
async fn what_an_app_review_rejects_is_mended_by_the_printed_lines() {
    let clinic = Patient::default().admit().await;
    let half = patched(reviewed_tool("a.b"), json!({"annotations": {"readOnlyHint": true, "openWorldHint": "no"}}));
    clinic.stack.upstream.offer(json!({"tools": [reviewed_tool("fine"), tool("bare"), half, tool("hidden")]}));
    std::fs::write(clinic.stack.gateway.setup.path("card.html"), "<p>").unwrap();
    let upstream = format!("upstream.url = '{}'\n", clinic.stack.upstream.url);
    let config = |tools: &str, widgets: &str| {
        format!(
            "{upstream}[endpoints.main.tools]\nhidden.deny = true\nfine.widget = 'card'\n{tools}\n\
             [endpoints.main.widgets]\ncard.file = 'card.html'\n{widgets}"
        )
    };
    let ran = examine(&clinic, &config("", "")).await;
    ran.assert_blames(&[
        ("warn review", &["openWorldHint", "missing on a.b, bare =>"]),
        ("warn review", &["a description of bare =>"]),
        ("warn review", &["card (no csp, no domain)"]),
    ]);
    let lines = ran.suggested().into_iter().filter(|line| !line.starts_with("[endpoints.main."));
    let (widgets, tools): (Vec<_>, Vec<_>) = lines.partition(|line| line.starts_with("card."));
    assert_eq!(tools[0], r#""a.b".annotations = { destructiveHint = false, openWorldHint = true }"#);
    assert_has(&tools[1], &["readOnlyHint = false, destructiveHint = true"]);
    examine(&clinic, &config(&tools.join("\n"), &widgets.join("\n"))).await.assert_blames(&[]);
}

#[tokio::test]
async fn an_upstreams_widget_without_a_csp_is_named() {
    let clinic = Patient::default().admit().await;
    let map = patched(reviewed_tool("map"), json!({"_meta": {"ui": {"resourceUri": "ui://app/map"}}}));
    clinic.stack.upstream.offer(json!({"tools": [map]}));
    clinic.examine(true, None).await.assert_blames(&[("warn review", &["ui://app/map (no csp, no domain)", "ui.csp"])]);
}

fn api_at(base: &str) -> String {
    let operations = json!({"/": {"get": {"operationId": "home", "summary": "Greets."}}});
    let info = json!({"title": "Shop", "version": "1"});
    json!({"openapi": "3.1.0", "info": info, "servers": [{"url": base}], "paths": operations}).to_string()
}

#[tokio::test]
async fn an_api_must_answer_and_none_of_its_operations_is_run() {
    let (clinic, dead) = (Patient::default().admit().await, Port::reserve());
    let examine_api = async |base: &str| {
        std::fs::write(clinic.stack.gateway.setup.path("api.json"), api_at(base)).unwrap();
        examine(&clinic, "apis.shop = { openapi = 'api.json', operations = '*', headers.X-Key = 'k' }").await
    };
    let down: [Blame; 1] = [("fail api", &["shop", "cannot be reached", "apis.shop.base_url"])];
    examine_api(&format!("http://{}", dead.addr)).await.assert_blames(&down);

    let cases: [(u16, &str, &[Blame]); 5] = [
        (404, "", &[]),
        (501, "", &[]),
        (307, "/docs", &[]),
        (502, "", &[("fail api", &["502", "is down"])]),
        (301, "https://127.0.0.1/", &[("fail api", &["301", "https://"])]),
    ];
    for (status, location, blames) in cases {
        let api = Mock::start(move |_| ready(respond(status, &[("location", location)], ""))).await;
        let ran = examine_api(&api.url).await;
        ran.assert_blames(blames);
        assert_eq!(ran.said("pass api").contains("it serves 1 tools"), blames.is_empty());
        let [seen] = &api.seen()[..] else { panic!("one request is enough") };
        assert_eq!((seen.method.as_str(), seen.header("x-key")), ("OPTIONS", Some("k")));
    }
}

#[tokio::test]
async fn a_missing_document_fails_and_its_rules_are_not_called_misspelt() {
    let (clinic, dead) = (Patient::default().admit().await, Port::reserve());
    let endpoint = format!(
        "apis.shop = {{ openapi = 'http://{}/api.json', operations = '*' }}\ntools.home.scopes = []",
        dead.addr
    );
    let blames: [Blame; 2] =
        [("warn config", &["cannot fetch"]), ("fail api", &["shop has no tools", "apis.shop.openapi"])];
    examine(&clinic, &endpoint).await.assert_blames(&blames);
}

#[tokio::test]
async fn an_upstream_that_may_need_a_forwarded_header_is_only_a_warning() {
    let clinic = Patient::default().admit().await;
    for (status, lines, blame, words) in [
        (400, "forward_headers = ['X-Tenant']", "warn upstream", &["400", "forwarded header"]),
        (404, "forward_headers = ['X-Tenant']", "fail upstream", &["404", "upstream.url"]),
        (400, "", "fail upstream", &["400", "upstream.url"]),
    ] {
        let server = Mock::start(move |_| ready(respond(status, &[], ""))).await;
        let ran = examine(&clinic, &format!("upstream.url = '{}/mcp'\n{lines}", server.url)).await;
        ran.assert_blames(&[(blame, words)]);
    }
}

#[tokio::test]
async fn the_host_that_would_refuse_a_tool_or_a_widget_is_named() {
    let clinic = Patient::default().admit().await;
    let with = |name: &str, schema: Value| patched(reviewed_tool(name), json!({"inputSchema": schema}));
    let argument = |name: &str, schema: Value| with(name, json!({"type": "object", "properties": {"a": schema}}));
    let long = "n".repeat(65);
    clinic.stack.upstream.offer(json!({"tools": [
        argument("fine", json!({"anyOf": [{"type": "string", "pattern": "^(?:a)$"}, {"type": "null"}]})),
        reviewed_tool(&long),
        with("named", json!({"type": "object", "properties": {"$top": {"type": "integer"}}})),
        with("branched", json!({"type": "object", "anyOf": [{"required": ["a"]}]})),
        argument("untyped", json!({})),
        argument("looking", json!({"type": "string", "pattern": "(?=a)"})),
        argument("stray", json!({"type": "string", "required": true})),
    ]}));
    std::fs::write(clinic.stack.gateway.setup.path("vite.html"), r#"<script src="/assets/a.js"></script>"#).unwrap();
    let config = format!(
        "upstream.url = '{0}'\nwidgets.vite = {{ file = 'vite.html', csp = {{}}, domain = 'https://w.example' }}\n\
         [endpoints.main.tools.own]\nhandler = '{0}'\ndescription = 'Own.'\ninput_schema.properties.a.type = 'array'\n\
         annotations = {{ readOnlyHint = true, destructiveHint = false, openWorldHint = false }}",
        clinic.stack.upstream.url
    );
    examine(&clinic, &config).await.assert_blames(&[
        ("warn config", &["/assets/a.js", "`dir`"]),
        ("fail widgets", &["vite would be blank", "`dir`"]),
        ("warn schemas", &["Claude refuses a tool name", "nnn"]),
        ("warn schemas", &["Claude refuses an argument name", ": named =>"]),
        ("warn schemas", &["Claude refuses oneOf", ": branched =>"]),
        ("warn schemas", &["Claude Code", ": untyped =>"]),
        ("warn schemas", &["ChatGPT refuses a pattern", ": looking =>"]),
        ("warn schemas", &["without `items`", ": own =>"]),
        ("warn schemas", &["VS Code refuses", ": stray =>"]),
    ]);
}
