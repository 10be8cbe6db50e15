//! What the model is shown of a reply.

use std::future::ready;

use bytes::Bytes;
use serde_json::{Value, json};

use super::super::handlers::error_text;
use super::super::rig::*;
use super::super::templates::Served;
use super::document;
use crate::support::client::call;
use crate::support::mock::respond;
use crate::support::stack::Plan;

const JSON: (&str, &str) = ("content-type", "application/json");

/// The tools `get` and `post` of an API, and the handler `own`. `api` is further keys of the API's inline table.
async fn serve(endpoint: &str, api: &str) -> Served {
    let shop = document(json!({"/a/b": {"get": {"operationId": "get"}, "post": {"operationId": "post"}}}), json!({}));
    let plan = Plan::new().await.setup(|setup| setup.file("api.json", shop.to_string()).file("w.html", "<p>Hi"));
    let api =
        format!("apis.a = {{ openapi = 'api.json', base_url = '$API?key=key-in-the-url', operations = '*'{api} }}");
    Served::start(plan, &format!("{api}\ntools.own.handler = '$API/own'\nwidgets.w.file = 'w.html'\n{endpoint}")).await
}

/// The result of `tool` when its server answers so.
async fn result(
    served: &Served,
    tool: &str,
    status: u16,
    headers: &'static [(&str, &str)],
    body: impl Into<Bytes>,
) -> Value {
    let body = body.into();
    served.api.answer(move |_| ready(respond(status, headers, body.clone())));
    served.rig.use_tool(tool).await.result()
}

#[tokio::test]
async fn fields_keep_their_members_through_lists() {
    let fields = "fields = ['id', 'owner.name', 'tags.k', '@odata.next']";
    let served = serve(&format!("tools.get.{fields}\ntools.own.{fields}"), "").await;
    let cases = [
        (
            r#"{"x":1, "id": 12345678901234567890123, "@odata.next":"n"}"#,
            r#"{"id":12345678901234567890123,"@odata.next":"n"}"#,
        ),
        (
            r#"[{"id":{"a":1},"owner":{"name":"A","ssn":1}},7,{"owner":"B"},{"owner":null}]"#,
            r#"[{"id":{"a":1},"owner":{"name":"A"}},{},{"owner":null}]"#,
        ),
        (r#"{"tags":[[{"k":1,"v":2}],"x",{"v":3}],"\u0069d":"\n"}"#, r#"{"tags":[[{"k":1}],{}],"id":"\n"}"#),
        ("", "Done."),
    ];
    for tool in ["get", "own"] {
        for (body, kept) in cases {
            assert_eq!(result(&served, tool, 200, &[JSON], body).await["content"][0]["text"], kept);
        }
        for body in ["ssn", r#""ssn""#, r#"{"id":1,"ssn":"#, r#"{"id":1} ssn"#] {
            assert!(!error_text(&result(&served, tool, 200, &[JSON], body).await).contains("ssn"));
        }
        assert!(error_text(&result(&served, tool, 404, &[JSON], r#"{"why":"gone"}"#).await).contains("gone"));
    }
    let own = result(&served, "own", 200, &[JSON], r#"{"content":[{"type":"text","text":"ssn"}]}"#).await;
    assert!(!error_text(&own).contains("ssn"));
}

#[tokio::test]
async fn a_result_over_its_limit_says_its_size_and_that_the_call_ran() {
    let served = serve("tools.get.fields = ['id']\ntools.own.max_result_size = 20", ", max_result_size = '1KiB'").await;
    let large = json!({"id": 1, "text": "x".repeat(10 << 20)}).to_string();
    let over = result(&served, "post", 201, &[JSON, ("location", "/a/1")], large.clone()).await;
    assert!(error_text(&over).contains(&large.len().to_string()) && error_text(&over).contains("ran"), "{over}");
    assert_eq!(over["content"][1]["text"], "Location: /a/1");
    assert_eq!(result(&served, "get", 200, &[JSON], large).await["structuredContent"], json!({"id": 1}));
    assert_eq!(result(&served, "own", 200, &[], "x".repeat(20)).await, text_result(&"x".repeat(20)));
    error_text(&result(&served, "own", 200, &[], "x".repeat(21)).await);
}

#[tokio::test]
async fn the_model_sees_the_chosen_headers_and_no_secret_in_them() {
    let served = serve("tools.own.reply_headers = ['ETag']", ", headers.X-Key = 'key-in-a-header'").await;
    let created = result(&served, "post", 201, &[("location", "/a/7"), ("etag", "e")], "").await;
    assert_eq!(each(&created["content"], "text"), ["Done.", "Location: /a/7"]);
    let own = result(&served, "own", 201, &[("location", "/a/7"), ("etag", "e")], "").await;
    assert_eq!(each(&own["content"], "text"), ["Done.", "ETag: e"]);
    assert_eq!(result(&served, "get", 429, &[("retry-after", "5")], "").await["content"][1]["text"], "Retry-After: 5");

    let headers = &[
        JSON,
        ("link", r#"</a?key=key-in-the-url&page=2>; rel="next", </a?Key=key-in-the-url>; rel="first""#),
        ("link", "</login?next=%2Fa%3Fkey%3Dkey%252Din-the-url>"),
        ("location", "/keys/key-in-a-header"),
        ("x-total-count", "90"),
    ];
    let page = result(&served, "get", 200, headers, r#"{"a":1}"#).await;
    let shown = "Link: </a?page=2>; rel=\"next\", </a>; rel=\"first\"\nX-Total-Count: 90";
    assert_eq!(
        (each(&page["content"], "text"), &page["structuredContent"]),
        (vec![r#"{"a":1}"#, shown], &json!({"a": 1}))
    );
}

#[tokio::test]
async fn a_redirected_get_gives_a_link_that_is_not_followed() {
    let served = serve("", "").await;
    let link = result(&served, "get", 302, &[("location", "../files/a.pdf?sig=1&key=key-in-the-url")], "").await;
    let block =
        json!({"type": "resource_link", "uri": format!("{}/files/a.pdf?sig=1", served.api.url), "name": "a.pdf"});
    assert_eq!(link, json!({"content": [block]}));
    error_text(&result(&served, "get", 302, &[("location", "javascript:alert(1)")], "").await);
    assert!(error_text(&result(&served, "post", 302, &[("location", "/files/a.pdf")], "").await).contains("redirect"));
    assert_eq!(served.api.seen().len(), 3);
}

#[tokio::test]
async fn only_the_usual_images_are_image_blocks() {
    let served = serve("", "").await;
    assert_eq!(
        result(&served, "get", 200, &[("content-type", "image/svg+xml")], "<svg/>").await,
        text_result("<svg/>")
    );
    let tiff = result(&served, "get", 200, &[("content-type", "image/tiff")], "II*").await;
    assert_eq!(tiff["content"][0]["resource"]["mimeType"], "image/tiff");
    assert_eq!(
        result(&served, "get", 200, &[("content-type", "image/webp")], "RIFF").await["content"][0]["type"],
        "image"
    );
}

#[tokio::test]
async fn a_widget_gets_any_json_as_an_object() {
    let served = serve("tools.get.widget = 'w'", "").await;
    for (body, data) in [("[1]", json!({"result": [1]})), ("7", json!({"result": 7})), (r#"{"a":1}"#, json!({"a": 1}))]
    {
        let result = result(&served, "get", 200, &[JSON], body).await;
        assert_eq!((&result["structuredContent"], &result["content"][0]["text"]), (&data, &json!(body)));
    }
    assert_eq!(result(&served, "get", 200, &[], "7").await, text_result("7"));
    assert_eq!(result(&served, "post", 200, &[JSON], "[1]").await, text_result("[1]"));
}

#[tokio::test]
async fn a_handlers_result_may_hold_a_list_as_its_revision_allows() {
    let served = serve("", "").await;
    let older =
        result(&served, "own", 200, &[JSON], r#"{"content":[{"type":"text","text":"hi"}],"structuredContent":[1]}"#)
            .await;
    assert_eq!((&older["content"][0]["text"], &older["structuredContent"]), (&json!("hi"), &json!({"result": [1]})));
    assert_eq!(served.rig.ask_stateless(call("own")).send().await.result()["structuredContent"], json!([1]));
}
