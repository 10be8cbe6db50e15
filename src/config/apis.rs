//! `apis.NAME`: the tools of an OpenAPI document.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::sync::Arc;

use http::header::COOKIE;
use http::{HeaderMap, HeaderName};

use super::api_document::{document_in_file, fetched_document};
use super::fetches::{Served, Wanted};
use super::{Checker, Key, format, renames};
use crate::auth::policy::{Patterns, is_scope};
use crate::backends::CredentialSettings;
use crate::backends::local::{Api, Handler, LocalTool, ToolKind};
use crate::backends::rest::openapi::{self, Compiled, Document, Settings, ToolNames};
use crate::base::net::HttpUrl;
use crate::base::spelling::nearest;
use crate::gateway::ServerSettings;
use crate::protocol::reserved::is_reserved;

const MAX_PREFIX: usize = 32;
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
    key: Key,
    /// The document's, unless it is a file.
    url: Option<HttpUrl>,
    base_url: Option<HttpUrl>,
    headers: HeaderMap,
    /// The headers that the config names.
    configured: Vec<HeaderName>,
    /// The names and patterns under the endpoint's `tools`.
    rules: &'a Patterns<String>,
    /// Of its tools in the config that is in use.
    names: Arc<[ToolNames]>,
}

struct Built {
    base: HttpUrl,
    compiled: Compiled,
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
        key: &Key,
        checker: &mut Checker<'_>,
    ) -> Self {
        let (mut apis, mut rules) = (Self::default(), Patterns::default());
        for pattern in tools.keys() {
            rules.insert(pattern, pattern.clone());
        }
        for (name, file) in file {
            checker.name(&key.at(name), name);
            let Some(table) = Table::check(file, &rules, credentials, configured, key.at(name), checker) else {
                apis.all.push(Api { name: name.clone(), document: String::new(), base: Err(String::new()) });
                continue;
            };
            apis.are_fetched |= table.url.is_some();
            let (document, built) = match &table.url {
                Some(url) => (url.to_string(), table.of_url(url, server, checker)),
                None => (file.openapi.clone(), table.of_file(checker)),
            };
            let names = built.as_ref().map_or(table.names.clone(), |it| it.compiled.names.as_slice().into());
            checker.fetches().propose_names(&table.key.to_string(), names);
            let base = built.map(|Built { base, compiled }| {
                apis.add(name, &table, compiled, checker);
                base
            });
            apis.all.push(Api { name: name.clone(), document, base });
        }
        let (count, size) =
            (apis.tools.len(), apis.tools.values().map(|it| it.tool.listing.to_string().len()).sum::<usize>());
        if count > LONG_LIST || size > LARGE_LIST {
            let list = format!("{count} tools in {} KiB", size / 1024);
            checker.warn(
                key,
                format!("a list of {list} is too long for a model; choose fewer operations, or offer toolsets"),
            );
        }
        apis
    }

    /// Whether a name that is no tool now may become one.
    pub fn are_incomplete(&self) -> bool {
        self.all.iter().any(|api| api.base.is_err())
    }

    /// Of something that a document may have brought about.
    pub fn complain(&self, key: &Key, why: impl Into<String>, checker: &mut Checker<'_>) {
        if self.are_fetched { checker.warn(key, why) } else { checker.error(key, why) }
    }

    fn add(&mut self, api: &str, table: &Table<'_>, compiled: Compiled, checker: &mut Checker<'_>) {
        compiled.warnings.into_iter().for_each(|warning| checker.warn(&table.key.at("operations"), warning));
        for openapi::Tool { name, listing, input, operation_id, unprefixed_name, tags, route, scopes } in compiled.tools
        {
            let (headers, timeout, api) = (table.headers.clone(), table.file.timeout.0, Some(api.to_owned()));
            let kind = ToolKind::Handler(Box::new(Handler {
                route,
                headers,
                timeout,
                api,
                operation_id,
                unprefixed_name,
                tags,
            }));
            let tool = LocalTool { listing, input, output: None, kind };
            if self.tools.remove(&name).is_some() || self.contested.contains(&name) {
                let why = format!("another API has a tool named {name} too, so neither is served; give one a prefix");
                self.complain(&table.key, why, checker);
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
        key: Key,
        checker: &mut Checker<'_>,
    ) -> Option<Self> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
        if file.prefix.len() > MAX_PREFIX || !file.prefix.chars().all(is_plain) {
            checker.error(&key.at("prefix"), format!("may hold up to {MAX_PREFIX} letters, digits, `_` and `-`"));
        }
        if file.operations.is_empty() {
            checker.error(&key.at("operations"), r#"is empty; list operation ids, or write "GET *" for all that read"#);
        }
        let url = file.openapi.contains("://").then(|| checker.url(&key.at("openapi"), &file.openapi)).flatten();
        let base_url = file.base_url.as_ref().and_then(|url| checker.url(&key.at("base_url"), url));
        if file.base_url.as_ref().is_some_and(|url| url.contains(['{', '}'])) {
            checker.error(&key.at("base_url"), "must hold no placeholder");
        }
        let headers = credentials.headers(&file.headers, &key.at("headers"), checker);
        let configured = configured.iter().chain(headers.keys()).cloned().collect();
        let names = checker.fetches().names_in_use(&key.to_string());
        (!checker.has_error(&key)).then_some(Self { file, key, url, base_url, headers, configured, rules, names })
    }

    fn of_file(&self, checker: &mut Checker<'_>) -> Result<Built, String> {
        let path = checker.resolve(Path::new(&self.file.openapi));
        let document = document_in_file(&path, &mut checker.files);
        let document = document.map_err(|why| format!("cannot read {}: {why}", path.display()));
        self.build(document, None).map_err(|errors| self.report(errors, checker))
    }

    /// Once the gateway runs, what a URL answers never fails a reload: that could hold up a revocation.
    fn of_url(&self, url: &HttpUrl, server: &ServerSettings, checker: &mut Checker<'_>) -> Result<Built, String> {
        let is_the_apis_own = self.base_url.as_ref().is_none_or(|base| base.url().origin() == url.url().origin());
        let headers = if is_the_apis_own { self.headers.clone() } else { HeaderMap::new() };
        let wanted = &Wanted { url: url.clone(), headers, client: server.client() };
        let (fetches, id) = (checker.fetches(), format!("{} {}", self.key, wanted.url.url()));
        let build = |text: &[u8]| {
            let document = fetched_document(text).map_err(|why| format!("cannot read {}: {why}", wanted.url));
            self.build(document, Some(&wanted.url))
        };
        let in_use = fetches.in_use(&id);
        let why = match fetches.newest(&id, wanted).map(|text| (build(&text), text)) {
            Ok((Ok(built), text)) => {
                fetches.propose(&id, Served::Text(text));
                return Ok(built);
            }
            Ok((Err(errors), _)) if in_use.is_none() => return Err(self.report(errors, checker)),
            Ok((Err(errors), text)) => {
                fetches.await_other(&id, wanted, text);
                let told = |(key, why)| if key == "base_url" { format!("base_url {why}") } else { why };
                errors.into_iter().map(told).collect::<Vec<_>>().join("; ")
            }
            Err(why) => format!("cannot fetch {}: {why}", wanted.url),
        };
        let served = in_use.unwrap_or(Served::Nothing);
        fetches.propose(&id, served.clone());
        let Served::Text(text) = served else {
            checker.warn(
                &self.key.at("openapi"),
                format!("{why}; its tools are missing until it can be read, which `serve` goes on trying"),
            );
            return Err(why);
        };
        checker.warn(&self.key.at("openapi"), format!("{why}; the last good copy goes on"));
        build(&text).map_err(|errors| self.report(errors, checker))
    }

    fn build(&self, document: Result<Document, String>, url: Option<&HttpUrl>) -> Result<Built, Errors> {
        let document = document.map_err(|why| vec![("openapi", why)])?;
        let base = self.base_url.clone().map_or_else(|| openapi::base_url(&document, url), Ok);
        let base = base.map_err(|why| vec![("base_url", format!("is required, since {why}"))])?;
        let settings = Settings {
            operations: &self.file.operations,
            base: &base,
            base_is_written: self.base_url.is_some(),
            prefix: &self.file.prefix,
            declared_schemes: self.file.declared_schemes.0,
            sends_cookies: self.headers.contains_key(COOKIE),
            is_reserved: &|name, of_document| is_reserved(name, self.configured.iter().chain(of_document)),
            is_scope,
        };
        let mut compiled = openapi::compile(&document, &settings);
        compiled.errors.extend(compiled.unmatched.iter().map(|entry| unmatched(entry, &document)));
        compiled.errors.extend(renames::check(&compiled.names, &self.names, self.rules));
        if compiled.errors.is_empty() {
            return Ok(Built { base, compiled });
        }
        Err(compiled.errors.into_iter().map(|why| ("operations", why)).collect())
    }

    /// Returns the first of them.
    fn report(&self, errors: Errors, checker: &mut Checker<'_>) -> String {
        errors.iter().for_each(|(key, why)| checker.error(&self.key.at(key), why));
        errors.into_iter().next().map(|(_, why)| why).unwrap_or_default()
    }
}

fn unmatched(entry: &str, document: &Document) -> String {
    let all = openapi::operations(document, "").map(|it| it.all).unwrap_or_default();
    let known: Vec<_> = all.iter().flat_map(|it| [it.name.clone(), it.route()]).collect();
    let fix = match nearest(entry, known.iter().map(String::as_str)) {
        Some(near) => format!("did you mean {near:?}?"),
        None => r#"write an operation id, "prefix*", "GET /items/{id}", "GET *", "tag:orders" or "*""#.to_owned(),
    };
    format!("{entry:?} matches no operation of the document; {fix}")
}
