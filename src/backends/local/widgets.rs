//! A widget as a resource, and what its HTML needs of the frame that shows it.

use serde_json::{Value, json};
use url::Url;

use crate::auth::policy::WidgetUri;
use crate::base::problem::Problem;
use crate::base::telemetry::clip;

/// Its entry in `resources/list`.
pub fn widget_listing(widget: &Widget) -> Value {
    let mut entry = described(widget, &widget.at.uri);
    entry["name"] = json!(widget.at.name);
    if let Some(description) = &widget.description {
        entry["description"] = json!(description);
    }
    entry
}

/// The result of reading it. `uri` is the one that was asked for, by which the host finds it again.
pub fn read(widget: &Widget, uri: &str) -> Value {
    let mut content = described(widget, uri);
    content["text"] = json!(widget.html);
    json!({ "contents": [content] })
}

fn described(widget: &Widget, uri: &str) -> Value {
    let mut entry = json!({ "uri": uri, "mimeType": widget.mime_type });
    if widget.meta != json!({}) {
        entry["_meta"] = widget.meta.clone();
    }
    entry
}

pub struct Widget {
    pub at: WidgetUri,
    pub html: String,
    pub mime_type: String,
    pub description: Option<String>,
    /// For the list entry and the content alike.
    pub meta: Value,
}

/// The scripts and styles that a widget names, and that a host's frame could not load. The frame has no address of
/// its own to resolve a path against, and reaches only the origins of the widget's CSP.
pub fn unloadable(html: &str, meta: &Value) -> Option<Problem> {
    let lists = [&meta["ui"]["csp"]["resourceDomains"], &meta["openai/widgetCSP"]["resource_domains"]];
    let allowed: Vec<_> = lists.into_iter().filter_map(Value::as_array).flatten().filter_map(Value::as_str).collect();
    let tags = tags(html);
    let base =
        tags.iter().find(|(name, _)| name == "base").and_then(|(_, tag)| Url::parse(attribute(tag, "href")?).ok());
    let named = tags.iter().filter_map(|(name, tag)| match name.as_str() {
        "script" => attribute(tag, "src"),
        "link" if attribute(tag, "rel")?.to_ascii_lowercase().contains("stylesheet") => attribute(tag, "href"),
        _ => None,
    });
    let (mut paths, mut blocked) = (Vec::new(), Vec::new());
    for written in named {
        let whole = written.strip_prefix("//").map_or(written.to_owned(), |rest| format!("https://{rest}"));
        match Url::options().base_url(base.as_ref()).parse(&whole) {
            Ok(url) if !url.has_host() || allowed.iter().any(|source| allows(source, &url)) => {}
            Ok(_) => blocked.push(clip(written).to_string()),
            Err(_) => paths.push(clip(written).to_string()),
        }
    }
    let (why, fix) = match paths.is_empty() {
        true => ("its CSP lacks the origin", "list the origin in csp.resource_domains"),
        false => {
            ("a path leads nowhere there", "name the bundler's output folder as `dir`, built with the base `/` or `./`")
        }
    };
    let (names, more) = if paths.is_empty() { blocked.split_first()? } else { paths.split_first()? };
    let more = if more.is_empty() { String::new() } else { format!(" and {} more", more.len()) };
    Some(Problem::new(format!("a host's frame cannot load {names}{more}, since {why}"), fix))
}

/// Whether a CSP source such as `https://*.example.com` covers `url`.
fn allows(source: &str, url: &Url) -> bool {
    let (scheme, rest) = source.split_once("://").unwrap_or((url.scheme(), source));
    let (host, own) = (rest.split('/').next().unwrap_or_default().to_ascii_lowercase(), url.authority());
    scheme == url.scheme() && host.strip_prefix('*').map_or(host == own, |end| own.ends_with(end))
}

/// Each opening tag's name, and the text of its attributes.
fn tags(html: &str) -> Vec<(String, &str)> {
    let (lower, mut found, mut at) = (html.to_ascii_lowercase(), Vec::new(), 0);
    let after = |from: usize, end: &str| lower[from..].find(end).map(|offset| from + offset + end.len());
    while let Some(start) = after(at, "<") {
        let is_comment = lower[start..].starts_with("!--");
        let Some(end) = after(start, if is_comment { "-->" } else { ">" }) else { break };
        let name = lower[start..end].split(|c: char| !c.is_ascii_alphanumeric()).next().unwrap_or_default();
        found.push((name.to_owned(), &html[start + name.len()..end - 1]));
        at = if matches!(name, "script" | "style") {
            after(end, &format!("</{name}")).unwrap_or(html.len())
        } else {
            end
        };
    }
    found
}

fn attribute<'a>(tag: &'a str, name: &str) -> Option<&'a str> {
    let lower = tag.to_ascii_lowercase();
    let mut places = lower.match_indices(name).filter(|(at, _)| lower[..*at].ends_with(char::is_whitespace));
    let value = places.find_map(|(at, _)| tag[at + name.len()..].trim_start().strip_prefix('='))?.trim_start();
    match value.strip_prefix(['"', '\'']) {
        Some(quoted) => quoted.split(&value[..1]).next(),
        None => value.split_whitespace().next(),
    }
}
