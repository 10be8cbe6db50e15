//! A token in a file as people save it: bare, quoted, as a header line, or in a token endpoint's answer.

use http::HeaderName;
use http::header::AUTHORIZATION;
use serde_json::Value;

/// A longer word before a colon is rather the first line of a token, which must not be printed.
const MAX_HEADER_NAME: usize = 40;

pub struct Saved {
    pub token: String,
    /// The header that it was copied with, unless that is `Authorization`.
    pub header: Option<HeaderName>,
}

impl Saved {
    pub fn bearer(token: String) -> Self {
        Self { token, header: None }
    }

    pub fn read(text: &str) -> Option<Self> {
        let answer: Value = serde_json::from_str(text).unwrap_or_default();
        let text = answer["access_token"].as_str().unwrap_or(text).trim().trim_matches(['"', '\'']);
        let mut words = text.split_whitespace().peekable();
        let header = words.next_if(|word| header_name(word).is_some()).and_then(header_name);
        words.next_if(|word| word.eq_ignore_ascii_case("bearer"));
        // A terminal or a mail may have wrapped it.
        let token: String = words.collect();
        (!token.is_empty()).then(|| Self { token, header: header.filter(|name| name != AUTHORIZATION) })
    }
}

fn header_name(word: &str) -> Option<HeaderName> {
    word.strip_suffix(':').filter(|name| name.len() <= MAX_HEADER_NAME)?.parse().ok()
}
