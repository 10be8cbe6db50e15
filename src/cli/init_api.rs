//! `doorward init --openapi`: an `apis` table that lists every operation of a document.

use std::path::Path;

use crate::backends::rest::openapi::{self, Document, Operation};
use crate::base::net::{Client, HttpUrl, ProxyScope};
use crate::config;
use crate::gateway::Config;
use crate::protocol::mcp::json::quote;

const MAX_COMMENT: usize = 100;

pub struct Described {
    document: Document,
    /// As the config is to name it.
    location: String,
    /// Why `base_url` has to be written, if it has.
    pub needs_base: Option<String>,
    pub base_url: Option<String>,
}

impl Described {
    /// `location` is a URL, or a path from the current folder. `config` is the file that will name it.
    pub fn read(location: &str, config: &Path) -> Result<Self, String> {
        let url = location.contains("://").then(|| HttpUrl::parse(location)).transpose()?;
        let document = match &url {
            Some(url) => fetch(url).and_then(|body| config::fetched_document(&body)),
            None => config::document_in_file(Path::new(location)),
        };
        let shown = url.as_ref().map_or(location.to_owned(), HttpUrl::to_string);
        let document = document.map_err(|why| format!("cannot read {shown}: {why}"))?;
        let is_beside_config = config.parent().is_none_or(|folder| folder.as_os_str().is_empty());
        let location = match url.is_some() || is_beside_config {
            true => location.to_owned(),
            false => std::path::absolute(location).map_err(|error| error.to_string())?.display().to_string(),
        };
        let needs_base = openapi::base_url(&document, url.as_ref()).err();
        Ok(Self { document, location, needs_base, base_url: None })
    }

    /// The table that allows `entries`, or else the GET operations.
    pub fn table_of(&self, entries: &[String]) -> String {
        let entries: Vec<_> = entries.iter().map(|entry| quote(entry)).collect();
        self.table(&if entries.is_empty() { quote("GET *") } else { format!("[{}]", entries.join(", ")) })
    }

    fn table(&self, operations: &str) -> String {
        let base_url = self.base_url.as_deref().map(|url| format!("base_url = {}\n", quote(url))).unwrap_or_default();
        format!("[endpoints.main.apis.api]\nopenapi = {}\n{base_url}operations = {operations}\n", quote(&self.location))
    }

    /// The table that names each tool of `config`, so that an operation which the API gains later stays off.
    /// The other operations are comments.
    pub fn table_like(&self, config: &Config) -> Result<String, String> {
        if let Some(why) =
            config.endpoints.iter().flat_map(|it| &it.backends.apis).find_map(|api| api.base.as_ref().err())
        {
            return Err(why.clone());
        }
        let (mut on, mut off) = (String::new(), String::new());
        for operation in openapi::operations(&self.document, "")?.all {
            let about = [Some(operation.route().as_str()), operation.summary()]
                .into_iter()
                .flatten()
                .collect::<Vec<_>>()
                .join(": ");
            let about: String = about.chars().map(|c| if c.is_control() { ' ' } else { c }).take(MAX_COMMENT).collect();
            let (lines, mark) = if is_served(&operation, config) { (&mut on, "") } else { (&mut off, "# ") };
            *lines += &format!("  {mark}{}, # {about}\n", quote(&operation.name));
        }
        if on.is_empty() {
            return Err("none of the chosen operations can be served; choose others with --operations".to_owned());
        }
        Ok(self.table(&format!("[\n{on}{off}]")))
    }
}

/// Several operations may have its plain name, so the route decides.
fn is_served(operation: &Operation<'_>, config: &Config) -> bool {
    let names = [&operation.plain, &operation.hashed];
    let tools = config.endpoints.iter().flat_map(|endpoint| names.map(|name| endpoint.backends.tools.get(name)));
    tools.flatten().filter_map(|tool| tool.local.as_ref()?.handler()).any(|handler| {
        let path = operation.path.split(['?', '#']).next().unwrap_or_default();
        handler.route.method == operation.method && handler.route.url.path() == path
    })
}

fn fetch(url: &HttpUrl) -> Result<bytes::Bytes, String> {
    let client = Client::with_proxy(Vec::new(), ProxyScope::Https);

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|it| it.to_string())?;
    let body = runtime.block_on(super::load::fetch_document(&client, url, http::HeaderMap::new()));
    runtime.shutdown_background();
    body
}
