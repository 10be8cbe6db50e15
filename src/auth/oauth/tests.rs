//! What is listed and what is enforced, against a second, plain reading of the rules. That model
//! shares no code with the policy: sets of scopes are bit masks, and every look-up is a scan.

use std::collections::BTreeMap;

use proptest::option::{of, weighted};
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value, json};

use crate::auth::identity::Caller;
use crate::auth::identity::tests::{config, identity};
use crate::auth::policy::tests::listing;
use crate::auth::policy::{Policy, View};
use crate::protocol::mcp::Call;
use crate::protocol::mcp::tests::seeded;

const SCOPES: [&str; 3] = ["r", "s", "t"];
const TOOLS: [&str; 5] = ["a", "ab", "abc", "b", "c"];
const PATTERNS: [&str; 7] = ["a", "ab", "abc", "b", "*", "a*", "ab*"];

type Mask = u8;
/// `None` is `noauth`. No scheme at all is `deny`.
type Schemes = Vec<Option<Mask>>;

#[derive(Clone, Debug, Default)]
struct Rule {
    access: Option<Schemes>,
    /// The roles of which the caller needs one, named like the scopes.
    roles: Option<Mask>,
    /// What the argument `x` must be among.
    checked: Option<Given>,
    /// What the argument `y` is set to.
    set: Option<Given>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Given {
    /// The part is written out, and empty.
    Nothing,
    Names(Mask),
    /// The claim `teams`.
    Claim,
}

#[derive(Clone, Debug)]
struct World {
    anonymous: bool,
    scopes: Mask,
    /// What each scope implies directly.
    implies: [Mask; 3],
    default: Option<Rule>,
    rules: BTreeMap<&'static str, Rule>,
    /// The upstream's list. No scheme here means that the tool declares none.
    listed: BTreeMap<&'static str, Schemes>,
}

#[derive(Clone, Copy, Debug)]
struct User {
    scopes: Mask,
    roles: Mask,
    teams: Mask,
}

fn names(mask: Mask) -> Vec<&'static str> {
    (0..3).filter(|bit| mask >> bit & 1 == 1).map(|bit| SCOPES[bit]).collect()
}

fn scheme_json(scheme: &Option<Mask>) -> Value {
    scheme.map_or(json!({"type": "noauth"}), |mask| json!({"type": "oauth2", "scopes": names(mask)}))
}

fn world() -> impl Strategy<Value = World> {
    any::<bool>().prop_flat_map(|anonymous| {
        let scheme = weighted(0.7, 0..8_u8).prop_map(move |scheme| if anonymous { scheme } else { scheme.or(Some(0)) });
        let access = prop_oneof![1 => Just(Vec::new()), 5 => prop::collection::vec(scheme, 1..3)];
        let given =
            || weighted(0.25, prop_oneof![Just(Given::Nothing), (1..8_u8).prop_map(Given::Names), Just(Given::Claim)]);
        let rule = (weighted(0.7, access), weighted(0.3, 1..8_u8), given(), given());
        let rule = rule.prop_map(|(access, roles, checked, set)| Rule { access, roles, checked, set });
        let rules = prop::collection::btree_map(select(&PATTERNS[..]), rule.clone(), 0..5);
        let declared = prop::collection::vec(weighted(0.7, 0..8_u8), 0..3);
        let listed = prop::collection::btree_map(select(&TOOLS[..]), declared, 0..5);
        let seldom = || prop_oneof![3 => Just(0), 1 => 0..8_u8];
        (seldom(), [seldom(), seldom(), seldom()], of(rule), rules, listed).prop_map(
            move |(scopes, implies, default, rules, listed)| World {
                anonymous,
                scopes,
                implies,
                default,
                rules,
                listed,
            },
        )
    })
}

impl Rule {
    fn toml(&self) -> String {
        let access = self.access.as_ref().map(|schemes| match &schemes[..] {
            [] => "deny = true".to_owned(),
            _ => format!("security_schemes = {}", Value::from_iter(schemes.iter().map(scheme_json))).replace(':', "="),
        });
        let roles = self.roles.map(|roles| format!("claims.roles = {:?}", names(roles)));
        let part = |part: &str, name: &str, given| match given {
            Given::Nothing => format!("{part} = {{}}"),
            Given::Names(mask) => format!("{part}.{name} = {:?}", names(mask)),
            Given::Claim => format!("{part}.{name}.claim = 'teams'"),
        };
        let arguments = [
            self.checked.map(|value| part("arguments", "x", value)),
            self.set.map(|value| part("set_arguments", "y", value)),
        ];
        format!("{{ {} }}", [access, roles].into_iter().chain(arguments).flatten().collect::<Vec<_>>().join(", "))
    }
}

impl World {
    fn toml(&self) -> String {
        let mut lines = vec![format!("allow_anonymous = {}\nscopes = {:?}", self.anonymous, names(self.scopes))];
        lines.extend(
            SCOPES.iter().zip(self.implies).map(|(it, mask)| format!("implied_scopes.{it} = {:?}", names(mask))),
        );
        lines.extend(self.default.iter().map(|rule| format!("default = {}", rule.toml())));
        lines.extend(self.rules.iter().map(|(pattern, rule)| format!("tools.'{pattern}' = {}", rule.toml())));
        lines.join("\n")
    }

    /// The exact rule's part, else that of the longest prefix which sets it.
    fn part<T>(&self, tool: &str, part: impl Fn(&Rule) -> Option<T>) -> Option<T> {
        let rank = |pattern: &str| match pattern.strip_suffix('*') {
            Some(prefix) => tool.starts_with(prefix).then_some(prefix.len()),
            None => (pattern == tool).then_some(usize::MAX),
        };
        let parts = self.rules.iter().filter_map(|(pattern, rule)| Some((rank(pattern)?, part(rule)?)));
        parts.max_by_key(|(rank, _)| *rank).map(|(_, part)| part)
    }

    /// What the tool's listing should show, with the endpoint's scopes. Nothing, if it is not listed.
    fn schemes(&self, tool: &str) -> Schemes {
        let only_limits =
            |rule: &Rule| rule.access.is_none() && rule.roles.is_none() && rule.checked.or(rule.set).is_some();
        let default = self.default.as_ref().filter(|rule| !only_limits(rule));
        let default = default.map(|rule| rule.access.clone().unwrap_or(vec![Some(0)]));
        let mut declared = self.listed.get(tool).cloned();
        declared.iter_mut().for_each(|schemes| schemes.retain(|scheme| self.anonymous || scheme.is_some()));
        let schemes = match (self.part(tool, |rule| rule.access.clone()), declared, default) {
            (Some(written), _, _) => written,
            (_, _, Some(default)) if default.is_empty() => default,
            (_, Some(declared), _) if !declared.is_empty() => declared,
            (_, _, Some(default)) => default,
            (_, Some(_), None) => vec![Some(0)],
            (_, None, None) => Vec::new(),
        };
        schemes.iter().map(|scheme| scheme.map(|mask| mask | self.scopes)).collect()
    }

    /// What is checked, and what is set.
    fn arguments(&self, tool: &str) -> [Given; 2] {
        let parts: [fn(&Rule) -> Option<Given>; 2] = [|rule| rule.checked, |rule| rule.set];
        parts.map(|part| self.part(tool, part).or(self.default.as_ref().and_then(part)).unwrap_or(Given::Nothing))
    }

    /// The arguments that go out for a call whose `x` is this one name. `None` if it is refused.
    fn sent(&self, tool: &str, user: Option<User>, x: usize) -> Option<Value> {
        self.verdict(tool, user)?;
        let [checked, set] = self.arguments(tool).map(|given| match given {
            Given::Nothing => None,
            Given::Names(mask) => Some(mask),
            Given::Claim => user.map(|user| user.teams),
        });
        let y = set.map_or(json!("sent"), |mask| json!(names(mask)));
        checked.is_none_or(|mask| mask >> x & 1 == 1).then(|| json!({"x": SCOPES[x], "y": y}))
    }

    /// `None` if refused, else whether a signed-in caller goes on as anonymous.
    fn verdict(&self, tool: &str, user: Option<User>) -> Option<bool> {
        let (schemes, needs_claim) = (self.schemes(tool), self.arguments(tool).contains(&Given::Claim));
        let open = schemes.contains(&None);
        let Some(user) = user else { return (open && !needs_claim).then_some(false) };
        if needs_claim && user.teams == 0 {
            return None;
        }
        let widen =
            |held: Mask, _| (0..3).filter(|bit| held >> bit & 1 == 1).fold(held, |all, bit| all | self.implies[bit]);
        let held = (0..3).fold(user.scopes, widen);
        let roles = self.part(tool, |rule| rule.roles).or(self.default.as_ref().and_then(|rule| rule.roles));
        let has_role = roles.is_none_or(|roles| roles & user.roles != 0);
        if has_role && schemes.iter().flatten().any(|needs| needs & !held == 0) {
            return Some(false);
        }
        let is_demoted = schemes.iter().any(Option::is_some);
        (open && self.scopes & !held == 0 && !(is_demoted && needs_claim)).then_some(is_demoted)
    }
}

fn read_listing(listed: &Value) -> Schemes {
    let bit = |scope: &Value| 1 << SCOPES.iter().position(|other| scope == other).unwrap();
    let mask = |scheme: &Value| scheme["scopes"].as_array().map(|scopes| scopes.iter().map(bit).sum());
    listed.as_array().unwrap().iter().map(mask).collect()
}

proptest! {
    #![proptest_config(seeded(400))]

    #[test]
    fn a_call_is_allowed_exactly_when_its_listed_schemes_claims_and_arguments_say_so(
        world in world(),
        users in prop::collection::vec([0..8_u8, 0..8, 0..8].prop_map(|[scopes, roles, teams]| User { scopes, roles, teams }), 6),
        x in 0..SCOPES.len(),
    ) {
        let config = config("", &world.toml());
        let endpoint = &config.endpoints[0];
        let entry = |(name, schemes): (_, &Schemes)| {
            json!({"name": name, "securitySchemes": Value::from_iter(schemes.iter().map(scheme_json))})
        };
        let view = View::complete([Some(listing(&world.listed.iter().map(entry).collect::<Vec<_>>(), world.anonymous))]);
        let resource = config.server.resource(endpoint, None, "/mcp");
        let policy = resource.policy(&view);

        for tool in TOOLS {
            let resolved = [policy.tool(tool)];
            let enforced = resolved[0].rule().map_or(&[][..], |rule| rule.schemes());
            let mut schemes = [read_listing(&resource.listed_schemes(enforced)), world.schemes(tool)];
            schemes.iter_mut().for_each(Vec::dedup);
            prop_assert_eq!(&schemes[0], &schemes[1], "{}", tool);

            for user in users.iter().copied().map(Some).chain([None]) {
                let claims = |token: User| json!({"scope": names(token.scopes), "roles": names(token.roles), "teams": names(token.teams)});
                let who = user.map(|user| identity(&endpoint.auth, &claims(user)).unwrap());
                let verdict = policy.judge_object(who.as_ref(), &resolved[0]);
                prop_assert_eq!(verdict.ok().map(|standing| standing == crate::auth::policy::Standing::AsAnonymous), world.verdict(tool, user), "{} by {:?}", tool, user);

                let params = json!({"name": tool, "arguments": {"x": SCOPES[x], "y": "sent"}});
                let body = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
                let call = Call::post(Default::default(), body.to_string().into()).unwrap();
                let room = Policy::rewritten_size(who.as_ref(), &call, &resolved).max(call.body().len());
                let permit = policy.decide(who.map_or(Caller::ANONYMOUS, Caller::signed_in), call, &resolved).ok();
                prop_assert!(permit.as_ref().is_none_or(|permit| permit.call().body().len() <= room));
                let sent = permit.map(|permit| serde_json::from_slice::<Value>(permit.call().body()).unwrap()["params"]["arguments"].take());
                prop_assert_eq!(sent, world.sent(tool, user, x), "{} by {:?}", tool, user);
            }
        }
    }
}
