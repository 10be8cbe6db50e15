//! Arguments that are files.

use serde_json::{Value, json};

use super::super::rig::*;
use super::super::templates::Served;
use super::{body, document, serve_with};
use crate::support::stack::Plan;

async fn serve(rules: &str) -> Served {
    let file = json!({"type": "string", "contentMediaType": "application/octet-stream"});
    let fields = json!({
        "file": file,
        "many": {"type": "array", "items": {}},
        "either": {"oneOf": [file, {"type": "object", "properties": {"url": {}}}]},
        "owner": {"type": "string"},
    });
    let paths = json!({
        "/parts": {"post": {"operationId": "parts", "requestBody": body("multipart/form-data", json!({"properties": fields}))}},
        "/image": {"put": {"operationId": "image", "requestBody": body("image/*", json!({}))}},
    });
    let mut shop = document(paths, json!({}));
    shop["openapi"] = "3.1.0".into();
    serve_with(Plan::new().await, &shop, rules, "").await
}

/// Each part, from its name on.
async fn parts(served: &Served, arguments: Value) -> Vec<String> {
    let seen = served.sent("parts", arguments).await;
    let boundary = format!("--{}", seen.header("content-type").unwrap().split_once("boundary=").unwrap().1);
    let text = String::from_utf8_lossy(&seen.body).replace("\r\n", "|");
    text.split(&boundary)
        .filter_map(|part| part.strip_prefix("|Content-Disposition: form-data; name="))
        .map(str::to_owned)
        .collect()
}

#[tokio::test]
async fn a_file_has_a_name_and_a_type() {
    let served = serve("").await;
    let schema = named(&served.rig.tools().await, "parts")["inputSchema"]["properties"].clone();
    for file in [&schema["file"], &schema["many"]["items"]] {
        assert_eq!((&file["type"], &file["required"]), (&json!(["object", "string"]), &json!(["data"])), "{schema}");
    }
    let cases = [
        (json!({"file": "aG\nk=\n"}), r#""file"; filename="file"|Content-Type: application/octet-stream||hi|"#),
        (
            json!({"file": {"name": "é.csv", "type": "text/csv", "data": "aGk="}}),
            r#""file"; filename="é.csv"|Content-Type: text/csv||hi|"#,
        ),
        (
            json!({"many": [{"name": "a.png", "data": "aGk="}]}),
            r#""many"; filename="a.png"|Content-Type: image/png||hi|"#,
        ),
        (
            json!({"either": {"name": "a.txt", "data": "aGk="}}),
            r#""either"; filename="a.txt"|Content-Type: application/octet-stream||hi|"#,
        ),
        (json!({"either": {"url": "u"}}), r#""either"|Content-Type: application/json||{"url":"u"}|"#),
    ];
    for (arguments, part) in cases {
        assert_eq!(parts(&served, arguments).await, [part]);
    }
    assert_eq!(parts(&served, json!({"many": ["aGk=", "aGk="]})).await.len(), 2);

    for (own, sent) in [("image/png", "image/png"), ("application/json", "application/octet-stream")] {
        let seen = served.sent("image", json!({"body": {"type": own, "data": "aGk="}})).await;
        assert_eq!((seen.header("content-type"), &seen.body[..]), (Some(sent), &b"hi"[..]));
    }
}

#[tokio::test]
async fn a_files_name_and_type_stay_text_in_their_headers() {
    let served = serve("tools.parts = { set_arguments.owner.claim = 'sub', validate = false }").await;
    let name = "../a\"; name=\"owner\r\nX: \\";
    let sent = parts(&served, json!({"file": {"name": name, "data": "aGk="}})).await;
    let file =
        r#""file"; filename="..%2Fa%22%3B name=%22owner%0D%0AX: %5C"|Content-Type: application/octet-stream||hi|"#;
    assert_eq!(sent, [file, r#""owner"||alice|"#]);
    for media_type in
        ["text/plain\r\nX: 1", "multipart/form-data; boundary=b", "application/x-www-form-urlencoded", "png"]
    {
        assert!(
            served.refused("parts", json!({"file": {"type": media_type, "data": "aGk="}})).await.contains("media type")
        );
    }
    for file in [json!({"name": "..", "data": ""}), json!({"name": "a"}), json!({"data": "!"}), json!(7)] {
        served.refused("parts", json!({"file": file})).await;
    }
}
