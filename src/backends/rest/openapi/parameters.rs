//! An operation's path, query and header parameters.

use std::collections::HashSet;

use http::HeaderName;
use serde_json::{Value, json};

use super::Settings;
use super::document::{Document, member};
use super::keywords::{self, shortened};
use super::node::Node;
use super::operation::Operation;
use super::schema::Schemas;
use super::security::KeyNames;
use crate::backends::rest::{Parameter, Place, Style, UrlTemplate, can_be_set};
use crate::base::telemetry::clip;

const MAX_PARAMETERS: usize = 1000;

pub struct Argument {
    pub parameter: Parameter,
    pub schema: Value,
    pub is_required: bool,
}

/// Placeholders come first. A parameter that carries a credential, or that the URL sets, is no argument.
pub fn arguments<'d>(
    operation: &Operation<'d>,
    url: &UrlTemplate,
    keys: &KeyNames,
    settings: &Settings<'_>,
    schemas: &mut Schemas<'d>,
) -> Result<Vec<Argument>, String> {
    let declared = declared(schemas.document, operation)?;
    schemas.spend(declared.iter().map(|parameter| parameter.name.len() + declared.len() / 2).sum())?;
    let mut arguments = Vec::<Argument>::new();
    for name in url.placeholders() {
        if arguments.iter().all(|earlier| earlier.parameter.name != name) {
            let written = declared.iter().find(|found| found.place == "path" && found.name == name);
            let undeclared = DeclaredParameter { name, place: "path", node: &Node::Null, description: None };
            arguments.push(argument(written.unwrap_or(&undeclared), Place::Placeholder, schemas)?);
        }
    }
    let closed = [url.query_names.clone(), keys.query.clone()].concat();
    for written @ &DeclaredParameter { name, place, node, .. } in &declared {
        let is_required = node["required"].is_true();
        let place = match (place, name.parse::<HeaderName>()) {
            ("query", _) if can_be_set(name, &closed) => Place::Query,
            ("querystring", _) if node["content"].get("application/x-www-form-urlencoded").is_some() => Place::Query,
            ("querystring", _) => return Err("its whole query is one value, which is no form".to_owned()),
            ("header", Ok(header)) if !(settings.is_reserved)(&header, &keys.headers) => Place::Header(header),
            ("header", Err(_)) if is_required => return Err(format!("{} is no header name", clip(name))),
            ("cookie", _) if is_required && !settings.sends_cookies => {
                return Err(format!("it requires the cookie {}, which only `headers` can set", clip(name)));
            }
            ("path" | "query" | "header" | "cookie", _) => continue,
            _ => {
                return Err(format!(
                    "the parameter {} is in {}, which OpenAPI 3 does not have",
                    clip(name),
                    clip(place)
                ));
            }
        };
        arguments.push(argument(written, place, schemas)?);
    }
    Ok(arguments)
}

/// Gives another name to each argument whose own is `taken`, or is an earlier one's: `query_id`.
pub fn make_distinct(arguments: &mut [Argument], taken: Option<&str>) -> Result<(), String> {
    let mut all: HashSet<_> = arguments.iter().map(|argument| argument.parameter.name.clone()).collect();
    let mut seen: HashSet<_> = taken.map(str::to_owned).into_iter().collect();
    for Argument { parameter, .. } in arguments {
        if seen.insert(parameter.name.clone()) {
            continue;
        }
        let place = if parameter.place == Place::Query { "query" } else { "header" };
        parameter.argument = format!("{place}_{}", parameter.name);
        if parameter.place == Place::Placeholder || !all.insert(parameter.argument.clone()) {
            return Err(format!("two of its arguments would be named {}", clip(&parameter.name)));
        }
    }
    Ok(())
}

/// `style` and `explode` of a query parameter or a form's field.
pub fn form_style(written: &Node) -> Style {
    match (written["style"].text(), written["explode"].flag()) {
        (Some("deepObject"), _) => Style::Deep,
        (_, Some(true)) => Style::Exploded,
        (Some("spaceDelimited"), _) => Style::Joined("%20"),
        (Some("pipeDelimited"), _) => Style::Joined("%7C"),
        (_, Some(false)) => Style::Joined(","),
        (_, None) => Style::Exploded,
    }
}

pub struct DeclaredParameter<'n, 'd> {
    pub name: &'n str,
    pub place: &'d str,
    pub node: &'d Node,
    description: Option<&'d str>,
}

/// The path item's and the operation's, whose own win.
pub fn declared<'d>(
    document: &'d Document,
    operation: &Operation<'d>,
) -> Result<Vec<DeclaredParameter<'d, 'd>>, String> {
    let mut all = Vec::<DeclaredParameter<'_, '_>>::new();
    let written = operation.parameters.into_iter().flat_map(Node::items);
    if written.clone().count() > MAX_PARAMETERS {
        return Err(format!("it has more than {MAX_PARAMETERS} parameters"));
    }
    for node in written {
        let description = member(&document.layers(node)?, "description").text();
        let node = document.follow(node)?;
        let (Some(name), Some(place)) = (node["name"].text().filter(|name| !name.is_empty()), node["in"].text()) else {
            return Err("a parameter lacks its `name` or its `in`".to_owned());
        };

        let is_same = |other: &DeclaredParameter<'_, '_>| {
            other.name == name || place == "header" && other.name.eq_ignore_ascii_case(name)
        };
        all.retain(|earlier| !(earlier.place == place && is_same(earlier)));
        all.push(DeclaredParameter { name, place, node, description });
    }
    Ok(all)
}

fn argument<'d>(
    declared: &DeclaredParameter<'_, 'd>,
    place: Place,
    schemas: &mut Schemas<'d>,
) -> Result<Argument, String> {
    let written = declared.node;
    let content = written["content"].members().into_iter().next();
    let explode = written["explode"].is_true();
    let style = match (content, &place, written["style"].text()) {
        _ if declared.place == "querystring" => Style::Exploded,
        (Some((media, _)), ..) if media.contains("json") => Style::Json,
        (Some(_), ..) => Style::Plain,
        (None, Place::Query, _) => form_style(written),
        (None, Place::Placeholder, Some("label")) => Style::Label { explode },
        (None, Place::Placeholder, Some("matrix")) => Style::Matrix { explode },
        (None, ..) => Style::Simple { explode },
    };
    let mut schema = match schemas.document.follow(content.map_or(written, |(_, media)| media))?.get("schema") {
        Some(schema) => schemas.argument(schema)?,
        None if content.is_some() => json!({}),
        None => json!({ "type": "string" }),
    };
    if let Some(description) = declared.description.map(shortened) {
        schemas.spend(description.len())?;
        schema["description"] = description.into();
    }
    if let Some(deprecated) = keywords::plain("deprecated", &written["deprecated"]).filter(|flag| *flag == true) {
        schema["deprecated"] = deprecated;
    }
    let is_required = place == Place::Placeholder || written["required"].is_true();
    // A server fills in the defaults of a query itself.
    let sends_default = is_required || matches!(place, Place::Header(_));
    let default = schema.get("default").filter(|default| sends_default && !default.is_null()).cloned();
    let (is_required, allows_reserved) = (is_required && default.is_none(), written["allowReserved"].is_true());
    let parameter = Parameter { default, allows_reserved, ..Parameter::new(declared.name, place, style) };
    Ok(Argument { parameter, schema, is_required })
}
