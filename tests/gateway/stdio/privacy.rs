//! Users never meet, sessions do not cross, and a child gets nothing of Doorward's.

use std::os::unix::fs::PermissionsExt;

use aws_lc_rs::digest::{SHA256, digest};
use serde_json::{Value, json};

use super::rig::{Client, Events, Rig, UNLISTED, command, messages};
use crate::support::client::{call, initialize};
use crate::support::patched;
use crate::support::process::Setup;

const MODES: [&str; 2] = ["upstream.process = 'per-user'\n", "upstream.process = 'shared'\n"];
const ASK: &str = "elicitation/create";

async fn sessions<const N: usize>(rig: &Rig, users: [&str; N]) -> [Client; N] {
    let mut clients = Vec::new();
    for user in users {
        clients.push(rig.user(user).connect(json!({ "elicitation": {}, "roots": {} })).await);
    }
    clients.try_into().ok().unwrap()
}

#[tokio::test]
async fn the_same_ids_and_tokens_at_once_each_get_their_own_even_in_reverse() {
    for (mode, processes) in MODES.into_iter().zip([2, 1]) {
        let rig = Rig::start(&[], &format!("{UNLISTED}{mode}")).await;
        let clients = sessions(&rig, ["alice", "bob", "alice"]).await;
        let hold = |(tag, client): (usize, &Client)| tokio::spawn(client.call("hold", json!({ "tag": tag })).send());
        let waiting: Vec<_> = clients.iter().enumerate().map(hold).collect();
        let as_text = tokio::spawn(clients[1].post(patched(call("hold"), json!({ "id": "0" }))).send());
        rig.called("hold", 4).await;
        clients[0].run("release", json!({})).await;
        clients[1].run("release", json!({})).await;
        for (tag, reply) in waiting.into_iter().enumerate() {
            let progress = json!({ "progressToken": 0, "progress": 1, "message": tag });
            let expected = [
                json!({ "jsonrpc": "2.0", "method": "notifications/progress", "params": progress }),
                json!({ "jsonrpc": "2.0", "id": 0, "result": { "tag": tag } }),
            ];
            assert_eq!(messages(&reply.await.unwrap()), expected);
        }
        assert_eq!(as_text.await.unwrap().json()["id"], "0");
        assert_eq!(rig.journal("start").len(), processes);
    }
}

#[tokio::test]
async fn nobody_cancels_answers_or_reports_to_anothers_call() {
    for mode in MODES {
        let rig = Rig::start(&[], &format!("{UNLISTED}{mode}")).await;
        let [alice, bob, again] = sessions(&rig, ["alice", "bob", "alice"]).await;
        let waiting = tokio::spawn(alice.call("hold", json!({ "tag": "a" })).send());
        rig.called("hold", 1).await;
        let childs_id = rig.calls("hold")[0]["id"].clone();
        for (other, id) in [(&bob, json!(0)), (&again, json!(0)), (&bob, childs_id.clone()), (&again, childs_id)] {
            other.tell(json!({ "method": "notifications/cancelled", "params": { "requestId": id } })).await;
            other.tell(json!({ "id": id, "result": {} })).await;
            other.say("notifications/progress", json!({ "progressToken": id, "progress": 9 })).await;
        }
        alice.run("release", json!({})).await;
        let got = messages(&waiting.await.unwrap());
        assert_eq!((got.len(), &got[1]["result"]["tag"]), (2, &json!("a")));
        assert!(rig.got("notifications/cancelled").is_empty());
        assert!(rig.journal("got").iter().all(|entry| entry["message"]["method"].is_string()));
    }
}

#[tokio::test]
async fn updates_go_to_subscribers_and_changes_of_lists_to_all_who_share_the_process() {
    for (mode, other) in MODES.into_iter().zip(["alice", "bob"]) {
        let rig = Rig::start(&[], mode).await;
        let [first, second] = sessions(&rig, ["alice", other]).await;
        let (mut firsts, mut seconds) = (first.listen().await, second.listen().await);
        for (client, uri) in [(&first, "note://own"), (&first, "note://both"), (&second, "note://both")] {
            client.request("resources/subscribe", json!({ "uri": uri })).await.result();
        }
        second.request("resources/unsubscribe", json!({ "uri": "note://both" })).await.result();
        assert!(rig.got("resources/unsubscribe").is_empty());
        for uri in ["note://own", "note://both"] {
            second.say("notifications/resources/updated", json!({ "uri": uri })).await;
            assert_eq!(firsts.next().await["params"]["uri"], uri);
        }
        first.say("notifications/prompts/list_changed", json!({})).await;
        for stream in [&mut firsts, &mut seconds] {
            assert_eq!(stream.next().await["method"], "notifications/prompts/list_changed");
        }
    }
}

#[tokio::test]
async fn a_question_waits_until_it_is_known_whose_it_is() {
    let rig = Rig::start(&[], "").await;
    let [slow, asking] = sessions(&rig, ["alice", "alice"]).await;
    let waiting = tokio::spawn(slow.post(call("hold")).send());
    rig.called("hold", 1).await;
    let mut events = Events::open(asking.call("ask", json!({ "method": ASK, "tag": "mine" }))).await;
    assert_eq!(events.next().await["method"], "notifications/progress");
    assert!(asking.say("notifications/message", json!({ "level": "info" })).await.is_empty());
    asking.run("release", json!({})).await;
    assert_eq!(messages(&waiting.await.unwrap()).len(), 1);

    let question = events.next().await;
    assert_eq!(question["params"]["message"], "mine");
    slow.tell(json!({ "id": question["id"], "result": { "from": "slow" } })).await;
    asking.tell(json!({ "id": question["id"], "result": { "from": "asking" } })).await;
    assert_eq!(events.next().await["result"]["answer"]["result"]["from"], "asking");
}

#[tokio::test]
async fn a_question_that_may_be_of_a_call_whose_client_has_left_goes_to_nobody() {
    let rig = Rig::start(&[], "").await;
    let [leaving, staying] = sessions(&rig, ["alice", "alice"]).await;
    let mut running = Events::open(leaving.call("hold", json!({ "reports": true }))).await;
    running.next().await;
    drop(running);
    rig.gateway.audited(|line| line["tool"] == "hold").await;
    let mut events = Events::open(staying.call("ask", json!({ "method": ASK }))).await;
    events.next().await;
    staying.run("release", json!({})).await;
    assert_eq!(events.next().await["result"]["answer"]["error"]["code"], -32603);
}

#[tokio::test]
async fn sessions_whose_questions_are_open_together_each_get_their_own() {
    let rig = Rig::start(&[], "").await;
    let clients = sessions(&rig, ["alice", "alice", "bob"]).await;
    let mut open = Vec::new();
    for (tag, client) in clients.iter().enumerate() {
        let mut events = Events::open(client.call("ask", json!({ "method": ASK, "tag": tag }))).await;
        events.next().await;
        let question = events.next().await;
        assert_eq!(question["params"]["message"], tag);
        open.push((client, events, question));
    }
    for (client, mut events, question) in open {
        client.tell(json!({ "id": question["id"], "result": question["params"] })).await;
        assert_eq!(events.next().await["result"]["answer"]["result"], question["params"]);
    }
}

#[tokio::test]
async fn a_process_of_strangers_is_told_nothing_of_them_and_reaches_none_of_them_unasked() {
    let open = "allow_anonymous = true\ndefault.security_schemes = [{ type = 'noauth' }]\n";
    for (endpoint, user) in [(MODES[1], Some("alice")), (open, None)] {
        let rig = Rig::start(&[], endpoint).await;
        let client = user.map_or(rig.anonymous(), |user| rig.user(user)).connect(json!({ "elicitation": {} })).await;
        let who = client.run("who", json!({})).await;
        let widgets =
            json!({ "extensions": { "io.modelcontextprotocol/ui": { "mimeTypes": ["text/html;profile=mcp-app"] } } });
        assert_eq!((&who["hello"]["capabilities"], &who["env"]["DOORWARD_SUBJECT"]), (&widgets, &Value::Null));
        assert_eq!(client.run("ask", json!({ "method": ASK })).await["answer"]["error"]["code"], -32601);
        for method in ["notifications/message", "notifications/other"] {
            assert!(client.say(method, json!({ "level": "error" })).await.is_empty());
        }
    }
}

#[tokio::test]
async fn a_shared_processs_task_is_its_callers_alone() {
    let rig = Rig::start(&[], MODES[1]).await;
    let (alice, bob) = (rig.user("alice"), rig.user("bob"));
    alice.run("task", json!({ "tag": "1" })).await;
    bob.run("task", json!({ "tag": "2" })).await;
    for params in [json!({ "taskId": "1" }), json!({ "taskId": "2", "TaskID": "1" })] {
        assert_eq!(bob.request("tasks/get", params).await.json()["error"]["code"], -32602);
    }
    assert_eq!(bob.request("tasks/list", json!({})).await.json()["error"]["code"], -32601);
    alice.request("tasks/get", json!({ "taskId": "1" })).await.result();
    assert_eq!((rig.got("tasks/get").len(), rig.got("tasks/list").len()), (1, 0));
}

#[tokio::test]
async fn no_process_starts_for_a_request_that_is_refused() {
    let rig = Rig::start(&[], &format!("{UNLISTED}tools.crash.deny = true\ntools.read.scopes = ['files']")).await;
    assert_eq!(rig.anonymous().post(initialize()).send().await.status, 401);
    assert_eq!(rig.anonymous().post(call("who")).bearer("junk").send().await.status, 401);
    for tool in ["crash", "read"] {
        assert_eq!(rig.user("alice").post(call(tool)).send().await.status, 403);
    }
    rig.user("alice").tell(json!({ "method": "notifications/initialized" })).await;
    assert_eq!(rig.metric(r#"doorward_process_starts_total{endpoint="main"}"#).await, Some(0.0));
    rig.user("bob").pid().await;
    assert_eq!(rig.journal("start").iter().map(|it| &it["user"]).collect::<Vec<_>>(), ["bob"]);
}

#[tokio::test]
async fn a_child_gets_its_own_variables_and_folders_and_nothing_else() {
    let setup = Setup::new().env("GIVEN", "meant-for-it").env("KEPT", "not-for-it").env("TZ", "UTC");
    let endpoint = "upstream.cwd = 'data/{user}'\nupstream.env = { KEY.env = 'GIVEN', FILE = '{user}.json' }";
    let rig = Rig::with(setup, "", &(command(&["{user}"]) + endpoint)).await;
    let subject = "../$(id) {user}";
    let token = rig.token(json!({ "sub": subject, "email": "a@example.com" }));
    let client = rig.anonymous().header("authorization", &format!("Bearer {token}"));
    let who = client.run("who", json!({})).await;

    // Folders are named by it, so it must be the same in every release.
    let hash = digest(&SHA256, format!("{}\0{subject}", rig.idp.url).as_bytes());
    let user: String = hash.as_ref()[..16].iter().map(|byte| format!("{byte:02x}")).collect();
    let folder = rig.gateway.setup.path(&format!("data/{user}")).canonicalize().unwrap();
    assert_eq!((&who["argv"], &who["cwd"]), (&json!([user]), &json!(folder)));
    let env = &who["env"];
    let own = json!([env["KEY"], env["FILE"], env["TZ"], env["KEPT"], env["GIVEN"]]);
    assert_eq!(own, json!(["meant-for-it", format!("{user}.json"), "UTC", null, null]));
    let identity = json!([env["DOORWARD_SUBJECT"], env["DOORWARD_ISSUER"], env["DOORWARD_EMAIL"]]);
    assert_eq!(identity, json!([subject, rig.idp.url, "a@example.com"]));
    for folder in [&who["cwd"], &env["TMPDIR"]] {
        assert_eq!(std::fs::metadata(folder.as_str().unwrap()).unwrap().permissions().mode() & 0o777, 0o700);
    }
    assert_ne!(rig.user("bob").run("who", json!({})).await["env"]["TMPDIR"], env["TMPDIR"]);
    assert!(!json!([who, rig.journal("got")]).to_string().contains(&token));

    let read = async |path: String| client.run("read", json!({ "path": path })).await["text"].take();
    assert!(read("/proc/self/environ".into()).await.as_str().unwrap().contains("meant-for-it"));
    for file in ["environ", "mem"] {
        assert_eq!(read(format!("/proc/{}/{file}", rig.gateway.pid().as_raw_pid())).await, "PermissionError");
    }
}

#[tokio::test]
async fn home_and_the_ways_to_packages_are_doorwards_unless_the_config_replaces_them() {
    let ways = ["https_proxy", "NODE_EXTRA_CA_CERTS", "npm_config_registry", "PIP_INDEX_URL", "UV_DEFAULT_INDEX"];
    let setup = ways.iter().fold(Setup::new().env("HOME", "/nonexistent"), |setup, name| setup.env(name, name));
    let rig = Rig::with(setup.env("NPM_TOKEN", "not-for-it"), "", &(command(&[]) + UNLISTED)).await;
    let env = async |user: &str| rig.user(user).run("who", json!({})).await["env"].take();
    let alices = env("alice").await;
    assert_eq!(ways.map(|name| alices[name].clone()), ways);
    assert_eq!((&alices["HOME"], &alices["NPM_TOKEN"]), (&json!("/nonexistent"), &Value::Null));

    rig.reload(&format!("{}{UNLISTED}upstream.env.HOME = '$HERE/homes/{{user}}'", command(&[]))).await;
    let homes = [env("alice").await["HOME"].take(), env("bob").await["HOME"].take()];
    assert_ne!(homes[0], homes[1]);
    for home in homes {
        assert_eq!(std::fs::metadata(home.as_str().unwrap()).unwrap().permissions().mode() & 0o777, 0o700);
    }
}

#[tokio::test]
async fn anonymous_callers_share_a_process_that_is_no_users() {
    let open = "allow_anonymous = true\ndefault.security_schemes = [{ type = 'noauth' }]\n";
    let rig = Rig::start(&["{user}"], &format!("{UNLISTED}{open}")).await;
    let who = rig.anonymous().run("who", json!({})).await;
    assert_eq!(who["argv"], json!(["anonymous"]));
    assert_eq!(rig.anonymous().connect(json!({})).await.pid().await, who["pid"]);
    assert_ne!(rig.user("anonymous").pid().await, who["pid"]);
}

#[tokio::test]
async fn roots_that_name_a_folder_on_this_machine_do_not_reach_the_child() {
    let rig = Rig::start(&["dual"], "").await;
    let [client] = sessions(&rig, ["alice"]).await;
    let here = rig.gateway.setup.path("").display().to_string();
    let remote = json!({ "uri": "file:///on/the/client", "name": "project" });
    let local = ["/", &here, &here.replace('/', "/%2e/"), "/absent/..", "localhost/", "~", "/proc/self/fd/999", "/?a"];
    let mut roots: Vec<_> = local.iter().map(|path| json!({ "uri": format!("file://{path}") })).collect();
    roots.extend([patched(remote.clone(), json!({ "URI": "file:///" })), json!({ "uri": "/" }), remote.clone()]);

    let mut events = Events::open(client.call("ask", json!({ "method": "roots/list" }))).await;
    events.next().await;
    client.tell(json!({ "id": events.next().await["id"], "result": { "roots": roots } })).await;
    assert_eq!(events.next().await["result"]["answer"]["result"], json!({ "roots": [remote] }));

    let again = json!({ "name": "mirror", "inputResponses": { "where": { "roots": roots } } });
    rig.user("alice").stateless("tools/call", again).send().await.result();
    assert_eq!(rig.calls("mirror")[0]["params"]["inputResponses"], json!({ "where": { "roots": [remote] } }));
}

#[tokio::test]
async fn roots_are_filtered_in_a_call_that_a_rule_has_made_wider_than_a_client_may_send() {
    let rig = Rig::start(&["stateless"], &format!("{UNLISTED}tools.who.set_arguments = {{ limit = 5 }}")).await;
    let remote = json!({ "uri": "file:///on/the/client" });
    let mut params =
        json!({ "name": "who", "inputResponses": { "where": { "roots": [{ "uri": "file:///" }, remote] } } });
    // With `_meta`, these make the 256 that are allowed. The rule adds `arguments`.
    (0..253).for_each(|number| params[format!("p{number}")] = json!(0));
    rig.user("alice").stateless("tools/call", params).send().await.result();
    let sent = rig.calls("who")[0]["params"].take();
    assert_eq!((sent.as_object().unwrap().len(), &sent["inputResponses"]["where"]["roots"]), (257, &json!([remote])));
}
