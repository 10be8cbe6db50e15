//! Judging a running call's token again.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde_json::{Value, json};
use tokio::net::TcpListener;

use super::signer::Signer;
use super::verifier::{token, verifier, verifier_for};
use crate::auth::identity::{Occasion, Presented, Verifier, key_changes};
use crate::base::clock::now;

/// The subject, or the reason for the refusal.
async fn as_of(verifier: &Verifier, token: &str, admitted_at: u64) -> String {
    match verifier.verify(Presented::bearer(token.as_bytes()), None, Occasion::RunningCall { admitted_at }).await {
        Ok(caller) => caller.identity().unwrap().subject.clone(),
        Err(rejection) => rejection.error.reason().0.to_owned(),
    }
}

/// A loopback URL that answers everything with the JSON that the test last set.
async fn serve(first: Value) -> (String, Arc<Mutex<Value>>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (url, json) = (format!("http://{}", listener.local_addr().unwrap()), Arc::new(Mutex::new(first)));
    let shared = json.clone();
    tokio::spawn(async move {
        while let Ok((stream, _)) = listener.accept().await {
            let json = shared.clone();
            let answer =
                move |_| std::future::ready(Ok::<_, Infallible>(http::Response::new(json.lock().unwrap().to_string())));
            tokio::spawn(
                hyper::server::conn::http1::Builder::new().serve_connection(TokioIo::new(stream), service_fn(answer)),
            );
        }
    });
    (url, json)
}

#[tokio::test]
async fn only_an_expiry_since_the_admission_is_forgiven() {
    let (verifier, long_ago) = (verifier(""), now() - 3600);
    let expired = |changes| token(1, json!({}), super::signer::patched(json!({"exp": long_ago + 600}), &changes));
    for (token, expected) in [
        (expired(json!({})), "alice"),
        (expired(json!({"exp": long_ago - 600})), "expired"),
        (expired(json!({"sub": "gone"})), "revoked"),
        (expired(json!({"aud": "other"})), "wrong_audience"),
        (expired(json!({"iss": "https://removed.example"})), "wrong_issuer"),
        ("lapsed".to_owned(), "ci"),
        ("dwk_removed".to_owned(), "unknown_token"),
    ] {
        assert_eq!(as_of(&verifier, &token, long_ago).await, expected, "{token}");
        assert!(
            verifier.verify(Presented::bearer(token.as_bytes()), None, Occasion::NewRequest).await.is_err(),
            "{token}"
        );
    }
}

#[tokio::test]
async fn a_withdrawn_key_is_announced_and_then_refused() {
    for successors in [vec![Signer::new(2).jwk()], vec![]] {
        let (url, published) = serve(json!({"keys": [Signer::new(1).jwk()]})).await;
        let verifier = verifier_for(&format!("jwks_url = '{url}'\nkeys_refresh = '100ms'"), "");
        let token = token(1, json!({}), json!({}));
        assert_eq!(as_of(&verifier, &token, now()).await, "alice");

        let mut changes = key_changes();
        *published.lock().unwrap() = json!({"keys": successors});
        tokio::time::timeout(Duration::from_secs(30), changes.changed()).await.unwrap().unwrap();
        assert_eq!(as_of(&verifier, &token, now()).await, "unknown_key");
    }
}

#[tokio::test]
async fn an_opaque_token_may_lapse_but_not_be_withdrawn() {
    // The first is inactive once its `exp` has passed, and the second before.
    for (expires, expected) in [(now() - 1, "alice"), (now() + 600, "unknown_token")] {
        let active = json!({"active": true, "sub": "alice", "aud": "https://gw.example/mcp", "exp": expires});
        let (url, answer) = serve(active).await;
        let introspection =
            format!("introspection = {{ url = '{url}', client_id = 'c', client_secret = 's', cache = '0s' }}");
        let (verifier, admitted_at) = (verifier(&introspection), now());
        assert!(verifier.verify(Presented::bearer(b"opaque"), None, Occasion::NewRequest).await.is_ok());
        *answer.lock().unwrap() = json!({"active": false});
        assert_eq!(as_of(&verifier, "opaque", admitted_at).await, expected);
        assert!(verifier.verify(Presented::bearer(b"opaque"), None, Occasion::NewRequest).await.is_err());
    }
}
