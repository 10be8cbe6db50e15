use proptest::prelude::*;
use url::Url;

use super::seeded;
use crate::protocol::mcp::uri::ResourceUri;

const PLAIN_HOSTS: &str = r"a\.example|A\.example\.|%61\.example|localhost";
const WEB_HOSTS: &str = r"ａ。example。|é\.example|127\.1|0x7f\.0\.0\.1|\[0:0::1\]";
const REST: &str = r"(:|:80|:0443|:21|:0081)?([/\\]{1,2}(a|é|%61|%2F|a b|\.|%2e\.|;|@|)){0,3}(\?a\\b)?(#a)?";

fn uris() -> impl Strategy<Value = String> {
    let web = format!(r"(https|HTTP|ws|ftp):[/\\]{{0,3}}(u@)?({PLAIN_HOSTS}|{WEB_HOSTS})");
    let other = format!(r"(file|FILE|ui):/{{0,3}}({PLAIN_HOSTS})");
    proptest::string::string_regex(&format!("({web}|{other}){REST}")).unwrap()
}

fn stem(uri: &ResourceUri) -> &str {
    uri.canonical().split('?').next().unwrap().trim_end_matches('/')
}

fn spellings(uri: &str) -> Vec<String> {
    ResourceUri::parse(uri).unwrap().spellings(100)
}

#[test]
fn an_ordinary_uri_has_few_spellings_and_none_has_many() {
    assert_eq!(spellings("https://docs.example/a"), ["https:/docs.example/a", "https:/docs.example/a/"]);
    assert_eq!(spellings("file:///a"), ["file:///a", "file:///a/", "file:/a", "file:/a/"]);
    let costly = spellings(&format!(r"file://é%2Fö\ü@ä/{}", "a;b?c#".repeat(1300)));
    assert!((30..=144).contains(&costly.len()), "{}", costly.len());
    assert!(costly.iter().all(|spelling| spelling.len() < 110));
}

#[test]
fn a_host_has_the_limits_of_dns() {
    let fits = |start: &str, host: String| ResourceUri::parse(&format!("{start}{host}:8080/a")).is_ok();
    for start in ["https://", "ws:", "file://", "https://user@"] {
        assert!(fits(start, "a.".repeat(127) + "a") && !fits(start, "a.".repeat(128)));
        assert!(fits(start, "é".repeat(63)) && !fits(start, "é".repeat(64)) && !fits(start, "%C3%A9".repeat(64)));
        assert!(!fits(start, format!("XN--{}", "a".repeat(60))));
    }
    assert!(fits("search://", "é".repeat(2000)));
}

proptest! {
    #![proptest_config(seeded(3000))]

    /// Most servers hand a URI to a WHATWG parser before they look it up.
    #[test]
    fn a_uri_is_judged_as_what_a_url_parser_makes_of_it(sent in uris()) {
        if let (Ok(uri), Ok(parsed)) = (ResourceUri::parse(&sent), Url::parse(&sent)) {
            let parsed = ResourceUri::parse(parsed.as_str()).unwrap();
            prop_assert_eq!(stem(&uri), stem(&parsed));
        }
    }
}
