//! `tools`: rules, the tools that Doorward serves itself, and what it adds to an upstream's.

use std::collections::BTreeMap;
use std::sync::Arc;

use http::HeaderName;
use serde_json::{Map, Value, json};

use super::apis::{ApiTool, Apis};
use super::credentials::configured;
use super::own_tools::{self, Binder};
use super::rules::check_pattern;
use super::{Cursor, format, handlers};
use crate::auth::policy::{ArgumentParts, Requirement, Rule, Rules, Scheme};
use crate::backends::local::{LocalTool, ToolKind};
use crate::backends::{CredentialSettings, Tool};
use crate::base::spelling::suggestion;
use crate::protocol::mcp::{self, uri};

/// Takes the tools out of `apis`.
pub(super) fn check_all(
    file: BTreeMap<String, format::Tool>,
    apis: &mut Apis,
    rules: &mut Rules,
    credentials: &CredentialSettings,
    forwarded: &[HeaderName],
    key: &Cursor,
) -> BTreeMap<String, Tool> {
    let (mut tools, mut locals) = (BTreeMap::new(), BTreeMap::new());
    for (name, mut tool) in file {
        let key = key.at(&name);
        check_pattern(&name, &key);
        let arguments = ArgumentParts::check(tool.arguments.take(), tool.set_arguments.take(), &key);
        let rule = rules.tool_rule(tool.take_rule(), arguments, &key);
        let origin = own_tools::origin_of(&name).unwrap_or(rule.origin);
        rules.tools.insert(&name, Arc::new(Rule { origin, audit_arguments: tool.audit_arguments.take(), ..rule }));

        let (meta, wording) = (meta(&mut tool, rules, &key), wording(&mut tool));
        for widget in mcp::widget_uris(&Value::Object(meta.clone())).flat_map(uri::widget_keys) {
            rules.widget_tools.entry(widget).or_default().push(name.clone());
        }
        let mut local = LocalTool::check(&name, &tool, credentials, &key);
        let is_own = tool.handler.is_some() || tool.builtin.is_some();
        if is_own && apis.tools.remove(&name).is_some() {
            key.error_unless(
                apis.are_fetched,
                "hides an API's tool of this name",
                "rename this one, or give the API a prefix",
            );
        }
        let may_come = apis.are_incomplete();
        match local.as_mut().or(apis.tools.get_mut(&name).map(|api| &mut api.tool)).map(|local| &mut local.kind) {
            Some(ToolKind::Handler(handler)) => {
                handler.adjust(&tool, &configured(credentials), &key);
                handler.reply.has_widget = mcp::widget_uris(&Value::Object(meta.clone())).next().is_some();
            }
            // Its handler is wrong, or it may be in a document that has not come yet.
            _ if tool.handler.is_some() || !is_own && may_come => {}
            _ => tool.handler_keys().for_each(|name| {
                let what = "is only for a tool with a handler, or an API's, and no API has a tool of this name";
                // A fetched document may lose the operation. But `fields` must never seem to hold for an upstream's tool.
                key.at(name).error_unless(
                    apis.are_fetched && !is_own && (name != "fields" || !apis.have_upstream),
                    what,
                    "remove it",
                );
            }),
        }
        if local.is_none() && meta.is_empty() && wording.is_empty() {
            continue;
        }
        if name.ends_with('*') || own_tools::is_route_or_tag(&name) {
            let others = "handler, builtin, widget, meta, title, description and annotations";
            key.error(format!(
                "a pattern holds only a rule, and so does a route or a tag; {others} need one tool's name"
            ));
        }
        locals.extend(local.map(|local| (name.clone(), local)));
        tools.insert(name, Tool { meta, wording, local: None });
    }
    let mut declared = BTreeMap::new();
    for (name, ApiTool { tool, scopes }) in std::mem::take(&mut apis.tools) {
        declared.insert(name.clone(), scopes);
        locals.insert(name, tool);
    }
    handlers::finish_all(&mut locals, std::mem::take(&mut apis.paths), forwarded, key);
    let binder = Binder::new(rules, locals.keys(), apis, key);
    for (name, mut local) in locals {
        let requirement = binder.add(&name, &local, declared.remove(&name).unwrap_or_default(), rules);
        guard(&name, &mut local, &requirement, rules, &key.at(&name));
        if matches!(local.kind, ToolKind::Profile) {
            profile(&requirement, rules, &key.at(&name));
        }
        tools.entry(name).or_default().local = Some(Arc::new(local));
    }
    tools
}

/// Tells a handler which of its arguments a rule names.
fn guard(name: &str, tool: &mut LocalTool, requirement: &Requirement, rules: &Rules, key: &Cursor) {
    let (ToolKind::Handler(handler), own) = (&mut tool.kind, &rules.own_tools[name]) else { return };
    handler.route.guarded =
        requirement.ruled_arguments().map(|(argument, _)| own.tool.inputs.own_name(argument)).collect();
    let known: Vec<_> = own.tool.inputs.names().collect();
    // Under `strict`, a rule whose argument no tool has is an error.
    let is_doubtful = |(argument, rule): &(&String, &Arc<Rule>)| {
        !rules.is_strict && !rule.is_optional && own.tool.inputs.lacks(argument)
    };
    for (argument, _) in requirement.ruled_arguments().filter(is_doubtful).filter(|_| !own.takes_any_argument) {
        let fix = if known.is_empty() { "it has none".to_owned() } else { suggestion(argument, &known) };
        key.warn(format!("its rule names `{argument}`, which is none of its arguments"), fix);
    }
}

fn wording(file: &mut format::Tool) -> Map<String, Value> {
    let written = [
        ("title", file.title.take().map(Value::from)),
        ("description", file.description.take().map(Value::from)),
        ("annotations", file.annotations.take().map(Value::from)),
    ];
    written.into_iter().filter_map(|(member, value)| Some((member.to_owned(), value?))).collect()
}

/// A profile is somebody's, so its tool needs a sign-in.
fn profile(requirement: &Requirement, rules: &mut Rules, key: &Cursor) {
    if requirement.access.schemes().contains(&Scheme::NoAuth) {
        key.error("the profile tool needs a sign-in, and its rule has noauth; write scopes = [] here");
    }
    rules.shown_claims.extend(["name".to_owned(), "nickname".to_owned()]);
}

fn meta(file: &mut format::Tool, rules: &Rules, key: &Cursor) -> Map<String, Value> {
    let mut meta = file.meta.take().unwrap_or_default();
    if meta.contains_key("securitySchemes") {
        key.at("meta").error("securitySchemes comes from the rule; write security_schemes beside meta");
    }
    let Some(name) = &file.widget else { return meta };
    let Some(widget) = rules.widgets.iter().find(|widget| widget.name == *name) else {
        let known: Vec<_> = rules.widgets.iter().map(|widget| widget.name.as_str()).collect();
        if !key.endpoint().at("widgets").at(name).has_error() {
            key.at("widget").error(format!("no widget is named {name:?}; {}", suggestion(name, &known)));
        }
        return meta;
    };
    let Value::Object(ui) = meta.entry("ui").or_insert_with(|| json!({})) else {
        key.at("meta").at("ui").error("expected a table");
        return meta;
    };
    ui.insert("resourceUri".to_owned(), widget.uri.clone().into());
    // MCP Apps lets a widget call tools unless told otherwise. ChatGPT's older key must say so.
    let callable = ui.get("visibility").and_then(Value::as_array).is_none_or(|to| to.contains(&json!("app")));
    meta.entry("openai/widgetAccessible").or_insert(callable.into());
    meta.extend(["ui/resourceUri", "openai/outputTemplate"].map(|alias| (alias.to_owned(), widget.uri.clone().into())));
    meta
}
