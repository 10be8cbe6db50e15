//! One operation as a tool.

use std::collections::HashSet;
use std::sync::Arc;

use http::Method;
use serde_json::{Map, Value, json};

use super::Settings;
use super::body::{Members, RequestBody};
use super::keywords::shortened;
use super::operation::Operation;
use super::parameters::{self, Argument};
use super::schema::Schemas;
use super::security::{self, KeyNames};
use super::servers;
use crate::backends::rest::validation::Schema;
use crate::backends::rest::{Encoding, Parameter, Remainder, Route, UrlTemplate, can_be_set, hosts};
use crate::protocol::names::fold;

const BODY: &str = "body";
const MAX_TITLE: usize = 100;

#[derive(Clone)]
pub struct Tool {
    pub name: String,
    /// Its entry in `tools/list`.
    pub listing: Arc<Value>,
    pub input: Arc<Schema>,
    pub operation_id: Option<String>,
    pub unprefixed_name: String,
    pub renamed_from: Option<String>,
    pub tags: Vec<String>,
    pub route: Route,
    /// Sets of scopes, of which any one suffices. Empty if the document declares none.
    pub scopes: Vec<Vec<String>>,
    /// Completes a sentence that starts with the operation.
    pub warning: Option<String>,
}

/// A tool's input schema, as it is put together.
#[derive(Default)]
struct Input {
    properties: Map<String, Value>,
    required: Vec<String>,
    /// The required members of a body that may be left out as a whole.
    dependent: Map<String, Value>,
    others: Option<Value>,
}

impl Tool {
    /// Fails with the reason why `operation` cannot be served.
    pub(super) fn new<'d>(
        operation: &Operation<'d>,

        keys: &KeyNames,
        settings: &Settings<'_>,
        schemas: &mut Schemas<'d>,
    ) -> Result<Self, String> {
        if matches!(operation.method, Method::TRACE | Method::CONNECT) {
            return Err("TRACE would show the caller the secrets that are sent, and CONNECT is no call".to_owned());
        }
        operation.defect.cloned().map_or(Ok(()), Err)?;
        let scopes = match settings.declared_schemes {
            true => security::scopes(schemas.document, operation, settings.is_scope)?,
            false => Vec::new(),
        };
        schemas.spend(operation.path.len() + scopes.iter().flatten().map(String::len).sum::<usize>())?;
        let (server, warning) = servers::of_operation(schemas.document, operation, settings)?;
        let url = UrlTemplate::under(&server.to_string(), operation.path, server.url().query())?;
        let mut arguments = parameters::arguments(operation, &url, keys, settings, schemas)?;
        let closed = [url.query_names.clone(), keys.query.clone()].concat();

        let (mut of_body, mut declared) = (Input::default(), Vec::new());
        let rest = match RequestBody::of(operation, schemas)? {
            Some(body) => {
                if let Encoding::Form(fields) | Encoding::Multipart(fields) = &body.body.encoding {
                    declared.extend(fields.keys().cloned());
                }
                of_body.add_body(body, &arguments, &closed, schemas)?
            }
            None => Remainder::Nothing,
        };
        parameters::make_distinct(&mut arguments, matches!(rest, Remainder::Argument(..)).then_some(BODY))?;
        let mut schema = of_body.into_schema(&arguments, schemas.definitions()?);
        let input = Schema::compile(&schema).map_err(|why| format!("its schema is not usable: {}", shortened(&why)))?;

        declared.extend(schema["properties"].as_object().into_iter().flat_map(Map::keys).cloned());
        let parameter = |Argument { parameter, schema: own, is_required }| Parameter {
            null_is_absent: !is_required && !hosts::takes(&own, &schema, "null"),
            ..parameter
        };
        let parameters = arguments.into_iter().map(parameter).collect();
        let aliases = hosts::rename_arguments(&mut schema)?;
        hosts::fit_schema(&mut schema);
        let (method, closed) = (operation.method.clone(), keys.query.clone());
        let route =
            Route { parameters, rest, closed, aliases, is_api: true, ..Route::plain(method, server, url, declared) };
        let listing = listing(operation, schema);
        schemas.spend(listing["description"].as_str().map_or(0, str::len))?;
        let tags: Vec<_> = operation.tags().map(str::to_owned).collect();
        schemas.spend(tags.iter().map(String::as_str).chain(operation.id()).map(str::len).sum())?;
        Ok(Self {
            name: operation.name.clone(),
            listing: listing.into(),
            input: input.into(),
            operation_id: operation.id().map(str::to_owned),
            unprefixed_name: operation.plain[settings.prefix.len()..].to_owned(),
            renamed_from: operation.is_renamed.then(|| operation.plain.clone()),
            tags,
            route,
            scopes,
            warning,
        })
    }
}

impl Input {
    /// `closed` are the names that the URL and the API's credentials have.
    fn add_body<'d>(
        &mut self,
        mut declared: RequestBody<'d>,
        arguments: &[Argument],
        closed: &[String],
        schemas: &mut Schemas<'d>,
    ) -> Result<Remainder, String> {
        let taken: HashSet<_> = arguments.iter().map(|argument| fold(&argument.parameter.name)).collect();
        let members = if declared.has_members() { Members::of(declared.schema, schemas)? } else { None };
        let is_apart = |members: &Members<'_>| members.properties.iter().all(|(name, _)| !taken.contains(&fold(name)));
        let Some(mut members) = members.filter(is_apart) else {
            self.properties.insert(BODY.to_owned(), declared.whole(schemas)?);
            self.required.extend(declared.body.required.then(|| BODY.to_owned()));
            return Ok(Remainder::Argument(BODY.to_owned(), declared.body));
        };
        // Servers look for a query's names in a form too.
        if !matches!(declared.body.encoding, Encoding::Json) {
            members.properties.retain(|(name, _)| can_be_set(name, closed));
            members.required.retain(|name| can_be_set(name, closed));
        }
        for (name, written) in &members.properties {
            schemas.spend(name.len())?;
            let mut all = written.iter().map(|part| schemas.argument(part)).collect::<Result<Vec<_>, _>>()?;
            let schema = if all.len() > 1 { json!({ "allOf": all }) } else { all.pop().unwrap_or_else(|| json!({})) };
            self.properties.insert((*name).to_owned(), schema);
        }
        self.others = members.others.map(|schema| schemas.argument(schema)).transpose()?;
        if declared.body.required {
            self.required.extend(members.required.iter().map(|name| (*name).to_owned()));
        } else if !members.required.is_empty() {
            // Each member requires the first of them, and that one the rest.
            for (name, _) in &members.properties {
                let needs = if *name == members.required[0] { &members.required[1..] } else { &members.required[..1] };
                self.dependent.extend((!needs.is_empty()).then(|| ((*name).to_owned(), needs.into())));
            }
        }
        // Servers that take an object, however empty, often refuse a request without one.
        declared.body.required |= members.required.is_empty() && matches!(declared.body.encoding, Encoding::Json);
        Ok(Remainder::Members(declared.body))
    }

    fn into_schema(self, arguments: &[Argument], definitions: Map<String, Value>) -> Value {
        let named = |argument: &Argument| (argument.parameter.argument.clone(), argument.schema.clone());
        let properties: Map<_, _> = arguments.iter().map(named).chain(self.properties).collect();
        let required = arguments
            .iter()
            .filter(|argument| argument.is_required)
            .map(|argument| argument.parameter.argument.clone());
        let required: Vec<_> = required.chain(self.required).collect();
        let mut schema = json!({ "type": "object", "properties": properties });
        if !required.is_empty() {
            schema["required"] = required.into();
        }
        if !self.dependent.is_empty() {
            schema["dependentRequired"] = self.dependent.into();
        }
        schema["additionalProperties"] = self.others.unwrap_or(false.into());
        if !definitions.is_empty() {
            schema["$defs"] = definitions.into();
        }
        schema
    }
}

fn listing(operation: &Operation<'_>, input_schema: Value) -> Value {
    let (summary, details) = (operation.summary, operation.description);
    let route = operation.route();
    let words = [
        operation.node["deprecated"].is_true().then_some("Deprecated."),
        summary.filter(|summary| details.is_none_or(|details| !details.starts_with(summary))),
        details,
        summary.or(details).is_none().then_some(&route),
    ];
    let words: Vec<_> = words.into_iter().flatten().map(shortened).collect();
    let mut listing = json!({ "name": operation.name });
    if let Some(summary) = summary.filter(|summary| summary.len() <= MAX_TITLE) {
        listing["title"] = summary.into();
    }
    listing["description"] = words.join("\n\n").into();
    listing["inputSchema"] = input_schema;
    let method = &operation.method;
    let only_reads = method.is_safe() || method == "QUERY";
    listing["annotations"] = json!({
        "readOnlyHint": only_reads,
        // A POST mostly adds something. The others replace or remove.
        "destructiveHint": !only_reads && method != Method::POST,
        "idempotentHint": only_reads || method.is_idempotent(),
        "openWorldHint": false,
    });
    listing
}
