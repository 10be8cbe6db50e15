//! What hosts refuse and ChatGPT's app review rejects, as far as a list can show it, with the config that mends it.

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};

use super::Doctor;
use super::report::{MAX_NAMES, listed};
use super::widgets::ServedWidget;
use crate::auth::policy::Policy;
use crate::backends::rest::hosts;
use crate::config::toml_key;
use crate::gateway::Endpoint;

const HINTS: [&str; 3] = ["readOnlyHint", "destructiveHint", "openWorldHint"];

/// A tool as clients are shown it.
struct Shown<'a> {
    /// From the upstream, or of a tool that Doorward serves.
    entry: &'a Value,
    /// What the config lays over that.
    wording: Option<&'a Map<String, Value>>,
}

impl Doctor<'_, '_> {
    pub(super) fn review(
        &mut self,
        endpoint: &Endpoint,
        policy: Policy<'_>,
        listed: &[Value],
        widgets: &[ServedWidget],
    ) {
        let upstream = listed.iter().filter_map(|entry| Some((entry["name"].as_str()?, entry)));
        let local = endpoint
            .backends
            .tools
            .iter()
            .filter_map(|(name, tool)| Some((name.as_str(), &*tool.local.as_ref()?.listing)));
        let tools: BTreeMap<_, _> = (upstream.chain(local))
            .filter(|(name, _)| !is_hidden(policy, name))
            .map(|(name, entry)| {
                (name, Shown { entry, wording: endpoint.backends.tools.get(name).map(|tool| &tool.wording) })
            })
            .collect();
        self.host_limits(&tools);
        let before = self.report.checks.len();
        self.hints(endpoint, &tools);
        self.descriptions(endpoint, &tools);
        self.widget_keys(endpoint, widgets);
        if self.report.checks.len() == before {
            self.report.pass("review", "each tool has its hints and a description, and each widget a CSP and a domain");
        }
    }

    fn host_limits(&mut self, tools: &BTreeMap<&str, Shown<'_>>) {
        let mut refused = BTreeMap::<_, Vec<_>>::new();
        for (name, tool) in tools {
            hosts::objections(tool.entry)
                .into_iter()
                .for_each(|objection| refused.entry(objection).or_default().push(name));
        }

        for (objection, names) in refused {
            let (what, fix) = objection.explain();
            self.report.warn("schemas", format_args!("{what}: {}", listed(names)), fix);
        }
    }

    fn hints(&mut self, endpoint: &Endpoint, tools: &BTreeMap<&str, Shown<'_>>) {
        let lacking = tools.iter().filter(|(_, tool)| HINTS.iter().any(|hint| tool.hint(hint).is_none()));
        let lacking: Vec<_> = lacking.collect();
        if lacking.is_empty() {
            return;
        }
        let lines =
            lacking.iter().map(|(name, tool)| format!("{}.annotations = {}", toml_key(name), tool.mended_hints()));
        self.report.suggest(
            "review",
            format_args!(
                "ChatGPT's app review needs readOnlyHint, destructiveHint and openWorldHint on each tool, and one is \
                 missing on {}",
                listed(lacking.iter().map(|(name, _)| name))
            ),
            "add these to each tool's entry; a missing hint is given its cautious value, so make each true to the tool",
            &under(endpoint, "tools", lines),
        );
    }

    fn descriptions(&mut self, endpoint: &Endpoint, tools: &BTreeMap<&str, Shown<'_>>) {
        let lacking: Vec<_> = tools.iter().filter(|(_, tool)| !tool.is_described()).map(|(name, _)| name).collect();
        if lacking.is_empty() {
            return;
        }
        let detail = format_args!("ChatGPT's app review needs a description of {}", listed(&lacking));
        let fix = "say in each tool's entry what it does, and when a model should use it";
        let lines = lacking.iter().map(|name| format!("{}.description = \"Use this when ...\"", toml_key(name)));
        self.report.suggest("review", detail, fix, &under(endpoint, "tools", lines));
    }

    fn widget_keys(&mut self, endpoint: &Endpoint, widgets: &[ServedWidget]) {
        let (own, upstreams): (Vec<_>, Vec<_>) =
            widgets.iter().filter(|widget| !widget.lacks().is_empty()).partition(|widget| widget.name.is_some());
        let detail = |widgets: &[&ServedWidget]| {
            let each = widgets.iter().map(|widget| format!("{} (no {})", widget.label(), widget.lacks().join(", no ")));
            format!("ChatGPT's app review needs a CSP and a domain for each widget: {}", listed(each))
        };
        if !own.is_empty() {
            let fix = "list in `csp` every origin that the widget reaches, and set `domain` to an origin that is yours";
            let lines = own.iter().flat_map(|widget| widget.mended());
            self.report.suggest("review", detail(&own), fix, &under(endpoint, "widgets", lines));
        }
        if !upstreams.is_empty() {
            let fix = "have the upstream set ui.csp and openai/widgetDomain in the _meta of the resource's content, or \
                       serve the widget under `widgets` with that `uri`";
            self.report.warn("review", detail(&upstreams), fix);
        }
    }
}

impl Shown<'_> {
    fn written(&self, member: &str) -> Option<&Value> {
        self.wording?.get(member)
    }

    fn hint(&self, name: &str) -> Option<bool> {
        let written = self.written("annotations").and_then(|annotations| annotations.get(name));
        written.unwrap_or(&self.entry["annotations"][name]).as_bool()
    }

    fn is_described(&self) -> bool {
        let description = self.written("description").unwrap_or(&self.entry["description"]);
        description.as_str().is_some_and(|text| !text.trim().is_empty())
    }

    /// The config's own annotations and each missing hint, as a TOML table. The values are MCP's defaults.
    fn mended_hints(&self) -> String {
        let mut members = self.written("annotations").and_then(Value::as_object).cloned().unwrap_or_default();
        let only_reads = self.hint("readOnlyHint") == Some(true);
        for (name, cautious) in HINTS.into_iter().zip([false, !only_reads, true]) {
            if self.hint(name).is_none() {
                members.insert(name.to_owned(), json!(cautious));
            }
        }
        let members: Vec<_> = members.iter().map(|(name, value)| format!("{} = {value}", toml_key(name))).collect();
        format!("{{ {} }}", members.join(", "))
    }
}

impl ServedWidget {
    fn label(&self) -> &str {
        self.name.as_deref().unwrap_or(&self.uri)
    }

    /// By their keys in the config.
    fn lacks(&self) -> Vec<&'static str> {
        let has = |own: &str, alias: &str| !self.meta["ui"][own].is_null() || !self.meta[alias].is_null();
        let keys = [("csp", "openai/widgetCSP"), ("domain", "openai/widgetDomain")];
        keys.into_iter().filter(|(own, alias)| !has(own, alias)).map(|(own, _)| own).collect()
    }

    fn mended(&self) -> impl Iterator<Item = String> {
        let name = self.label();
        self.lacks().into_iter().map(move |lacking| match lacking {
            "csp" => format!("{name}.csp = {{ connect_domains = [], resource_domains = [] }}"),
            _ => format!("{name}.domain = \"https://widgets.example.com\""),
        })
    }
}

/// A reviewer never sees a tool that nobody may call.
fn is_hidden(policy: Policy<'_>, name: &str) -> bool {
    let tool = policy.tool(name);
    tool.requirement.access.denies() || tool.obstacle.is_some()
}

fn under(endpoint: &Endpoint, table: &str, lines: impl Iterator<Item = String>) -> Vec<String> {
    let header = format!("[endpoints.{}.{table}]", endpoint.name);
    [header].into_iter().chain(lines.take(MAX_NAMES)).collect()
}
