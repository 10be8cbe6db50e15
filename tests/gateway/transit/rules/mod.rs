//! A rule never misses: rules by route and tag, `strict`, the lock, and what `check` and the audit say of them.

mod asking;
mod audit;
mod lock;
mod names;
mod routes;

use serde_json::{Value, json};

use super::templates::Served;
use crate::cli::run::{Ran, run_aside};
use crate::support::process::Setup;
use crate::support::stack::Plan;

const API: &str = "[endpoints.main.apis.shop]\nopenapi = 'api.json'\nbase_url = '$API'\noperations = '*'\n";

/// Five operations. `purge` declares the scope `owner`.
fn shop() -> Value {
    let id = json!([{"in": "path", "name": "id", "required": true, "schema": {"type": "string"}}]);
    let flow = json!({"authorizationUrl": "https://idp.example/a", "tokenUrl": "https://idp.example/t", "scopes": {"owner": ""}});
    json!({
        "openapi": "3.0.3",
        "info": {"title": "Shop", "version": "1"},
        "paths": {
            "/items": {"get": {"operationId": "list_items"}, "post": {"operationId": "add_item"}},
            "/items/{id}": {"parameters": id, "delete": {"operationId": "items.delete"}},
            "/admin/users": {"get": {"operationId": "list_users", "tags": ["admin", "people"]}},
            "/admin/purge": {"post": {"operationId": "purge", "tags": ["admin"], "security": [{"oauth": ["owner"]}]}},
        },
        "components": {"securitySchemes": {"oauth": {"type": "oauth2", "flows": {"authorizationCode": flow}}}},
    })
}

async fn shop_plan() -> Plan {
    Plan::new().await.setup(|setup| setup.file("api.json", shop().to_string()))
}

/// The shop alone, under these lines of the endpoint's table.
async fn serve_shop(server: &str, endpoint: &str) -> Served {
    Served::start(shop_plan().await.server(server).without_upstream(), &format!("{endpoint}\n{API}")).await
}

/// The status of a call with these scopes. It has reached the API if, and only if, that is 200.
async fn status(served: &Served, tool: &str, scope: &str) -> u16 {
    let arguments = if tool.ends_with("delete") { json!({"id": "1"}) } else { json!({}) };
    let before = served.api.seen().len();
    let reply = served.rig.post(super::rig::call_with(tool, arguments)).bearer(&served.rig.token(scope)).send().await;
    assert_eq!(served.api.seen().len() - before, usize::from(reply.status == 200), "{tool}: {reply:?}");
    reply.status
}

async fn command(setup: &Setup, words: &[&str]) -> Ran {
    let mut command = setup.command(words[0]);
    command.args(&words[1..]);
    run_aside(command, "").await
}

/// What `check` makes of a config with the shop and no upstream.
async fn check_shop(server: &str, endpoint: &str, flags: &[&str]) -> Ran {
    let setup = Setup::new().var("API", "http://127.0.0.1:9").file("api.json", shop().to_string());
    setup.write_config(&format!(
        "[server]\npublic_url = 'https://mcp.example.com'\n{server}\n[providers.idp]\nkind = 'auth0'\ndomain = 'acme.example'\n\
         [endpoints.main]\n{endpoint}\n{API}"
    ));
    command(&setup, &[&["check"], flags].concat()).await
}
