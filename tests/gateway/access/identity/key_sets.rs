//! Keys and tokens at the edges of what JOSE allows, where a library's reading may differ from Doorward's.

use std::future::ready;

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};

use super::rig::*;
use crate::support::keys::{Key, base64url};
use crate::support::mock::{Mock, respond_json};
use crate::support::process::Setup;
use crate::support::stack::{Plan, Stack};
use crate::support::{eventually, now, patched};

async fn publishing(keys: impl IntoIterator<Item = Value>) -> Stack {
    let plan = Plan::new().await;
    plan.idp.publish(keys);
    plan.start("").await
}

fn signed(stack: &Stack, key: &Key, header: Value) -> String {
    key.sign_with(header, &stack.idp.claims(&stack.resource, json!({})))
}

fn decoded(member: &Value) -> Vec<u8> {
    BASE64_URL_SAFE_NO_PAD.decode(member.as_str().unwrap()).unwrap()
}

fn pem(der: &[u8]) -> String {
    format!("-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n", BASE64_STANDARD.encode(der))
}

/// An RSA public key of this many bytes. It has no private half, and needs none to be read.
fn rsa_pem(bytes: usize) -> String {
    let tagged =
        |tag: u8, body: &[u8]| [&[tag, 0x82], &u16::try_from(body.len()).unwrap().to_be_bytes()[..], body].concat();
    let numbers = [tagged(2, &[vec![0], vec![0xc1; bytes]].concat()), vec![2, 3, 1, 0, 1]].concat();
    let algorithm = b"\x30\x0d\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x01\x01\x05\x00".to_vec();
    pem(&tagged(0x30, &[algorithm, tagged(3, &[vec![0], tagged(0x30, &numbers)].concat())].concat()))
}

#[tokio::test]
async fn a_token_has_one_spelling_and_one_reading() {
    let stack = Stack::start("").await;
    let (good, claims) = (stack.token(""), stack.idp.claims(&stack.resource, json!({})).to_string());
    let sign = |header: &str, payload: &str| stack.idp.key.sign_text(header, payload);
    // The last character of 64 bytes in base64 has four bits to spare.
    let spare_bits = format!("{}{}", &good[..good.len() - 1], char::from(good.as_bytes()[good.len() - 1] + 1));
    for (token, expected) in [
        (good, Passes),
        (spare_bits, BadToken),
        (sign(r#" {"alg":"ES256","kid":null,"typ":null}"#, &format!(" {claims}")), Passes),
        (sign(r#"{"alg":"ES256","crit":null}"#, &claims), BadToken),
        (sign(r#"{"alg":"ES256","kid":"other","kid":"first"}"#, &claims), BadToken),
        (sign(r#"{"alg":"ES256"}"#, &claims.replacen('{', r#"{"a":{"b":1,"b":2},"#, 1)), BadToken),
        (sign(r#"{"alg":"ES256"}"#, &claims.replacen('{', r#"{"scope":"a","scope":"b","#, 1)), BadToken),
        (sign(r#"{"alg":"ES256"}"#, &json!([stack.idp.url]).to_string()), BadToken),
    ] {
        assert_eq!(stack.admits(&token).await, expected, "{token}");
    }
}

#[tokio::test]
async fn claims_of_an_odd_type_cost_neither_a_good_token_nor_the_check_of_a_forged_one() {
    let (stack, forger) = (Stack::start("").await, Key::new("ES256", "first"));
    let odd = [
        json!({"jti": 7}),
        json!({"iat": "today"}),
        json!({"iat": -1}),
        json!({"aud": [7, stack.resource]}),
        json!({"nbf": -1, "exp": now() + 600}),
    ];
    for changes in odd {
        let claims = stack.idp.claims(&stack.resource, changes);
        assert_eq!(stack.admits(&stack.idp.key.sign(&claims)).await, Passes, "{claims}");
        assert_eq!(stack.admits(&forger.sign(&claims)).await, BadToken, "{claims}");
    }
}

#[tokio::test]
async fn a_kid_narrows_the_keys_and_only_a_named_key_proves_a_forgery() {
    let [first, second, stranger] = ["a", "b", "c"].map(|kid| Key::new("EdDSA", kid));
    let named = publishing([first.jwk(), second.jwk()]).await;
    let unnamed = publishing([patched(first.jwk(), json!({"kid": null}))]).await;
    for (stack, key, header, expected) in [
        (&named, &second, json!({}), None),
        (&named, &second, json!({"kid": null}), None),
        (&named, &second, json!({"kid": "a"}), Some("signature is not valid")),
        (&named, &second, json!({"kid": "c"}), Some("unknown key")),
        (&named, &second, json!({"alg": "ES256"}), Some("unknown key")),
        (&named, &stranger, json!({"kid": null}), Some("unknown key")),
        (&unnamed, &first, json!({}), None),
        (&unnamed, &stranger, json!({}), Some("unknown key")),
    ] {
        let (outcome, reply) = stack.exchange(stack.call("echo").bearer(&signed(stack, key, header.clone()))).await;
        assert_eq!(outcome, if expected.is_some() { BadToken } else { Passes }, "{header}");
        assert!(reply.text.contains(expected.unwrap_or_default()), "{header}: {reply:?}");
    }
}

#[tokio::test]
async fn a_cached_token_stops_when_its_key_is_renamed() {
    let stack = Plan::new().await.provider("keys_refresh = '100ms'").start("").await;
    let token = stack.token("");
    assert_eq!(stack.admits(&token).await, Passes);
    stack.idp.publish([patched(stack.idp.key.jwk(), json!({"kid": "renamed"}))]);
    eventually("the token is refused", async || stack.admits(&token).await == BadToken).await;
}

#[tokio::test]
async fn a_key_that_must_not_verify_is_skipped_by_name() {
    let key = Key::new("EdDSA", "");
    let okp = |changes: Value| patched(key.jwk(), changes);
    let rsa = |zeros: usize, bytes: usize| json!({"kty": "RSA", "n": base64url([vec![0; zeros], vec![0xc1; bytes]].concat()), "e": "AQAB"});
    let mut with_nulls = key.jwk();
    for member in ["key_ops", "oth", "n", "use"] {
        with_nulls[member] = Value::Null;
    }
    let cases = [
        (okp(json!({"key_ops": ["sign", "verify"], "alg": "Ed25519"})), true),
        (with_nulls, true),
        (okp(json!({"use": "enc"})), false),
        (okp(json!({"key_ops": ["encrypt"]})), false),
        (okp(json!({"key_ops": []})), false),
        (okp(json!({"alg": "ES256"})), false),
        (okp(json!({"crv": "X25519"})), false),
        (okp(json!({"kty": "oct"})), false),
        (okp(json!({"d": "AA"})), false),
        (okp(json!({"x": base64url([1; 33])})), false),
        (okp(json!({"kty": "EC", "crv": "P-256", "alg": null, "y": "AQ"})), false),
        (rsa(0, 255), false),
        (rsa(1, 255), false),
        (rsa(0, 256), true),
        (rsa(1, 1024), true),
        (rsa(0, 1025), false),
        (patched(rsa(0, 256), json!({"e": base64url([0xc1; 128])})), false),
    ];
    let stack = publishing(
        cases.iter().enumerate().map(|(at, (jwk, _))| patched(jwk.clone(), json!({"kid": format!("k{at}")}))),
    )
    .await;
    let logged = stack.gateway.logged(&["keys fetched"]).await;
    for (at, (jwk, usable)) in cases.iter().enumerate() {
        assert_eq!(logged.contains(&format!("skipped key \"k{at}\"")), !usable, "{jwk}: {logged}");
        let expected = if *usable && jwk["kty"] == "OKP" { Passes } else { BadToken };
        assert_eq!(stack.admits(&signed(&stack, &key, json!({"kid": format!("k{at}")}))).await, expected, "{jwk}");
    }
}

#[tokio::test]
async fn numbers_may_be_padded_or_lack_a_leading_zero() {
    let ec = std::iter::repeat_with(|| Key::new("ES256", "ec")).find(|key| decoded(&key.jwk()["x"])[0] == 0).unwrap();
    let rsa = Key::new("RS256", "rsa");
    let padded = |member: &Value| BASE64_STANDARD.encode([vec![0, 0], decoded(member)].concat());
    let stack = publishing([
        patched(ec.jwk(), json!({"x": base64url(&decoded(&ec.jwk()["x"])[1..]), "y": padded(&ec.jwk()["y"])})),
        patched(rsa.jwk(), json!({"n": padded(&rsa.jwk()["n"]), "e": padded(&rsa.jwk()["e"])})),
    ])
    .await;
    for key in [ec, rsa] {
        assert_eq!(stack.admits(&signed(&stack, &key, json!({}))).await, Passes, "{}", key.kid);
    }
}

#[tokio::test]
async fn a_set_without_keys_withdraws_them_all() {
    let plan = Plan::new().await;
    let published = json!({"keys": [plan.idp.key.jwk()]});
    let keys = Mock::start(move |_| ready(respond_json(200, &published))).await;
    let stack = plan.provider(&format!("jwks_url = '{}'\nkeys_refresh = '100ms'", keys.url)).start("").await;
    let token = stack.token("");
    assert_eq!(stack.admits(&token).await, Passes);
    keys.answer(|_| ready(respond_json(200, &json!({"keys": []}))));
    eventually("the token is refused", async || stack.admits(&token).await == Unavailable).await;
}

#[tokio::test]
async fn a_pem_holds_several_keys_however_its_lines_were_pasted() {
    let [first, second, stranger] = ["a", "b", "c"].map(|kid| Key::new("EdDSA", kid));
    for line_break in ["\n", "\r\n", "\\n", ""] {
        let pasted = (first.pem() + &second.pem()).replace('\n', line_break);
        let plan = Plan::new().await.setup(|setup| setup.file("keys.pem", pasted));
        let stack = plan.provider("public_key_file = 'keys.pem'").start("").await;
        for (key, expected) in [(&first, Passes), (&second, Passes), (&stranger, BadToken)] {
            assert_eq!(stack.admits(&signed(&stack, key, json!({}))).await, expected, "{line_break:?}");
        }
    }
}

#[test]
fn a_pem_holds_only_strong_keys() {
    let beside_junk = Key::new("EdDSA", "").pem() + &pem(b"junk");
    for (text, is_valid) in
        [(rsa_pem(256), true), (rsa_pem(255), false), (beside_junk, false), ("no key".into(), false)]
    {
        let provider = "kind = 'oidc'\nissuer = 'https://idp.example'\npublic_key_file = 'key.pem'";
        let checked = check_in(&Setup::new().file("key.pem", &text), provider, "");
        assert_eq!(checked.is_valid, is_valid, "{text}: {checked:?}");
    }
}

#[tokio::test]
async fn an_ed25519_key_of_small_order_is_skipped_so_no_unsigned_token_passes() {
    let field = |low: u8| [&[low][..], &[0xff; 30], &[0x7f]].concat();
    let identity = [&[1][..], &[0; 31]].concat();
    let order_8 = ["JuiVj8KyJ7BFw_SJ8u-Y8NXfrAXTxjM5sTgCiG1T_AU", "xxdqcD1N2E-6PAt2DRBnDyogU_osOczGTsf9d5KsA3o"];
    let mut points = vec![vec![0; 32], identity.clone(), field(0xec), field(0xed), field(0xee)];
    points.extend(order_8.map(|point| decoded(&point.into())));
    points.extend(points.clone().iter().map(|point| [&point[..31], &[point[31] | 0x80]].concat()));
    points.push(Vec::new());

    let sound = Key::new("EdDSA", "sound");
    let weak = |(at, x): (usize, &Vec<u8>)| patched(sound.jwk(), json!({"kid": format!("k{at}"), "x": base64url(x)}));
    let stack = publishing(points.iter().enumerate().map(weak).chain([sound.jwk()])).await;
    let logged = stack.gateway.logged(&["keys fetched"]).await;
    assert_eq!(logged.matches("a point of small order").count(), points.len(), "{logged}");

    // Under the identity as the key, this is a valid signature of every message.
    let token = signed(&stack, &sound, json!({"kid": "k1"}));
    let unsigned = format!("{}.{}", token.rsplit_once('.').unwrap().0, base64url([&identity[..], &[0; 32]].concat()));
    assert_eq!(stack.admits(&unsigned).await, BadToken);
    assert_eq!(stack.admits(&signed(&stack, &sound, json!({}))).await, Passes);

    let der = [b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00", &identity[..]].concat();
    let provider = "kind = 'oidc'\nissuer = 'https://idp.example'\npublic_key_file = 'key.pem'";
    assert!(!check_in(&Setup::new().file("key.pem", pem(&der)), provider, "").is_valid);
}
