//! The user's own token for a third party, from mocks in the shapes that Auth0, WorkOS and Entra document.

use std::collections::HashMap;
use std::future::ready;
use std::sync::Mutex;
use std::time::Instant;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures_util::future::join_all;
use serde_json::{Value, json};

use super::rig::*;
use crate::support::client::{Reply, call, initialize, rpc};
use crate::support::mock::{Mock, Response, Seen, respond, respond_json};
use crate::support::process::Setup;
use crate::support::stack::Plan;
use crate::support::{eventually, now};

const LINK: &str = "https://app.example/connect?to=github";
const VAULT: &str = "grant = 'auth0-vault'\nurl = '$STS/oauth/token'\nclient_id = 'api'\nconnection = 'github'";
const PIPES: &str = "grant = 'workos-pipes'\nurl = '$STS/'\nconnection = 'github'";
const ENTRA: &str = "grant = 'on-behalf-of'\nurl = '$STS/token'\nclient_id = 'api'\nscope = 'User.Read'";
const RFC_8693: &str = "url = '$STS/token'\nclient_id = 'api'\naudience = 'api'";

fn config(endpoint: &str, exchange: &str) -> String {
    format!(
        "upstream.declared_schemes = false\ntools.order.handler = '$UPSTREAM/order'\n{endpoint}\n\
         [endpoints.main.token_exchange]\nclient_secret = 'sk_secret'\nconnect_url = '{LINK}'\n{exchange}\n"
    )
}

async fn start(plan: Plan, endpoint: &str, exchange: &str) -> (Rig, Mock) {
    let service = Mock::start(|seen| ready(grant(&seen))).await;
    let plan = plan.setup(|setup| setup.var("STS", &service.url));
    (Rig::of(plan, &config(endpoint, exchange)).await, service)
}

fn form(seen: &Seen) -> HashMap<String, String> {
    url::form_urlencoded::parse(&seen.body).into_owned().collect()
}

/// Gives `of-` and the user's id, in the shape of whoever is asked.
fn grant(seen: &Seen) -> Response {
    if seen.path.starts_with("/data-integrations/") {
        let token = format!("of-{}", seen.json()["user_id"].as_str().unwrap());
        let token = json!({"access_token": token, "expires_at": "2999-01-01T00:00:00.000Z"});
        return respond_json(200, &json!({"active": true, "access_token": token}));
    }
    let form = form(seen);
    let sent = form.get("subject_token").unwrap_or_else(|| &form["assertion"]);
    let claims = BASE64_URL_SAFE_NO_PAD.decode(sent.split('.').nth(1).unwrap()).unwrap();
    let claims: Value = serde_json::from_slice(&claims).unwrap();
    respond_json(200, &json!({"access_token": format!("of-{}", claims["sub"].as_str().unwrap()), "expires_in": 600}))
}

fn answer_with(service: &Mock, status: u16, body: Value) {
    service.answer(move |_| ready(respond_json(status, &body)));
}

fn assert_invited(reply: &Reply) {
    let result = reply.result();
    assert_eq!((&result["isError"], &result["_meta"]), (&json!(true), &Value::Null), "{reply:?}");
    assert!(result["content"][0]["text"].as_str().unwrap().ends_with(LINK), "{reply:?}");
}

#[tokio::test]
async fn each_call_bears_its_own_users_token_from_one_request_for_it() {
    for exchange in [VAULT, PIPES, ENTRA] {
        let (rig, service) = start(Plan::new().await, "", exchange).await;
        let tokens = ["ann", "bob", "cy"].map(|user| rig.token_of(user));
        let calls = tokens.iter().flat_map(|token| ["echo", "order"].map(|tool| rig.call(tool).bearer(token)));
        join_all(calls.cycle().take(30).map(|request| request.send())).await;
        let arrived = rig.upstream.mock.seen();
        assert_eq!((arrived.len(), service.seen().len()), (30, 3), "{exchange}");
        for seen in arrived {
            let own = format!("Bearer of-{}", seen.header("x-auth-subject").unwrap());
            assert_eq!(seen.header("authorization"), Some(&*own), "{exchange}");
        }
    }
}

#[tokio::test]
async fn each_grant_asks_as_its_vendor_documents() {
    let (rig, service) = start(Plan::new().await, "", VAULT).await;
    let last = || service.seen().pop().unwrap();
    rig.use_tool("echo").await.result();
    let expected = json!({
        "grant_type": "urn:auth0:params:oauth:grant-type:token-exchange:federated-connection-access-token",
        "subject_token": rig.alice, "subject_token_type": "urn:ietf:params:oauth:token-type:access_token",
        "requested_token_type": "http://auth0.com/oauth/token-type/federated-connection-access-token",
        "connection": "github", "client_id": "api", "client_secret": "sk_secret",
    });
    assert_eq!(json!(form(&last())), expected);

    rig.reload(&config("", ENTRA)).await;
    rig.use_tool("echo").await.result();
    let expected = json!({
        "grant_type": "urn:ietf:params:oauth:grant-type:jwt-bearer", "assertion": rig.alice,
        "requested_token_use": "on_behalf_of", "scope": "User.Read", "client_id": "api", "client_secret": "sk_secret",
    });
    assert_eq!(json!(form(&last())), expected);

    rig.reload(&config("", PIPES)).await;
    for (claims, expected) in [
        (json!({}), json!({"user_id": "alice"})),
        (json!({"org_id": "org_1"}), json!({"user_id": "alice", "organization_id": "org_1"})),
    ] {
        rig.call("echo").bearer(&rig.token_with(claims)).send().await.result();
        assert_eq!((&*last().path, last().json()), ("/data-integrations/github/token", expected));
        assert_eq!(last().header("authorization"), Some("Bearer sk_secret"));
    }
}

#[tokio::test]
async fn each_tenant_is_asked_for_its_own_users() {
    let provider = "kind = 'entra'\nclient_id = 'APP'\ntenants = ['a', 'b']\njwks_url = '$IDP/jwks'";
    let exchange = ENTRA.replace("/token", "/{tenantid}/token");
    let (rig, service) = start(Plan::new().await.only_provider(provider), "", &exchange).await;
    for tenant in ["a", "b"] {
        let issuer = format!("https://login.microsoftonline.com/{tenant}/v2.0");
        let token = rig.idp.token("APP", json!({"iss": issuer, "tid": tenant, "azp": "host"}));
        rig.call("echo").bearer(&token).send().await.result();
        assert_eq!(service.hits(&format!("/{tenant}/token")), 1);
    }
}

#[tokio::test]
async fn only_a_refusal_of_the_callers_own_token_is_401() {
    let entra = |error: &str, code: u32| json!({"error": error, "error_codes": [code]});
    let auth0 = |error: &str, description: &str| json!({"error": error, "error_description": description});
    // 200 stands for the tool error with the link.
    let cases = [
        (VAULT, 401, auth0("federated_connection_refresh_token_not_found", ""), 200),
        (VAULT, 400, auth0("federated_connection_refresh_token_flow_failed", ""), 200),
        (VAULT, 401, auth0("access_denied", "Unauthorized"), 502),
        (VAULT, 401, auth0("invalid_client", ""), 502),
        (VAULT, 400, auth0("invalid_request", "unknown connection"), 502),
        (VAULT, 401, auth0("invalid_request", "Invalid subject_token"), 401),
        (VAULT, 403, auth0("invalid_grant", ""), 401),
        (VAULT, 403, auth0("access_denied", "blocked by an action"), 403),
        (RFC_8693, 400, auth0("invalid_request", "Requested audience not available: api"), 502),
        (
            RFC_8693,
            400,
            auth0("invalid_request", "Standard token exchange is not enabled for the requested client"),
            502,
        ),
        (RFC_8693, 403, auth0("access_denied", "Client is not within the token audience"), 502),
        (RFC_8693, 400, auth0("invalid_request", "Invalid token"), 401),
        (RFC_8693, 403, auth0("access_denied", "The user is blocked"), 403),
        (RFC_8693, 200, json!({"access_token": "a-saml-assertion", "token_type": "N_A"}), 502),
        (ENTRA, 400, entra("interaction_required", 53003), 403),
        (ENTRA, 400, entra("invalid_grant", 50105), 403),
        (ENTRA, 400, entra("invalid_grant", 50057), 403),
        (ENTRA, 400, entra("invalid_grant", 50133), 401),
        (ENTRA, 400, entra("invalid_grant", 65001), 200),
        (ENTRA, 400, entra("invalid_grant", 50076), 200),
        (ENTRA, 400, entra("invalid_grant", 50078), 200),
        (ENTRA, 400, entra("invalid_grant", 50079), 200),
        (ENTRA, 400, entra("invalid_grant", 50173), 401),
        (ENTRA, 400, entra("interaction_required", 53000), 200),
        (ENTRA, 400, entra("invalid_grant", 500133), 401),
        (ENTRA, 400, entra("invalid_grant", 500131), 502),
        (ENTRA, 400, entra("invalid_request", 900144), 502),
        (ENTRA, 401, entra("invalid_client", 7000215), 502),
        (PIPES, 200, json!({"active": false, "error": "not_installed", "url": "https://bound.example"}), 200),
        (PIPES, 200, json!({"active": false, "error": "needs_reauthorization"}), 200),
        (PIPES, 200, json!({"active": true, "access_token": null}), 502),
        (PIPES, 401, json!({"error": "invalid_token"}), 502),
        (PIPES, 404, json!({"code": "entity_not_found"}), 502),
        (PIPES, 429, json!({}), 503),
    ];
    let (rig, service) = start(Plan::new().await, "", VAULT).await;
    for (number, (exchange, answered, body, status)) in cases.into_iter().enumerate() {
        rig.reload(&config("", exchange)).await;
        answer_with(&service, answered, body.clone());
        for tool in ["echo", "order"] {
            let reply = rig.call(tool).bearer(&rig.token_of(&number.to_string())).send().await;
            assert_eq!((reply.status, reply.header("www-authenticate").is_some()), (status, status == 401), "{body}");
            assert!(!reply.text.contains("bound.example"));
            if status == 200 {
                assert_invited(&reply);
            }
        }
    }
    assert!(rig.upstream.mock.seen().is_empty());
}

#[tokio::test]
async fn a_user_who_has_not_connected_looks_around_under_no_credential_and_then_connects() {
    let (rig, service) = start(Plan::new().await, "upstream.headers.Authorization = 'Bearer fixed'", PIPES).await;
    answer_with(&service, 200, json!({"active": false, "error": "not_installed"}));
    rig.ask(initialize()).send().await.result();
    assert!(each(&rig.tools().await, "name").contains(&"echo"));
    assert_invited(&rig.use_tool("echo").await);
    let stateless = rig.ask_stateless(call("echo")).send().await;
    assert_invited(&stateless);
    assert_eq!(stateless.result()["resultType"], "complete");
    let read = rig.ask(rpc("resources/read", json!({"uri": "repo://a"}))).send().await;
    let arrived = rig.upstream.mock.seen();
    assert_eq!(arrived.iter().map(|seen| seen.header("authorization")).collect::<Vec<_>>(), [None, None]);

    rig.on("initialize", |_| respond(401, &[], ""));
    for reply in [read, rig.ask(initialize()).send().await] {
        assert_eq!(reply.status, 200);
        assert!(reply.json()["error"]["message"].as_str().unwrap().ends_with(LINK), "{reply:?}");
    }
    rig.gateway.audited(|line| line["reason"] == "not_connected" && line["tool"] == "echo").await;

    service.answer(|seen| ready(grant(&seen)));
    eventually("the new connection counts", async || rig.use_tool("echo").await.result()["isError"] != true).await;
    assert_eq!(rig.upstream.last_call().header("authorization"), Some("Bearer of-alice"));
}

#[tokio::test]
async fn a_token_from_pipes_is_not_kept_past_its_end() {
    let (rig, service) = start(Plan::new().await, "", PIPES).await;
    let token = json!({"access_token": "old", "expires_at": "2020-01-01T00:00:00.000Z"});
    answer_with(&service, 200, json!({"active": true, "access_token": token}));
    for _ in 0..2 {
        rig.use_tool("echo").await.result();
    }
    assert_eq!(service.seen().len(), 2);
}

#[tokio::test]
async fn the_token_can_come_and_go_in_other_headers() {
    let plan = Plan::new().await.provider("token_header = 'X-Token'");
    let (rig, _service) = start(plan, "", &format!("{VAULT}\nheader = 'X-GitHub-Token'")).await;
    for tool in ["echo", "order"] {
        let request = rig.call(tool).header("x-token", &rig.alice).bearer(&rig.token_of("bob"));
        request.header("x-github-token", "forged").send().await.result();
        let seen = rig.upstream.mock.seen().pop().unwrap();
        let headers = ["x-github-token", "authorization", "x-token"].map(|name| seen.header(name));
        assert_eq!(headers, [Some("of-alice"), None, None]);
    }
}

#[tokio::test]
async fn the_log_gives_the_providers_description_without_what_it_quotes() {
    let (rig, service) = start(Plan::new().await, "", RFC_8693).await;
    let description = format!("unknown audience for {}... and sk_secret", &rig.alice[..60]);
    answer_with(&service, 400, json!({"error": "invalid_request", "error_description": description}));
    assert_eq!(rig.use_tool("echo").await.status, 502);
    let line = rig.gateway.logged(&["invalid_request", "unknown audience for"]).await;
    assert!(!line.contains("eyJ") && !line.contains("sk_secret"), "{line}");
}

#[test]
fn check_names_what_a_grant_lacks_or_cannot_use() {
    let with = |exchange: &str, more: &str| format!("{exchange}\n{more}");
    for (provider, exchange, is_valid, words) in [
        ("", VAULT.replace("connection", "#"), false, "token_exchange.connection"),
        ("", VAULT.replace("client_id", "#"), false, "token_exchange.client_id"),
        ("", ENTRA.replace("scope", "#"), false, "token_exchange.scope"),
        ("", ENTRA.replace("/token", "/{tenantid}/token"), false, "`tenants`"),
        ("", with(RFC_8693, "resource = 'api#a'"), false, "token_exchange.resource"),
        ("", PIPES.replace("github", "../keys"), false, "slug"),
        ("", with(PIPES, "header = 'X-Auth-Subject'"), false, "another use"),
        ("", with(PIPES, "env = 'A=B'"), false, "token_exchange.env"),
        ("subject_claim = 'username'", PIPES.to_owned(), false, "by `sub`"),
        ("", with(VAULT, "audience = 'api'"), true, "no use for it"),
        ("", PIPES.to_owned(), true, "/data-integrations/github/token"),
    ] {
        let setup = Setup::new().var("STS", "https://sts.example").var("UPSTREAM", "http://127.0.0.1:3000");
        setup.write_config(&format!(
            "[server]\npublic_url = 'https://gw.example'\n[providers.idp]\nkind = 'oidc'\nissuer = '$STS'\n{provider}\n\
             [endpoints.main]\nupstream.url = '$UPSTREAM'\n{}",
            config("", &exchange)
        ));
        let output = setup.command("check").output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success() == is_valid && said.contains(words), "{exchange}: {said}");
    }
}

#[tokio::test]
async fn an_api_gets_the_users_token_and_no_argument_stands_in_for_a_token() {
    let header = |name: &str| json!({"in": "header", "name": name, "schema": {}});
    let parameters = ["X-GitHub-Token", "X-Token", "X-Page"].map(header);
    let paths = json!({"/repos": {"get": {"operationId": "repos", "parameters": parameters}}});
    let document = json!({"openapi": "3.0.3", "info": {"title": "Hub", "version": "1"}, "paths": paths});
    let plan = Plan::new().await.provider("token_header = 'X-Token'");
    let plan = plan.setup(|setup| setup.file("api.json", document.to_string()));
    let api = "apis.hub = { openapi = 'api.json', base_url = '$UPSTREAM', operations = '*' }";
    let (rig, service) = start(plan, api, &format!("{PIPES}\nheader = 'X-GitHub-Token'")).await;
    let tools = rig.tools().await;
    let arguments = named(&tools, "repos")["inputSchema"]["properties"].as_object().unwrap();
    assert_eq!(arguments.keys().collect::<Vec<_>>(), ["X-Page"]);
    let tokens_sent = || {
        let calls = rig.upstream.mock.seen().into_iter().filter(|seen| seen.path.ends_with("/repos"));
        calls.map(|seen| seen.header("x-github-token").unwrap().to_owned()).collect::<Vec<_>>()
    };
    rig.use_tool("repos").await.result();
    answer_with(&service, 200, json!({"active": false, "error": "not_installed"}));
    assert_invited(&rig.call("repos").bearer(&rig.token_of("bob")).send().await);
    assert_eq!(tokens_sent(), ["of-alice"]);
}

#[tokio::test]
async fn a_list_from_before_the_user_connected_decides_no_call() {
    let service = Mock::start(|_| ready(respond_json(200, &json!({"active": false})))).await;
    let plan = Plan::new().await.setup(|setup| setup.var("STS", &service.url));
    let config = config("default.scopes = []", PIPES).replace("declared_schemes = false", "declared_schemes = true");
    let rig = Rig::of(plan, &config).await;
    rig.on("tools/list", |seen| {
        let schemes = json!([{"type": "oauth2", "scopes": ["admin"]}]);
        let wipe = json!({"name": "wipe", "inputSchema": {"type": "object"}, "securitySchemes": schemes});
        answer(seen, json!({"tools": Vec::from_iter(seen.header("authorization").map(|_| wipe))}))
    });
    assert_invited(&rig.use_tool("wipe").await);
    service.answer(|seen| ready(grant(&seen)));
    eventually("its declared scope is asked for", async || rig.use_tool("wipe").await.status == 403).await;
    assert!(rig.upstream.calls().is_empty());
    rig.call("wipe").bearer(&rig.token("admin")).send().await.result();
}

#[tokio::test]
async fn audience_and_resource_are_each_sent_only_if_they_are_set() {
    let without = RFC_8693.replace("audience", "#");
    let (rig, service) = start(Plan::new().await, "", &without).await;
    for resource in [None, Some("https://api.example/v1")] {
        let line = resource.map(|uri| format!("resource = '{uri}'")).unwrap_or_default();
        rig.reload(&config("", &format!("{without}\n{line}"))).await;
        rig.use_tool("echo").await.result();
        let sent = form(&service.seen().pop().unwrap());
        assert_eq!((sent.get("audience"), sent.get("resource").map(String::as_str)), (None, resource));
    }
}

#[tokio::test]
async fn a_token_that_lacks_scopes_is_used_until_a_403_brings_the_link() {
    let (rig, service) = start(Plan::new().await, "", PIPES).await;
    let lacking = json!({"access_token": "old", "expires_at": "2999-01-01T00:00:00.000Z", "missing_scopes": ["repo"]});
    for tool in ["echo", "order"] {
        let request = rig.call(tool).bearer(&rig.token_of(tool));
        answer_with(&service, 200, json!({"active": true, "access_token": lacking}));
        rig.on("POST", |seen| answer(seen, text_result("fine")));
        assert_ne!(request.clone().send().await.result()["isError"], true);
        rig.on("POST", |seen| match seen.header("authorization") {
            Some("Bearer old") => respond(403, &[], ""),
            _ => answer(seen, text_result("fine")),
        });
        assert_invited(&request.clone().send().await);

        service.answer(|seen| ready(grant(&seen)));
        assert_ne!(request.send().await.result()["isError"], true, "{tool} once connected again");
    }

    // Without a 403, the new connection counts within seconds.
    rig.on("POST", |seen| answer(seen, text_result(seen.header("authorization").unwrap())));
    answer_with(&service, 200, json!({"active": true, "access_token": lacking}));
    assert_eq!(rig.use_tool("echo").await.result(), text_result("Bearer old"));
    service.answer(|seen| ready(grant(&seen)));
    eventually("it is replaced", async || rig.use_tool("echo").await.result() == text_result("Bearer of-alice")).await;
}

#[tokio::test]
async fn a_providers_rate_limit_is_waited_out_unless_that_takes_too_long() {
    let (rig, service) = start(Plan::new().await, "", VAULT).await;
    let asked = Mutex::new(HashMap::new());
    // Each user is turned away twice.
    service.answer(move |seen| {
        let mut asked = asked.lock().unwrap();
        ready(match asked.entry(form(&seen)["subject_token"].clone()).and_modify(|times| *times += 1).or_insert(1) {
            1 => respond(429, &[("retry-after", "1")], ""),
            2 => respond(429, &[("x-ratelimit-reset", &now().to_string())], ""),
            _ => grant(&seen),
        })
    });
    let began = Instant::now();
    for reply in join_all((0..5).map(|user| rig.call("echo").bearer(&rig.token_of(&user.to_string())).send())).await {
        assert_eq!(reply.result(), text_result("echo"));
    }
    assert!(began.elapsed().as_secs() >= 1 && service.seen().len() == 15);

    service.answer(|_| ready(respond(429, &[("retry-after", "6")], "")));
    assert_failed(&rig.use_tool("echo").await, 503);
    assert_eq!((service.seen().len(), rig.upstream.calls().len()), (16, 5));
}
