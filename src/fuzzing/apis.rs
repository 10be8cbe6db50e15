//! The OpenAPI compiler, and the requests that arguments make.

use std::collections::HashSet;

use http::Method;
use http::header::AUTHORIZATION;
use serde_json::Value;

use crate::backends::rest::openapi::{Document, Settings, compile};
use crate::backends::rest::validation::Effort;
use crate::backends::rest::{Request, Route, UrlTemplate};
use crate::base::net::HttpUrl;
use crate::protocol::mcp::json::Unambiguous;

/// A line of arguments, then a document. Every tool is well-formed, and its requests stay at the API.
pub fn openapi(input: &[u8]) {
    let Some((arguments, text)) = str::from_utf8(input).ok().and_then(|text| text.split_once('\n')) else { return };
    let mut read = |path: &str| {
        assert!(!path.starts_with('/') && path.split('/').all(|step| step != ".."), "{path} is outside the folder");
        if path == "parts/a.yaml" { Ok(text.to_owned()) } else { Err("there is no such file".to_owned()) }
    };
    let Ok(document) = Document::new(text, "api.yaml", &mut read) else { return };
    let base = HttpUrl::parse("https://api.example/v2").expect("a URL");
    let settings = Settings {
        operations: &["*".to_owned()],
        base: &base,
        base_is_written: false,
        prefix: "",
        rename: &Default::default(),
        declared_schemes: true,
        is_locked: false,
        sends_cookies: false,
        is_reserved: &|name, of_document| name == AUTHORIZATION || of_document.contains(name),
        is_scope: |scope| !scope.is_empty(),
    };
    let mut names = HashSet::new();
    for tool in compile(&document, &settings).tools {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        assert!((1..=64).contains(&tool.name.len()) && tool.name.bytes().all(is_plain), "{}", tool.name);
        assert!(names.insert(tool.name), "a name is given twice");
        assert_eq!(tool.listing["inputSchema"]["type"], "object");

        let Some(parsed) = object(arguments) else { continue };
        let _ = tool.input.violations(&parsed, arguments.len(), Effort::BRIEF);
        if let Ok(request) = tool.route.fill(arguments, &parsed) {
            assert_eq!(request.target.url().origin(), base.url().origin());
            assert!(!request.headers.contains_key(AUTHORIZATION));
        }
    }
}

/// A handler's URL, then a line of arguments. They change neither the server, nor the depth of the
/// path, nor how often the URL's own query names occur.
pub fn template(input: &[u8]) {
    let Some((url, arguments)) = str::from_utf8(input).ok().and_then(|text| text.split_once('\n')) else { return };
    let Ok(template) = UrlTemplate::parse(url) else { return };
    let (Some(parsed), Ok(server)) = (object(arguments), HttpUrl::parse(template.base())) else { return };
    let harmless: Value = template.placeholders().map(|name| (name, "x")).collect();
    let (own_names, declared) = (template.query_names.clone(), template.placeholders().map(str::to_owned).collect());
    let route = Route::plain(Method::GET, server, template, declared);
    let (Ok(usual), Ok(request)) = (route.fill(&harmless.to_string(), &harmless), route.fill(arguments, &parsed))
    else {
        return;
    };
    assert_eq!(request.target.url().origin(), usual.target.url().origin());
    // After half an escape in the URL itself, as in `%2{id}`, a letter can complete a dot.
    if !url.contains('%') {
        let depth = |request: &Request| request.target.url().path().matches('/').count();
        assert_eq!(depth(&request), depth(&usual));
    }
    for name in own_names {
        let count = |request: &Request| request.target.url().query_pairs().filter(|(key, _)| *key == name).count();
        assert!(count(&request) <= count(&usual), "{name} is repeated");
    }
}

/// As the gateway would let it through.
fn object(text: &str) -> Option<Value> {
    let Unambiguous(value) = serde_json::from_str(text).ok()?;
    (value.is_object() && text.trim() == text).then_some(value)
}
