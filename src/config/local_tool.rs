//! A tool that Doorward serves itself: a handler's, or a built-in one.

use http::Method;
use serde_json::{Map, Value, json};

use super::Cursor;
use super::format::{self, Builtin};
use crate::backends::CredentialSettings;
use crate::backends::local::{Handler, LocalTool, ReplyOptions, ToolKind};
use crate::backends::rest::validation::Schema;
use crate::backends::rest::{Route, UrlTemplate};
use crate::base::secret;

impl LocalTool {
    /// `None` if `file` has neither a handler nor a builtin.
    pub(super) fn check(
        name: &str,
        file: &format::Tool,
        credentials: &CredentialSettings,
        key: &Cursor,
    ) -> Option<Self> {
        refuse_idle_keys(file, key);
        let url = match (&file.handler, &file.builtin) {
            (None, None) => return None,
            (Some(_), Some(_)) => return key.fail("set either handler or builtin"),
            (Some(url), None) => {
                secret::register(|known| known.add_if_credential("handler", url));
                Some(key.at("handler").or_error(UrlTemplate::parse(url))?)
            }
            (None, Some(_)) => None,
        };
        let mut listing =
            file.builtin.as_ref().map_or_else(|| json!({ "name": name }), |builtin| builtin_listing(builtin, name));
        let input = file.input_schema.clone().unwrap_or_else(|| placeholder_schema(url.as_ref()));
        let input = schema(input, &mut listing["inputSchema"], &key.at("input_schema"));
        let output = file.output_schema.clone();
        let output = output.and_then(|output| schema(output, &mut listing["outputSchema"], &key.at("output_schema")));
        let kind = match (url, &file.builtin) {
            (Some(url), _) => {
                let declared = input.as_ref().map(|_| property_names(&listing["inputSchema"]));
                ToolKind::Handler(Box::new(handler(name, file, url, declared, credentials, key)?))
            }
            (None, Some(Builtin::Profile)) => ToolKind::Profile,
            (None, _) => ToolKind::Whoami,
        };
        Some(Self { listing: listing.into(), input: input?.into(), output, kind })
    }
}

fn refuse_idle_keys(file: &format::Tool, key: &Cursor) {
    let refuse = |owners: &str, keys: &[(&str, bool)]| {
        for (name, _) in keys.iter().filter(|(_, written)| *written) {
            key.at(name).error(format!("is only for a tool with {owners}; add that, or remove this"));
        }
    };
    if file.handler.is_some() {
        return;
    }
    let keys =
        [("headers", file.headers.is_some()), ("timeout", file.timeout.is_some()), ("method", file.method.is_some())];
    refuse("a handler", &keys);
    let schemas = [("input_schema", file.input_schema.is_some()), ("output_schema", file.output_schema.is_some())];
    match file.builtin {
        None => refuse("a handler or a builtin", &schemas),
        Some(Builtin::Profile) => refuse("a handler", &schemas),
        Some(Builtin::Whoami) => {}
    }
}

/// `declared` are the arguments that its schema names, if that could be read.
fn handler(
    name: &str,
    file: &format::Tool,
    url: UrlTemplate,
    declared: Option<Vec<String>>,
    credentials: &CredentialSettings,
    key: &Cursor,
) -> Option<Handler> {
    let headers = file.headers.as_ref().map(|headers| credentials.headers(headers, &key.at("headers")));
    let timeout = file.timeout.unwrap_or_default().0;
    let method = key.at("method").or_error(method(file.method.as_deref().unwrap_or(format::HANDLER_METHOD)));
    let server = key.at("handler").url(url.base())?;
    let declared = declared?;
    for name in url.placeholders().filter(|name| !declared.iter().any(|known| known == name)) {
        key.at("handler").error(format!("input_schema has no property for {{{name}}}; add one"));
    }
    let route = Route::plain(method?, server, url, declared);
    Some(Handler {
        route,
        headers: headers.unwrap_or_default(),
        timeout,
        api: None,
        operation_id: None,
        unprefixed_name: name.to_owned(),
        renamed_from: None,
        tags: Vec::new(),
        validates: true,
        reply: ReplyOptions::default(),
    })
}

fn method(text: &str) -> Result<Method, &'static str> {
    let text = text.trim().to_ascii_uppercase();
    match text.parse() {
        Ok(Method::TRACE | Method::CONNECT) => Err("TRACE would show the caller the secrets, and CONNECT is no call"),
        Ok(method) if text.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'-') => Ok(method),
        _ => Err(r#"expected an HTTP method, such as "GET""#),
    }
}

/// Those of `schema` itself, and of the schemas that it refers to or is combined from.
fn property_names(schema: &Value) -> Vec<String> {
    const MAX_PARTS: usize = 1000;
    let (mut names, mut open) = (Vec::new(), vec![schema]);
    for _ in 0..MAX_PARTS {
        let Some(part) = open.pop() else { break };
        names.extend(part["properties"].as_object().into_iter().flat_map(Map::keys).cloned());
        open.extend(["allOf", "anyOf", "oneOf"].iter().filter_map(|keyword| part[keyword].as_array()).flatten());
        open.extend(part["$ref"].as_str().and_then(|to| schema.pointer(to.strip_prefix('#')?)));
    }
    names
}

fn placeholder_schema(url: Option<&UrlTemplate>) -> Value {
    let names = url.into_iter().flat_map(UrlTemplate::placeholders);
    let properties: Map<_, _> = names.map(|name| (name.to_owned(), json!({ "type": "string" }))).collect();
    let mut schema = json!({ "type": "object", "properties": properties });
    if !properties.is_empty() {
        schema["required"] = properties.keys().cloned().collect();
    }
    schema
}

fn builtin_listing(builtin: &Builtin, name: &str) -> Value {
    let annotations = json!({ "readOnlyHint": true, "destructiveHint": false, "openWorldHint": false });
    let text = json!({ "type": "string" });
    match builtin {
        Builtin::Whoami => json!({
            "name": name,
            "description": "Tells who is signed in, and with which scopes.",
            "annotations": annotations,
        }),
        Builtin::Profile => json!({
            "name": name,
            "description": "Tells which account is signed in.",
            "annotations": annotations,
            "outputSchema": {
                "type": "object",
                "properties": { "id": text, "name": text, "email": text, "nickname": text },
                "required": ["id"],
                "additionalProperties": false,
            },
            "_meta": { "openai/profile": true },
        }),
    }
}

/// Compiles a schema, and writes it to `listed`.
fn schema(written: Value, listed: &mut Value, key: &Cursor) -> Option<Schema> {
    let mut schema = match written {
        Value::String(text) => {
            let text = if text.trim_start().starts_with('{') { text } else { key.text_file(&text)? };
            key.or_error(serde_json::from_str(&text).map_err(|error| format!("not valid JSON: {error}")))?
        }
        inline => inline,
    };
    if schema.as_object_mut().is_none_or(|schema| *schema.entry("type").or_insert("object".into()) != "object") {
        return key.fail(r#"expected a JSON Schema with type = "object", or the path of a file with one"#);
    }
    let compiled = Schema::compile(&schema);
    *listed = schema;
    key.or_error(compiled.map_err(|why| format!("not a usable JSON Schema (a $ref must stay inside it): {why}")))
}
