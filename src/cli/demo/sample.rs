//! The demo with no arguments: the sample app, and a walk through its sign-in.

use std::fs;
use std::sync::Arc;

use serde_json::json;

use super::app::App;
use super::issuer::{Issuer, Offer};
use super::web::LocalServer;
use super::{Demo, announce, secret, start_log, walk};
use crate::cli::output::{BOLD, Error, say};

pub async fn run(demo: Demo) -> Result<(), Error> {
    // The walk's refusals are meant, so unless it is asked for, the log starts after them.
    let log_walk = std::env::var_os("DOORWARD_LOG").is_some_and(|level| !level.is_empty());
    if log_walk {
        start_log()?;
    }
    fs::write(demo.path("hello-mcp.html"), include_str!("../../../widgets/hello-mcp.html"))?;
    let (issuer_site, app_site, app_key) = (LocalServer::bind().await?, LocalServer::bind().await?, secret());
    let (server, _) = demo
        .start(|listen| {
            let config = (include_str!("gateway.toml").replace("$LISTEN", &listen.to_string()))
                .replace("$ISSUER", &issuer_site.url)
                .replace("$APP_KEY", &app_key)
                .replace("$APP", &app_site.url);
            demo.save_config(&config)
        })
        .await?;
    let (url, file) = (format!("http://{}/mcp", server.address), demo.path("config.toml").display().to_string());
    announce([
        ("Gateway", url.as_str()),
        ("Authorization server", &issuer_site.url),
        ("Sample app", &app_site.url),
        ("Config", &file),
    ]);
    let (issuer, app) = (Arc::new(Issuer::new(&issuer_site.url, &url, Offer::Notes)), App::new(&app_key));
    issuer.serve(issuer_site);
    app_site.serve(move |request| app.clone().answer(request));

    let opening = async {
        let token = walk::run(&url).await.map_err(|why| Error::Failed(format!("the demo went wrong: {why}")))?;
        if !log_walk {
            start_log()?;
        }
        invite(&url, &token, &file);
        Ok(())
    };
    demo.serve(server, opening).await
}

fn invite(url: &str, token: &str, file: &str) {
    let params = json!({ "name": "list_notes", "arguments": {} });
    let call = json!({ "jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params });
    let inspector = super::inspector_command(url, token);
    say(format_args!(
        "\n{BOLD}Your turn{BOLD:#}\n   \
         Call a tool. The token lasts an hour; leave it out to get the 401.\n\n\
         curl -i {url} -w '\\n' -H 'Content-Type: application/json' -d '{call}' \
         -H 'Authorization: Bearer {token}'\n\n   \
         Or open MCP Inspector with that token, and switch the server on. Without --header, you sign in yourself.\n\n\
         {inspector}\n\n   \
         Or change a rule, and the gateway reloads: {file}\n   \
         To try your own server or API, see `doorward demo --help`."
    ));
}
