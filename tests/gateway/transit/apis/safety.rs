//! Only what is allowed exists, an argument sets nothing but itself, and every rule applies.

use std::future::ready;

use serde_json::{Value, json};

use super::super::rig::*;
use super::super::templates::Served;
use super::{body, document, json_body, parameter, serve, serve_with};
use crate::support::client::rpc;
use crate::support::mock::{Mock, respond_json};
use crate::support::stack::Plan;

fn shop() -> Value {
    let operation = |id: &str, tag: &str| json!({"operationId": id, "tags": [tag]});
    let paths = json!({
        "/items": {"get": operation("list_items", "items"), "post": operation("add_item", "items")},
        "/items/{id}": {"get": operation("get_item", "items"), "delete": operation("drop_item", "admin")},
        "/items/export": {"get": operation("export", "admin")},
        "/items/{id}.csv": {"get": operation("csv", "admin")},
    });
    document(paths, json!({}))
}

#[tokio::test]
async fn only_the_allowed_operations_exist() {
    let cases = [
        ("'get_item'", "get_item"),
        ("['add_*', 'delete /items/{id}']", "add_item drop_item"),
        ("'GET *'", "csv export get_item list_items"),
        ("'GET /items/{id}*'", "csv get_item"),
        ("'tag:admin'", "csv drop_item export"),
    ];
    let plan = Plan::new().await.setup(|setup| setup.file("api.json", shop().to_string()));
    let served = Served::start(plan, "").await;
    for (operations, expected) in cases {
        served
            .rig
            .reload(&format!("apis.a = {{ openapi = 'api.json', base_url = '$API', operations = {operations} }}"))
            .await;
        let tools = served.rig.tools().await;
        assert_eq!(each(&tools, "name")[5..].join(" "), expected);
    }
    assert_eq!(served.rig.use_tool("list_items").await.json()["error"]["code"], -32602);
    assert!(served.api.seen().is_empty());
}

#[tokio::test]
async fn an_argument_never_leads_to_another_operation() {
    let slashes = "tools.get_item.allow_slashes = true";
    let served = serve_with(Plan::new().await, &shop(), slashes, "").await;
    assert_eq!(served.sent("get_item", json!({"id": "a/exports"})).await.path, "/items/a%2Fexports");
    for id in ["export", "EXPORT", "export;a", "export ", "all.csv", "..", ""] {
        served.refused("get_item", json!({"id": id})).await;
    }
    served.refused("drop_item", json!({"id": "a/b"})).await;
    assert!(served.refused("drop_item", json!({"id": "a\u{1}"})).await.contains("control character"));
    assert_eq!(served.sent("drop_item", json!({"id": "export"})).await.method, "DELETE");
}

#[tokio::test]
async fn an_argument_never_sets_a_credential_or_an_identity() {
    let reserved = [
        "Authorization",
        "Cookie",
        "Host",
        "Content-Length",
        "Transfer-Encoding",
        "X-Auth-Subject",
        "x_auth_email",
        "X-Forwarded-For",
        "Forwarded",
        "X-HTTP-Method-Override",
        "Api-Key",
        "X_API_KEY",
        "Remote-User",
        "X-User-Id",
        "X-MS-CLIENT-PRINCIPAL-ID",
        "X_Org",
        "X-Secret",
        "X-Proof",
        "X-Shop-Key",
    ];
    let mut parameters: Vec<_> = reserved.iter().chain(&["X-Tenant"]).map(|name| parameter("header", name)).collect();
    parameters.extend(["key", "access_token", "_method"].map(|name| parameter("query", name)));
    parameters.push(parameter("cookie", "session"));
    let schemes = json!({
        "a": {"type": "apiKey", "in": "header", "name": "X-Shop-Key"},
        "b": {"type": "apiKey", "in": "query", "name": "key"},
    });
    let paths = json!({"/a": {"get": {"operationId": "a", "parameters": parameters}}});
    let plan = Plan::new().await.server(&format!("secret = '{SECRET}'"));
    let endpoint = "forward_claims.org = 'X-Org'\nassertion = { audience = 'shop', header = 'X-Proof' }";
    let document = document(paths, json!({"securitySchemes": schemes}));
    let served = serve_with(plan, &document, endpoint, "headers.X-Secret = 's3'").await;
    let tools = served.rig.tools().await;
    assert_eq!(
        named(&tools, "a")["inputSchema"]["properties"].as_object().unwrap().keys().collect::<Vec<_>>(),
        ["X-Tenant"]
    );
    for name in reserved.into_iter().chain(["key", "access_token", "_method", "session"]) {
        served.refused("a", json!({name: "x"})).await;
    }
    served.refused("a", json!({"X-Tenant": "a\r\nX-Auth-Subject: root"})).await;
    let seen = served.sent("a", json!({"X-Tenant": "t1"})).await;
    let headers = ["x-tenant", "x-secret", "x-auth-subject", "authorization"].map(|name| seen.header(name));
    assert_eq!(headers, [Some("t1"), Some("s3"), Some("alice"), None]);
    assert_eq!(seen.header("x-proof").unwrap().split('.').count(), 3);
}

#[tokio::test]
async fn an_object_never_repeats_a_name_that_another_argument_has() {
    let parameters = [parameter("query", "org_id"), parameter("query", "filter")];
    let open = json!({"properties": {"text": {}}, "additionalProperties": true});
    let form = body("application/x-www-form-urlencoded", open.clone());
    let paths = json!({"/{user}/orders": {
        "get": {"operationId": "find", "parameters": parameters},
        "post": {"operationId": "form", "parameters": parameters, "requestBody": form},
        "put": {"operationId": "json", "requestBody": json_body(open)},
    }});
    let served = serve(paths, json!({})).await;
    let seen = served.sent("find", json!({"user": "u", "org_id": "a", "filter": {"state": "new"}})).await;
    assert_eq!(seen.path, "/u/orders?org_id=a&state=new");
    for name in ["org_id", "Org_Id", "org_id[]", "org[id", "org.id", "user", "_method"] {
        for org in [json!("a"), Value::Null] {
            served.refused("find", json!({"user": "u", "org_id": org, "filter": {name: "other"}})).await;
        }
    }
    assert_eq!(served.sent("form", json!({"user": "u", "more": 1})).await.body, "more=1");
    served.refused("form", json!({"user": "u", "org_id": "a", "org_id[]": "other"})).await;
    served.refused("json", json!({"user": "u", "_method": "DELETE"})).await;
}

fn secured() -> Value {
    let operation = |id: &str, security: Value| json!({"get": {"operationId": id, "security": security}});
    let paths = json!({
        "/inherits": {"get": {"operationId": "inherits"}},
        "/either": operation("either", json!([{"oauth": ["a"], "oidc": ["b"], "key": []}, {"oauth": ["c"]}])),
        "/optional": operation("optional", json!([{}, {"key": []}, {"oauth": ["a"]}])),
        "/null": operation("null", Value::Null),
        "/flag": operation("flag", json!(false)),
        "/listless": operation("listless", json!([{"oauth": null}])),
        "/open": operation("open", json!([])),
        "/undefined": operation("undefined", json!([{"typo": ["admin"]}])),
    });
    let schemes = json!({"oauth": {"type": "oauth2"}, "oidc": {"type": "openIdConnect"}, "key": {"type": "apiKey"}});
    let mut document = document(paths, json!({"securitySchemes": schemes}));
    document["security"] = json!([{"oauth": ["read"]}]);
    document
}

/// The status of a call by a caller with these scopes. Only an allowed call reaches the API.
async fn status(served: &Served, tool: &str, scopes: &str) -> u16 {
    let before = served.api.seen().len();
    let reply = served.rig.call(tool).bearer(&served.rig.token(scopes)).send().await;
    assert_eq!(served.api.seen().len() - before, usize::from(reply.status == 200), "{reply:?}");
    reply.status
}

#[tokio::test]
async fn the_documents_scopes_are_enforced_and_open_nothing() {
    let served = serve_with(Plan::new().await, &secured(), "allow_anonymous = true", "").await;
    let cases = [("inherits", "read", "a"), ("either", "a b", "a read"), ("either", "c", "b"), ("optional", "a", "")];
    for (tool, enough, too_little) in cases {
        assert_eq!(
            [status(&served, tool, enough).await, status(&served, tool, too_little).await],
            [200, 403],
            "{tool}"
        );
    }
    assert_eq!([status(&served, "null", "read").await, status(&served, "null", "").await], [200, 403]);
    for tool in ["flag", "listless"] {
        assert_eq!(served.rig.use_tool(tool).await.json()["error"]["code"], -32602);
        served.rig.gateway.logged(&[tool, "`security` cannot be read"]).await;
    }
    assert_eq!(status(&served, "open", "").await, 200);
    assert_eq!(served.rig.call("open").send().await.status, 401);
    served
        .rig
        .gateway
        .audited(|it| it["tool"] == "inherits" && it["rule"] == "declared" && it["outcome"] == "allowed")
        .await;
    served.rig.gateway.logged(&["undefined (GET /undefined) is left out", "typo"]).await;

    let tools = served.rig.tools().await;
    assert_eq!(named(&tools, "inherits")["securitySchemes"], json!([{"type": "oauth2", "scopes": ["read"]}]));
    let metadata = served.rig.gateway.get("/.well-known/oauth-protected-resource/mcp").send().await.json();
    assert!(metadata["scopes_supported"].as_array().unwrap().contains(&json!("read")), "{metadata}");
}

#[tokio::test]
async fn the_configs_rules_come_before_the_documents() {
    let rules = "tools.'opt*'.scopes = ['own']\ntools.inherits = { rate_limit = '1/min', title = 'Mine' }
        toolsets.few = ['either']";
    let served = serve_with(Plan::new().await, &secured(), rules, "").await;
    assert_eq!([status(&served, "optional", "own").await, status(&served, "optional", "a").await], [200, 403]);
    for (scopes, expected) in [("", 403), ("read", 200), ("read", 429)] {
        assert_eq!(status(&served, "inherits", scopes).await, expected);
    }
    assert_eq!(named(&served.rig.tools().await, "inherits")["title"], "Mine");
    let outside = served.rig.gateway.post("/mcp/few", call_with("open", json!({}))).bearer(&served.rig.alice);
    assert_eq!(outside.send().await.json()["error"]["code"], -32602);

    served.rig.reload(&format!("default.deny = true\ntools.open.scopes = []\n{}", super::API)).await;
    assert_eq!([status(&served, "either", "c").await, status(&served, "open", "").await], [403, 200]);
    served.rig.reload(&format!("default.scopes = ['base']\n{}declared_schemes = false", super::API)).await;
    assert_eq!([status(&served, "either", "c").await, status(&served, "either", "base").await], [403, 200]);
}

#[tokio::test]
async fn an_operation_takes_a_widget_and_gets_the_exchanged_token() {
    let grant = json!({"access_token": "traded", "token_type": "Bearer", "expires_in": 600});
    let exchange = Mock::start(move |_| ready(respond_json(200, &grant))).await;
    let endpoint = format!(
        "upstream.declared_schemes = false
        token_exchange = {{ url = '{}', client_id = 'gateway', client_secret = 's', audience = 'shop' }}
        widgets.w = {{ file = 'w.html', uri = 'ui://w' }}
        tools.inherits.widget = 'w'",
        exchange.url
    );
    let plan = Plan::new().await.setup(|setup| setup.file("w.html", "<p>Hi"));
    let served = serve_with(plan, &secured(), &endpoint, "").await;
    assert_eq!(served.sent("open", json!({})).await.header("authorization"), Some("Bearer traded"));
    assert_eq!(named(&served.rig.tools().await, "inherits")["_meta"]["ui"]["resourceUri"], "ui://w");
    for (scopes, expected) in [("read", 200), ("a", 403)] {
        let read = served.rig.post(rpc("resources/read", json!({"uri": "ui://w"})));
        assert_eq!(read.bearer(&served.rig.token(scopes)).send().await.status, expected);
    }
}
