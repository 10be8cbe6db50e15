//! What the tools of APIs and handlers have in common: their replies, `validate`, and the guard on their routes.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use http::HeaderName;

use super::Cursor;
use super::format;
use super::values::Size;
use crate::backends::local::{Handler, LocalTool, ReplyOptions, ToolKind};
use crate::backends::rest::validation::Schema;
use crate::backends::rest::{Paths, Place, RouteGuard};
use crate::base::net::HttpUrl;
use crate::protocol::reserved::is_reserved;

/// The paths that an endpoint knows of, by their origin.
#[derive(Default)]
pub(super) struct KnownPaths(HashMap<String, Vec<Arc<[Paths]>>>);

impl KnownPaths {
    pub fn add(&mut self, server: &HttpUrl, paths: Arc<[Paths]>) {
        self.0.entry(server.origin().to_owned()).or_default().push(paths);
    }

    /// `method` is `None` for any.
    pub fn add_one(&mut self, server: &HttpUrl, method: Option<http::Method>, path: &str) {
        let mut paths = Paths::below(&[String::new()]);
        paths.add(method, path);
        self.add(server, [paths].into());
    }
}

impl ReplyOptions {
    /// Takes in what an API's or a tool's table says. `configured` are the headers that the config gives a secret.
    pub(super) fn check(
        &mut self,
        headers: Option<Vec<String>>,
        max_size: Option<Size>,
        configured: &[HeaderName],
        key: &Cursor,
    ) {
        for name in headers.iter().flatten() {
            match HeaderName::try_from(name).ok().filter(|_| !name.contains('*')) {
                None => key.at("reply_headers").error(format!("{name:?} is no header name; write each name in full")),
                Some(header) if is_reserved(&header, configured) => key.at("reply_headers").error(format!(
                    "the header {name} is reserved for a credential, an identity or the protocol, so no model may see it; remove it"
                )),
                Some(_) => {}
            }
        }
        self.headers = headers.unwrap_or_else(|| std::mem::take(&mut self.headers));
        self.max_size = max_size.map(|size| size.0).or(self.max_size);
    }
}

impl format::Tool {
    /// The keys that it has which only an API's or a handler's tool takes.
    pub(super) fn handler_keys(&self) -> impl Iterator<Item = &'static str> + use<> {
        let keys = [
            ("allow_slashes", self.allow_slashes.is_some()),
            ("fields", self.fields.is_some()),
            ("reply_headers", self.reply_headers.is_some()),
            ("max_result_size", self.max_result_size.is_some()),
            ("validate", self.validate.is_some()),
        ];
        keys.into_iter().filter(|(_, is_written)| *is_written).map(|(name, _)| name)
    }
}

impl Handler {
    /// Applies the `handler_keys` of its entry under `tools`. `configured` are the endpoint's own headers.
    pub(super) fn adjust(&mut self, file: &format::Tool, configured: &[HeaderName], key: &Cursor) {
        let is_path = |path: &String| !path.contains('*') && !path.split('.').any(str::is_empty);
        if file.fields.as_ref().is_some_and(|paths| paths.is_empty() || !paths.iter().all(is_path)) {
            key.at("fields")
                .error(r#"expected one or more members, as ["id", "owner.name"]; a path passes through lists"#);
        }
        self.route.allow_slashes = file.allow_slashes == Some(true);
        self.validates = file.validate.unwrap_or(self.validates);
        self.reply.fields = file.fields.clone().unwrap_or_default();
        self.reply.check(
            file.reply_headers.clone(),
            file.max_result_size,
            &Vec::from_iter(configured.iter().chain(self.headers.keys()).cloned()),
            key,
        );
    }
}

/// What depends on all of an endpoint's tools. `forwarded` are its `forward_headers`.
pub(super) fn finish_all(
    tools: &mut BTreeMap<String, LocalTool>,
    mut known: KnownPaths,
    forwarded: &[HeaderName],
    key: &Cursor,
) {
    for Handler { route, .. } in tools.values().filter_map(LocalTool::handler).filter(|handler| handler.api.is_none()) {
        known.add_one(&route.server, Some(route.method.clone()), &route.url.path());
    }
    let known: HashMap<_, Arc<[_]>> = known.0.into_iter().map(|(origin, paths)| (origin, paths.into())).collect();
    for (name, tool) in tools {
        let ToolKind::Handler(handler) = &mut tool.kind else { continue };
        let route = &mut handler.route;
        let guard = |all: &Arc<[Arc<[Paths]>]>| {
            RouteGuard::new(all.clone(), route.method.clone(), route.server.url().path(), &route.url.path())
        };
        route.guard = known.get(route.server.origin()).map(guard);
        // The document's default must not displace what the client sends.
        for parameter in &mut route.parameters {
            if matches!(&parameter.place, Place::Header(header) if forwarded.contains(header)) {
                parameter.default = None;
            }
        }
        if !handler.validates {
            let minimal = Schema::compile(&route.minimal_schema(&tool.listing["inputSchema"]));
            tool.input = key.at(name).or_error(minimal).map_or(tool.input.clone(), Arc::new);
        }
    }
}
