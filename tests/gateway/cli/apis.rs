//! What `check` says of an OpenAPI document.

use std::future::ready;

use serde_json::{Value, json};

use super::run::{CONFIG, Ran, assert_has, run, run_aside};
use crate::support::mock::{Mock, respond, respond_json};
use crate::support::process::Setup;

fn document(paths: Value) -> Value {
    json!({"openapi": "3.1.0", "servers": [{"url": "https://api.example/v2"}], "paths": paths})
}

fn prepared(setup: &Setup, api: &str) -> std::process::Command {
    setup.write_config(&format!("{CONFIG}[endpoints.main.apis.shop]\n{api}"));
    setup.command("check")
}

fn check(document: impl ToString, operations: &str) -> Ran {
    let setup = Setup::new().file("api/doc", document.to_string());
    run(&mut prepared(&setup, &format!("openapi = 'api/doc'\noperations = {operations}")), "")
}

#[track_caller]
fn assert_refused(ran: &Ran, words: &[&str]) {
    assert_has(&ran.stderr, words);
    assert_eq!(ran.status, 2, "{ran:?}");
}

#[test]
fn it_lists_each_tool_with_its_method_and_path() {
    let get = json!({"operationId": "get_item", "security": [{"o": ["read"]}]});
    let mut shop = document(json!({"/items/{id}": {"get": get, "delete": {}}}));
    shop["components"] = json!({"securitySchemes": {"o": {"type": "oauth2"}}});
    let ran = check(&shop, "'*'");
    let rows =
        ["tool get_item (GET /items/{id}) read declared\n", "tool delete_items_id (DELETE /items/{id}) any valid"];
    assert_has(&ran.lines(), &rows);
    assert_has(&ran.lines(), &["API shop at https://api.example/v2, from api/doc"]);
    assert_eq!((ran.status, &*ran.stderr), (0, ""));

    assert_refused(
        &check(&shop, "['get_itme']"),
        &[":10: endpoints.main.apis.shop.operations", "did you mean \"get_item\"?"],
    );
    for entry in ["'POST *'", "'tag:none'", "'x*'", "'GET /items'"] {
        assert_refused(&check(&shop, &format!("['*', {entry}]")), &["matches no operation"]);
    }
    assert_refused(&check(&shop, "[]"), &["is empty"]);
    let twice = "'*'\n[endpoints.main.apis.twin]\nopenapi = 'api/doc'\noperations = 'get_item'";
    assert_refused(&check(&shop, twice), &["named get_item too", "prefix"]);
    assert_refused(&check(&shop, "'*'\n[endpoints.main.tools]\nget_item.builtin = 'whoami'"), &["hides an API's tool"]);
}

#[test]
fn a_rule_for_another_of_a_tools_names_is_an_error() {
    let get = |id: &str| json!({"get": {"operationId": id}});
    let long = "n".repeat(70);
    let shop = document(json!({"/a": get("same"), "/b": get("same"), "/c": get(&long)}));
    let ruled = |operations: &str, rule: &str| {
        check(&shop, &format!("{operations}\n[endpoints.main.tools]\n'{rule}'.deny = true"))
    };
    let listed = check(&shop, "'*'").lines();
    let hashed = listed.split(" (GET /a)").next().unwrap().rsplit(' ').next().unwrap();
    assert_eq!((&hashed[..5], hashed.len()), ("same_", 13));
    let by_hash = format!("'{hashed}'");
    for (operations, rule) in [("'*'", hashed), ("'*'", "same*"), ("'GET /a'", "same"), (&by_hash, hashed)] {
        assert_has(&ruled(operations, rule).lines(), &["(GET /a) nobody"]);
    }
    let long_prefix = format!("{}*", &long[..60]);
    for (operations, rule) in [("'*'", "same"), ("'GET /a'", hashed), ("'*'", &long), ("'*'", &long_prefix)] {
        assert_refused(&ruled(operations, rule), &[&format!("tools.{rule} misses it")]);
    }
    assert_refused(&check(&shop, "'same'"), &["matches both", "(GET /a)", "(GET /b)"]);
}

#[test]
fn it_warns_of_a_list_too_long_for_a_model() {
    let paths: Value = (0..60).map(|number| (format!("/{number}"), json!({"get": {}}))).collect();
    let ran = check(document(paths.clone()), "'*'");
    assert_has(&ran.stderr, &["warning", "60 tools", "too long for a model"]);
    assert_eq!((ran.status, check(document(paths), "'GET /1*'").stderr), (0, String::new()));
}

#[test]
fn an_operation_that_cannot_be_served_is_an_error_only_if_it_is_named() {
    let body = |schema: Value| json!({"requestBody": {"content": {"application/json": {"schema": schema}}}});
    let cases = [
        (body(json!({"$ref": "#/nowhere"})), "leads nowhere"),
        (body(json!({"$ref": "#/paths/~1bad/post/requestBody/content/application~1json/schema"})), "only to others"),
        (body(json!({"$ref": "missing.json"})), "cannot be followed"),
        (json!({"requestBody": {"content": {"multipart/related": {}}}}), "multipart/related"),
        (json!({"parameters": [{"in": "cookie", "name": "sid", "required": true}]}), "cookie"),
        (json!({"parameters": [{"in": "body", "name": "b"}]}), "OpenAPI 3 does not have"),
        (json!({"servers": [{"url": "https://other.example"}]}), "not at https://api.example"),
        (json!({"security": {"o": ["admin"]}}), "`security`"),
    ];
    for (operation, reason) in cases {
        let document = document(json!({"/bad": {"post": operation}, "/good": {"get": {}}}));
        let ran = check(&document, "'*'");
        assert_has(&ran.stderr, &["warning", "post_bad (POST /bad) is left out", reason]);
        assert!(ran.status == 0 && ran.stdout.contains("get_good") && !ran.stdout.contains("post_bad"), "{ran:?}");
        assert_refused(&check(&document, "['*', 'POST /bad']"), &["post_bad (POST /bad) cannot be served", reason]);
    }
    for path in ["@other.example/a", "/../admin", "/a/%2e%2e/%2E%2E/admin"] {
        assert_refused(&check(document(json!({path: {"get": {"operationId": "a"}}})), "'a'"), &["under the base URL"]);
    }
}

#[tokio::test]
async fn no_reference_fetches_a_url_or_leaves_the_folder() {
    let server = Mock::start(|_| ready(respond_json(200, &json!({})))).await;
    let setup = Setup::new().file("outside.json", "{}").file("api/inside.json", "{}").file("api/key.pem", "{}");
    std::os::unix::fs::symlink("../outside.json", setup.path("api/link.json")).unwrap();
    let outside = setup.path("outside.json").display().to_string();
    let (url, file_url) = (format!("{}/a.json", server.url), format!("file://{outside}"));
    let refused = [
        "../outside.json",
        "%2e%2e/outside.json",
        "a/../../outside.json",
        "link.json",
        "key.pem",
        &outside,
        &url,
        &file_url,
    ];
    for (reference, status) in refused.map(|it| (it, 2)).into_iter().chain([("inside.json", 0)]) {
        let parameters = json!([{"in": "query", "name": "q", "schema": {"$ref": reference}}]);
        let document = document(json!({"/a": {"get": {"parameters": parameters}}}));
        std::fs::write(setup.path("api/doc.json"), document.to_string()).unwrap();
        let ran = run_aside(prepared(&setup, "openapi = 'api/doc.json'\noperations = 'get_a'"), "").await;
        assert_eq!((ran.status, ran.stderr.contains("$ref")), (status, status == 2), "{reference}: {ran:?}");
    }
    assert!(server.seen().is_empty());
}

#[test]
fn a_document_that_cannot_be_used_is_refused_with_the_reason() {
    let level = |at: usize| format!("a{at}: &a{at} [{}]\n", format!("*a{},", at - 1).repeat(9));
    let bomb = format!("openapi: 3.0.0\na0: &a0 x\n{}", (1..12).map(level).collect::<String>());
    let long_bomb = format!("openapi: 3.0.0\na: &a {}\nb: [{}]", "x".repeat(100_000), "*a,".repeat(10_000));
    let cases = [
        (r#"{"swagger": "1.2"}"#.to_owned(), "reads 2.0 to 3.2"),
        ("openapi: 4.0.0".to_owned(), "reads 2.0 to 3.2"),
        ("name: x".to_owned(), "no OpenAPI document"),
        ("<!doctype html>".to_owned(), "web page"),
        (r#"{"openapi": "#.to_owned(), "line 1"),
        (r#"{"openapi": "3.0.0", "servers": [{"url": "/v1"}]}"#.to_owned(), "base_url: is required"),
        (format!(r#"{{"a": {}"#, "[".repeat(100_000)), "deeper than 100"),
        (format!("a: {}", "[".repeat(100_000)), "as YAML"),
        (format!("a:\n{}x", "- ".repeat(100_000)), "as YAML"),
        (format!(r#"{{"a": [{}0]}}"#, "0,".repeat(2_000_000)), "more than 2000000 values"),
        (" ".repeat(17 << 20), "16 MiB"),
        (bomb, "too complex"),
        (long_bomb, "as YAML"),
    ];
    for (text, reason) in cases {
        assert_refused(&check(text, "'*'"), &["endpoints.main.apis.shop.", reason]);
    }
    let repeated = check("a: 1\na: 2", "'*'");
    assert_refused(&repeated, &["duplicate", "line 2"]);
    assert!(!repeated.stderr.contains("Options"), "{repeated:?}");
}

#[tokio::test]
async fn a_fetched_document_names_no_other_origin_and_may_be_down() {
    let server = Mock::start(|_| ready(respond_json(200, &document(json!({"/a": {"get": {}}}))))).await;
    let (setup, api) = (Setup::new(), format!("openapi = '{}/o.json'\noperations = '*'\n", server.url));
    assert_refused(&run_aside(prepared(&setup, &api), "").await, &["base_url: is required", "https://api.example/v2"]);
    let ran = run_aside(prepared(&setup, &format!("{api}base_url = 'https://api.example'")), "").await;
    assert_has(&ran.stdout, &["tool get_a (GET /a)"]);

    server.answer(|_| ready(respond(503, &[], "")));
    let ran = run_aside(prepared(&setup, &api), "").await;
    assert_has(&ran.all(), &["warning", "503", "shop not read yet"]);
    assert_eq!(ran.status, 0);
}

#[test]
fn a_key_for_names_or_replies_that_cannot_hold_is_an_error() {
    let shop = document(json!({"/a": {"get": {"operationId": "a"}, "put": {"operationId": "b"}}}));
    let with = |keys: &str| check(&shop, &format!("'*'\nheaders.X-Key = 'k'\n{keys}"));
    let cases = [
        ("rename.c = 'd'", "no operation"),
        ("rename.'GET *' = 'd'", "no operation"),
        ("rename.a = 'b'", "the name of another operation"),
        ("rename = { a = 'c', 'GET /a' = 'd' }", "in another way too"),
        ("rename.a = 'a b'", "expected a name"),
        ("reply_headers = ['Set-Cookie']", "reserved"),
        ("[endpoints.main.tools]\na.reply_headers = ['x_key']", "reserved"),
        ("[endpoints.main.tools]\na.fields = []", "one or more members"),
        ("[endpoints.main.tools]\nof_the_upstream.fields = ['id']", "only for a tool with a handler"),
        ("[endpoints.main.tools]\n'a*'.validate = false", "only for a tool with a handler"),
    ];
    for (keys, reason) in cases {
        assert_refused(&with(keys), &[reason]);
    }
    assert_has(&with("rename = { a = 'b', b = 'a' }").stdout, &["(GET /a)", "(PUT /a)"]);
}

#[test]
fn it_says_why_a_frame_could_not_load_a_widgets_script() {
    let cases = [
        (r#"<script type="module" src="/assets/a.js"></script>"#, Some("`dir`")),
        ("<LINK rel='stylesheet' href=a.css>", Some("`dir`")),
        (r#"<script src="https://other.example/a.js"></script>"#, Some("resource_domains")),
        (r#"<script src="//a.cdn.example/a.js"></script><link rel="icon" href="/a.ico">"#, None),
        (r#"<base href="https://a.cdn.example/"><script src="a.js"></script>"#, None),
        (r#"<!-- <script src="a.js"> --><script>write('<script src="a.js">')</script>"#, None),
    ];
    for (html, fix) in cases {
        let setup = Setup::new().file("w.html", html);
        setup.write_config(&format!(
            "{CONFIG}widgets.w = {{ file = 'w.html', csp.resource_domains = ['https://*.cdn.example'] }}"
        ));
        let ran = run(&mut setup.command("check"), "");
        assert_eq!((ran.status, ran.stderr.contains("cannot load")), (0, fix.is_some()), "{html}: {ran:?}");
        assert_has(&ran.stderr, fix.as_slice());
    }
}
