//! An endpoint's rules: who may use what, and with which arguments.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde_json::{Map, Value};

use super::format::{self, SchemeType};
use super::{Cursor, widgets};
use crate::auth::identity::Claims;
use crate::auth::policy::Origin;
use crate::auth::policy::{Access, ArgumentParts, Arguments, Given, Rule, Rules, Scheme, is_scope};
use crate::backends::local::Widget;
use crate::gateway::ServerSettings;
use crate::protocol::mcp::uri;

const CLAIM: &str = "claim";

impl Claims {
    pub(super) fn check(file: format::Claims, key: &Cursor) -> Self {
        let mut claims = Vec::new();
        for (name, value) in file {
            match value {
                // TOML reads an unquoted `realm_access.roles` as a table.
                Value::Object(inner) if !inner.is_empty() => {
                    let inner = Self::check(inner, &key.at(&name)).0;
                    claims.extend(inner.into_iter().map(|(rest, values)| (format!("{name}.{rest}"), values)));
                }
                Value::Array(values) if !values.is_empty() && values.iter().all(is_scalar) => {
                    claims.push((name, values))
                }
                value if is_scalar(&value) => claims.push((name, vec![value])),
                _ => key.at(name).error("expected a value, or a list of one or more values"),
            }
        }
        Self(claims)
    }
}

impl Rules {
    /// Starts an endpoint's rules. Tools and widgets add theirs afterwards.
    pub(super) fn check(file: &mut format::Endpoint, server: &ServerSettings, key: &Cursor) -> Self {
        let mut rules = Self {
            allow_anonymous: file.allow_anonymous,
            hide_forbidden: file.hide_forbidden,
            is_strict: server.is_strict || file.lock.is_some() || !file.upstreams.is_empty(),
            shown_claims: server.audit_claims.clone(),
            scopes: scopes(std::mem::take(&mut file.scopes), &key.at("scopes")),
            claims: Claims::check(std::mem::take(&mut file.claims), &key.at("claims")),
            implied_by: implied_by(&file.implied_scopes, &key.at("implied_scopes")),
            ..Self::default()
        };
        let mut default = Rule { name: "default".to_owned(), ..Rule::default() };
        if let Some(mut file) = file.default.take() {
            let (rule, key) = (file.take_rule(), key.at("default"));
            let arguments = ArgumentParts::check(file.arguments, file.set_arguments, &key);
            default = Rule {
                origin: Origin::Default,
                audit_arguments: file.audit_arguments,
                ..rules.tool_rule(rule, arguments, &key)
            };
            // A `default` that is written out takes in unknown tools, unless it says nothing of who may call.
            if !default.has_side_parts() || default.claims.is_some() {
                default.access.get_or_insert(Access::Schemes(vec![Scheme::OAuth2(Vec::new())]));
            }
        }
        rules.default = Arc::new(default);
        for (name, prompt) in &mut file.prompts {
            let key = key.at("prompts").at(name);
            check_pattern(name, &key);
            let rule = rules.rule(prompt.take_rule(), &key);
            rules.prompts.insert(name, Arc::new(rule));
        }
        for (name, event) in &mut file.events {
            let key = key.at("events").at(name);
            check_pattern(name, &key);
            let rule = rules.rule(event.take_rule(), &key);
            rules.events.insert(name, Arc::new(rule));
        }
        for (uri, resource) in &mut file.resources {
            let key = key.at("resources").at(uri);
            check_pattern(uri, &key);
            if let Some((fixed, _)) = uri.split_once('{') {
                key.error(format!("a template matches no URI that is read; write the prefix \"{fixed}*\""));
            }
            let rule = rules.rule(resource.take_rule(), &key);
            rules.add_resource(uri, rule, &key);
        }
        rules
    }

    pub(super) fn add_widgets(&mut self, file: BTreeMap<String, format::Widget>, key: &Cursor) -> Vec<Widget> {
        let mut all = Vec::new();
        for (name, mut widget) in file {
            let key = key.at(&name);
            key.check_name(&name);
            let rule = self.rule(widget.take_rule(), &key);
            let Some(widget) = widgets::check(name, widget, &key) else { continue };
            if self.widgets.iter().any(|other| other.uri == widget.at.uri) {
                key.at("uri").error("another widget has this URI; give each its own");
            } else if rule.access.is_some() || rule.claims.is_some() || rule.rate_limit.is_some() {
                self.add_resource(&widget.at.uri, rule, &key);
            }
            self.widgets.push(widget.at.clone());
            all.push(widget);
        }
        all
    }

    fn add_resource(&mut self, pattern: &str, rule: Rule, key: &Cursor) {
        let rule = Arc::new(rule);
        let canonical = match pattern.strip_suffix('*') {
            // What may still be a scheme has no slash to be given yet.
            Some(prefix) if !prefix.contains([':', '/']) => pattern.to_lowercase(),
            Some(prefix) => uri::canonical(prefix) + "*",
            None => uri::canonical(pattern),
        };
        if let Err(why) = uri::ResourceUri::parse(pattern) {
            key.warn(format!("matches nothing, since no call can name it: {why}"), "");
        }
        self.resources.insert(pattern, rule.clone());
        self.spelled_resources.add(pattern, &canonical);
        if let Some(other) = self.canonical_resources.insert(&canonical, rule) {
            key.error(format!("{} is another spelling of this resource; keep one of the rules", other.name));
        }
    }

    /// The `scopes` and `claims` of the API or server at `key`. `None` if it has neither.
    pub(super) fn add_backend_rule(
        &mut self,
        needed: &[String],
        claims: &format::Claims,
        key: &Cursor,
    ) -> Option<Arc<Rule>> {
        let rule = Rule {
            name: key.path()[2..].join("."),
            origin: Origin::Backend,
            access: Some(Access::Schemes(vec![Scheme::OAuth2(scopes(needed.to_vec(), &key.at("scopes")))])),
            claims: Some(Claims::check(claims.clone(), &key.at("claims"))),
            ..Rule::default()
        };
        let rule = rule.restricts(false).then(|| Arc::new(rule));
        self.backend_rules.extend(rule.clone());
        rule
    }

    /// A rule that may hold for tools.
    pub(super) fn tool_rule(&self, file: format::Rule, arguments: ArgumentParts, key: &Cursor) -> Rule {
        let rule = Rule { arguments, ..self.rule(file, key) };
        let is_open = rule.access.as_ref().is_some_and(|access| access.schemes().contains(&Scheme::NoAuth));
        if is_open && rule.arguments.claims().next().is_some() {
            key.warn("has noauth, but an argument comes from a claim, so callers must sign in all the same", "");
        }
        rule
    }

    fn rule(&self, file: format::Rule, key: &Cursor) -> Rule {
        let access = match (file.deny, file.scopes, file.security_schemes) {
            (false, None, None) => None,
            (true, None, None) => Some(Access::Deny),
            (false, Some(all), None) => Some(Access::Schemes(vec![Scheme::OAuth2(scopes(all, &key.at("scopes")))])),
            (false, None, Some(schemes)) => Some(self.schemes(schemes, &key.at("security_schemes"))),
            _ => key.fail("set only one of scopes, security_schemes and deny"),
        };
        if file.claims.is_some() && access == Some(Access::Schemes(vec![Scheme::NoAuth])) {
            key.at("claims").warn("has no effect: claims bind oauth2 schemes, and this rule has only noauth", "");
        }
        Rule {
            name: key.path()[2..].join("."),
            origin: if key.path().last().is_some_and(|name| name.ends_with('*')) {
                Origin::Prefix
            } else {
                Origin::Exact
            },
            access,
            is_optional: file.optional,
            message: file.message,
            claims: file.claims.map(|claims| Claims::check(claims, &key.at("claims"))),
            rate_limit: file.rate_limit,
            ..Rule::default()
        }
    }

    fn schemes(&self, file: Vec<format::Scheme>, key: &Cursor) -> Access {
        if file.is_empty() {
            key.error("is empty; write deny = true for nobody, or scopes = [] for any valid token");
        }
        let scheme = |file: format::Scheme| match file.r#type {
            SchemeType::OAuth2 => Scheme::OAuth2(scopes(file.scopes.unwrap_or_default(), key)),
            SchemeType::NoAuth => {
                if file.scopes.is_some_and(|scopes| !scopes.is_empty()) {
                    key.error("a noauth scheme has no scopes; put them in an oauth2 scheme");
                } else if !self.allow_anonymous {
                    key.error("noauth needs allow_anonymous = true on the endpoint");
                }
                Scheme::NoAuth
            }
        };
        Access::Schemes(file.into_iter().map(scheme).collect())
    }
}

/// A scope holds no space, so `"a b"` can only mean two.
pub(super) fn scopes(file: Vec<String>, key: &Cursor) -> Vec<String> {
    if file.iter().any(|entry| entry.trim().is_empty()) {
        key.error("a scope is empty; [] stands for no scope");
    }
    let scopes: Vec<_> = file.iter().flat_map(|entry| entry.split_whitespace()).map(str::to_owned).collect();
    if let Some(scope) = scopes.iter().find(|scope| !is_scope(scope) || scope.contains(',')) {
        key.error(format!("{scope:?} is no scope; write a list of visible ASCII names, as [\"a\", \"b\"]"));
    }
    scopes
}

/// A pattern that can match nothing would leave its tools under a weaker rule without a word.
pub(super) fn check_pattern(pattern: &str, key: &Cursor) {
    let invisible = |c: char| c.is_control() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}');
    if pattern.strip_suffix('*').unwrap_or(pattern).contains('*') {
        key.error("`*` may stand only at the end of a name, as in \"delete_*\"");
    } else if pattern.is_empty() || pattern.trim() != pattern || pattern.contains(invisible) {
        key.error("the name is empty, or has a space at one end or an invisible character; type it again");
    }
}

fn implied_by(file: &BTreeMap<String, Vec<String>>, key: &Cursor) -> HashMap<String, Vec<String>> {
    let direct: BTreeMap<_, _> =
        file.iter().map(|(scope, implied)| (scope, scopes(implied.clone(), &key.at(scope)))).collect();
    let mut implied_by = HashMap::<String, Vec<String>>::new();
    for (holder, implied) in &direct {
        let mut open: Vec<_> = implied.iter().collect();
        while let Some(scope) = open.pop() {
            let holders = implied_by.entry(scope.clone()).or_default();
            if holders.last() != Some(holder) {
                holders.push(holder.to_string());
                open.extend(direct.get(scope).into_iter().flatten());
            }
        }
    }
    implied_by
}

impl ArgumentParts {
    /// `key` is the rule's.
    pub(super) fn check(checked: Option<Map<String, Value>>, set: Option<Map<String, Value>>, key: &Cursor) -> Self {
        let checked = checked.map(|file| Arguments::check(file, &key.at("arguments")));
        for (name, given) in checked.iter().flat_map(|arguments| &arguments.0) {
            if matches!(given, Given::Fixed(value) if !is_choice(value)) {
                let why = r#"expected a value, a list of one or more values, or { claim = "NAME" }"#;
                key.at("arguments").at(name).error(why);
            }
        }
        Self { checked, set: set.map(|file| Arguments::check(file, &key.at("set_arguments"))) }
    }
}

impl Arguments {
    fn check(file: Map<String, Value>, key: &Cursor) -> Self {
        let mut arguments = Self::default();
        for (name, value) in file {
            arguments.add(name.clone(), value, &key.at(name));
        }
        arguments
    }

    fn add(&mut self, name: String, value: Value, key: &Cursor) {
        let given = match value {
            Value::Object(table) if table.keys().any(|key| means_claim(key)) => match table.get(CLAIM) {
                Some(Value::String(claim)) if table.len() == 1 && !claim.is_empty() => Given::Claim(claim.clone()),
                _ => return key.error(r#"expected { claim = "NAME" }, with no other key"#),
            },
            // TOML reads an unquoted `filter.org` as a table.
            Value::Object(table) if !table.is_empty() => {
                for (below, value) in table {
                    self.add(format!("{name}.{below}"), value, &key.at(below));
                }
                return;
            }
            value => Given::Fixed(value),
        };
        if name.split('.').any(str::is_empty) || name.trim() != name || name.contains('*') {
            key.error(r#"expected the name of one argument, such as "org_id" or "filter.org_id""#);
        } else if self.0.insert(name, given).is_some() {
            key.error("this argument is named twice, with and without quotes; keep one");
        }
    }
}

/// A misspelt `claim` must not pass for the name of a member.
fn means_claim(key: &str) -> bool {
    strsim::osa_distance(&key.to_lowercase(), CLAIM) <= 1
}

fn is_choice(value: &Value) -> bool {
    value.as_array().map_or(is_scalar(value), |values| !values.is_empty() && values.iter().all(is_scalar))
}

fn is_scalar(value: &Value) -> bool {
    value.is_string() || value.is_number() || value.is_boolean()
}
