//! What Swagger 2.0 writes in its own way, as OpenAPI 3 has it: servers, parameters and bodies. Its schemas and
//! its `security` are read as they stand.

use std::collections::HashMap;

use serde_json::{Value, json};

use super::document::Document;
use super::node::Node;
use super::operation::{Operation, operations};
use super::parameters::{DeclaredParameter, declared};

/// Shared parameters are written out for each operation.
const MAX_WEIGHT: usize = 16 * 1024 * 1024;
const FORM: &str = "application/x-www-form-urlencoded";
const MULTIPART: &str = "multipart/form-data";

pub struct Upgrade {
    pub servers: Node,
    /// Each route's `parameters` and `requestBody`, or why they cannot be read.
    pub inputs: HashMap<String, Result<Node, String>>,
}

impl Upgrade {
    pub fn of(document: &Document) -> Result<Self, String> {
        let (mut inputs, mut quota) = (HashMap::new(), MAX_WEIGHT);
        for operation in operations(document, "")?.all {
            let parameters = declared(document, &operation);
            let weight: usize = parameters.iter().flatten().map(|parameter| parameter.node.weight()).sum();
            quota = quota.checked_sub(weight).ok_or("its operations' parameters come to more than 16 MiB")?;
            inputs.insert(operation.route(), parameters.and_then(|all| upgraded(document, &operation, &all)));
        }
        Ok(Self { servers: servers(&document.root).into(), inputs })
    }
}

fn servers(root: &Node) -> Value {
    let schemes: Vec<_> = root["schemes"].items().iter().filter_map(Node::text).collect();
    let scheme = ["https", "http"].into_iter().find(|scheme| schemes.contains(scheme));
    let scheme = scheme.map_or(String::new(), |scheme| format!("{scheme}:"));
    let origin = root["host"].text().filter(|host| !host.is_empty()).map(|host| format!("{scheme}//{host}"));
    let path = root["basePath"].text().unwrap_or_default().trim_start_matches('/');
    json!([{ "url": format!("{}/{path}", origin.unwrap_or_default()) }])
}

fn upgraded(document: &Document, operation: &Operation<'_>, all: &[DeclaredParameter<'_, '_>]) -> Result<Node, String> {
    let consumes = operation.node.get("consumes").unwrap_or(&document.root["consumes"]);
    let consumes: Vec<_> = consumes.items().iter().filter_map(Node::text).collect();
    let (mut parameters, mut body) = (Vec::new(), Value::Null);
    let (mut form, mut required) = (json!({}), Vec::<&str>::new());
    for DeclaredParameter { name, place, node, .. } in all {
        let (description, is_required) = (node["description"].to_value(), node["required"].is_true());
        match *place {
            "body" => {
                let is_form = |media: &&str| media.starts_with(FORM) || media.starts_with(MULTIPART);
                let media = consumes
                    .iter()
                    .copied()
                    .filter(|media| !is_form(media))
                    .min_by_key(|media| super::body::kind(media));
                let content = json!({ media.unwrap_or("application/json"): { "schema": node["schema"].to_value() } });
                body = json!({ "description": description, "required": is_required, "content": content });
            }
            "formData" => {
                // What is no keyword of a schema is dropped when it is converted.
                form["schema"]["properties"][name] = node.to_value();
                form["encoding"][name] = style(place, node)?;
                required.extend(is_required.then_some(*name));
            }
            _ => {
                let mut parameter = style(place, node)?;
                for member in ["name", "in", "required"] {
                    parameter[member] = node[member].to_value();
                }
                parameter["schema"] = node.get("schema").unwrap_or(node).to_value();
                parameter["description"] = description;
                parameters.push(parameter);
            }
        }
    }
    if form.get("schema").is_some() {
        let has_file = all.iter().any(|parameter| parameter.node["type"].text() == Some("file"));
        let is_multipart = has_file || consumes.contains(&MULTIPART) && !consumes.contains(&FORM);
        form["schema"]["required"] = json!(required);
        let content = json!({ if is_multipart { MULTIPART } else { FORM }: form });
        if !std::mem::replace(&mut body, json!({ "required": !required.is_empty(), "content": content })).is_null() {
            return Err("it has both a body and form fields".to_owned());
        }
    }
    Ok(json!({ "parameters": parameters, "requestBody": body }).into())
}

/// The `style` and `explode` that stand for a list's `collectionFormat`.
fn style(place: &str, parameter: &Node) -> Result<Value, String> {
    let is_pair = matches!(place, "query" | "formData");
    let of_files = super::keywords::is_file(&parameter["items"]);
    Ok(match parameter["collectionFormat"].text().unwrap_or("csv") {
        _ if parameter["type"].text() != Some("array") || of_files => json!({}),
        "csv" => json!({ "explode": false }),
        "multi" if is_pair => json!({}),
        "ssv" if is_pair => json!({ "style": "spaceDelimited" }),
        "pipes" if is_pair => json!({ "style": "pipeDelimited" }),
        _ => return Err(format!("a list in its {place} has a collectionFormat that cannot be written")),
    })
}
