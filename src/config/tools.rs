//! `tools`: rules, the tools that Doorward serves itself, and what it adds to an upstream's.

use super::own_tools::{self, Binder};
use crate::auth::policy::{Requirement, Rule};
use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::apis::{ApiTool, Apis};
use super::rules::check_pattern;
use super::{Cursor, format};
use crate::auth::policy::{ArgumentParts, Rules, Scheme};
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
        adjust_operation(&name, &mut tool, apis, &key);
        let local = LocalTool::check(&name, tool, credentials, &key);
        if local.is_none() && meta.is_empty() && wording.is_empty() {
            continue;
        }
        if name.ends_with('*') || own_tools::is_route_or_tag(&name) {
            let others = "handler, builtin, widget, meta, title, description and annotations";
            key.error(format!(
                "a pattern holds only a rule, and so does a route or a tag; {others} need one tool's name"
            ));
        }
        locals.extend(local.map(|local| (name.clone(), (local, Vec::new()))));
        tools.insert(name, Tool { meta, wording, local: None });
    }
    locals.extend(
        std::mem::take(&mut apis.tools).into_iter().map(|(name, ApiTool { tool, scopes })| (name, (tool, scopes))),
    );
    let binder = Binder::new(rules, locals.keys(), apis, key);
    for (name, (mut local, scopes)) in locals {
        let requirement = binder.add(&name, &local, scopes, rules);
        guard(&name, &mut local, &requirement, rules, &key.at(&name));
        if matches!(local.kind, ToolKind::Profile) {
            profile(&requirement, rules, &key.at(&name));
        }
        tools.entry(name).or_default().local = Some(Arc::new(local));
    }
    tools
}

/// Applies what `file` says of the API's tool of this name, if there is one.
fn adjust_operation(name: &str, file: &mut format::Tool, apis: &mut Apis, key: &Cursor) {
    let (is_own, may_come) = (file.handler.is_some() || file.builtin.is_some(), apis.are_incomplete());
    match apis.tools.get_mut(name).map(|it| &mut it.tool.kind) {
        Some(_) if is_own => {
            apis.tools.remove(name);
            key.error_unless(
                apis.are_fetched,
                "hides an API's tool of this name",
                "rename this one, or give the API a prefix",
            );
        }
        Some(ToolKind::Handler(handler)) => handler.route.allow_slashes = file.allow_slashes.take() == Some(true),
        None if may_come && !is_own => file.allow_slashes = None,
        None if apis.are_fetched && !is_own && file.allow_slashes.is_some() => {
            file.allow_slashes = None;
            key.at("allow_slashes").warn("has no effect: no API has a tool of this name", "");
        }
        _ => {}
    }
}

/// Tells a handler which of its arguments a rule names.
fn guard(name: &str, tool: &mut LocalTool, requirement: &Requirement, rules: &Rules, key: &Cursor) {
    let (ToolKind::Handler(handler), own) = (&mut tool.kind, &rules.own_tools[name]) else { return };
    handler.route.guarded = requirement.ruled_arguments().map(|(argument, _)| argument.clone()).collect();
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
