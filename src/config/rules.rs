//! Rules, and how one is found for a name.

use std::collections::{BTreeMap, HashMap};

use serde_json::Value;

use super::format::{self, SchemeType};
use super::{Checker, Key, widgets};
use crate::auth::identity::Claims;
use crate::auth::policy::{Access, ArgumentParts, Rule, Rules, Scheme, is_scope};
use crate::backends::local::Widget;
use crate::protocol::mcp::uri;

impl Claims {
    pub(super) fn check(file: format::Claims, key: &Key, checker: &mut Checker<'_>) -> Self {
        let scalar = |value: &Value| value.is_string() || value.is_number() || value.is_boolean();
        let mut claims = Vec::new();
        for (name, value) in file {
            match value {
                // TOML reads an unquoted `realm_access.roles` as a table.
                Value::Object(inner) if !inner.is_empty() => {
                    let inner = Self::check(inner, &key.at(&name), checker).0;
                    claims.extend(inner.into_iter().map(|(rest, values)| (format!("{name}.{rest}"), values)));
                }
                Value::Array(values) if !values.is_empty() && values.iter().all(scalar) => claims.push((name, values)),
                value if scalar(&value) => claims.push((name, vec![value])),
                _ => checker.error(&key.at(name), "expected a value, or a list of one or more values"),
            }
        }
        Self(claims)
    }
}

impl Rules {
    /// Starts an endpoint's rules. Tools and widgets add theirs afterwards.
    pub(super) fn check(file: &mut format::Endpoint, key: &Key, checker: &mut Checker<'_>) -> Self {
        let mut rules = Self {
            allow_anonymous: file.allow_anonymous,
            hide_forbidden: file.hide_forbidden,
            declared_schemes: file.upstream.as_ref().is_some_and(|it| it.declared_schemes.unwrap_or(true)),
            scopes: scopes(std::mem::take(&mut file.scopes), &key.at("scopes"), checker),
            claims: Claims::check(std::mem::take(&mut file.claims), &key.at("claims"), checker),
            implied_by: implied_by(&file.implied_scopes, &key.at("implied_scopes"), checker),
            ..Self::default()
        };
        rules.default.name = "default".to_owned();
        if let Some(mut default) = file.default.take() {
            let (rule, key) = (default.take_rule(), key.at("default"));
            let arguments = ArgumentParts::check(default.arguments, default.set_arguments, &key, checker);
            rules.default = rules.tool_rule(rule, arguments, &key, checker);
            // A `default` that is written out takes in unknown tools, unless it only limits the rate or the arguments.
            let limits = rules.default.rate_limit.is_some() || rules.default.arguments.is_written();
            if !limits || rules.default.claims.is_some() {
                rules.default.access.get_or_insert(Access::Schemes(vec![Scheme::OAuth2(Vec::new())]));
            }
        }
        for (name, prompt) in &mut file.prompts {
            let key = key.at("prompts").at(name);
            check_pattern(name, &key, checker);
            let rule = rules.rule(prompt.take_rule(), &key, checker);
            rules.prompts.insert(name, rule);
        }
        for (uri, resource) in &mut file.resources {
            let key = key.at("resources").at(uri);
            check_pattern(uri, &key, checker);
            if let Some((fixed, _)) = uri.split_once('{') {
                checker.error(&key, format!("a template matches no URI that is read; write the prefix \"{fixed}*\""));
            }
            let rule = rules.rule(resource.take_rule(), &key, checker);
            rules.add_resource(uri, rule, &key, checker);
        }
        rules
    }

    pub(super) fn add_widgets(
        &mut self,
        file: BTreeMap<String, format::Widget>,
        key: &Key,
        checker: &mut Checker<'_>,
    ) -> Vec<Widget> {
        let mut all = Vec::new();
        for (name, mut widget) in file {
            let key = key.at(&name);
            checker.name(&key, &name);
            let rule = self.rule(widget.take_rule(), &key, checker);
            let Some(widget) = widgets::check(name, widget, &key, checker) else { continue };
            if self.widgets.iter().any(|other| other.uri == widget.at.uri) {
                checker.error(&key.at("uri"), "another widget has this URI; give each its own");
            } else if rule.access.is_some() || rule.claims.is_some() || rule.rate_limit.is_some() {
                self.add_resource(&widget.at.uri, rule, &key, checker);
            }
            self.widgets.push(widget.at.clone());
            all.push(widget);
        }
        all
    }

    fn add_resource(&mut self, pattern: &str, rule: Rule, key: &Key, checker: &mut Checker<'_>) {
        let canonical = match pattern.strip_suffix('*') {
            // What may still be a scheme has no slash to be given yet.
            Some(prefix) if !prefix.contains([':', '/']) => pattern.to_lowercase(),
            Some(prefix) => uri::canonical(prefix) + "*",
            None => uri::canonical(pattern),
        };
        if let Err(why) = uri::ResourceUri::parse(pattern) {
            checker.warn(key, format!("matches nothing, since no call can name it: {why}"));
        }
        self.resources.insert(pattern, rule.clone());
        self.spelled_resources.add(pattern, &canonical);
        if let Some(other) = self.canonical_resources.insert(&canonical, rule) {
            checker.error(key, format!("{} is another spelling of this resource; keep one of the rules", other.name));
        }
    }

    /// A rule that may hold for tools.
    pub(super) fn tool_rule(
        &mut self,
        file: format::Rule,
        arguments: ArgumentParts,
        key: &Key,
        checker: &mut Checker<'_>,
    ) -> Rule {
        self.has_argument_rules |= arguments.is_written();
        let rule = Rule { arguments, ..self.rule(file, key, checker) };
        let is_open = rule.access.as_ref().is_some_and(|access| access.schemes().contains(&Scheme::NoAuth));
        if is_open && rule.arguments.claims().next().is_some() {
            checker.warn(key, "has noauth, but an argument comes from a claim, so callers must sign in all the same");
        }
        rule
    }

    fn rule(&self, file: format::Rule, key: &Key, checker: &mut Checker<'_>) -> Rule {
        let access = match (file.deny, file.scopes, file.security_schemes) {
            (false, None, None) => None,
            (true, None, None) => Some(Access::Deny),
            (false, Some(all), None) => {
                Some(Access::Schemes(vec![Scheme::OAuth2(scopes(all, &key.at("scopes"), checker))]))
            }
            (false, None, Some(schemes)) => Some(self.schemes(schemes, &key.at("security_schemes"), checker)),
            _ => checker.or_error(key, Err("set only one of scopes, security_schemes and deny")),
        };
        if file.claims.is_some() && access == Some(Access::Schemes(vec![Scheme::NoAuth])) {
            checker.warn(&key.at("claims"), "has no effect: claims bind oauth2 schemes, and this rule has only noauth");
        }
        Rule {
            name: key.0[2..].join("."),
            access,
            access_is_declared: false,
            claims: file.claims.map(|claims| Claims::check(claims, &key.at("claims"), checker)),
            rate_limit: file.rate_limit,
            arguments: ArgumentParts::default(),
        }
    }

    fn schemes(&self, file: Vec<format::Scheme>, key: &Key, checker: &mut Checker<'_>) -> Access {
        if file.is_empty() {
            checker.error(key, "is empty; write deny = true for nobody, or scopes = [] for any valid token");
        }
        let scheme = |file: format::Scheme| match file.r#type {
            SchemeType::OAuth2 => Scheme::OAuth2(scopes(file.scopes.unwrap_or_default(), key, checker)),
            SchemeType::NoAuth => {
                if file.scopes.is_some_and(|scopes| !scopes.is_empty()) {
                    checker.error(key, "a noauth scheme has no scopes; put them in an oauth2 scheme");
                } else if !self.allow_anonymous {
                    checker.error(key, "noauth needs allow_anonymous = true on the endpoint");
                }
                Scheme::NoAuth
            }
        };
        Access::Schemes(file.into_iter().map(scheme).collect())
    }
}

/// A scope holds no space, so `"a b"` can only mean two.
pub(super) fn scopes(file: Vec<String>, key: &Key, checker: &mut Checker<'_>) -> Vec<String> {
    if file.iter().any(|entry| entry.trim().is_empty()) {
        checker.error(key, "a scope is empty; [] stands for no scope");
    }
    let scopes: Vec<_> = file.iter().flat_map(|entry| entry.split_whitespace()).map(str::to_owned).collect();
    if let Some(scope) = scopes.iter().find(|scope| !is_scope(scope) || scope.contains(',')) {
        checker.error(key, format!("{scope:?} is no scope; write a list of visible ASCII names, as [\"a\", \"b\"]"));
    }
    scopes
}

/// A pattern that can match nothing would leave its tools under a weaker rule without a word.
pub(super) fn check_pattern(pattern: &str, key: &Key, checker: &mut Checker<'_>) {
    let invisible = |c: char| c.is_control() || matches!(c, '\u{200b}'..='\u{200f}' | '\u{feff}');
    if pattern.strip_suffix('*').unwrap_or(pattern).contains('*') {
        checker.error(key, "`*` may stand only at the end of a name, as in \"delete_*\"");
    } else if pattern.is_empty() || pattern.trim() != pattern || pattern.contains(invisible) {
        checker.error(key, "the name is empty, or has a space at one end or an invisible character; type it again");
    }
}

fn implied_by(
    file: &BTreeMap<String, Vec<String>>,
    key: &Key,
    checker: &mut Checker<'_>,
) -> HashMap<String, Vec<String>> {
    let direct: BTreeMap<_, _> =
        file.iter().map(|(scope, implied)| (scope, scopes(implied.clone(), &key.at(scope), checker))).collect();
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
