//! An operation's path, query and header parameters.

use std::collections::HashSet;

use http::HeaderName;
use serde_json::{Value, json};

use super::Settings;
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
    let declared = declared(operation, schemas)?;
    let mut arguments = Vec::<Argument>::new();
    for name in url.placeholders() {
        if arguments.iter().all(|earlier| earlier.parameter.name != name) {
            let written = declared
                .iter()
                .find(|found| found.place == "path" && found.name == name)
                .map_or(&Node::Null, |found| found.node);
            arguments.push(argument(name, Place::Placeholder, written, schemas)?);
        }
    }
    let closed = [url.query_names.clone(), keys.query.clone()].concat();
    for DeclaredParameter { name, place, node } in declared {
        let is_required = node["required"].is_true();
        let place = match (place, name.parse::<HeaderName>()) {
            ("query", _) if can_be_set(name, &closed) => Place::Query,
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
        arguments.push(argument(name, place, node, schemas)?);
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

struct DeclaredParameter<'d> {
    name: &'d str,
    place: &'d str,
    node: &'d Node,
}

/// The path item's and the operation's, whose own win.
fn declared<'d>(operation: &Operation<'d>, schemas: &mut Schemas<'d>) -> Result<Vec<DeclaredParameter<'d>>, String> {
    let mut all = Vec::<DeclaredParameter<'_>>::new();
    let written = [operation.item, operation.node].into_iter().flat_map(|holder| holder["parameters"].items());
    if written.clone().count() > MAX_PARAMETERS {
        return Err(format!("it has more than {MAX_PARAMETERS} parameters"));
    }
    for node in written {
        let node = schemas.document.follow(node)?;
        let (Some(name), Some(place)) = (node["name"].text().filter(|name| !name.is_empty()), node["in"].text()) else {
            return Err("a parameter lacks its `name` or its `in`".to_owned());
        };
        schemas.spend(name.len() + all.len())?;
        let is_same = |other: &DeclaredParameter<'_>| {
            other.name == name || place == "header" && other.name.eq_ignore_ascii_case(name)
        };
        all.retain(|earlier| !(earlier.place == place && is_same(earlier)));
        all.push(DeclaredParameter { name, place, node });
    }
    Ok(all)
}

fn argument<'d>(name: &str, place: Place, written: &'d Node, schemas: &mut Schemas<'d>) -> Result<Argument, String> {
    let content = written["content"].members().into_iter().next();
    let explode = written["explode"].is_true();
    let style = match (content, &place, written["style"].text()) {
        (Some((media, _)), ..) if media.contains("json") => Style::Json,
        (Some(_), ..) => Style::Plain,
        (None, Place::Query, _) => form_style(written),
        (None, Place::Placeholder, Some("label")) => Style::Label { explode },
        (None, Place::Placeholder, Some("matrix")) => Style::Matrix { explode },
        (None, ..) => Style::Simple { explode },
    };
    let mut schema = match content.map_or(written, |(_, media)| media).get("schema") {
        Some(schema) => schemas.argument(schema)?,
        None if content.is_some() => json!({}),
        None => json!({ "type": "string" }),
    };
    if let Some(description) = written["description"].text().map(shortened) {
        schemas.spend(description.len())?;
        schema["description"] = description.into();
    }
    if let Some(deprecated) = keywords::plain("deprecated", &written["deprecated"]).filter(|flag| *flag == true) {
        schema["deprecated"] = deprecated;
    }
    let is_required = place == Place::Placeholder || written["required"].is_true();
    Ok(Argument { parameter: Parameter::new(name, place, style), schema, is_required })
}
