//! No secret that the gateway was given, or sends, comes back out of it in an error.

use std::future::ready;

use serde_json::json;

use super::rig::events::{event, respond_events};
use super::rig::*;
use crate::support::client::call;
use crate::support::mock::{Mock, Seen, respond, respond_json};
use crate::support::patched;
use crate::support::process::Setup;
use crate::support::stack::Plan;

const CONFIG: &str = "upstream.declared_schemes = false
    upstream.headers = { X-Api-Key = 'upstream/key one', X-Team = 'blue-lagoon', X-Api-Version = '2024-06-01' }
    assertion = { audience = 'backend', header = 'X-Assertion' }
    token_exchange = { url = '$STS', client_id = 'gateway', client_secret = 'open sesame' }
    tools.order.handler = '$UPSTREAM/order?key=in%2Fthe%2Fquery'
    tools.order.headers = { X-Api-Key = 'handler/key two', X-Team = 'blue-lagoon', X-Api-Version = '2024-06-01' }";
const SECRETS: [&str; 8] =
    ["key one", "key two", "key+", "blue-lagoon", "the%2Fquery", "the/query", "eyJ", "traded-for-alice"];

async fn start() -> (Rig, Mock) {
    let service = Mock::start(|_| ready(respond_json(200, &json!({"access_token": "traded-for-alice"})))).await;
    let plan = Plan::new().await.server(&format!("secret = '{SECRET}'"));
    (Rig::of(plan.setup(|setup| setup.var("STS", &service.url)), CONFIG).await, service)
}

/// All that the backend was sent, as it came and encoded anew.
fn quoted(seen: &Seen) -> String {
    let names = ["x-api-key", "x-team", "x-assertion", "authorization", "x-api-version"];
    let [key, others @ ..] = names.map(|name| seen.header(name).unwrap());
    let in_form: String = url::form_urlencoded::byte_serialize(key.as_bytes()).collect();
    format!("refused {key} ({in_form}) at {} in/the/query with {}", seen.path, others.join(", "))
}

#[tokio::test]
async fn an_error_that_quotes_its_request_reaches_the_caller_without_the_secrets() {
    let (rig, _service) = start().await;
    for is_json in [true, false] {
        rig.on("POST", move |seen| match is_json {
            true => {
                respond_json(422, &json!({"jsonrpc": "2.0", "id": 1, "error": {"code": 1, "message": quoted(seen)}}))
            }
            false => respond(422, &[], quoted(seen) + &" and more".repeat(20_000)),
        });
        for tool in ["echo", "order"] {
            let reply = rig.use_tool(tool).await;
            let start = &reply.text[..reply.text.len().min(2000)];
            assert!(start.contains("refused (secret)") && start.contains("2024-06-01"), "{tool}: {start}");
            assert_eq!(SECRETS.iter().find(|secret| reply.text.contains(**secret)), None, "{tool}: {start}");
            assert!(!is_json || reply.json()["id"] == 1);
        }
    }
}

#[tokio::test]
async fn a_result_that_is_no_error_is_left_as_it_is() {
    let (rig, _service) = start().await;
    rig.on("POST", |seen| answer(seen, text_result(&quoted(seen))));
    assert!(rig.ask(call("echo")).send().await.text.contains("upstream/key one"));
}

#[tokio::test]
async fn the_log_blots_a_secret_wherever_it_comes_from_and_json_lines_stay_valid() {
    let plan = Plan::new().await.setup(|setup| setup.env("DOORWARD_LOG_FORMAT", "json"));
    let rig = Rig::of(plan, &format!(r#"{UNLISTED}upstream.headers.X-Api-Key = 'sk_live_"0123456789'"#)).await;
    rig.on("POST", |seen| respond(302, &[("location", &format!("/login/{}", seen.header("x-api-key").unwrap()))], ""));
    assert_failed(&rig.use_tool("echo").await, 502);
    let line = rig.gateway.logged(&["/login/", "(secret)"]).await;
    assert!(serde_json::from_str::<serde_json::Value>(&line).is_ok(), "{line}");
    rig.gateway.never_logs("0123456789");
}

#[test]
fn check_prints_a_command_without_its_credentials() {
    let setup = Setup::new();
    setup.write_config(
        "server.public_url = 'https://gw.example'\nproviders.idp = { kind = 'oidc', issuer = 'https://idp.example' }
        endpoints.main.upstream.command = ['env', '--api-key', 'hunter22', 'postgres://app:swordfish@db/shop']",
    );
    let output = setup.command("check").output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(said.contains("--api-key") && said.contains("app:(secret)@db/shop"), "{said}");
    assert!(!said.contains("hunter22") && !said.contains("swordfish"), "{said}");
}

#[tokio::test]
async fn an_error_that_quotes_the_callers_input_confirms_no_part_of_a_secret() {
    let (rig, _service) = start().await;
    rig.on("POST", |seen| respond(422, &[], seen.body.clone()));
    for (tool, guess) in [("echo", "upstream/key o"), ("order", "handler/key tw"), ("echo", &SECRET[..30])] {
        assert!(rig.ask(call_with(tool, json!({"guess": guess}))).send().await.text.contains(guess), "{guess}");
    }
}

#[tokio::test]
async fn an_error_under_status_200_loses_the_configs_secrets() {
    let (rig, _service) = start().await;
    let error = json!({"jsonrpc": "2.0", "id": 1, "error": {"code": 1, "message": "bad upstream/key one"}});
    let tool_error = response(patched(text_result("bad upstream/key one"), json!({"isError": true})));
    for (message, is_streamed) in [(&error, false), (&error, true), (&tool_error, false), (&tool_error, true)] {
        rig.once("tools/call", if is_streamed { respond_events(event(message)) } else { respond_json(200, message) });
        let reply = rig.use_tool("echo").await;
        assert!(reply.text.contains("bad (secret)") && reply.json()["id"] == 1, "{reply:?}");
    }
}
