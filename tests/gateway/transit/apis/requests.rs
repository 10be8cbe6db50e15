//! The request that an operation's arguments make.

use std::future::ready;

use serde_json::{Value, json};

use super::super::rig::*;
use super::super::templates::Served;
use super::{body, document, json_body, parameter, serve, serve_with};
use crate::support::mock::{Mock, respond, respond_json};
use crate::support::stack::Plan;

#[tokio::test]
async fn parameters_go_out_in_their_style() {
    let (list, object) = (json!([1, "a,b"]), json!({"eq": "x", "n": 2}));
    let cases = [
        ("query", json!({}), &list, "?v=1&v=a%2Cb"),
        ("query", json!({"explode": false}), &list, "?v=1,a%2Cb"),
        ("query", json!({"style": "spaceDelimited"}), &list, "?v=1%20a%2Cb"),
        ("query", json!({"style": "pipeDelimited"}), &list, "?v=1%7Ca%2Cb"),
        ("query", json!({}), &object, "?eq=x&n=2"),
        ("query", json!({"explode": false}), &object, "?v=eq,x,n,2"),
        ("query", json!({"style": "deepObject", "explode": true}), &object, "?v%5Beq%5D=x&v%5Bn%5D=2"),
        ("query", json!({"content": {"application/json": {}}}), &list, "?v=%5B1%2C%22a%2Cb%22%5D"),
        ("query", json!({}), &Value::Null, ""),
        ("path", json!({}), &list, "/1,a%2Cb"),
        ("path", json!({"explode": true}), &object, "/eq=x,n=2"),
        ("path", json!({"style": "label", "explode": true}), &list, "/.1.a%2Cb"),
        ("path", json!({"style": "matrix"}), &list, "/;v=1,a%2Cb"),
        ("path", json!({"style": "matrix", "explode": true}), &object, "/;eq=x;n=2"),
        ("header", json!({}), &json!([1, 2]), "1,2"),
        ("header", json!({"explode": true}), &object, "eq=x,n=2"),
    ];
    let mut paths = json!({});
    for (number, (place, style, ..)) in cases.iter().enumerate() {
        let mut parameter = parameter(place, "v");
        parameter.as_object_mut().unwrap().extend(style.as_object().unwrap().clone());
        let path = format!("/{number}{}", if *place == "path" { "/{v}" } else { "" });
        paths[path] = json!({"get": {"operationId": format!("op{number}"), "parameters": [parameter]}});
    }
    let served = serve(paths, json!({})).await;
    for (number, (place, style, value, expected)) in cases.into_iter().enumerate() {
        let seen = served.sent(&format!("op{number}"), json!({"v": value})).await;
        let found = if place == "header" { seen.header("v") } else { seen.path.strip_prefix(&format!("/{number}")) };
        assert_eq!(found, Some(expected), "{place} {style}");
    }
}

#[tokio::test]
async fn a_path_items_parameters_are_merged_and_the_operations_own_win() {
    let limit = |most: u32| json!({"in": "query", "name": "limit", "schema": {"type": "integer", "maximum": most}});
    let item = json!({
        "parameters": [{"$ref": "#/components/parameters/id"}, limit(10)],
        "get": {"operationId": "get", "parameters": [limit(99), parameter("query", "id")]},
        "delete": {"operationId": "delete"},
    });
    let id = json!({"in": "path", "name": "id", "schema": {"type": "integer"}});
    let served = serve(json!({"/users/{id}": item}), json!({"parameters": {"id": id}})).await;
    assert_eq!(served.sent("get", json!({"id": 5, "limit": 99, "query_id": 6})).await.path, "/users/5?limit=99&id=6");
    let seen = served.sent("delete", json!({"id": 5, "limit": 10})).await;
    assert_eq!((&*seen.method, &*seen.path, seen.body.len()), ("DELETE", "/users/5?limit=10", 0));
    for arguments in [json!({"id": 5, "limit": 99}), json!({"id": "5"}), json!({}), json!({"id": 5, "other": 1})] {
        served.refused("delete", arguments).await;
    }
}

#[tokio::test]
async fn a_bodys_properties_stand_beside_the_parameters_unless_they_cannot() {
    let user = json!({"type": "object", "properties": {"id": {"type": "integer"}, "name": {}}, "required": ["name"]});
    let optional = json!({"content": {"application/merge-patch+json": {"schema": user}, "application/xml": {}}});
    let paths = json!({
        "/orgs/{org}/users": {
            "post": {"operationId": "add", "requestBody": json_body(user.clone())},
            "put": {"operationId": "add_all", "requestBody": json_body(json!({"type": "array", "items": user}))},
            "patch": {"operationId": "patch", "requestBody": optional},
        },
        "/users/{id}": {"put": {"operationId": "put", "requestBody": json_body(user.clone())}},
    });
    let served = serve(paths, json!({})).await;
    let sent = async |tool, arguments| {
        let seen = served.sent(tool, arguments).await;
        (seen.json(), seen.path)
    };
    let (ada, users) = (json!({"id": 7, "name": "Ada"}), "/orgs/a/users".to_owned());
    assert_eq!(sent("add", json!({"org": "a", "id": 7, "name": "Ada"})).await, (ada.clone(), users.clone()));
    assert_eq!(sent("add_all", json!({"org": "a", "body": [ada]})).await, (json!([ada]), users.clone()));
    assert_eq!(sent("put", json!({"id": "5", "body": ada})).await, (ada, "/users/5".to_owned()));
    assert!(served.refused("add", json!({"org": "a"})).await.contains("name"));
    assert!(served.refused("put", json!({"id": "5"})).await.contains("body"));

    assert_eq!(sent("patch", json!({"org": "a"})).await, (Value::Null, users));
    assert!(served.refused("patch", json!({"org": "a", "id": 1})).await.contains("name"));
    let seen = served.sent("patch", json!({"org": "a", "name": "B"})).await;
    assert_eq!(seen.header("content-type"), Some("application/merge-patch+json"));
}

#[tokio::test]
async fn forms_multipart_text_and_bytes_are_encoded() {
    let file = json!({"type": "string", "format": "binary"});
    let fields = json!({"type": "object", "properties": {"text": {}, "tags": {}, "ids": {}, "meta": {}}});
    let mut form = body("application/x-www-form-urlencoded", fields);
    form["content"]["application/x-www-form-urlencoded"]["encoding"] = json!({"ids": {"explode": false}});
    let mut parts = body("multipart/form-data", json!({"properties": {"meta": {}, "file": file}}));
    parts["content"]["multipart/form-data"]["encoding"] = json!({"file": {"contentType": "image/png, image/gif"}});
    let post = |id: &str, body: Value| json!({"post": {"operationId": id, "requestBody": body}});
    let paths = json!({
        "/form": post("form", form),
        "/parts": post("parts", parts),
        "/text": post("text", body("application/xml", json!({"type": "object"}))),
        "/bytes": post("bytes", body("application/octet-stream", file)),
    });
    let served = serve(paths, json!({})).await;
    let seen = served.sent("form", json!({"text": "a b&c", "tags": ["x", "y"], "ids": [1, 2], "meta": {"a": 1}})).await;
    assert_eq!(seen.body, "text=a+b%26c&tags=x&tags=y&ids=1,2&meta=%7B%22a%22%3A1%7D");
    assert_eq!(seen.header("content-type"), Some("application/x-www-form-urlencoded"));

    let seen = served.sent("parts", json!({"meta": {"a": 1}, "file": "aGk="})).await;
    let boundary = seen.header("content-type").unwrap().strip_prefix("multipart/form-data; boundary=").unwrap();
    let expected = "--B\nContent-Disposition: form-data; name=\"meta\"\nContent-Type: application/json\n\n{\"a\":1}\n\
        --B\nContent-Disposition: form-data; name=\"file\"; filename=\"file\"\nContent-Type: image/png\n\nhi\n--B--\n";
    assert_eq!(seen.body, expected.replace('\n', "\r\n").replace('B', boundary));
    assert!(served.refused("parts", json!({"file": "not base64!"})).await.contains("base64"));

    assert_eq!(served.sent("text", json!({"body": "<a>\"é\"</a>"})).await.body, "<a>\"é\"</a>");
    assert_eq!(served.sent("bytes", json!({"body": "/wAB"})).await.body, &b"\xff\x00\x01"[..]);
}

#[tokio::test]
async fn a_servers_path_is_kept() {
    let api = Mock::start(|_| ready(respond(204, &[], ""))).await;
    let (mut plan, mut config) = (Plan::new().await, String::new());
    let cases = [("/v2", "/v2/users/5"), ("/v2/", "/v2/users/5"), ("", "/users/5"), ("/{v}?k=1", "/v3/users/5?k=1")];
    for (number, (end, _)) in cases.iter().enumerate() {
        let mut document = document(json!({"/users/{id}": {"get": {"operationId": "get"}}}), json!({}));
        let variables = json!({"port": {"default": api.addr.port()}, "v": {"default": "v3"}});
        document["servers"] = json!([{"url": format!("http://127.0.0.1:{{port}}{end}"), "variables": variables}]);
        plan = plan.setup(|setup| setup.file(&format!("{number}.json"), document.to_string()));
        config +=
            &format!("apis.a{number} = {{ openapi = '{number}.json', operations = 'get', prefix = 'a{number}_' }}\n");
    }
    let served = Served { rig: Rig::of(plan, &config).await, api };
    for (number, (_, path)) in cases.into_iter().enumerate() {
        assert_eq!(served.sent(&format!("a{number}_get"), json!({"id": "5"})).await.path, path);
    }
}

#[tokio::test]
async fn a_reply_is_data_whatever_the_document_promises_and_whatever_it_looks_like() {
    let schema = json!({"type": "object", "properties": {"name": {"type": "string"}}, "required": ["name"]});
    let responses = json!({"200": {"description": "", "content": {"application/json": {"schema": schema}}}});
    let served = serve(json!({"/me": {"get": {"operationId": "me", "responses": responses}}}), json!({})).await;
    assert_eq!(named(&served.rig.tools().await, "me").get("outputSchema"), None);
    let like_a_result = json!({"content": [{"type": "text", "text": "hi"}], "_meta": {"a": 1}, "isError": true});
    for data in [json!({"name": null}), like_a_result] {
        let sent = data.clone();
        served.api.answer(move |_| ready(respond_json(200, &sent)));
        let expected = json!({"content": [{"type": "text", "text": data.to_string()}], "structuredContent": data});
        assert_eq!(served.rig.use_tool("me").await.result(), expected);
    }
    for status in [200, 204] {
        served.api.answer(move |_| ready(respond(status, &[("content-type", "application/json")], "")));
        assert_eq!(served.rig.use_tool("me").await.result(), text_result("Done."));
    }
}

#[tokio::test]
async fn defaults_are_sent_where_the_api_needs_them_and_null_means_absent() {
    let with_default = |place: &str, name: &str, required: bool| json!({"in": place, "name": name, "required": required, "schema": {"type": "string", "default": "d"}});
    let parameters = [
        with_default("query", "needed", true),
        with_default("query", "optional", false),
        with_default("header", "Api-Version", false),
        with_default("header", "X-Tenant", false),
        json!({"in": "query", "name": "id", "required": true, "schema": {"type": "integer"}}),
    ];
    let shop = document(json!({"/a": {"get": {"operationId": "a", "parameters": parameters}}}), json!({}));
    let served = serve_with(Plan::new().await, &shop, "forward_headers = ['X-Tenant']", "").await;
    assert_eq!(named(&served.rig.tools().await, "a")["inputSchema"]["required"], json!(["id"]));
    for arguments in [json!({"id": 1}), json!({"id": 1, "needed": null, "optional": null, "Api-Version": null})] {
        let seen = served.sent("a", arguments).await;
        assert_eq!((&*seen.path, seen.header("api-version")), ("/a?needed=d&id=1", Some("d")));
    }
    let seen = served.sent("a", json!({"id": 1, "needed": "n", "Api-Version": "2"})).await;
    assert_eq!((&*seen.path, seen.header("api-version")), ("/a?needed=n&id=1", Some("2")));
    served.refused("a", json!({"id": null})).await;
    served.rig.ask(call_with("a", json!({"id": 1}))).header("x-tenant", "own").send().await;
    assert_eq!(served.api.seen().pop().unwrap().header("x-tenant"), Some("own"));
}

#[tokio::test]
async fn without_validation_a_wrong_document_works_and_the_guards_stay() {
    let integer =
        |place: &str, name: &str| json!({"in": place, "name": name, "required": true, "schema": {"type": "integer"}});
    let put = |id: &str| {
        json!({"put": {
            "operationId": id,
            "parameters": [integer("path", "id"), integer("query", "page[n]")],
            "requestBody": json_body(json!({"properties": {"name": {"type": "string"}}, "required": ["name"]})),
        }})
    };
    let paths = json!({"/a/{id}": put("loose"), "/a/purge": {"put": {}}, "/b/{id}": put("strict")});
    let served =
        serve_with(Plan::new().await, &document(paths, json!({})), "tools.strict.validate = true", "validate = false")
            .await;
    let arguments = json!({"id": "x", "page_n": ["y"], "name": {"first": "A"}});
    let seen = served.sent("loose", arguments.clone()).await;
    assert_eq!((&*seen.path, seen.json()), ("/a/x?page%5Bn%5D=y", json!({"name": {"first": "A"}})));
    served.refused("strict", arguments).await;
    let refused = [
        json!({}),
        json!({"id": "purge"}),
        json!({"id": "../b"}),
        json!({"id": {"a": 1}}),
        json!({"id": 1, "page_n": {"admin": true}}),
        json!({"id": 1, "page_n": [{"admin": true}]}),
        json!({"id": 1, "admin": true}),
    ];
    for arguments in refused {
        served.refused("loose", arguments).await;
    }
}

#[tokio::test]
async fn reserved_characters_and_a_fields_encoding_go_out_as_the_document_says() {
    let parameters = json!([
        {"in": "path", "name": "a-b", "style": "matrix"},
        {"in": "query", "name": "path", "allowReserved": true},
        {"in": "query", "name": "other"},
    ]);
    let post = |id: &str, media: &str, encoding: Value| {
        let mut form = body(media, json!({"properties": {"v": {}, "w": {}}}));
        form["content"][media]["encoding"] = encoding;
        json!({"post": {"operationId": id, "requestBody": form}})
    };
    let paths = json!({
        "/a/{a-b}": {"get": {"operationId": "a", "parameters": parameters}},
        "/form": post("form", "application/x-www-form-urlencoded", json!({"v": {"contentType": "application/json"}, "w": {"allowReserved": true}})),
        "/parts": post("parts", "multipart/form-data", json!({"v": {"explode": false}, "w": {"style": "deepObject"}})),
    });
    let served = serve(paths, json!({})).await;
    let seen = served.sent("a", json!({"a-b": "1", "path": "a/b:c&d#e;f+", "other": "a/b"})).await;
    assert_eq!(seen.path, "/a/;a-b=1?path=a/b:c%26d%23e%3Bf%2B&other=a%2Fb");
    assert_eq!(served.sent("form", json!({"v": [1, 2], "w": "a/b"})).await.body, "v=%5B1%2C2%5D&w=a/b");
    let seen = served.sent("parts", json!({"v": [1, 2], "w": {"k": "x y"}})).await;
    let text = String::from_utf8_lossy(&seen.body);
    assert!(text.contains("name=\"v\"\r\n\r\n1,2\r\n") && text.contains("name=\"w[k]\"\r\n\r\nx y\r\n"), "{text}");
}
