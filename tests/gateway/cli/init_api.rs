//! `doorward init --openapi`.

use std::fs;
use std::future::ready;
use std::process::Command;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::run::{assert_has, run, run_aside};
use crate::support::mock::{Mock, respond, respond_json};
use crate::support::process::doorward;

fn shop() -> Value {
    let cookie = json!([{"in": "cookie", "name": "sid", "required": true}]);
    json!({"openapi": "3.1.0", "paths": {
        "/items": {"get": {"operationId": "list_items", "summary": "List\n\"*\","}, "post": {"operationId": "add_item"}},
        "/items/{id}": {"get": {}},
        "/cart": {"get": {"operationId": "cart", "parameters": cookie}},
    }})
}

fn command(folder: &TempDir, words: &str) -> Command {
    let mut command = doorward();
    command.args(words.split_whitespace()).current_dir(folder);
    command
}

fn init(folder: &TempDir, flags: &str) -> Command {
    command(folder, &format!("init --provider auth0 --domain a.auth0.com --public-url mcp.example.com {flags}"))
}

#[test]
fn it_turns_the_get_operations_on_and_lists_the_others_in_comments() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("api.json"), shop().to_string()).unwrap();
    let ran = run(&mut init(&folder, "--openapi api.json"), "");
    assert_has(&ran.stderr, &["--base-url is missing", "names no server"]);
    assert!(ran.status == 2 && !folder.path().join("config.toml").exists());

    let ran = run(&mut init(&folder, "--openapi api.json --base-url localhost:8000"), "");
    assert_has(&ran.stderr, &["cart (GET /cart) is left out", "cookie"]);
    let expected = r#"[endpoints.main.apis.api]
openapi = "api.json"
base_url = "http://localhost:8000"
operations = [
  "list_items", # GET /items: List "*",
  "get_items_id", # GET /items/{id}
  # "add_item", # POST /items
  # "cart", # GET /cart
]
max_result_size = "128KiB"
"#;
    let written = fs::read_to_string(folder.path().join("config.toml")).unwrap();
    assert!(written.ends_with(expected), "{written}");
    let checked = run(&mut command(&folder, "check"), "");
    assert!(checked.stdout.contains("list_items") && !checked.stdout.contains("add_item"), "{checked:?}");

    fs::write(folder.path().join("config.toml"), written.replace("# \"add_item", "\"add_item")).unwrap();
    assert_has(&run(&mut command(&folder, "check"), "").stdout, &["add_item (POST /items)"]);
}

#[test]
fn a_config_in_another_folder_finds_the_document_and_has_the_operations_that_were_asked_for() {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("api.json"), shop().to_string()).unwrap();
    fs::create_dir(folder.path().join("etc")).unwrap();
    let flags = "--openapi api.json --base-url https://api.example -c etc/a.toml --operations";
    for (operations, complaint) in [("add_itme", "did you mean \"add_item\""), ("car*", "none of the chosen")] {
        let ran = run(&mut init(&folder, &format!("{flags} {operations}")), "");
        assert!(ran.status == 2 && ran.stderr.contains(complaint), "{ran:?}");
    }
    assert_eq!(run(&mut init(&folder, &format!("{flags} add_*")), "").status, 0);
    let checked = run(&mut command(&folder, "check -c etc/a.toml"), "");
    assert!(checked.stdout.contains("add_item") && !checked.stdout.contains("list_items"), "{checked:?}");
}

#[tokio::test]
async fn a_document_at_a_url_needs_no_base_url_and_must_answer() {
    let (folder, api) = (TempDir::new().unwrap(), Mock::start(|_| ready(respond(404, &[], ""))).await);
    let flags = format!("--openapi {}/openapi.json -c -", api.url);
    let ran = run_aside(init(&folder, &flags), "").await;
    assert!(ran.status == 2 && ran.stderr.contains("404") && ran.stdout.is_empty(), "{ran:?}");

    api.answer(|_| ready(respond_json(200, &shop())));
    let ran = run_aside(init(&folder, &flags), "").await;
    assert_has(&ran.stdout, &[&format!("openapi = \"{}/openapi.json\"\noperations = [\n  \"list_items\"", api.url)]);
}

#[test]
fn of_two_operations_with_one_id_only_the_chosen_is_turned_on() {
    let folder = TempDir::new().unwrap();
    let twins =
        json!({"openapi": "3.1.0", "paths": {"/a": {"get": {"operationId": "a"}, "put": {"operationId": "a"}}}});
    fs::write(folder.path().join("api.json"), twins.to_string()).unwrap();
    run(&mut init(&folder, "--openapi api.json --base-url localhost:8000"), "");
    let checked = run(&mut command(&folder, "check"), "");
    assert!(checked.stdout.contains("(GET /a)") && !checked.stdout.contains("(PUT /a)"), "{checked:?}");
}

#[test]
fn it_renames_a_generators_ids_and_passes_on_what_the_document_says() {
    let folder = TempDir::new().unwrap();
    let paged = json!({"200": {"headers": {"X-Next-Cursor": {}, "link": {}, "Set-Cookie": {}}}});
    let crm = json!({"openapi": "3.1.0", "info": {"description": "Contacts, \"by name\"."}, "paths": {
        "/contacts": {"get": {"operationId": "list_contacts_contacts_get", "responses": paged}},
        "/contacts/{contact_id}/files": {"post": {"operationId": "upload_file_contacts__contact_id__files_post"}},
        "/deals": {"get": {"operationId": "0123456789abcdef0123456789abcdef", "summary": "List deals"}},
        "/a": {"get": {"operationId": "index_a_get"}},
        "/b": {"get": {"operationId": "index_b_get"}},
    }});
    fs::write(folder.path().join("api.json"), crm.to_string()).unwrap();
    assert_eq!(run(&mut init(&folder, "--openapi api.json --base-url localhost:8000"), "").status, 0);
    let written = fs::read_to_string(folder.path().join("config.toml")).unwrap();
    let expected = r#"# reply_headers = ["Location", "Link", "X-Total-Count", "Retry-After", "X-Next-Cursor"]

[endpoints.main.apis.api.rename]
"GET /contacts" = "list_contacts"
"POST /contacts/{contact_id}/files" = "upload_file"
"GET /deals" = "list_deals"
"#;
    assert_has(&written, &[expected, r#"instructions = "Contacts, \"by name\".""#]);
    assert_has(&run(&mut command(&folder, "check"), "").stdout, &["list_contacts ", "list_deals", "index_a_get"]);
}
