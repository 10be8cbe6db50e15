//! `assets_dir` and a widget's `dir`, served under `/widgets/`.

use std::os::unix::fs::symlink;

use serde_json::json;

use super::rig::Rig;
use crate::support::client::rpc;
use crate::support::eventually;
use crate::support::stack::Plan;

const FILES: [(&str, &str); 5] = [
    ("app.js", "text/javascript"),
    ("app.mjs", "javascript"),
    ("css/my style.css", "text/css"),
    ("logo.svg", "image/svg+xml"),
    ("blob", "application/octet-stream"),
];

async fn start() -> Rig {
    let plan = Plan::new().await.setup(|setup| {
        let setup = FILES.iter().fold(setup, |setup, (name, _)| setup.file(&format!("public/{name}"), name));
        let setup = setup.file("private.txt", "private").file("public/.env", "private");
        symlink(setup.path("private.txt"), setup.path("public/link.txt")).unwrap();
        setup
    });
    Rig::of(plan, "assets_dir = 'public'").await
}

#[tokio::test]
async fn a_sandboxed_frame_gets_each_file_with_its_type() {
    let rig = start().await;
    for (name, media_type) in FILES {
        let path = format!("/widgets/{}?v=1", name.replace(' ', "%20"));
        let reply = rig.gateway.get(&path).header("origin", "null").send().await;
        assert_eq!((reply.status, &*reply.text), (200, name));
        assert!(reply.header("content-type").unwrap().contains(media_type), "{reply:?}");
        assert_eq!(reply.header("access-control-allow-origin"), Some("*"));
        assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
    }
    let head = rig.gateway.request("HEAD", "/widgets/app.js").send().await;
    assert_eq!((head.status, head.header("content-length"), &*head.text), (200, Some("6"), ""));
    assert_eq!(rig.gateway.request("POST", "/widgets/app.js").send().await.status, 405);
}

#[tokio::test]
async fn an_etag_holds_until_the_file_changes() {
    let rig = start().await;
    let etag = rig.gateway.get("/widgets/app.js").send().await.header("etag").unwrap().to_owned();
    let get = |held: &str| rig.gateway.get("/widgets/app.js").header("if-none-match", held).send();
    for held in [etag.clone(), format!("W/{etag}"), format!("\"other\", {etag}"), "*".to_owned()] {
        let reply = get(&held).await;
        assert_eq!((reply.status, reply.header("etag")), (304, Some(&*etag)), "{held}");
    }
    std::fs::write(rig.gateway.setup.path("public/app.js"), "changed").unwrap();
    rig.reload("assets_dir = 'public'").await;
    assert_eq!(get(&etag).await.text, "changed");
}

#[tokio::test]
async fn nothing_outside_the_folder_is_reachable() {
    let rig = start().await;
    let absolute = rig.gateway.setup.path("private.txt").display().to_string();
    let outside = ["../private.txt", "%2e%2e/private.txt", "..%2fprivate.txt", "css/..%5c..%5cprivate.txt", &absolute];
    for path in outside.into_iter().chain(["link.txt", ".env", "", "css", "css/", "app.js%00", "%ff"]) {
        let reply = rig.gateway.get(&format!("/widgets/{path}")).send().await;
        assert_eq!(reply.status, 404, "{path}: {reply:?}");
    }
}

const PAGE: &str = r#"<script type="module" src="/assets/index-HASH.js"></script><link rel=stylesheet href=./app.css><a href="/docs">"#;

/// Replaces the folder `dist` as a bundler does.
fn build(dist: &std::path::Path, hash: &str) {
    std::fs::remove_dir_all(dist).ok();
    std::fs::create_dir_all(dist.join("assets")).unwrap();
    let files = [
        ("index.html".to_owned(), PAGE.replace("HASH", hash)),
        (format!("assets/index-{hash}.js"), r#"load("/logo.svg", "/api/items")"#.to_owned()),
        (format!("assets/index-{hash}.js.map"), "sources".to_owned()),
        ("app.css".to_owned(), "a{background:url(/logo.svg)}".to_owned()),
        ("logo.svg".to_owned(), "<svg/>".to_owned()),
    ];
    files.into_iter().for_each(|(name, text)| std::fs::write(dist.join(name), text).unwrap());
}

#[test]
fn a_projects_folder_is_no_widget() {
    let setup = crate::support::process::Setup::new();
    build(&setup.path("app"), "Aa1-_Bb2");
    setup.write_config(&format!("{}widgets.app.dir = 'app'", crate::cli::run::CONFIG));
    assert!(setup.command("check").output().unwrap().status.success());
    std::fs::write(setup.path("app/package.json"), "{}").unwrap();
    assert_eq!(setup.command("check").output().unwrap().status.code(), Some(2));
}

#[tokio::test]
async fn a_bundlers_folder_is_a_widget_whose_last_build_stays() {
    const CONFIG: &str = "widgets.app = { dir = 'dist', uri = 'ui://app' }";
    let plan = Plan::new().await.setup(|setup| {
        build(&setup.path("dist"), "Aa1-_Bb2");
        setup
    });
    let rig = Rig::of(plan, CONFIG).await;
    let origin = rig.resource.strip_suffix("/mcp").unwrap();
    let read =
        async || rig.ask(rpc("resources/read", json!({"uri": "ui://app"}))).send().await.result()["contents"][0].take();
    let get = async |name: &str| rig.gateway.get(&format!("/widgets/app/{name}")).send().await;

    let (widget, base) = (read().await, format!("{origin}/widgets/app/"));
    let page = PAGE.replace("HASH", "Aa1-_Bb2").replace("/assets", &format!("{base}assets")).replace("./", &base);
    assert_eq!((&widget["text"], &widget["_meta"]["ui"]["csp"]["resourceDomains"]), (&json!(page), &json!([origin])));
    let (script, style) = (get("assets/index-Aa1-_Bb2.js").await, get("app.css").await);
    assert_eq!(script.text, format!(r#"load("{base}logo.svg", "/api/items")"#));
    assert_eq!(style.text, format!("a{{background:url({base}logo.svg)}}"));
    assert!(script.header("cache-control").unwrap().contains("immutable"));
    assert_eq!(style.header("cache-control"), Some("public, no-cache"));
    for hidden in ["index.html", "assets/index-Aa1-_Bb2.js.map"] {
        assert_eq!(get(hidden).await.status, 404);
    }

    build(&rig.gateway.setup.path("dist"), "Cc3Dd4Ee");
    eventually("the new build", async || read().await.to_string().contains("Cc3Dd4Ee")).await;
    rig.reload(CONFIG).await;
    assert_eq!(get("assets/index-Aa1-_Bb2.js").await.status, 200);
    build(&rig.gateway.setup.path("dist"), "Ff5Gg6Hh");
    rig.reload(CONFIG).await;
    assert_eq!(
        [get("assets/index-Aa1-_Bb2.js").await.status, get("assets/index-Cc3Dd4Ee.js").await.status],
        [404, 200]
    );
}
