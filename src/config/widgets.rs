//! `widgets`: HTML files, served as `ui://` resources.

use serde_json::{Map, Value, json};

use super::{Cursor, format};
use crate::auth::policy::WidgetUri;
use crate::backends::local::{Widget, unloadable};
use crate::base::crypto::digest;
use crate::protocol::mcp::uri::ResourceUri;

pub(super) fn check(name: String, file: format::Widget, key: &Cursor) -> Option<Widget> {
    let (source, html) = match (&file.file, &file.dir) {
        (Some(path), None) => (key.at("file"), key.at("file").text_file(path)?),
        (None, Some(_)) => (key.at("dir"), file.page.clone()?),
        (Some(_), Some(_)) => return key.fail("set either file or dir"),
        (None, None) => {
            return key.at("file").fail("is required: the widget's HTML file; or name a bundler's output as `dir`");
        }
    };
    if file.meta.get("ui").is_some_and(|ui| !ui.is_object()) {
        key.at("meta").at("ui").error("expected a table");
    }
    let mut meta = meta(&file);
    merge(&mut meta, file.meta);
    let mime_type = file.mime_type.unwrap_or_else(|| format::WIDGET_TYPE.to_owned());
    let uri = file.uri.unwrap_or_else(|| {
        let hash = digest(format!("{mime_type}\n{meta}\n{html}").as_bytes());
        WidgetUri::by_content(&name, &hash)
    });
    if !uri.starts_with("ui://") || uri.contains('*') || ResourceUri::parse(&uri).is_err() {
        key.at("uri").error(r#"expected a URI such as "ui://widget/hello.html""#);
    }
    let widget = Widget { at: WidgetUri { name, uri }, html, mime_type, description: file.description, meta };
    if let Some(problem) = unloadable(&widget.html, &widget.meta) {
        source.warn(problem.what, problem.fix);
    }
    Some(widget)
}

/// The MCP Apps keys, and ChatGPT's aliases of them.
fn meta(file: &format::Widget) -> Value {
    let mut meta = json!({});
    if let Some(csp) = &file.csp {
        meta["ui"]["csp"] = json!({ "connectDomains": csp.connect_domains, "resourceDomains": csp.resource_domains });
        meta["openai/widgetCSP"] =
            json!({ "connect_domains": csp.connect_domains, "resource_domains": csp.resource_domains });
        // ChatGPT reviews an app more strictly once it names frame domains at all.
        if !csp.frame_domains.is_empty() {
            meta["ui"]["csp"]["frameDomains"] = json!(csp.frame_domains);
            meta["openai/widgetCSP"]["frame_domains"] = json!(csp.frame_domains);
        }
        // Each of these two has a name in one of the dialects only.
        if !csp.base_uri_domains.is_empty() {
            meta["ui"]["csp"]["baseUriDomains"] = json!(csp.base_uri_domains);
        }
        if !csp.redirect_domains.is_empty() {
            meta["openai/widgetCSP"]["redirect_domains"] = json!(csp.redirect_domains);
        }
    }
    for permission in &file.permissions {
        if let Value::String(name) = json!(permission) {
            meta["ui"]["permissions"][name] = json!({});
        }
    }
    if let Some(border) = file.prefers_border {
        meta["ui"]["prefersBorder"] = border.into();
        meta["openai/widgetPrefersBorder"] = border.into();
    }
    // Claude renders no widget whose `ui.domain` is not its own hash, so only the alias is set.
    if let Some(domain) = &file.domain {
        meta["openai/widgetDomain"] = json!(domain);
    }
    if let Some(description) = &file.description {
        meta["openai/widgetDescription"] = json!(description);
    }
    meta
}

/// Tables are merged member by member. Any other value that is `written` replaces what was there.
fn merge(meta: &mut Value, written: Map<String, Value>) {
    for (name, value) in written {
        match value {
            Value::Object(table) if meta[&name].is_object() => merge(&mut meta[name], table),
            value => meta[name] = value,
        }
    }
}
