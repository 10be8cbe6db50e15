//! `apis.NAME`: the tools of an OpenAPI document.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use http::header::COOKIE;
use http::{HeaderMap, HeaderName};

use super::api_document::{Built, CompiledApi, DocumentRequest, read_beside, refuse_reference};
use super::handlers::KnownPaths;
use super::source::decode;
use super::{Cursor, format, renames};
use crate::auth::policy::{Patterns, Rule, is_scope};
use crate::backends::CredentialSettings;
use crate::backends::local::{Api, Handler, LocalTool, ReplyOptions, ToolKind};
use crate::backends::rest::openapi::{self, Compiled, Document, Settings};
use crate::base::crypto::digest;
use crate::base::net::HttpUrl;
use crate::base::spelling::nearest;
use crate::gateway::ServerSettings;
use crate::protocol::reserved::is_reserved;

const MAX_PREFIX: usize = 32;
const MAX_NAME: usize = 64;
/// Models choose badly among more, and some clients refuse a list of over 128.
const LONG_LIST: usize = 50;
/// About 50,000 tokens.
const LARGE_LIST: usize = 200 * 1024;

/// All of one endpoint's.
#[derive(Default)]
pub(super) struct Apis {
    pub all: Vec<Api>,
    pub tools: BTreeMap<String, ApiTool>,
    /// Whether a document comes from a URL. What that answers must not fail a reload.
    pub are_fetched: bool,
    /// By the API's name, what it requires on top of every rule.
    pub rules: BTreeMap<String, Arc<Rule>>,
    /// Whether the endpoint has an MCP server too, whose tools are not known here.
    pub have_upstream: bool,
    /// Where all their operations are, chosen or not.
    pub paths: KnownPaths,
    /// The names that two APIs have.
    contested: BTreeSet<String>,
}

pub(super) struct ApiTool {
    pub tool: LocalTool,
    /// Sets of scopes, of which any one suffices. Empty if the document declares none.
    pub scopes: Vec<Vec<String>>,
}

/// One table, checked as far as that goes without its document.
struct Table<'a> {
    file: &'a format::Api,
    key: Cursor,
    /// The document's, unless it is a file.
    url: Option<HttpUrl>,
    base_url: Option<HttpUrl>,
    headers: HeaderMap,
    /// The headers that the config names.
    configured: Vec<HeaderName>,
    reply: ReplyOptions,
    /// The names and patterns under the endpoint's `tools`.
    rules: &'a Patterns<String>,
    /// This API in the config that is being served.
    in_use: CompiledApi,
}

/// Each with the table's key that it is about.
type Errors = Vec<(&'static str, String)>;

impl Apis {
    /// `configured` are the headers that the endpoint names for a token, a claim or the assertion.
    pub fn check(
        file: &BTreeMap<String, format::Api>,
        tools: &BTreeMap<String, format::Tool>,
        server: &ServerSettings,
        credentials: &CredentialSettings,
        configured: &[HeaderName],
        key: &Cursor,
    ) -> Self {
        let (mut apis, mut rules) = (Self::default(), Patterns::default());
        for pattern in tools.keys().filter(|key| !super::own_tools::is_route_or_tag(key)) {
            rules.insert(pattern, pattern.clone());
        }
        for (name, file) in file {
            key.at(name).check_name(name);
            let Some(table) = Table::check(file, &rules, credentials, configured, key.at(name)) else {
                apis.all.push(Api { name: name.clone(), document: String::new(), base: Err(String::new()) });
                continue;
            };
            apis.are_fetched |= table.url.is_some();
            let mut next = CompiledApi::default();
            let (document, built) = match &table.url {
                Some(url) => (url.to_string(), table.of_url(url, server, &mut next)),
                None => (file.openapi.clone(), table.of_file()),
            };
            next.built = built.as_ref().ok().or(table.in_use.built.as_ref()).cloned();
            key.findings().apis.insert(table.key.to_string(), next);
            let base = built.map(|built| {
                apis.add(name, &table, &built.compiled);
                apis.paths.add(&built.base, built.compiled.paths.clone());
                built.base.clone()
            });
            apis.all.push(Api { name: name.clone(), document, base });
        }
        let (count, size) =
            (apis.tools.len(), apis.tools.values().map(|api| api.tool.listing.to_string().len()).sum::<usize>());
        if count > LONG_LIST || size > LARGE_LIST {
            let list = format!("{count} tools in {} KiB", size / 1024);
            key.warn(format!("a list of {list} is too long for a model"), "choose fewer operations, or offer toolsets");
        }
        apis
    }

    /// Whether a name that is no tool now may become one.
    pub fn are_incomplete(&self) -> bool {
        self.all.iter().any(|api| api.base.is_err())
    }

    fn add(&mut self, api: &str, table: &Table<'_>, compiled: &Compiled) {
        compiled.warnings.iter().for_each(|warning| table.key.at("operations").warn(warning, ""));
        for openapi::Tool {
            name,
            listing,
            input,
            operation_id,
            unprefixed_name,
            renamed_from,
            tags,
            route,
            scopes,
            ..
        } in compiled.tools.iter().cloned()
        {
            let (headers, timeout, api) = (table.headers.clone(), table.file.timeout.0, Some(api.to_owned()));
            let kind = ToolKind::Handler(Box::new(Handler {
                route,
                headers,
                timeout,
                api,
                operation_id,
                unprefixed_name,
                renamed_from,
                tags,
                validates: table.file.validate != Some(false),
                reply: table.reply.clone(),
            }));
            let tool = LocalTool { listing, input, output: None, kind };
            if self.tools.remove(&name).is_some() || self.contested.contains(&name) {
                let why = format!("another API has a tool named {name} too, so neither is served");
                table.key.error_unless(self.are_fetched, why, "give one a prefix");
                self.contested.insert(name);
            } else {
                self.tools.insert(name, ApiTool { tool, scopes });
            }
        }
    }
}

impl<'a> Table<'a> {
    fn check(
        file: &'a format::Api,
        rules: &'a Patterns<String>,
        credentials: &CredentialSettings,
        configured: &[HeaderName],
        key: Cursor,
    ) -> Option<Self> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
        if file.prefix.len() > MAX_PREFIX || !file.prefix.chars().all(is_plain) {
            key.at("prefix").error(format!("may hold up to {MAX_PREFIX} letters, digits, `_` and `-`"));
        }
        for (own, _) in
            file.rename.iter().filter(|(_, name)| !(1..=MAX_NAME).contains(&name.len()) || !name.chars().all(is_plain))
        {
            key.at("rename").at(own).error(format!("expected a name of up to {MAX_NAME} letters, digits, `_` and `-`"));
        }
        if file.operations.is_empty() {
            key.at("operations").error(r#"is empty; list operation ids, or write "GET *" for all that read"#);
        }
        let url = file.openapi.contains("://").then(|| key.at("openapi").url(&file.openapi)).flatten();
        let base_url = file.base_url.as_ref().and_then(|url| key.at("base_url").url(url));
        if file.base_url.as_ref().is_some_and(|url| url.contains(['{', '}'])) {
            key.at("base_url").error("must hold no placeholder");
        }
        let headers = credentials.headers(&file.headers, &key.at("headers"));
        let configured: Vec<_> = configured.iter().chain(headers.keys()).cloned().collect();
        let mut reply = ReplyOptions::default();
        reply.check(file.reply_headers.clone(), file.max_result_size, &configured, &key);
        let in_use = key.source().documents.in_use.get(&key.to_string()).cloned().unwrap_or_default();
        (!key.has_error()).then_some(Self { file, key, url, base_url, headers, configured, reply, rules, in_use })
    }

    fn of_file(&self) -> Result<Arc<Built>, String> {
        let path = self.key.resolve(&self.file.openapi);
        let text = self.key.findings().files.read_text(&path);
        let read = |relative: &str| read_beside(&path, relative, &mut self.key.findings().files);
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        self.build(text, &name, &path.display(), read).map_err(|errors| self.report(errors))
    }

    /// Once the gateway runs, what a URL answers never fails a reload: that could hold up a revocation.
    fn of_url(&self, url: &HttpUrl, server: &ServerSettings, next: &mut CompiledApi) -> Result<Arc<Built>, String> {
        let id = format!("{} {}", self.key, url.url());
        let build = |text: &[u8]| self.build(decode(text), "", url, refuse_reference);
        let fetched = self.key.source().documents.fetched.get(&id).cloned();
        let newest = fetched.unwrap_or(Err("it has not answered yet".to_owned())).map(|text| (build(&text), text));

        let is_the_apis_own = self.base_url.as_ref().is_none_or(|base| base.url().origin() == url.url().origin());
        self.key.findings().wanted.push(DocumentRequest {
            id: id.clone(),
            url: url.clone(),
            headers: if is_the_apis_own { self.headers.clone() } else { HeaderMap::new() },
            client: server.client(),
            is_rejected: matches!(newest, Ok((Err(_), _))),
        });
        next.id = Some(id);
        let is_in_use = self.in_use.id == next.id;
        let why = match newest {
            Ok((Ok(built), text)) => {
                next.text = Some(text);
                return Ok(built);
            }
            Ok((Err(errors), _)) if !is_in_use => return Err(self.report(errors)),
            Ok((Err(errors), _)) => {
                let told = |(key, why)| if key == "base_url" { format!("base_url {why}") } else { why };
                errors.into_iter().map(told).collect::<Vec<_>>().join("; ")
            }
            Err(why) => format!("cannot fetch {url}: {why}"),
        };
        next.text = self.in_use.text.clone().filter(|_| is_in_use);
        let Some(text) = &next.text else {
            let outlook = "its tools are missing until it can be read, which `serve` goes on trying";
            self.key.at("openapi").warn(&why, outlook);
            return Err(why);
        };
        self.key.at("openapi").warn(why, "the last good copy goes on");
        build(text).map_err(|errors| self.report(errors))
    }

    /// Compiles a document, unless the config in use has done so from the same texts and settings.
    /// `name` is its file's, `shown` names it in messages, and `read` gets the files that it refers to.
    fn build(
        &self,
        text: Result<String, String>,
        name: &str,
        shown: &dyn std::fmt::Display,
        mut read: impl FnMut(&str) -> Result<String, String>,
    ) -> Result<Arc<Built>, Errors> {
        let unreadable = |why| vec![("openapi", format!("cannot read {shown}: {why}"))];
        let text = text.map_err(unreadable)?;
        let hash = |text: Result<String, String>| text.map(|text| digest(text.as_bytes()));
        let fingerprint =
            digest(format!("{}\n{:?}\n{}\n{text}", self.key.written(), self.configured, self.is_locked()).as_bytes());
        let unchanged = self.in_use.built.clone().filter(|built| {
            built.fingerprint == fingerprint && built.references.iter().all(|(path, was)| hash(read(path)) == *was)
        });
        let (built, mut errors) = match unchanged {
            Some(built) => (built, Vec::new()),
            None => {
                let mut references = Vec::new();
                let document = Document::new(&text, name, &mut |path| {
                    let text = read(path);
                    references.push((path.to_owned(), hash(text.clone())));
                    text
                });
                let (base, mut compiled) = self.compile(&document.map_err(unreadable)?)?;
                let errors = std::mem::take(&mut compiled.errors);
                (Arc::new(Built { base, compiled, fingerprint, references }), errors)
            }
        };
        if !self.is_locked() {
            errors.extend(renames::check(&built.compiled.names, self.in_use.names(), self.rules));
        }
        if errors.is_empty() { Ok(built) } else { Err(errors.into_iter().map(|why| ("operations", why)).collect()) }
    }

    /// Whatever this reads outside the API's own table must be part of the fingerprint in `build`.
    fn compile(&self, document: &Document) -> Result<(HttpUrl, Compiled), Errors> {
        let base = self.base_url.clone().map_or_else(|| openapi::base_url(document, self.url.as_ref()), Ok);
        let base = base.map_err(|why| vec![("base_url", format!("is required, since {why}"))])?;
        let settings = Settings {
            operations: &self.file.operations,
            base: &base,
            base_is_written: self.base_url.is_some(),
            prefix: &self.file.prefix,
            rename: &self.file.rename,
            declared_schemes: self.file.declared_schemes.0,
            is_locked: self.is_locked(),
            sends_cookies: self.headers.contains_key(COOKIE),
            is_reserved: &|name, of_document| is_reserved(name, self.configured.iter().chain(of_document)),
            is_scope,
        };
        let mut compiled = openapi::compile(document, &settings);
        compiled.errors.extend(compiled.unmatched.iter().map(|entry| unmatched(entry, document)));
        tracing::debug!("{}: compiled {} tools", self.key, compiled.tools.len());
        Ok((base, compiled))
    }

    /// A lock closes a tool whose operation is renamed or gone, and lets the others go on.
    fn is_locked(&self) -> bool {
        self.key.endpoint().at("lock").is_written() && !self.key.source().is_relocking
    }

    /// Returns the first of them.
    fn report(&self, errors: Errors) -> String {
        errors.iter().for_each(|(key, why)| self.key.at(key).error(why));
        errors.into_iter().next().map(|(_, why)| why).unwrap_or_default()
    }
}

fn unmatched(entry: &str, document: &Document) -> String {
    let all = openapi::operations(document, "").map(|found| found.all).unwrap_or_default();
    let known: Vec<_> = all.iter().flat_map(|operation| [operation.name.clone(), operation.route()]).collect();
    let fix = match nearest(entry, known.iter().map(String::as_str)) {
        Some(near) => format!("did you mean {near:?}?"),
        None => r#"write an operation id, "prefix*", "GET /items/{id}", "GET *", "tag:orders" or "*""#.to_owned(),
    };
    format!("{entry:?} matches no operation of the document; {fix}")
}
