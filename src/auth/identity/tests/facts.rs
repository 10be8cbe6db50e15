use percent_encoding::percent_decode_str;
use proptest::prelude::*;
use serde_json::{Value, json};

use super::{config, identity};
use crate::auth::identity::{Identity, TokenError, claims};
use crate::protocol::mcp::tests::seeded;

fn read(provider: &str, endpoint: &str, changes: Value) -> Result<Identity, TokenError> {
    identity(&config(provider, endpoint).endpoints[0].auth, &changes)
}

fn headers(identity: &Identity) -> Vec<String> {
    identity.headers.iter().map(|(name, value)| format!("{name}: {}", value.to_str().unwrap())).collect()
}

#[test]
fn a_token_is_good_from_nbf_until_just_before_exp_widened_by_the_leeway() {
    let who = read("", "", json!({"nbf": 1000, "exp": 2000.9})).unwrap();
    for (leeway, first, last) in [(0, 1000, 1999), (60, 940, 2059)] {
        assert_eq!(who.check_time(first - 1, leeway), Err(TokenError::NotYetValid { at: 1000, now: first - 1 }));
        assert_eq!(who.check_time(first, leeway).and(who.check_time(last, leeway)), Ok(()));
        assert_eq!(who.check_time(last + 1, leeway), Err(TokenError::Expired { at: 2000, now: last + 1 }));
    }
    assert_eq!([who.ends(1999), who.ends(2000)], [2000, 2060]);
    let endless = read("", "", json!({})).unwrap();
    assert_eq!((endless.check_time(0, 0), endless.ends(0)), (Ok(()), u64::MAX));
    assert_eq!(read("", "", json!({"exp": 1e300})).unwrap().check_time(0, 60), Ok(()));
}

#[test]
fn a_claim_of_the_wrong_type_is_named() {
    for value in [json!(null), json!(""), json!(7)] {
        assert_eq!(
            read("", "", json!({"sub": value})).err(),
            Some(TokenError::NoSubject { claims: vec!["sub".into()] })
        );
    }
    for (name, value) in [("exp", json!("1")), ("nbf", json!([]))] {
        assert_eq!(read("", "", json!({name: value})).err(), Some(TokenError::BadClaim(name)));
    }
    assert_eq!(read("", "", json!({"cnf": {}})).err(), Some(TokenError::SenderConstrained));
}

#[test]
fn one_audience_must_be_accepted() {
    let who = read("", "", json!({"aud": ["x", 7, "HTTPS://GW.example/mcp/"], "client_id": "app"})).unwrap();
    assert_eq!(who.check_audience(["y", "https://gw.example/mcp"].into_iter()), Ok(()));
    let refusal = who.check_audience(["app"].into_iter()).unwrap_err().to_string();
    assert!(refusal.contains(r#"accepted ["app"], found `aud` "x, https://gw.example/mcp""#), "{refusal}");
    let who = read("audience_claim = 'client_id'", "", json!({"aud": "x", "client_id": "app"})).unwrap();
    assert_eq!(["app", "x"].map(|audience| who.check_audience([audience].into_iter()).is_ok()), [true, false]);
}

#[test]
fn scopes_are_gathered_once_each_in_their_short_form() {
    let provider = "scope_prefix = 'api://app/'\nscope_claims = ['scope', 'scp', 'access.groups']";
    let granted = json!({
        "scope": " a  api://app/b a", "scp": ["b", "c d", 7], "permissions": ["x"],
        "access": {"groups": ["e", "Former admin"]},
    });
    assert_eq!(read(provider, "", granted).unwrap().scopes, ["a", "b", "c", "d", "e"]);
}

#[test]
fn each_list_revokes_by_its_own_claim() {
    let config = config("", "[revoked]\nsubjects = ['bob']\nsessions = ['s']\ntokens = ['7']\nclients = ['c']");
    for (changes, list) in [
        (json!({"sid": "7", "jti": "c", "client_id": "s", "azp": "c"}), None),
        (json!({"sub": "bob"}), Some("subjects")),
        (json!({"sid": "s"}), Some("sessions")),
        (json!({"jti": 7}), Some("tokens")),
        (json!({"uti": "7"}), Some("tokens")),
        (json!({"client_id": "", "cid": "c"}), Some("clients")),
    ] {
        let who = identity(&config.endpoints[0].auth, &changes).unwrap();
        assert_eq!(who.check_revocation(&config.revoked).err(), list.map(TokenError::Revoked), "{changes}");
    }
}

#[test]
fn a_user_is_an_issuer_and_a_subject_together() {
    let user = |issuer: &str, subject: &str| {
        read(&format!("kind = 'oidc'\nissuer = 'https://{issuer}'"), "", json!({"sub": subject})).unwrap().user
    };
    assert_eq!(user("a", "bc"), user("a", "bc"));
    for other in [user("a", "b"), user("b", "bc"), user("ab", "c")] {
        assert_ne!(user("a", "bc"), other);
    }
}

#[test]
fn a_name_is_tried_whole_and_then_as_a_path() {
    let all = json!({"a.b": 1, "a": {"b": 2, "c": {"d": 3}}, "https://x.example/org": {"id": 4}});
    let find = |name| claims::find(all.as_object().unwrap(), name).and_then(Value::as_u64);
    let found = ["a.b", "a.c.d", "https://x.example/org.id", "a.b.c", "a.", "b"].map(find);
    assert_eq!(found, [Some(1), Some(3), Some(4), None, None, None]);
}

#[test]
fn a_required_claim_must_equal_or_contain_a_value() {
    for (required, found, meets) in [
        ("['a', 'b']", json!("b"), true),
        ("'a'", json!(["x", "a"]), true),
        ("'a'", json!([["a"]]), false),
        ("'a'", json!("ab"), false),
        ("'a'", json!(null), false),
        ("'a'", json!(1.5), false),
        ("2", json!(2.0), true),
        ("2.0", json!(2), true),
        ("2", json!(2.5), false),
        ("2", json!("2"), false),
        ("true", json!("true"), false),
        ("9007199254740993", json!(9_007_199_254_740_992_u64), false),
    ] {
        let rule = format!("claims = {{ c = {required} }}");
        assert_eq!(read(&rule, "", json!({"c": found})).is_ok(), meets, "the provider's {required}, {found}");
        let endpoint = &config("", &rule).endpoints[0].auth;
        let verdict = identity(endpoint, &json!({"c": found})).unwrap().meets(&endpoint.rules.claims);
        assert_eq!(verdict.is_ok(), meets, "the endpoint's {required}, {found}");
    }
    let unmet = read("claims = { c = 'a' }", "", json!({"c": "b"})).err().unwrap().to_string();
    assert!(unmet.ends_with(r#"expected claim c to be one of ["a"], found "b""#), "{unmet}");
}

#[test]
fn the_upstream_is_told_what_is_known_and_what_is_forwarded() {
    let bare = ["x-auth-subject: alice", "x-auth-issuer: https://idp.example", "x-auth-scopes: "];
    assert_eq!(headers(&read("", "", json!({"email": ""})).unwrap()), bare);
    let forward = "forward_claims = { 'org.id' = 'X-Org', roles = 'X-Roles', absent = 'X-None', upn = 'X-Auth-Email' }";
    let claims = json!({
        "scope": "a b", "azp": "app", "sid": "s", "email": "not@this", "upn": "Ž@x", "org": {"id": "5%"}, "roles": ["r"],
    });
    let expected = [
        "x-auth-scopes: a b",
        "x-auth-client-id: app",
        "x-auth-email: %C5%BD@x",
        "x-auth-session-id: s",
        "x-org: 5%25",
        r#"x-roles: ["r"]"#,
    ];
    assert_eq!(headers(&read("", forward, claims).unwrap())[2..], expected);
}

#[test]
fn a_header_carries_any_subject_through_http_and_back() {
    let config = config("", "");
    proptest!(seeded(2000), |(subject in "([ %2\t\r\n\0\u{7f}a-f]|\\PC){1,8}")| {
        let who = identity(&config.endpoints[0].auth, &json!({"sub": subject})).unwrap();
        let sent = who.headers[0].1.to_str().unwrap();
        prop_assert!(sent.bytes().all(|byte| matches!(byte, b' '..=b'~')));
        // HTTP parsers trim a value.
        prop_assert_eq!(percent_decode_str(sent.trim()).decode_utf8().unwrap(), &*subject);
        let plain = subject.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'%');
        prop_assert!(!plain || sent == subject);
    });
}
