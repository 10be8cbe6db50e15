//! `tools`: rules, the tools that Doorward serves itself, and what it adds to an upstream's.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::apis::{ApiTool, Apis};
use super::rules::check_pattern;
use super::{Cursor, format};
use crate::auth::policy::{Access, ArgumentParts, Rules, Scheme};
use crate::backends::local::{LocalTool, ToolKind};
use crate::backends::{CredentialSettings, Tool};
use crate::base::spelling::suggestion;
use crate::protocol::mcp::{self, Inputs, uri};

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
        rules.tools.insert(&name, rule);

        let (meta, wording) = (meta(&mut tool, rules, &key), wording(&mut tool));
        for widget in mcp::widget_uris(&Value::Object(meta.clone())).flat_map(uri::widget_keys) {
            rules.widget_tools.entry(widget).or_default().push(name.clone());
        }
        adjust_operation(&name, &mut tool, apis, &key);
        let local = LocalTool::check(&name, tool, credentials, &key);
        if local.is_none() && meta.is_empty() && wording.is_empty() {
            continue;
        }
        if name.ends_with('*') {
            let others = "handler, builtin, widget, meta, title, description and annotations";
            key.error(format!("a pattern holds only a rule; {others} need one tool's name"));
        }
        locals.extend(local.map(|local| (name.clone(), local)));
        tools.insert(name, Tool { meta, wording, local: None });
    }
    for (name, ApiTool { tool, scopes }) in std::mem::take(&mut apis.tools) {
        declare(&name, scopes, rules);
        locals.insert(name, tool);
    }
    for (name, mut local) in locals {
        guard(&name, &mut local, rules, &key.at(&name));
        if matches!(local.kind, ToolKind::Profile) {
            profile(&name, rules, &key.at(&name));
        }
        rules.local_tools.insert(name.clone());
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

/// Tells a local tool which of its arguments a rule names, and the rules which it has.
fn guard(name: &str, tool: &mut LocalTool, rules: &mut Rules, key: &Cursor) {
    let inputs = Inputs::of(&tool.listing["inputSchema"].to_string());
    if let ToolKind::Handler(handler) = &mut tool.kind {
        handler.route.guarded = rules.ruled_arguments(name);
        let known: Vec<_> = inputs.names.iter().map(String::as_str).collect();
        let is_closed = handler.api.is_some() || tool.listing["inputSchema"]["additionalProperties"] == false;
        for argument in handler.route.guarded.iter().filter(|it| is_closed && inputs.path_of(it).is_none()) {
            let fix = if known.is_empty() { "it has none".to_owned() } else { suggestion(argument, &known) };
            key.warn(format!("its rule names `{argument}`, which is none of its arguments"), fix);
        }
    }
    rules.local_inputs.insert(name.to_owned(), inputs);
}

/// Gives an API's tool its document's scopes, where an upstream's declaration would count too.
fn declare(name: &str, scopes: Vec<Vec<String>>, rules: &mut Rules) {
    let mut rule = rules.tools.exact(name).cloned().unwrap_or_default();
    let is_settled =
        rules.tools.matching(name).any(|rule| rule.access.is_some()) || rules.default.access == Some(Access::Deny);
    if !is_settled && !scopes.is_empty() {
        rule.access = Some(Access::Schemes(scopes.into_iter().map(Scheme::OAuth2).collect()));
        rule.access_is_declared = true;
    }
    rules.tools.insert(name, rule);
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
fn profile(name: &str, rules: &mut Rules, key: &Cursor) {
    let access = rules.tools.matching(name).chain([&rules.default]).find_map(|rule| rule.access.as_ref());
    if access.is_some_and(|access| access.schemes().contains(&Scheme::NoAuth)) {
        key.error("the profile tool needs a sign-in, and its rule has noauth; write scopes = [] here");
    }
    rules.shown_claims = vec!["name".to_owned(), "nickname".to_owned()];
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
