//! HTML files served as `ui://` resources.

use serde_json::{Value, json};

use super::rig::*;
use crate::support::client::{Request, rpc};
use crate::support::stack::Plan;
use crate::support::upstream::tool;

const HTML: &str = "<!doctype html><p>Žć \"試\"</p>\n";
const CARD: &str = "tools.echo.widget = 'card'\nwidgets.card.file = 'card.html'\n";

async fn start(config: &str) -> Rig {
    let plan = Plan::new().await.setup(|setup| setup.file("card.html", HTML));
    let mut echo = tool("echo");
    echo["_meta"] = json!({"own": 1, "ui": {"visibility": ["model", "app"]}});
    plan.upstream.offer(json!({"tools": [echo], "resources": [{"uri": "file:///a", "name": "a"}]}));
    Rig::of(plan, &format!("{CARD}{config}")).await
}

async fn uri(rig: &Rig) -> Value {
    named(&rig.tools().await, "echo")["_meta"]["ui"]["resourceUri"].clone()
}

fn read(rig: &Rig, uri: &Value) -> Request {
    rig.ask(rpc("resources/read", json!({"uri": uri})))
}

#[tokio::test]
async fn local_and_upstream_tools_name_their_widget_for_every_host() {
    let rig =
        start("tools.me = { builtin = 'whoami', widget = 'card', meta.'openai/toolInvocation/invoking' = 'Wait' }")
            .await;
    let (tools, uri) = (rig.tools().await, uri(&rig).await);
    assert!(uri.as_str().unwrap().starts_with("ui://doorward/card/"), "{uri}");
    for name in ["echo", "me"] {
        let meta = &named(&tools, name)["_meta"];
        assert_eq!([&meta["ui"]["resourceUri"], &meta["openai/outputTemplate"]], [&uri; 2], "{name}");
        assert_eq!(meta["openai/widgetAccessible"], true);
    }
    assert_eq!(named(&tools, "me")["_meta"]["openai/toolInvocation/invoking"], "Wait");
    let echo = &named(&tools, "echo")["_meta"];
    assert_eq!((&echo["own"], &echo["ui"]["visibility"]), (&json!(1), &json!(["model", "app"])));
}

#[tokio::test]
async fn the_csp_is_on_the_content_and_on_the_list_entry() {
    let config = "widgets.card.csp.resource_domains = ['https://cdn.example']
        widgets.card.prefers_border = true\nwidgets.card.domain = 'https://app.example'";
    let rig = start(config).await;
    let uri = uri(&rig).await;
    let content = read(&rig, &uri).send().await.result()["contents"][0].take();
    assert_eq!(content["text"], HTML);
    let listed = rig.ask(rpc("resources/list", json!({}))).send().await.result()["resources"].take();
    assert_eq!(each(&listed, "name"), ["a", "card"]);
    for place in [&content, &listed[1]] {
        assert_eq!((&place["uri"], &place["mimeType"]), (&uri, &json!("text/html;profile=mcp-app")));
        let expected = json!({
            "ui": {"csp": {"connectDomains": [], "resourceDomains": ["https://cdn.example"]}, "prefersBorder": true},
            "openai/widgetCSP": {"connect_domains": [], "resource_domains": ["https://cdn.example"]},
            "openai/widgetPrefersBorder": true,
            "openai/widgetDomain": "https://app.example",
        });
        assert_eq!(place["_meta"], expected);
    }
    assert!(rig.upstream.received("resources/read").is_empty());
    assert_eq!(read(&rig, &json!("file:///a")).send().await.result()["contents"][0]["text"], "content");
}

#[tokio::test]
async fn links_permissions_and_own_meta_reach_each_host_under_its_names() {
    let config = "[endpoints.main.widgets.linked]\nfile = 'card.html'
        csp = { redirect_domains = 'https://pay.example', base_uri_domains = ['https://cdn.example'] }
        permissions = ['clipboard-write', 'camera']
        meta = { ui.domain = 'a.example', ui.csp.connectDomains = ['https://api.example'], own = [1] }";
    let rig = start(config).await;
    let listed = rig.ask(rpc("resources/list", json!({}))).send().await.result()["resources"].take();
    let entry = named(&listed, "linked");
    let expected = json!({
        "ui": {
            "csp": {
                "connectDomains": ["https://api.example"],
                "resourceDomains": [],
                "baseUriDomains": ["https://cdn.example"],
            },
            "permissions": {"clipboardWrite": {}, "camera": {}},
            "domain": "a.example",
        },
        "openai/widgetCSP": {"connect_domains": [], "resource_domains": [], "redirect_domains": ["https://pay.example"]},
        "own": [1],
    });
    assert_eq!(entry["_meta"], expected);
    assert_eq!(read(&rig, &entry["uri"]).send().await.result()["contents"][0]["_meta"], expected);
    assert_eq!(named(&listed, "card").get("_meta"), None);
}

#[tokio::test]
async fn an_earlier_uri_still_reads_after_a_change_and_a_restart() {
    let rig = start("").await;
    let earlier = uri(&rig).await;
    let file = rig.gateway.setup.path("card.html");
    std::fs::write(&file, "<p>new</p>").unwrap();
    let restarted = rig.replica("", &CARD.replace("card.html", file.to_str().unwrap())).await;
    let ask =
        async |method, params| restarted.post("/mcp", rpc(method, params)).bearer(&rig.alice).send().await.result();

    let current = ask("tools/list", json!({})).await["tools"][0]["_meta"]["ui"]["resourceUri"].take();
    assert_ne!(current, earlier);
    for uri in [earlier, current] {
        let content = ask("resources/read", json!({"uri": uri})).await["contents"][0].take();
        assert_eq!((&content["uri"], &content["text"]), (&uri, &json!("<p>new</p>")));
    }
}

#[tokio::test]
async fn the_older_type_and_a_fixed_uri_can_be_chosen() {
    let rig = start("widgets.card.mime_type = 'text/html+skybridge'\nwidgets.card.uri = 'ui://widget/card.html'").await;
    let uri = uri(&rig).await;
    assert_eq!(uri, "ui://widget/card.html");
    assert_eq!(read(&rig, &uri).send().await.result()["contents"][0]["mimeType"], "text/html+skybridge");
}

#[tokio::test]
async fn a_widget_is_as_protected_as_its_tool_or_its_own_rule_under_every_uri() {
    for rule in ["tools.echo.scopes = ['see']", "widgets.card.scopes = ['see']"] {
        let rig = start(rule).await;
        for uri in [uri(&rig).await, json!("ui://doorward/card/000000000000.html")] {
            assert_eq!(read(&rig, &uri).send().await.status, 403, "{rule}: {uri}");
            assert_eq!(read(&rig, &uri).bearer(&rig.token("see")).send().await.result()["contents"][0]["text"], HTML);
        }
    }
}

#[tokio::test]
async fn a_relayed_handshake_gains_the_ui_extension_and_the_endpoints_instructions() {
    let plan = Plan::new().await.setup(|setup| setup.file("w.html", "<p>"));
    let rig = Rig::of(plan, "instructions = 'Ours.'\nwidgets.w.file = 'w.html'").await;
    let handshake = async |mut theirs: Value| {
        theirs["protocolVersion"] = "2025-11-25".into();
        rig.on("initialize", move |seen| answer(seen, theirs.clone()));
        rig.ask(crate::support::client::initialize()).send().await.result()
    };
    let result = handshake(json!({"instructions": "Theirs.", "capabilities": {"extensions": {"x": {}}}})).await;
    let extensions = json!({"x": {}, "io.modelcontextprotocol/ui": {"mimeTypes": ["text/html;profile=mcp-app"]}});
    assert_eq!(
        (&result["instructions"], &result["capabilities"]["extensions"]),
        (&json!("Ours.\n\nTheirs."), &extensions)
    );
    assert_eq!(handshake(json!({"capabilities": {}})).await["instructions"], "Ours.");

    rig.reload("").await;
    let result = handshake(json!({"capabilities": {}})).await;
    assert_eq!((result.get("instructions"), &result["capabilities"]), (None, &json!({})));
}
