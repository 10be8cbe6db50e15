//! `check` for one caller: whether they may call each tool, by which rule, and what they lack.

use serde_json::{Map, Value, json};

use super::rows::{argument_rows, row, tool_names};
use super::table::Row;
use crate::auth::identity::{Claims, Identity};
use crate::auth::policy::{Cause, Origin, Policy, Resolved, Scheme, Standing, Unfit};
use crate::cli::output::Error;
use crate::gateway::{Config, Endpoint};

#[derive(clap::Args)]
pub struct CallerOptions {
    /// Judge every tool for a caller with this claim; repeat a name for a list. JSON values keep their type
    #[arg(long, value_name = "NAME=VALUE", value_parser = claim)]
    claim: Vec<(String, Value)>,
    /// Judge every tool for a caller with this scope; may be repeated
    #[arg(long, value_name = "SCOPE")]
    scope: Vec<String>,
    /// Judge every tool for a caller without a token
    #[arg(long, conflicts_with_all = ["claim", "scope"])]
    anonymous: bool,
}

struct Verdict {
    /// `None` if it rests on a list that has not been read.
    is_allowed: Option<bool>,
    rule: Option<String>,
    missing: Vec<String>,
    words: String,
}

impl CallerOptions {
    pub fn is_given(&self) -> bool {
        self.anonymous || !self.claim.is_empty() || !self.scope.is_empty()
    }

    pub fn rows(&self, config: &Config, endpoint: &Endpoint, policy: Policy<'_>) -> Result<Vec<Row>, Error> {
        let (who, mut rows) = (self.identity(config, endpoint)?, vec![row("TOOL", "THIS CALLER", "RULE")]);
        for tool in tool_names(policy).iter().map(|name| resolve(policy, name)) {
            let verdict = Verdict::of(policy, who.as_ref(), &tool);
            rows.push(row(
                tool.name.escape_debug().to_string(),
                verdict.words,
                verdict.rule.as_deref().unwrap_or_default(),
            ));
            rows.extend(argument_rows(&tool.requirement).into_iter().filter(|_| verdict.is_allowed == Some(true)));
        }
        if !policy.rules.is_locked
            && (0..policy.rules.servers.len()).any(|index| policy.view.server(index).own.is_none())
        {
            rows.push(row("other tools", "not known here; add --live, or use a lock", ""));
        }
        Ok(rows)
    }

    pub fn tools_as_json(&self, config: &Config, endpoint: &Endpoint, policy: Policy<'_>) -> Result<Value, Error> {
        let who = self.identity(config, endpoint)?;
        let describe = |name: String| {
            let tool = resolve(policy, &name);
            let mut entry =
                json!({ "backend": policy.backend_name(&tool), "rule": tool.rule().map(|rule| &rule.name) });
            if self.is_given() {
                let verdict = Verdict::of(policy, who.as_ref(), &tool);
                (entry["rule"], entry["allowed"], entry["missing"]) =
                    (json!(verdict.rule), json!(verdict.is_allowed), json!(verdict.missing));
            }
            (name, entry)
        };
        Ok(tool_names(policy).into_iter().map(describe).collect())
    }

    fn identity(&self, config: &Config, endpoint: &Endpoint) -> Result<Option<Identity>, Error> {
        if self.anonymous || !self.is_given() {
            return Ok(None);
        }
        let mut claims = Map::new();
        for (name, value) in &self.claim {
            let all: Vec<_> =
                self.claim.iter().filter(|(other, _)| other == name).map(|(_, value)| value.clone()).collect();
            claims.insert(name.clone(), if all.len() > 1 { all.into() } else { value.clone() });
        }
        let scopes: Vec<_> = self.scope.iter().flat_map(|scopes| scopes.split_whitespace()).collect();
        let assumed = Identity::assumed(&endpoint.auth, claims, &scopes);
        assumed
            .and_then(|who| who.check_revocation(&config.revoked).map(|()| Some(who)))
            .map_err(|why| Error::wrong(format!("endpoint {} takes no token with these claims: {why}", endpoint.name)))
    }
}

impl Verdict {
    fn of(policy: Policy<'_>, who: Option<&Identity>, tool: &Resolved) -> Self {
        let allowed = |words: &str| Self {
            is_allowed: Some(true),
            rule: tool.rule().map(|rule| rule.name.clone()),
            missing: Vec::new(),
            words: words.to_owned(),
        };
        let denial = match policy.judge_object(who, tool) {
            Ok(Standing::AsCaller) => return allowed("allowed"),
            Ok(Standing::AsAnonymous) => return allowed("allowed, as anonymous"),
            Err(denial) => denial,
        };
        let missing = match (&denial.cause, who) {
            (Cause::NoCatalog, _) => {
                let words = "depends on the upstream's list; add --live, or use a lock".to_owned();
                return Self { is_allowed: None, rule: None, missing: Vec::new(), words };
            }
            (Cause::NoToken { needs }, _) => ["a token".to_owned()].into_iter().chain(needs.iter().cloned()).collect(),
            (Cause::Argument { why: Unfit::NoClaim(claim), .. }, _) => vec![format!("the claim {claim}")],
            (Cause::Scope { .. } | Cause::Claims(_), Some(who)) => missing(policy, who, tool),
            _ => Vec::new(),
        };
        let words = if missing.is_empty() {
            format!("refused: {denial}")
        } else {
            format!("refused: needs {}", missing.join(", "))
        };
        Self { is_allowed: Some(false), rule: denial.rule, missing, words }
    }
}

/// The lock says what a server declared. Only a running gateway can know that it still does.
fn resolve(policy: Policy<'_>, name: &str) -> Resolved {
    let tool = policy.tool(name);
    if tool.tool.is_some() { tool.without_lookups() } else { tool }
}

/// Every scope and claim that the caller lacks. A refusal names only the first kind.
fn missing(policy: Policy<'_>, who: &Identity, tool: &Resolved) -> Vec<String> {
    let (requirement, schemes) = (&tool.requirement, tool.requirement.schemes());
    let lacking = |scopes: &[String]| {
        policy.missing_scopes(who, &[&policy.rules.scopes, scopes].concat()).cloned().collect::<Vec<_>>()
    };
    let mut missing =
        schemes.iter().filter_map(Scheme::scopes).map(lacking).min_by_key(Vec::len).unwrap_or_else(|| lacking(&[]));
    let of_backend =
        requirement.on_top.iter().filter(|rule| rule.origin == Origin::Backend).flat_map(|rule| &rule.claims);
    let required =
        [&policy.rules.claims].into_iter().chain(requirement.claims().map(|(claims, _)| claims)).chain(of_backend);
    let each = required.flat_map(|claims| &claims.0).map(|claim| Claims(vec![claim.clone()]));
    missing.extend(each.filter(|claim| who.meets(claim).is_err()).map(|claim| claim.to_string()));
    missing.dedup();
    missing
}

fn claim(text: &str) -> Result<(String, Value), &'static str> {
    let (name, value) =
        text.split_once('=').filter(|(name, _)| !name.is_empty()).ok_or("expected NAME=VALUE, as groups=sales")?;
    Ok((name.to_owned(), value.parse().unwrap_or_else(|_| value.into())))
}
