//! `init --from` and `demo --from`: an editor's list of servers.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use super::run::{Ran, assert_has, run, run_aside};
use crate::support::client::call;
use crate::support::demo::Demo;
use crate::support::process::{Setup, doorward};
use crate::support::upstream::{Upstream, tool};

const INIT: &str = "init --provider api-keys --public-url https://mcp.example.com --from .vscode/mcp.json";

struct Imported {
    ran: Ran,
    /// Empty if no config was written.
    text: String,
    upstreams: Value,
    workspace: String,
}

fn workspace_with(file: impl AsRef<[u8]>) -> TempDir {
    let folder = TempDir::new().unwrap();
    fs::create_dir_all(folder.path().join(".vscode")).unwrap();
    fs::create_dir(folder.path().join("docs")).unwrap();
    fs::write(folder.path().join(".vscode/mcp.json"), file).unwrap();
    folder
}

fn import(file: impl AsRef<[u8]>) -> Imported {
    let folder = workspace_with(file);
    let ran = run(doorward().args(INIT.split(' ')).current_dir(&folder).env("HOME", "/home/ada"), "");
    let text = fs::read_to_string(folder.path().join("config.toml")).unwrap_or_default();
    let upstreams = toml::from_str::<Value>(&text).unwrap()["endpoints"]["main"]["upstreams"].clone();
    Imported { ran, text, upstreams, workspace: folder.path().canonicalize().unwrap().display().to_string() }
}

fn servers(entries: Value) -> Imported {
    import(json!({"mcpServers": entries}).to_string())
}

#[test]
fn each_kind_of_server_becomes_a_table_from_a_file_with_comments() {
    let Imported { ran, upstreams, workspace, .. } = import(
        "\u{feff}{ // as VS Code writes it\n  \"inputs\": [{\"id\": \"wiki-key\"}],\n  \"servers\": {\n\
         \"My Files\": {\"command\": \"sh\", \"args\": [\"${workspaceFolder}/docs\", \"./docs\", \"~/x\", \"a/*,]\", 7,],},\n\
         /* \"gone\": {}, */ \"line\": {\"command\": \"sh -e\"},\n\
         \"wiki\": {\"type\": \"http\", \"url\": \"${BASE:-http://127.0.0.1:1}/mcp\"},\n\
         \"old\": {\"type\": \"sse\", \"url\": \"http://127.0.0.1:2/sse\"},\n}}",
    );
    assert_eq!(ran.status, 0, "{ran:?}");
    let (docs, data) = (format!("{workspace}/docs"), format!("{workspace}/data/My-Files/{{user}}"));
    let files = json!({
        "command": ["sh", docs, docs, "/home/ada/x", "a/*,]", "7"],
        "cwd": format!("{data}/files"),
        "env": {"HOME": format!("{data}/home")},
    });
    assert_eq!(upstreams["My-Files"], files);
    assert_eq!(upstreams["line"]["command"], json!(["sh", "-e"]));
    assert_eq!(upstreams["wiki"], json!({"url": "http://127.0.0.1:1/mcp"}));
    assert_eq!(upstreams["old"], json!({"url": "http://127.0.0.1:2/sse", "transport": "sse"}));
    assert_has(&ran.stdout, &["Every user's process gets that same folder"]);
}

#[test]
fn no_value_that_could_be_a_secret_is_copied_or_printed_and_no_two_share_a_variable() {
    let env = json!({
        "TOKEN": "hunter2", "DB": "postgres://app:hunter2@db", "PIN_KEY": 1234, "HOOK": "/hunter2/x",
        "OWN": "${A_TOKEN}", "ASKED": "${input:api-key}", "FALLBACK": "${env:OTHER:-hunter2}",
        "DEBUG": true, "PORT": 8080, "NOTES": "${workspaceFolder}/notes.json", "UNSET": null,
    });
    let Imported { ran, text, upstreams, workspace } = servers(json!({
        "a": {"command": "sh", "env": env},
        "b": {"url": "http://127.0.0.1:1", "headers": {"Authorization": "Bearer ${T}", "c-key": "hunter2"}},
        "b-c": {"url": "http://127.0.0.1:2", "headers": {"Key": "hunter2", "X-Same": "${input:api-key}"}},
    }));
    assert!(ran.status == 0 && !(text + &ran.all()).contains("hunter2"), "{ran:?}");
    let variables = [
        ("/a/env/TOKEN", "A_TOKEN_2"),
        ("/a/env/DB", "A_DB"),
        ("/a/env/PIN_KEY", "A_PIN_KEY"),
        ("/a/env/HOOK", "A_HOOK"),
        ("/a/env/OWN", "A_TOKEN"),
        ("/a/env/ASKED", "API_KEY"),
        ("/a/env/FALLBACK", "OTHER"),
        ("/b/headers/Authorization", "B_AUTHORIZATION"),
        ("/b/headers/c-key", "B_C_KEY"),
        ("/b-c/headers/Key", "B_C_KEY_2"),
        ("/b-c/headers/X-Same", "API_KEY"),
    ];
    for (pointer, name) in variables {
        assert_eq!(upstreams.pointer(pointer), Some(&json!({"env": name})), "{pointer}");
        assert_has(&ran.stdout, &[&format!("   {name}: ")]);
    }
    let copied = ["DEBUG", "PORT", "NOTES", "UNSET"].map(|name| upstreams["a"]["env"][name].as_str());
    assert_eq!(copied, [Some("true"), Some("8080"), Some(&*format!("{workspace}/notes.json")), None]);
    assert_has(&ran.stdout, &["env.NOTES is the same path for every user"]);
}

#[test]
fn what_looks_like_a_secret_in_args_or_a_url_is_a_warning_that_does_not_repeat_it() {
    let program = |args: Value| json!({"command": "sh", "args": args});
    let cases = [
        (program(json!(["--api-key", "hunter2"])), true),
        (program(json!(["--token=hunter2"])), true),
        (program(json!(["postgres://app:hunter2@db/x"])), true),
        (program(json!(["ghp_hunter2aaaaaaaaaaaaaaaaaaaa"])), true),
        (json!({"url": "http://127.0.0.1:1/mcp?apiKey=hunter2"}), true),
        (json!({"url": "http://127.0.0.1:1/hunter2aaaaaaaaaaaaaaaaaaaa/mcp"}), true),
        (program(json!(["-y", "@modelcontextprotocol/server-sequential-thinking", "--port", "80"])), false),
        (json!({"url": "http://127.0.0.1:1/mcp?team=sales"}), false),
    ];
    for (entry, warns) in cases {
        let Imported { ran, .. } = servers(json!({"a": entry}));
        assert_eq!((ran.status, ran.stderr.contains("seems to hold a secret")), (0, warns), "{entry}: {ran:?}");
        assert!(!ran.all().contains("hunter2"), "{ran:?}");
    }
}

#[test]
fn what_cannot_be_carried_over_is_named_with_its_fix_and_the_rest_is_written() {
    let Imported { ran, upstreams, .. } = servers(json!({
        "good": {"url": "http://127.0.0.1:1/sse", "headers": {"Accept": "*/*"}, "oauth": {"id": "a"}, "autoApprove": ["a"]},
        "socket": {"type": "ws", "url": "ws://127.0.0.1:1"},
        "both": {"command": "sh", "url": "http://127.0.0.1:1"},
        "asks": {"command": "sh", "args": ["${input:folder}"], "env": {"KEY": "hunter2"}},
        "login": {"url": "http://app:hunter2@127.0.0.1:1"},
        "lost": {"command": "sh", "cwd": "nowhere"},
        "odd": {"command": "sh", "args": "hunter2"},
        "off": {"command": "sh", "disabled": true},
        "text": "hunter2",
    }));
    assert_eq!((ran.status, upstreams), (0, json!({"good": {"url": "http://127.0.0.1:1/sse"}})), "{ran:?}");
    for name in ["socket", "both", "asks", "login", "lost", "odd", "\"off\"", "text"] {
        assert_has(&ran.stderr, &[&format!("{name} is left out")]);
    }
    assert_has(&ran.stderr, &["transport = \"sse\"", "header \"Accept\" is left out", "token_exchange", "\"folder\""]);
    assert!(["hunter2", "autoApprove", "Set these"].iter().all(|word| !ran.all().contains(word)), "{ran:?}");
}

#[test]
fn a_file_that_yields_no_endpoint_is_status_2_and_nothing_is_written() {
    let many =
        |count| -> Value { (0..count).map(|at| (format!("s{at}"), json!({"url": "http://127.0.0.1:1"}))).collect() };
    let cases = [
        (String::new(), "not JSON"),
        ("{\n\"servers\": { /* a */ hunter2".to_owned(), "line 2, column 22"),
        (r#"{"servers": {"a": {"command": "sh"}, "a": {"command": "hunter2"}}}"#.to_owned(), "repeats a key"),
        ("[".repeat(100_000), "not JSON"),
        (r#"{"mcpServers": []}"#.to_owned(), "`mcpServers` or `servers`"),
        (r#"{"servers": {"a": {}}}"#.to_owned(), "give it either a `command`"),
        (json!({"servers": many(65)}).to_string(), "an endpoint takes 64"),
    ];
    for (file, words) in cases {
        let Imported { ran, text, .. } = import(file);
        assert_has(&ran.stderr, &["--from .vscode/mcp.json: ", words]);
        assert!(ran.status == 2 && text.is_empty() && !ran.all().contains("hunter2"), "{ran:?}");
    }
    assert_eq!(servers(many(64)).upstreams.as_object().unwrap().len(), 64);
}

/// Two servers, with the tools `first` and `second`, and a file that gives each a key of its own.
async fn two_servers() -> ([Upstream; 2], String) {
    let (a, b) = (Upstream::start().await, Upstream::start().await);
    a.offer(json!({"tools": [tool("first")]}));
    b.offer(json!({"tools": [tool("second")]}));
    let file = json!({"servers": {
        "a": {"url": a.url, "headers": {"X-Key": "of-a"}},
        "b": {"url": b.url, "headers": {"X-Key": "of-${input:which}"}},
    }});
    ([a, b], file.to_string())
}

fn assert_each_got_its_own_call_and_key([a, b]: &[Upstream; 2]) {
    for (server, key) in [(a, "of-a"), (b, "of-b")] {
        assert_eq!((server.calls().len(), server.last_call().header("x-key")), (1, Some(key)));
    }
}

#[tokio::test]
async fn what_init_writes_is_served_once_its_variables_are_set() {
    let (upstreams, file) = two_servers().await;
    let (folder, mut command) = (workspace_with(file), doorward());
    command.args(INIT.split(' ')).args(["-c", "-"]).current_dir(&folder);
    let ran = run_aside(command, "").await;
    let key = ran.stderr.split_whitespace().find(|word| word.starts_with("dwk_")).unwrap();

    let setup = Setup::new().env("A_X_KEY", "of-a").env("B_X_KEY", "of-b");
    let gateway = setup.start(&ran.stdout.replace("[server]", "[server]\nlisten = '$LISTEN'")).await;
    for name in ["first", "second"] {
        assert_eq!(gateway.post("/mcp", call(name)).send().await.status, 401);
        gateway.post("/mcp", call(name)).bearer(key).send().await.result();
    }
    assert_each_got_its_own_call_and_key(&upstreams);
}

#[tokio::test]
async fn the_demo_serves_them_with_the_files_own_values_though_one_program_is_missing() {
    let (upstreams, file) = two_servers().await;
    let file = file.replacen(
        "{\"a\":",
        r#"{"gone": {"command": "no-such-program"}, "unset": {"url": "${NO_SUCH_URL}"}, "a":"#,
        1,
    );
    let arguments = ["--port", "0", "--from", ".vscode/mcp.json"];
    let demo = Demo::spawn_in(workspace_with(file), &arguments, &[("WHICH", "b")]).serving().await;
    assert_has(&demo.output(), &["lists 2 tools", "not found in PATH", "set the variable \"NO_SUCH_URL\""]);
    for name in ["first", "second"] {
        assert_eq!(demo.mcp(call(name)).send().await.status, 401);
        demo.mcp(call(name)).bearer(&demo.printed("Bearer")).send().await.result();
    }
    assert_each_got_its_own_call_and_key(&upstreams);
}
