//! Tools that are compiled from an OpenAPI document.

mod documents;
mod fetching;
mod files;
mod hosts;
mod renames;
mod replies;
mod requests;
mod routing;
mod ruled;
mod safety;
mod schemas;
mod versions;

use serde_json::{Value, json};

use super::templates::Served;
use crate::support::stack::Plan;

const API: &str = "[endpoints.main.apis.shop]\nopenapi = 'api.json'\nbase_url = '$API'\noperations = '*'\n";

fn document(paths: Value, components: Value) -> Value {
    json!({"openapi": "3.0.3", "info": {"title": "Shop", "version": "1"}, "paths": paths, "components": components})
}

/// Serves all of `document`. `endpoint` is lines of the endpoint's table, and `api` of the API's.
async fn serve_with(plan: Plan, document: &Value, endpoint: &str, api: &str) -> Served {
    let plan = plan.setup(|setup| setup.file("api.json", document.to_string()));
    Served::start(plan, &format!("{endpoint}\n{API}{api}")).await
}

async fn serve(paths: Value, components: Value) -> Served {
    serve_with(Plan::new().await, &document(paths, components), "", "").await
}

fn parameter(place: &str, name: &str) -> Value {
    json!({"in": place, "name": name, "schema": {}})
}

fn body(media_type: &str, schema: Value) -> Value {
    json!({"required": true, "content": {media_type: {"schema": schema}}})
}

fn json_body(schema: Value) -> Value {
    body("application/json", schema)
}

fn reference(name: &str) -> Value {
    json!({"$ref": format!("#/components/schemas/{name}")})
}
