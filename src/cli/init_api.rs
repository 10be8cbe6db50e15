//! `doorward init --openapi`: an `apis` table that lists every operation of a document.

use std::collections::BTreeMap;
use std::path::Path;

use crate::backends::local::ReplyOptions;
use crate::backends::rest::openapi::{self, Document, Operation};
use crate::base::net::{Client, HttpUrl, ProxyScope};
use crate::config;
use crate::gateway::Config;
use crate::protocol::mcp::json::quote;
use crate::protocol::reserved::is_reserved;

const MAX_COMMENT: usize = 100;
const MAX_INSTRUCTIONS: usize = 2000;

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
            config.endpoints.iter().flat_map(|endpoint| &endpoint.backends.apis).find_map(|api| api.base.as_ref().err())
        {
            return Err(why.clone());
        }
        let all = openapi::operations(&self.document, "")?.all;
        let (mut on, mut off, mut headers) = (String::new(), String::new(), BTreeMap::new());
        for operation in &all {
            let about =
                operation.summary.map_or(operation.route(), |summary| format!("{}: {summary}", operation.route()));
            let about: String = about.chars().map(|c| if c.is_control() { ' ' } else { c }).take(MAX_COMMENT).collect();
            let is_on = is_served(operation, config);
            let (lines, mark) = if is_on { (&mut on, "") } else { (&mut off, "# ") };
            *lines += &format!("  {mark}{}, # {about}\n", quote(&operation.name));
            headers.extend(
                operation.reply_headers(&self.document).filter(|_| is_on).map(|name| (name.to_ascii_lowercase(), name)),
            );
        }
        if on.is_empty() {
            return Err("none of the chosen operations can be served; choose others with --operations".to_owned());
        }
        let table = self.table(&format!("[\n{on}{off}]"));
        Ok(format!("{table}max_result_size = \"128KiB\"\n{}{}", suggested_headers(headers), renames(&all)))
    }

    /// The endpoint's line that passes the document's description on to the model, if it has one.
    pub fn instructions(&self) -> String {
        let Some(text) = self.document.description() else { return String::new() };
        let text: String = text.chars().filter(|c| *c == '\n' || !c.is_control()).take(MAX_INSTRUCTIONS).collect();
        format!("instructions = {}\n", quote(&text))
    }
}

/// A comment with the usual `reply_headers` and the `declared` ones, by their names in lower case.
fn suggested_headers(mut declared: BTreeMap<String, &str>) -> String {
    let usual = ReplyOptions::default().headers;
    declared.retain(|name, _| {
        !usual.iter().any(|other| other.eq_ignore_ascii_case(name))
            && name.parse().is_ok_and(|name| !is_reserved(&name, []))
    });
    let names: Vec<_> = usual.iter().map(String::as_str).chain(declared.values().copied()).map(quote).collect();
    if declared.is_empty() { String::new() } else { format!("# reply_headers = [{}]\n", names.join(", ")) }
}

/// The `rename` table, for the operations whose ids a generator has made unreadable.
fn renames(all: &[Operation<'_>]) -> String {
    let better: Vec<_> = all.iter().filter_map(|operation| Some((operation, readable_name(operation)?))).collect();
    let mut uses = BTreeMap::<&str, usize>::new();
    for name in all.iter().map(|operation| &operation.name).chain(better.iter().map(|(_, name)| name)) {
        *uses.entry(name).or_default() += 1;
    }
    let usable = better
        .iter()
        .filter(|(operation, name)| uses[name.as_str()] == 1 && !operation.path.contains(char::is_control));
    let lines: String =
        usable.map(|(operation, name)| format!("{} = {}\n", quote(&operation.route()), quote(name))).collect();
    if lines.is_empty() { lines } else { format!("\n[endpoints.main.apis.api.rename]\n{lines}") }
}

/// `None` if its own name will do, or there is no better.
fn readable_name(operation: &Operation<'_>) -> Option<String> {
    // FastAPI follows the function's name with the path and the method.
    let path = operation.path.replace(|c: char| !c.is_ascii_alphanumeric(), "_");
    let function = operation.plain.strip_suffix(&format!("{path}_{}", operation.method.as_str().to_ascii_lowercase()));
    // Others write a digest or a UUID, or more than a name can hold.
    let is_digest =
        operation.plain.len() >= 32 && operation.plain.bytes().all(|byte| byte.is_ascii_hexdigit() || byte == b'-');
    let summary = operation.summary.filter(|_| is_digest || operation.name != operation.plain).map(|summary| {
        let words = summary.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
        words.collect::<Vec<_>>().join("_").to_ascii_lowercase()
    });
    function.map(str::to_owned).or(summary).filter(|name| (1..=64).contains(&name.len()))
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

    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(|error| error.to_string())?;
    let body = runtime.block_on(super::load::fetch_document(&client, url, http::HeaderMap::new()));
    runtime.shutdown_background();
    body
}
