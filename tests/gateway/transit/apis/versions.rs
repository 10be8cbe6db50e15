//! Swagger 2.0, OpenAPI 3.2, and the places where a document may have a `$ref`.

use serde_json::{Value, json};

use super::super::rig::*;
use super::super::templates::Served;
use super::{API, document, json_body, parameter, serve, serve_with};
use crate::support::stack::Plan;

#[tokio::test]
async fn an_operation_behind_a_reference_keeps_its_scopes() {
    let paths = json!({
        "/all": {"delete": {"$ref": "ops/purge.json"}},
        "/broken": {"delete": {"$ref": "ops/missing.json"}, "put": "text", "get": {"parameters": {"a": 1}}},
        "/{id}": {"delete": {"operationId": "drop"}},
    });
    let purge = json!({"operationId": "purge", "security": [{"o": ["admin"]}], "parameters": [{"$ref": "#/x-force"}], "x-force": parameter("query", "force")});
    let plan = Plan::new().await.setup(|setup| setup.file("ops/purge.json", purge.to_string()));
    let shop = document(paths, json!({"securitySchemes": {"o": {"type": "oauth2"}}}));
    let served = serve_with(plan, &shop, "", "").await;
    assert_eq!(served.rig.use_tool("purge").await.status, 403);
    served.refused("drop", json!({"id": "broken"})).await;
    assert!(served.api.seen().is_empty());
    served.rig.post(call_with("purge", json!({"force": 1}))).bearer(&served.rig.token("admin")).send().await.result();
    assert_eq!(served.api.hits("/all?force=1"), 1);

    assert!(!served.rig.tools().await.to_string().contains("broken"));
    for (route, why) in
        [("DELETE /broken", "cannot be followed"), ("PUT /broken", "no object"), ("GET /broken", "no list")]
    {
        served.rig.gateway.logged(&[route, "is left out", why]).await;
    }
}

#[tokio::test]
async fn what_stands_beside_a_reference_counts_and_an_anchor_is_found() {
    let components = json!({
        "pathItems": {"Item": {"parameters": [parameter("query", "v")], "get": {"operationId": "shared"}}},
        "parameters": {"Q": {"in": "query", "name": "q", "description": "Any", "schema": {"$ref": "#count"}}},
        "x-members": {"m": {"type": "integer"}},
        "schemas": {"Outer": {"properties": {"n": {"$anchor": "count", "type": "integer"}}}},
    });
    let own =
        json!({"operationId": "own", "parameters": [{"$ref": "#/components/parameters/Q", "description": "Mine"}]});
    let post = json!({"operationId": "post", "requestBody": json_body(json!({"properties": {"$ref": "#/components/x-members"}}))});
    let served =
        serve(json!({"/a": {"$ref": "#/components/pathItems/Item", "put": own, "post": post}}), components).await;
    assert_eq!(served.sent("post", json!({"m": 1})).await.json(), json!({"m": 1}));
    served.refused("post", json!({"m": "1"})).await;
    assert_eq!(served.sent("shared", json!({"v": 1})).await.path, "/a?v=1");
    assert_eq!(served.sent("own", json!({"v": 1, "q": 2})).await.path, "/a?v=1&q=2");
    let listed = &named(&served.rig.tools().await, "own")["inputSchema"]["properties"]["q"].clone();
    assert_eq!(*listed, json!({"type": "integer", "description": "Mine"}));
}

#[tokio::test]
async fn openapi_3_2_has_further_methods_and_a_whole_query() {
    let form = json!({"application/x-www-form-urlencoded": {"schema": {"type": "object"}}});
    let whole = |id: &str, content: Value| json!({"operationId": id, "parameters": [{"in": "querystring", "name": "q", "content": content}]});
    let search = json!({"operationId": "search", "requestBody": {"content": {"application/json": {"$ref": "#/components/mediaTypes/M"}}}});
    let paths = json!({"/a": {
        "query": search,
        "get": whole("find", form),
        "put": whole("odd", json!({"text/plain": {}})),
        "additionalOperations": {"COPY": {"operationId": "copy"}, "delete": {}},
    }});
    let text = json_body(json!({"properties": {"text": {"type": "string"}}}))["content"]["application/json"].take();
    let mut shop = document(paths, json!({"mediaTypes": {"M": text}}));
    shop["openapi"] = "3.2.0".into();
    let served = serve_with(Plan::new().await, &shop, "", "").await;
    let seen = served.sent("search", json!({"text": "a"})).await;
    assert_eq!((&*seen.method, seen.json()), ("QUERY", json!({"text": "a"})));
    assert_eq!(named(&served.rig.tools().await, "search")["annotations"]["readOnlyHint"], true);
    assert_eq!(served.sent("copy", json!({})).await.method, "COPY");
    assert_eq!(served.sent("find", json!({"q": {"a": 1, "b": "c"}})).await.path, "/a?a=1&b=c");
    served.rig.gateway.logged(&["odd (PUT /a) is left out", "no form"]).await;
    served.rig.gateway.logged(&["delete /a", "capital letters"]).await;
}

fn swagger(host: &str) -> Value {
    let list = |name: &str, format: &str| json!({"in": "query", "name": name, "type": "array", "items": {"type": "integer"}, "collectionFormat": format});
    let field = |name: &str, kind: &str| json!({"in": "formData", "name": name, "type": kind, "required": true});
    json!({
        "swagger": "2.0", "host": host, "basePath": "/v1", "schemes": ["http"],
        "securityDefinitions": {"o": {"type": "oauth2"}, "k": {"type": "apiKey", "in": "query", "name": "token"}},
        "parameters": {"Id": {"in": "path", "name": "id", "type": "integer", "minimum": 1}},
        "definitions": {"Pet": {"properties": {"name": {"type": "string", "x-nullable": true}}, "required": ["name"]}},
        "paths": {"/pets/{id}": {
            "parameters": [{"$ref": "#/parameters/Id"}],
            "get": {"operationId": "find", "parameters": [list("a", "csv"), list("b", "multi"), {"in": "query", "name": "token", "type": "string"}]},
            "put": {"operationId": "put", "parameters": [{"in": "body", "name": "pet", "required": true, "schema": {"$ref": "#/definitions/Pet"}}]},
            "post": {"operationId": "form", "parameters": [field("name", "string")]},
            "patch": {"operationId": "upload", "parameters": [field("photo", "file")]},
            "delete": {"operationId": "drop", "security": [{"o": ["admin"]}]},
            "head": {"operationId": "tabs", "parameters": [list("a", "tsv")]},
        }},
    })
}

#[tokio::test]
async fn swagger_2_0_is_served() {
    let served = Served::start(Plan::new().await, "").await;
    std::fs::write(served.rig.gateway.setup.path("api.json"), swagger(&served.api.addr.to_string()).to_string())
        .unwrap();
    served.rig.reload(&API.replace("base_url = '$API'\n", "")).await;
    assert_eq!(served.sent("find", json!({"id": 1, "a": [1, 2], "b": [3, 4]})).await.path, "/v1/pets/1?a=1,2&b=3&b=4");
    assert_eq!(served.sent("put", json!({"id": 1, "name": null})).await.json(), json!({"name": null}));
    assert_eq!(served.sent("form", json!({"id": 1, "name": "a b"})).await.body, "name=a+b");
    let upload = served.sent("upload", json!({"id": 1, "photo": {"name": "a.png", "data": "aGk="}})).await;
    assert!(String::from_utf8_lossy(&upload.body).contains("filename=\"a.png\""));
    let refused = [
        ("find", json!({"id": 0})),
        ("find", json!({"id": 1, "token": "t"})),
        ("put", json!({"id": 1})),
        ("form", json!({"id": 1})),
    ];
    for (tool, arguments) in refused {
        served.refused(tool, arguments).await;
    }
    assert_eq!(served.rig.ask(call_with("drop", json!({"id": 1}))).send().await.status, 403);
    assert_eq!(served.api.seen().len(), 4);
    served.rig.gateway.logged(&["tabs (HEAD /pets/{id}) is left out", "collectionFormat"]).await;
}
