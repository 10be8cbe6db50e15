//! A moment of the lease that no client can time from outside.

use std::net::Ipv4Addr;
use std::path::Path;
use std::pin::pin;

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderValue, Method, Uri};

use super::Config;
use super::inbound::{Inbound, Received};
use super::lease::Lease;
use super::record::Record;
use super::state::Gateway;
use crate::base::crypto::{digest, hex};
use crate::config::{self, Source};
use crate::protocol::mcp::Call;

/// With an API key and a built-in tool, it needs no peer.
fn config(more: &str) -> Config {
    let text = format!(
        "server = {{ public_url = 'https://gw.example', audit = false }}
        providers.robots = {{ kind = 'api-keys', keys = [{{ sha256 = '{}', subject = 'ci' }}] }}
        endpoints.main.tools.me.builtin = 'whoami'
        {more}",
        hex(&digest(b"dwk_ci"))
    );
    config::load(&Source::from_text(Path::new("config.toml"), &text)).unwrap().config
}

#[tokio::test]
async fn work_that_ends_together_with_a_change_is_judged_by_that_change() {
    const CALL: &str = r#"{"jsonrpc":"2.0","id":1,"method":"tools/call","params":{"name":"me"}}"#;
    for (change, expected) in [("revoked.subjects = ['other']", Ok("done")), ("revoked.subjects = ['ci']", Err(401))] {
        let gateway = Gateway::new(config(""));
        let headers = HeaderMap::from_iter([(AUTHORIZATION, HeaderValue::from_static("Bearer dwk_ci"))]);
        let address = Ipv4Addr::LOCALHOST.into();
        let inbound = Inbound { method: Method::POST, uri: Uri::default(), headers, address, body: None };
        let mut lease = Lease::begin(gateway.enter("/mcp").unwrap(), address, &inbound.headers).await.ok().unwrap();
        let mut record = Record::begin(&lease.route.service.recorder, &inbound);
        let call = Call::post(inbound.headers, CALL.into()).unwrap();
        let received = Received { call, uri: inbound.uri, charge: lease.allowance.empty_charge() };
        assert!(super::admission::admit(&mut lease, received, &mut record).await.is_ok());

        let work = async {
            gateway.reload(config(change));
            "done"
        };
        let outcome = lease.during(pin!(work)).await;
        assert_eq!(outcome.map_err(|refusal| refusal.status.as_u16()), expected, "{change}");
    }
}
