//! A provider's error may quote what it was sent, whole or in part.

const MAX_TEXT: usize = 400;
/// A word that shares this many bytes in a row with a secret is hidden.
const RUN: usize = 8;
const HIDDEN: &str = "(hidden)";

/// The start of `text`, without the words that come from `secrets`.
pub fn redact(text: &str, secrets: &[&str]) -> String {
    let mut text = text[..text.floor_char_boundary(MAX_TEXT)].to_owned();
    // One that is short or has spaces would get past the comparison of words.
    for secret in secrets.iter().filter(|secret| secret.len() > 3) {
        text = text.replace(secret, HIDDEN);
    }
    let words = text.split_whitespace();
    let shown = words.map(|word| if secrets.iter().any(|secret| quotes(word, secret)) { HIDDEN } else { word });
    shown.collect::<Vec<_>>().join(" ")
}

fn quotes(word: &str, secret: &str) -> bool {
    let mut runs = (0..word.len()).filter_map(|start| word.get(start..start + RUN));
    runs.any(|run| secret.contains(run))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_and_cut_secrets_go_and_the_rest_stays() {
        let secrets = ["eyJhbGciOiJFUzI1NiJ9.cGF5bG9hZA", "p@ss word"];
        assert_eq!(redact("no audience é api", &secrets), "no audience é api");
        assert_eq!(redact("bad token='eyJhbGciOi...' for\r\np@ss word", &secrets), "bad (hidden) for (hidden)");
    }
}
