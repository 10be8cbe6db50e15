//! A document that is read from a URL.

use std::future::{pending, ready};

use serde_json::{Value, json};

use super::super::rig::*;
use super::document;
use crate::support::eventually;
use crate::support::mock::{Mock, respond, respond_json};
use crate::support::process::Port;
use crate::support::stack::Plan;

fn offering(ids: &[&str]) -> Value {
    let paths: Value = ids.iter().map(|id| (format!("/{id}"), json!({"get": {"operationId": id}}))).collect();
    let mut document = document(paths, json!({}));
    document["servers"] = json!([{"url": "v1"}]);
    document
}

fn publish(server: &Mock, ids: &[&str]) {
    let document = offering(ids);
    server.answer(move |seen| {
        ready(respond_json(200, if seen.path.contains(".json") { &document } else { &Value::Null }))
    });
}

async fn has_tool(rig: &Rig, name: &str) -> bool {
    each(&rig.tools().await, "name").contains(&name)
}

#[tokio::test]
async fn it_is_read_at_the_start_and_on_reload_and_the_last_good_copy_outlasts_a_bad_one() {
    let server = Mock::start(|_| pending()).await;
    publish(&server, &["a1"]);
    let config =
        format!("apis.a = {{ openapi = '{}/api/o.json', operations = 'a*', headers.X-Key = 'k' }}", server.url);
    let rig = Rig::start(&config).await;
    rig.use_tool("a1").await.result();
    let seen: Vec<_> = server.seen().iter().map(|it| format!("{} {:?}", it.path, it.header("x-key"))).collect();
    assert_eq!(seen, [r#"/api/o.json Some("k")"#, r#"/api/v1/a1 Some("k")"#]);

    publish(&server, &["a2"]);
    rig.reload(&config).await;
    eventually("the new tool", async || has_tool(&rig, "a2").await).await;
    assert!(!has_tool(&rig, "a1").await);

    server.answer(|_| pending());
    rig.reload(&config).await;
    publish(&server, &["b"]);
    rig.reload(&format!("{config}\n[revoked]\nsubjects = ['bob']")).await;
    rig.gateway.logged(&["matches no operation", "last good copy"]).await;
    assert_eq!(rig.call("a2").bearer(&rig.token_of("bob")).send().await.status, 401);
    assert!(has_tool(&rig, "a2").await);

    publish(&server, &["a3"]);
    eventually("the mended document", async || has_tool(&rig, "a3").await).await;
}

#[tokio::test]
async fn no_change_to_its_names_holds_up_a_revocation() {
    let (first, second) = (Mock::start(|_| pending()).await, Mock::start(|_| pending()).await);
    publish(&first, &["gone"]);
    publish(&second, &["twice"]);
    let config = format!(
        "apis.a = {{ openapi = '{}/o.json', operations = '*' }}\napis.b = {{ openapi = '{}/o.json', operations = '*' }}
        tools.gone.allow_slashes = true\ntools.own.builtin = 'whoami'",
        first.url, second.url
    );
    let rig = Rig::start(&config).await;
    publish(&first, &["own", "twice"]);
    rig.reload(&config).await;
    for warning in ["no API has a tool of this name", "hides an API's tool", "neither is served"] {
        rig.gateway.logged(&["WARN", warning]).await;
    }
    rig.reload(&format!("{config}\n[revoked]\nsubjects = ['bob']")).await;
    assert_eq!(rig.call("own").bearer(&rig.token_of("bob")).send().await.status, 401);
    rig.use_tool("own").await.result();
    assert!(!has_tool(&rig, "twice").await && first.seen().iter().all(|it| it.path == "/o.json"));
}

#[tokio::test]
async fn while_it_is_down_the_rest_serves_and_it_is_tried_again() {
    let port = Port::reserve();
    let config = format!(
        "apis.a = {{ openapi = 'http://{}/o.json?key=hunter2', operations = '*' }}\ntools.a1.scopes = ['a']
        tools.a2.allow_slashes = true",
        port.addr
    );
    let rig = Rig::of(Plan::new().await, &config).await;
    rig.gateway.logged(&["cannot fetch", "its tools are missing"]).await;
    rig.use_tool("echo").await.result();
    assert!(!has_tool(&rig, "a1").await);
    rig.gateway.never_logs("hunter2");
    rig.gateway.never_logs("sets nothing");

    let server = Mock::start_at(port.addr, |_| ready(respond(503, &[], ""))).await;
    publish(&server, &["a1", "a2"]);
    eventually("the tool", async || has_tool(&rig, "a1").await).await;
    assert_eq!(rig.use_tool("a1").await.status, 403);
    rig.call("a1").bearer(&rig.token("a")).send().await.result();
    assert_eq!(server.hits("/v1/a1"), 1);
}

#[tokio::test]
async fn secrets_go_only_to_the_apis_own_origin() {
    let (publisher, api) = (Mock::start(|_| pending()).await, Mock::start(|_| ready(respond(204, &[], ""))).await);
    let mut document = offering(&["a"]);
    document["paths"]["/a"]["servers"] = json!([{"url": publisher.url}]);
    publisher.answer(move |seen| match &*seen.path {
        "/old" => ready(respond(301, &[("location", "/o.json")], "")),
        _ => ready(respond_json(200, &document)),
    });
    let (from, to) = (&publisher.url, &api.url);
    let config =
        format!("apis.a = {{ openapi = '{from}/old', base_url = '{to}', operations = 'a', headers.X-Key = 'k' }}");
    Rig::start(&config).await.use_tool("a").await.result();
    assert_eq!(publisher.seen().iter().map(|seen| seen.header("x-key")).collect::<Vec<_>>(), [None, None]);
    assert_eq!(api.seen()[0].header("x-key"), Some("k"));
}
