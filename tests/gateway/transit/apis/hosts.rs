//! What is listed fits every host, and what is enforced stays the document's own.

use serde_json::{Value, json};

use super::super::rig::*;
use super::{json_body, parameter, reference, serve};

fn post(id: &str, schema: Value) -> Value {
    json!({"post": {"operationId": id, "requestBody": json_body(schema)}})
}

#[tokio::test]
async fn argument_names_are_safe_distinct_and_in_no_order() {
    let long = "n".repeat(70);
    let names = ["page[size]", "$top", "ids[]", "ids", "Sent", "Sent<", "Sent>", "a b", "a+b", "é", &long];
    let get = |id: &str, names: &[&str]| {
        let parameters: Vec<_> =
            names.iter().map(|name| json!({"in": "query", "name": name, "description": name})).collect();
        json!({"get": {"operationId": id, "parameters": parameters}})
    };
    let reversed: Vec<_> = names.into_iter().rev().collect();
    let member = json!({"properties": {"@type": {"type": "string"}}, "required": ["@type"]});
    let served =
        serve(json!({"/a": get("a", &names), "/b": get("b", &reversed), "/c": post("c", member)}), json!({})).await;
    let tools = served.rig.tools().await;
    let listed = named(&tools, "a")["inputSchema"]["properties"].as_object().unwrap();
    assert_eq!(named(&tools, "b")["inputSchema"]["properties"].as_object(), Some(listed));
    assert_eq!(listed.len(), names.len());
    for (safe, old) in
        [("page_size", "page[size]"), ("top", "$top"), ("ids", "ids"), ("Sent_lt", "Sent<"), ("Sent_gt", "Sent>")]
    {
        assert_eq!(listed[safe]["description"], old);
    }
    for (safe, schema) in listed {
        assert!(safe.len() <= 64 && safe.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_'), "{safe}");
        let old = schema["description"].as_str().unwrap();
        for name in [safe, old] {
            let path = served.sent("a", json!({name: "1"})).await.path;
            let sent: Vec<_> = url::form_urlencoded::parse(&path.as_bytes()[3..]).into_owned().collect();
            assert_eq!(sent, [(old.to_owned(), "1".to_owned())]);
        }
    }
    assert!(served.refused("a", json!({"top": "1", "$top": "1"})).await.contains("one argument"));
    assert_eq!(named(&tools, "c")["inputSchema"]["required"], json!(["type"]));
    assert_eq!(served.sent("c", json!({"type": "T"})).await.json(), json!({"@type": "T"}));
    assert!(served.refused("c", json!({})).await.contains("\"type\" is a required"));
}

#[tokio::test]
async fn a_listed_schema_has_no_look_around_and_all_its_types_and_items() {
    let properties = json!({
        "code": {"type": "string", "pattern": "^(?!x)[a-z]+$"},
        "plain": {"type": "string", "pattern": "^[a-z]+$"},
        "nested": {"properties": {"pattern": {"type": "array"}}},
        "count": {"anyOf": [{"allOf": [reference("Count")]}, {"type": "null"}]},
        "color": {"enum": ["red", "red", "blue"]},
        "any": {},
    });
    let schemas = json!({"schemas": {"Count": {"type": "integer"}}});
    let served = serve(json!({"/a": post("a", json!({"properties": properties}))}), schemas).await;
    let listed = named(&served.rig.tools().await, "a")["inputSchema"]["properties"].clone();
    assert_eq!((&listed["code"], &listed["plain"]), (&json!({"type": "string"}), &properties["plain"]));
    assert_eq!(listed["nested"], json!({"type": "object", "properties": {"pattern": {"type": "array", "items": {}}}}));
    assert_eq!(listed["count"]["type"], json!(["integer", "null"]));
    assert_eq!(listed["color"], json!({"type": "string", "enum": ["red", "blue"]}));
    assert_eq!(listed["any"], json!({"type": ["string", "number", "boolean", "object", "array", "null"], "items": {}}));
    served.sent("a", json!({"code": "ax", "nested": 1, "any": [1]})).await;
    assert!(served.refused("a", json!({"code": "xa"})).await.contains("(?!x)"));
}

#[tokio::test]
async fn the_model_sees_each_subtype_of_a_discriminator() {
    let child =
        |parent: &str, own: &str| json!({"allOf": [reference(parent), {"properties": {own: {"type": "integer"}}}]});
    let parent = |mapping: Value| json!({"properties": {"kind": {"type": "string"}}, "required": ["kind"], "discriminator": {"propertyName": "kind", "mapping": mapping}});
    let mut shape = parent(json!({"round": "Circle"}));
    shape["oneOf"] = json!([reference("Circle")]);
    let schemas = json!({
        "Pet": parent(json!({"cat": "#/components/schemas/Cat"})),
        "Cat": child("Pet", "lives"),
        "Dog": child("Pet", "bark"),
        "Shape": shape,
        "Circle": child("Shape", "radius"),
    });
    let paths =
        json!({"/pet": post("pet", reference("Pet")), "/shapes": post("shapes", json!({"items": reference("Shape")}))});
    let served = serve(paths, json!({"schemas": schemas})).await;
    let tools = served.rig.tools().await;
    let cases = [
        ("pet", json!({"kind": "cat", "lives": 9}), json!({"kind": "cat", "lives": "9"})),
        ("pet", json!({"kind": "Dog", "bark": 1}), json!({"kind": "Cat"})),
        ("shapes", json!([{"kind": "round", "radius": 1}]), json!([{"kind": "Circle"}])),
    ];
    for (tool, meant, other) in cases {
        let listed = jsonschema::validator_for(&named(&tools, tool)["inputSchema"]).unwrap();
        assert!(listed.is_valid(&json!({"body": meant})) && !listed.is_valid(&json!({"body": other})), "{tools}");
        assert_eq!(served.sent(tool, json!({"body": meant})).await.json(), meant);
    }
    served.sent("pet", json!({"body": {"kind": "Bird"}})).await;
    served.refused("pet", json!({"body": {"lives": 9}})).await;
    served.refused("shapes", json!({"body": [{"kind": "round", "radius": "1"}]})).await;
}

#[tokio::test]
async fn no_conversion_leaves_an_argument_that_nothing_can_meet() {
    let text = |format: &str| json!({"type": "string", "format": format});
    let holding = |format: &str| json!({"type": "object", "properties": {"at": text(format)}});
    let mut when = parameter("query", "when");
    when["schema"] = json!({"oneOf": [text("date"), reference("Moment")]});
    let properties = json!({
        "deep": {"oneOf": [holding("date"), holding("date-time")]},
        "name": {"type": "string", "not": {"format": "uuid"}},
    });
    let mut operation = post("a", json!({"properties": properties}));
    operation["post"]["parameters"] = json!([when]);
    let served = serve(json!({"/a": operation}), json!({"schemas": {"Moment": text("date-time")}})).await;
    served.sent("a", json!({"when": "2030-01-31", "deep": {"at": "2030-01-31"}, "name": "Ada"})).await;
    served.refused("a", json!({"when": 1})).await;
}
