//! The edges that the model in `oauth/tests.rs` leaves out.

use std::sync::Arc;

use http::HeaderMap;
use serde_json::{Value, json};

use super::{Cause, Denial, Policy, Standing};
use crate::auth::identity::Caller;
use crate::auth::identity::tests::{config, identity};
use crate::auth::policy::Listing;
use crate::auth::policy::Resolved;
use crate::auth::policy::View;
use crate::gateway::Endpoint;
use crate::protocol::mcp::List;
use crate::protocol::mcp::uri::ResourceUri;
use crate::protocol::mcp::{Call, Message, Method, Target};

const NOAUTH: &str = "security_schemes = [{ type = 'noauth' }]";

struct Setting {
    endpoint: Arc<Endpoint>,
    view: View,
}

impl Setting {
    /// `listed` is the upstream's tools, or null if they have not been read.
    fn new(provider: &str, rules: &str, listed: Value) -> Self {
        let endpoint = config(provider, rules).endpoints.remove(0);
        let view = View::complete([listed.as_array().map(|tools| listing(tools, endpoint.auth.rules.allow_anonymous))]);
        Self { endpoint, view }
    }

    /// Within the toolset, if the endpoint has one.
    fn policy(&self) -> Policy<'_> {
        let toolset = self.endpoint.toolsets.values().next().map(Arc::as_ref);
        Policy::new(&self.endpoint.auth.rules, toolset, &self.view)
    }

    fn resolve(&self, messages: &[Message]) -> Vec<Resolved> {
        messages.iter().flat_map(|message| &message.targets).map(|target| self.policy().target(target)).collect()
    }

    /// The verdict in a few words, on a caller with these claims, or on none if they are null.
    fn verdict(&self, claims: Value, messages: &[Message]) -> String {
        let who = claims.is_object().then(|| identity(&self.endpoint.auth, &claims).unwrap());
        match self.policy().judge(who.as_ref(), messages, &self.resolve(messages)) {
            Ok(Standing::AsAnonymous) => "anonymous".to_owned(),
            Ok(Standing::AsCaller) => "allowed".to_owned(),
            Err(Denial { cause, rule, .. }) => {
                let cause = match cause {
                    Cause::NoToken { needs } => format!("sign in {needs:?}"),
                    Cause::Scope { needs, askable: true, .. } => format!("ask {needs:?}"),
                    Cause::Scope { needs, .. } => format!("lacks {needs:?}"),
                    Cause::Claims(_) => "Claims".to_owned(),
                    other => format!("{other:?}"),
                };
                rule.map_or(cause.clone(), |rule| format!("{cause} by {rule}"))
            }
        }
    }
}

pub fn listing(tools: &[Value], allow_anonymous: bool) -> Arc<Listing> {
    let mut listing = Listing::new(allow_anonymous);
    tools.iter().for_each(|tool| listing.add(List::Tools, &tool.to_string()));
    Arc::new(listing)
}

/// Whether the caller's list must be read for it, under `view`.
fn waits_for_list(setting: &Setting, view: &View, target: &Target) -> bool {
    let policy = Policy { view, ..setting.policy() };
    policy.target(target).with_tools().any(|object| !object.unread.is_empty())
}

fn naming(method: Method, target: Target) -> Message {
    let mut message = Message::bare(method);
    message.targets.push(target);
    message
}

fn call(tool: &str) -> Message {
    naming(Method::CallTool, Target::Tool(tool.to_owned()))
}

fn read(uri: &str) -> Message {
    naming(Method::ReadResource, Target::Resource(ResourceUri::parse(uri).unwrap()))
}

fn prompt(name: &str) -> Message {
    naming(Method::GetPrompt, Target::Prompt(name.to_owned()))
}

fn declaring(name: &str, scope: &str, widget: Option<&str>) -> Value {
    let schemes = json!([{"type": "oauth2", "scopes": [scope]}]);
    json!({"name": name, "_meta": {"securitySchemes": schemes, "openai/outputTemplate": widget}})
}

#[test]
fn a_method_that_names_nothing_needs_what_its_kind_needs() {
    let closed = Setting::new("", "scopes = ['base']\ndefault.scopes = ['other']", json!([]));
    let open = Setting::new("", &format!("allow_anonymous = true\ndefault.{NOAUTH}"), json!([]));
    for (setting, claims, method, expected) in [
        (&closed, json!(null), Method::Ping, r#"sign in ["base"] by endpoint"#),
        (&closed, json!({}), Method::Ping, r#"ask ["base"] by endpoint"#),
        (&closed, json!({"scope": "base"}), Method::Task, "allowed"),
        (&closed, json!({"scope": "base"}), Method::Unknown, r#"ask ["base", "other"] by default"#),
        (&open, json!(null), Method::OpenStream, "allowed"),
        (&open, json!(null), Method::ResumeStream, "sign in [] by endpoint"),
        (&open, json!(null), Method::Task, "sign in [] by endpoint"),
        (&open, json!(null), Method::Unknown, "sign in [] by endpoint"),
        (&open, json!({}), Method::Unknown, "allowed"),
    ] {
        assert_eq!(setting.verdict(claims, &[Message::bare(method)]), expected, "{method:?}");
    }
}

#[test]
fn the_endpoints_own_demands_hold_even_where_no_token_is_needed() {
    let setting =
        Setting::new("", &format!("allow_anonymous = true\nclaims.org = 'acme'\ntools.a.{NOAUTH}"), json!([]));
    for message in [call("a"), Message::bare(Method::Ping)] {
        let verdicts = [json!(null), json!({"org": "acme"}), json!({})]
            .map(|it| setting.verdict(it, std::slice::from_ref(&message)));
        assert_eq!(verdicts, ["allowed", "allowed", "Claims by endpoint"]);
    }
}

#[test]
fn a_batch_is_judged_whole_and_under_one_identity() {
    let rules = "allow_anonymous = true
        tools.both.security_schemes = [{ type = 'noauth' }, { type = 'oauth2', scopes = ['s'] }]
        tools.user.scopes = []";
    let setting = Setting::new("", rules, json!([]));
    assert_eq!(setting.verdict(json!({}), &[call("both"), call("both")]), "anonymous");
    assert_eq!(setting.verdict(json!({}), &[call("user"), call("both")]), r#"ask ["s"] by tools.both"#);
}

#[test]
fn a_permit_holds_the_call_and_acts_for_the_caller_unless_only_noauth_was_met() {
    let rules = "allow_anonymous = true
        tools.both.security_schemes = [{ type = 'noauth' }, { type = 'oauth2', scopes = ['s'] }]";
    let setting = Setting::new("", rules, json!([]));
    let body = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "both"}}).to_string();
    for (scope, acts) in [("s", true), ("", false)] {
        let caller = Caller::signed_in(identity(&setting.endpoint.auth, &json!({"scope": scope})).unwrap());
        let call = Call::post(HeaderMap::new(), body.clone().into()).unwrap();
        let permit = setting.policy().decide(caller, call.clone(), &setting.policy().resolve(&call)).unwrap();
        assert_eq!((permit.caller().identity().is_some(), permit.acting().is_some()), (true, acts));
        assert_eq!(permit.call().body(), &body);
    }
}

#[test]
fn the_scheme_asked_for_is_the_nearest_that_the_provider_can_grant() {
    let rules = "tools.a.security_schemes = [{ type = 'oauth2', scopes = ['x', 'y', 'z'] }, { type = 'oauth2', scopes = ['w'] }]
        tools.b.security_schemes = [{ type = 'oauth2', scopes = ['w'] }, { type = 'oauth2', scopes = ['email', 'profile'] }]
        tools.c.scopes = ['w', 'email']
        tools.d.security_schemes = [{ type = 'oauth2', scopes = ['w', 'v'] }, { type = 'oauth2', scopes = ['x', 'y', 'z'] }]";
    let workos = "kind = 'workos'\ndomain = 'acme.example'";
    for (provider, scope, tool, expected) in [
        ("", "", "a", r#"ask ["w"] by tools.a"#),
        ("", "x y", "d", r#"ask ["x", "y", "z"] by tools.d"#),
        (workos, "", "b", r#"ask ["email", "profile"] by tools.b"#),
        (workos, "", "c", r#"lacks ["w", "email"] by tools.c"#),
        (workos, "w", "c", r#"ask ["w", "email"] by tools.c"#),
    ] {
        assert_eq!(Setting::new(provider, rules, json!([])).verdict(json!({"scope": scope}), &[call(tool)]), expected);
    }
}

#[test]
fn a_declaration_is_enforced_ignored_or_closes_its_tool() {
    let oauth2 = |scopes: Value| json!([{"type": "oauth2", "scopes": scopes}]);
    let (needs_s, closed) = (r#"ask ["s"] by declared"#, "UnreadableSchemes by declared");
    for (top, mirror, expected) in [
        (oauth2(json!(["s"])), oauth2(json!([])), needs_s),
        (json!([]), oauth2(json!(["s"])), needs_s),
        (json!([{"type": "noauth"}, {"type": "oauth2", "scopes": ["s"]}]), json!(null), needs_s),
        (json!([{"type": "noauth"}]), json!(null), "allowed"),
        (json!([{"type": "oauth2", "description": "x"}]), json!(null), "allowed"),
        (oauth2(json!(null)), json!(null), "allowed"),
        (oauth2(json!("s")), json!(null), closed),
        (oauth2(json!(["a b"])), json!(null), closed),
        (json!([{"type": "oauth2", "requiredScopes": ["s"]}]), json!(null), closed),
        (json!([{"type": "noauth", "scopes": ["s"]}]), json!(null), closed),
        (json!([{"type": "apiKey"}, {"type": "oauth2"}]), json!(null), closed),
        (json!({"type": "oauth2"}), json!(null), closed),
    ] {
        let meta = json!({"securitySchemes": mirror});
        let setting = Setting::new("", "", json!([{"name": "a", "securitySchemes": top, "_meta": meta}]));
        assert_eq!(setting.verdict(json!({}), &[call("a")]), expected, "{top}");
        let catalog = setting.view.server(0).own.clone().unwrap();
        assert_eq!(catalog.unreadable().collect::<Vec<_>>(), if expected == closed { &["a"][..] } else { &[] });
        let declared = |top: &Value| {
            listing(&[json!({"name": "a", "securitySchemes": top, "_meta": meta})], false)
                .tool("a")
                .unwrap()
                .declared
                .clone()
        };
        assert!(
            catalog.tool("a").unwrap().declared == declared(&top)
                && declared(&top) != declared(&oauth2(json!(["other"])))
        );
    }
    for (second, expected) in [("s", needs_s), ("t", closed)] {
        let twins = json!([declaring("a", "s", None), declaring("a", second, None)]);
        assert_eq!(Setting::new("", "", twins).verdict(json!({}), &[call("a")]), expected);
    }
}

#[test]
fn only_a_decision_that_rests_on_the_upstreams_list_waits_for_it() {
    let rules = "toolsets.set = ['a*']
        tools.a_ruled = { scopes = [], meta.ui.resourceUri = 'ui://ruled' }
        tools.a_shown.meta.ui.resourceUri = 'ui://shown'
        tools.a_local.builtin = 'whoami'
        resources.'ui://own'.scopes = []";
    let listed = json!([declaring("a_listed", "s", Some("ui://listed"))]);
    let (before, after) = (Setting::new("", rules, json!(null)), Setting::new("", rules, listed));
    let unheeded = Setting::new("", &format!("upstream.declared_schemes = false\n{rules}"), json!(null));
    for (message, needs, misses_after) in [
        (call("a_listed"), true, false),
        (call("a_new"), true, true),
        (call("a_ruled"), false, false),
        (call("a_local"), false, false),
        (call("outside"), false, false),
        (read("ui://listed"), true, false),
        (read("ui://new"), true, true),
        (read("ui://shown"), true, true),
        (read("ui://ruled"), false, false),
        (read("ui://own"), false, false),
        (read("file:///a"), false, false),
        (prompt("a_new"), false, false),
    ] {
        let target = &message.targets[0];
        let mut own_alone = after.view.clone();
        own_alone.0[0].callers = None;
        let found = [waits_for_list(&before, &before.view, target), waits_for_list(&after, &own_alone, target)];
        assert_eq!(found, [needs, misses_after], "{target:?}");
        assert!(!waits_for_list(&unheeded, &unheeded.view, target));
        let waits = |setting: &Setting| setting.verdict(json!({}), std::slice::from_ref(&message)) == "NoCatalog";
        assert_eq!((waits(&before), waits(&unheeded)), (needs, false), "{target:?}");
    }
    assert_eq!(after.verdict(json!({}), &[call("a_new")]), "UnknownTool");
    assert_eq!(after.verdict(json!({}), &[call("outside")]), "OutsideToolset");
}

#[test]
fn a_resource_answers_to_the_rule_of_each_spelling_that_a_server_might_serve() {
    let rules = "resources = { 'file:///secret/*'.deny = true, 'file:///docs/*'.deny = true, 'file:///docs'.scopes = [], \
        'file:///secret/open'.scopes = [], 'db://table/'.deny = true, 'https://é.example/*'.deny = true, \
        'https://10.*'.deny = true, 'file://admin/*'.deny = true, \
        'Wiki://*'.deny = true, 'wiki://open/*'.scopes = [], \
        'note://*'.scopes = [], 'note://b'.deny = true }";
    let setting = Setting::new("", rules, json!([]));
    for (uri, allowed) in [
        ("file:///secrets", true),
        ("file:///secret", false),
        ("file:///docs", true),
        ("file:///docs/a", false),
        ("note://a?x", true),
        ("note://b?x", false),
        ("file:///secret/open", true),
        ("file:///secret/%6fpen", false),
        ("file://host/secret/a", false),
        ("file://host/public/a", true),
        ("file://users/admin/a", true),
        ("db://table", false),
        ("db://table?x", false),
        ("db://table/row", true),
        ("https://xn--9ca.example", false),
        ("https://e.example/", true),
        ("https://0xa.1/", false),
        ("https://100.0.0.1/", true),
        ("wiki://open/a", true),
        ("wiki://other", false),
    ] {
        assert_eq!(setting.verdict(json!({}), &[read(uri)]) == "allowed", allowed, "{uri}");
    }
}

#[test]
fn a_widget_is_for_whoever_may_call_a_tool_that_names_it_unless_it_has_a_rule() {
    let rules = "toolsets.set = ['a*']
        default.claims.org = 'acme'
        tools.a_denied = { deny = true, meta.ui.resourceUri = 'ui://w/shared' }
        tools.a_free.claims = {}
        resources.'ui://w/ruled'.scopes = ['own']
        resources.'ui://w/staff'.claims.staff = true";
    let listed = [("a_1", "shared"), ("a_2", "ruled"), ("a_3", "staff"), ("a_free", "free"), ("b", "outside")];
    let mut listed = listed.map(|(tool, widget)| declaring(tool, "s", Some(&format!("ui://w/{widget}")))).to_vec();
    listed.push(declaring("a_4", "t", Some("ui://w/shared")));
    let setting = Setting::new("", rules, listed.into());
    for (claims, uri, expected) in [
        (json!({"org": "acme", "scope": "t"}), "ui://w/shared", "allowed"),
        (json!({"org": "acme"}), "ui://w/shared", r#"ask ["s"] by declared"#),
        (json!({"org": "acme"}), "UI://w/shared/?v=2", r#"ask ["s"] by declared"#),
        (json!({"org": "acme", "scope": "s"}), "ui://w/ruled", r#"ask ["own"] by resources.ui://w/ruled"#),
        (json!({"org": "acme", "scope": "s"}), "ui://w/staff", "Claims by resources.ui://w/staff"),
        (json!({"org": "acme", "scope": "s", "staff": true}), "ui://w/staff", "allowed"),
        (json!({"scope": "s"}), "ui://w/free", "allowed"),
        (json!({"org": "acme", "scope": "s"}), "ui://w/outside", "Denied"),
        (json!({"org": "acme"}), "ui://w/unnamed", "allowed"),
        (json!({}), "ui://w/unnamed", "Claims by default"),
    ] {
        assert_eq!(setting.verdict(claims, &[read(uri)]), expected, "{uri}");
    }
    // Claims of its own narrow who may read a widget, and do not bring `default`'s access back.
    let rules = "default.deny = true
        tools.a = { scopes = [], meta.ui.resourceUri = 'ui://w/staff' }
        resources.'ui://w/staff'.claims.staff = true";
    assert_eq!(Setting::new("", rules, json!([])).verdict(json!({"staff": true}), &[read("ui://w/staff")]), "allowed");
}

#[test]
fn an_earlier_uri_of_a_widget_is_under_its_present_rule() {
    let file = concat!(env!("CARGO_MANIFEST_DIR"), "/widgets/hello-mcp.html");
    let rules = format!(
        "widgets = {{ ruled = {{ file = {file:?}, scopes = ['own'] }}, attached.file = {file:?}, alone.file = {file:?} }}
        tools.a = {{ scopes = ['s'], widget = 'attached' }}"
    );
    let setting = Setting::new("", &rules, json!(null));
    for (widget, expected) in
        [("ruled", r#"ask ["own"] by widgets.ruled"#), ("attached", r#"ask ["s"] by tools.a"#), ("alone", "allowed")]
    {
        let message = read(&format!("ui://doorward/{widget}/000000000000.html"));
        assert!(!waits_for_list(&setting, &setting.view, &message.targets[0]));
        assert_eq!(setting.verdict(json!({}), &[message]), expected);
    }
}

#[test]
fn a_call_counts_against_its_limit_and_is_recorded_under_names_that_callers_cannot_invent() {
    let rules = "default.rate_limit = '1/s'
        tools = { 'a*' = { scopes = [], rate_limit = '2/s' }, ab.scopes = [] }
        resources.'file:///a' = { scopes = [], rate_limit = '3/s' }";
    let setting = Setting::new("", rules, json!([declaring("listed", "s", None)]));
    let policy = setting.policy();
    for (method, params, rule, limit) in [
        ("tools/call", json!({"name": "ab"}), Some("tools.ab"), Some(("tools.a*", 2))),
        ("tools/call", json!({"name": "listed"}), Some("declared"), Some(("default", 1))),
        ("resources/read", json!({"uri": "file:///a"}), Some("resources.file:///a"), Some(("resources.file:///a", 3))),
        ("no/method", json!({}), None, Some(("default", 1))),
        ("ping", json!({}), None, None),
    ] {
        let call = Call::of(HeaderMap::new(), &json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params}))
            .unwrap();
        let resolved = policy.resolve(&call);
        let limits = policy.limits(&call, &resolved);
        let limits: Vec<_> = limits.iter().map(|limit| (limit.rule.name.as_str(), limit.rate.calls)).collect();
        assert_eq!(
            (resolved.first().and_then(Resolved::rule).map(|rule| &*rule.name), &*limits),
            (rule, limit.as_slice())
        );
    }
    assert_eq!(
        ["ab", "abc", "listed", "invented"].map(|name| policy.label(&policy.tool(name)).to_owned()),
        ["ab", "a*", "listed", "other"]
    );
}

#[test]
fn a_toolset_advertises_only_scopes_that_can_matter_in_it() {
    let rules = "toolsets.set = ['note_*', 'find_one']
        scopes = ['base']
        prompts.p.scopes = ['prompt']
        tools = { 'n*'.scopes = ['wider'], 'note_a*'.scopes = ['narrower'], 'find_*'.scopes = ['find'], \
                  note_b.scopes = ['exact'], 'pay_*'.scopes = ['pay'], find_two.scopes = ['two'] }";
    let listed = [("note_c", "outranked"), ("other", "outside")].map(|(tool, scope)| declaring(tool, scope, None));
    let setting = Setting::new("", rules, listed.into());
    let written = Vec::from_iter(setting.policy().written_scopes());
    assert_eq!(written, ["base", "exact", "find", "narrower", "prompt", "wider"]);
    assert_eq!(setting.policy().declared_scopes().len(), 0);
    let setting = Setting::new("", "", json!([declaring("a", "s", None)]));
    assert_eq!(Vec::from_iter(setting.policy().declared_scopes()), ["s"]);
}

#[test]
fn an_entry_that_repeats_a_key_closes_its_tool() {
    const OPEN: &str = r#""securitySchemes":[{"type":"oauth2"}]"#;
    const STRICT: &str = r#""securitySchemes":[{"type":"oauth2","scopes":["s"]}]"#;
    for (members, closed) in [
        (format!(r#"{OPEN},"_meta":{{{OPEN}}}"#), &[][..]),
        (format!("{OPEN},{STRICT}"), &["a"]),
        (format!("{STRICT},{OPEN}"), &["a"]),
        (format!(r#""_meta":{{{OPEN},{STRICT}}}"#), &["a"]),
        (format!(r#"{OPEN},"name":"b""#), &["a", "b"]),
    ] {
        let mut catalog = Listing::new(false);
        catalog.add(List::Tools, &format!(r#"{{"name":"a",{members}}}"#));
        let mut found: Vec<_> = catalog.unreadable().collect();
        found.sort_unstable();
        assert_eq!(found, closed, "{members}");
    }
}
