//! Neither an argument nor a redirect takes a call to another operation.

use std::future::ready;

use serde_json::{Value, json};

use super::super::handlers::error_text;
use super::super::rig::*;
use super::super::templates::Served;
use super::{document, parameter, serve, serve_with};
use crate::support::mock::respond;
use crate::support::stack::Plan;

fn get(id: &str) -> Value {
    json!({"get": {"operationId": id}})
}

/// Calls each tool with an `id` that is sent, and with some that are not.
async fn assert_guarded(served: &Served, cases: &[(&str, &str, &[&str])]) {
    for (tool, harmless, others) in cases {
        served.sent(tool, json!({"id": harmless})).await;
        for id in *others {
            let told = served.refused(tool, json!({"id": id})).await;
            assert!(told.contains("another operation"), "{tool} {id}: {told}");
        }
    }
}

#[tokio::test]
async fn a_path_that_two_operations_match_goes_out_only_for_the_more_concrete() {
    let paths = json!({
        "/{id}/secrets": get("secrets"),
        "/{a}/{b}": {"get": {}},
        "/users/{id}": get("user"),
        "/users/%65nc": {"get": {}},
        "/users/me": {"get": {}},
        "/users/unknown": {"$ref": "#/nowhere"},
        "/v/w/{id}-x": get("partial"),
        "/v/w/y-{b}": {"get": {}},
        "/v/w/{id}.tar-x": get("longer"),
        "/h/h/{id}": {"head": {"operationId": "head"}, "get": {}},
        "/h/h/x": {"get": {}},
        "/h/h/posted": {"post": {}},
        "/r/r/r/{id}": get("file"),
        "/r/r/r/{id}/raw/{rest}": {"get": {}},
    });
    let slashes = "tools.file.allow_slashes = true";
    let served = serve_with(Plan::new().await, &document(paths, json!({})), slashes, "").await;
    let cases: [(_, _, &[_]); _] = [
        ("user", "5", &["secrets", "Secrets", "secrets;a", "enc", "unknown"]),
        ("user", "me.smith", &["me", "me.json"]),
        ("secrets", "acme", &["users"]),
        ("partial", "z", &["y", "a.tar"]),
        ("longer", "a", &["y-a"]),
        ("head", "posted", &["x"]),
        ("file", "a/b/c/d", &["a/raw/b", "a/raw/b/c", "a\\raw\\b"]),
    ];
    assert_guarded(&served, &cases).await;
}

#[tokio::test]
async fn an_operation_with_servers_of_its_own_is_guarded_where_it_is() {
    let at = |urls: &[&str]| json!({"get": {"servers": urls.iter().map(|url| json!({"url": url})).collect::<Value>()}});
    let shop = |origin: &str| {
        let paths = json!({
            "/i/{id}": get("item"),
            "/first": at(&[&format!("{origin}/api/i")]),
            "/second": at(&["https://other.example", "/api/i/"]),
            "/far": at(&["https://other.example/api/i"]),
        });
        let mut shop = document(paths, json!({}));
        shop["servers"] = json!([{"url": format!("{origin}/api")}]);
        shop.to_string()
    };
    let served = Served::start(Plan::new().await, "").await;
    for (origin, base_url) in [(&*served.api.url, ""), ("https://public.example", ", base_url = '$API/api'")] {
        std::fs::write(served.rig.gateway.setup.path("api.json"), shop(origin)).unwrap();
        served.rig.reload(&format!("apis.a = {{ openapi = 'api.json', operations = 'item'{base_url} }}")).await;
        assert_guarded(&served, &[("item", "far", &["first", "second"])]).await;
    }
}

#[tokio::test]
async fn a_matrix_object_sets_no_other_arguments_name() {
    let matrix = json!({"in": "path", "name": "m", "style": "matrix", "explode": true, "schema": {}});
    let paths = json!({"/m/{m}": {"get": {"operationId": "m", "parameters": [matrix, parameter("query", "org")]}}});
    let served = serve(paths, json!({})).await;
    assert_eq!(served.sent("m", json!({"m": {"a": "b"}})).await.path, "/m/;a=b");
    assert!(served.refused("m", json!({"m": {"org": "b"}})).await.contains("cannot set `org`"));
}

#[tokio::test]
async fn a_redirect_is_followed_only_for_a_slash_except_from_a_plain_post_handler() {
    let paths = json!({"/go/{id}": {"post": {"operationId": "go"}}, "/two/{id}": {"put": {"operationId": "two"}}, "/two/{id}/": {"put": {}}});
    let handlers = "tools.plain.handler = '$API/plain'\ntools.filled.handler = '$API/go/{id}'";
    let served = serve_with(Plan::new().await, &document(paths, json!({})), handlers, "").await;
    let cases = [
        ("go", 307, "/go/a@b/", Some("/go/a%40b/")),
        ("go", 308, "/go/a%40b/?_method=DELETE", Some("/go/a%40b/")),
        ("go", 307, "/admin", None),
        ("go", 308, "/go/other/", None),
        ("go", 302, "/go/a%40b/", None),
        ("two", 307, "/two/a%40b/", None),
        ("filled", 307, "/go/a%40b/", Some("/go/a%40b/")),
        ("filled", 307, "/admin", None),
        ("plain", 307, "/moved", Some("/moved")),
    ];
    for (tool, status, location, followed) in cases {
        served.api.answer(move |seen| match seen.path.ends_with(['/', 'd']) {
            true => ready(respond(204, &[], "")),
            false => ready(respond(status, &[("location", location)], "")),
        });
        let before = served.api.seen().len();
        let result = served.rig.ask(call_with(tool, json!({"id": "a@b"}))).send().await.result();
        let later: Vec<_> = served.api.seen().drain(before + 1..).map(|seen| seen.path).collect();
        assert_eq!(later, Vec::from_iter(followed), "{tool} {status} {location}");
        match followed {
            Some(_) => assert_eq!(result["content"][0]["text"], "Done."),
            None => assert!(error_text(&result).contains("redirect"), "{result}"),
        }
    }
}

#[tokio::test]
async fn the_guard_covers_every_route_of_the_endpoint_on_that_origin() {
    let other =
        document(json!({"/items/purge": {"get": {}}, "/notes/keys": {"get": {}}, "/ping": get("ping")}), json!({}));
    let plan = Plan::new().await.setup(|setup| setup.file("other.json", other.to_string()));
    let endpoint = "tools.note = { handler = '$API/notes/{id}', method = 'GET' }
        tools.export = { handler = '$API/notes/export', method = 'GET', scopes = ['admin'] }
        tools.report = { handler = '$API/items/report', method = 'GET', scopes = ['admin'] }
        tools.far = { handler = '$IDP/notes/far', method = 'GET' }
        tools.posted.handler = '$API/notes/posted'
        apis.other = { openapi = 'other.json', base_url = '$API', operations = 'ping' }";
    let served = serve_with(plan, &document(json!({"/items/{id}": get("item")}), json!({})), endpoint, "").await;
    let cases: [(_, _, &[_]); _] = [
        ("note", "far", &["export", "export.xlsx", "export.csv.gz", "export.turbo_stream", "export.", "keys"]),
        ("note", "posted", &[]),
        ("item", "a.xlsx", &["purge", "purge.pdf", "report"]),
    ];
    assert_guarded(&served, &cases).await;
}

#[tokio::test]
async fn an_operations_own_server_is_moved_as_the_documents_was() {
    let at = |id: &str, url: &str| json!({"get": {"operationId": id, "servers": [{"url": url}]}});
    let paths = json!({
        "/a": at("whole", "https://public.example/v2"),
        "/b": at("relative", "/v2/beta"),
        "/c": at("far", "https://other.example/v2"),
    });
    let mut shop = document(paths, json!({}));
    shop["servers"] = json!([{"url": "https://public.example/v1"}]);
    let plan = Plan::new().await.setup(|setup| setup.file("api.json", shop.to_string()));
    let served =
        Served::start(plan, "apis.a = { openapi = 'api.json', operations = '*', base_url = '$API/in/v1?k=1' }").await;
    for (tool, path) in [("whole", "/in/v2/a?k=1"), ("relative", "/in/v2/beta/b?k=1"), ("far", "/in/v1/c?k=1")] {
        assert_eq!(served.sent(tool, json!({})).await.path, path);
    }
    served.rig.gateway.logged(&["far (GET /c)", "cannot be placed beside base_url"]).await;
}
