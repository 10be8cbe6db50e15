//! Secrets, and the one place where they are blotted out of text.
//!
//! The config registers each secret that it reads. The log and what commands print pass [`redact`].
//! Text from a peer that was sent more than that, such as a user's token, passes a [`Redactor`] that
//! also knows those, and so does an error on its way to a caller.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashSet};
use std::fmt;
use std::sync::{LazyLock, PoisonError, RwLock};

use base64::prelude::{BASE64_STANDARD, Engine};
use memchr::memmem;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::de::IgnoredAny;
use url::{Url, form_urlencoded};

use super::cache::table::Spread;

const BLOT: &str = "(secret)";
/// From the operator, any run of this many bytes of a secret is hidden, so an echo that was cut short is caught too.
const RUN: usize = 12;
/// A shorter secret would blot out ordinary words.
const MIN_SECRET: usize = 6;
/// A value that is only presumed secret may be a setting such as "enabled".
const MIN_PRESUMED: usize = 8;
/// Of one value. That is enough for an RSA key.
const MAX_SECRET: usize = 16 * 1024;
/// When reloads have brought this many runs or forms, the older half is forgotten. Each load registers its secrets again.
const MAX_RUNS: usize = 1 << 18;
const MAX_FORMS: usize = 1 << 14;

/// How the name of a credential ends, in a header, a variable, a flag or a query.
const SECRET_NAMES: [&str; 14] = [
    "auth",
    "authorization",
    "cookie",
    "credential",
    "credentials",
    "key",
    "pass",
    "passwd",
    "password",
    "pwd",
    "secret",
    "sig",
    "signature",
    "token",
];
/// How the name of a header or a variable ends that never holds one.
const PLAIN_NAMES: [&str; 9] =
    ["accept", "agent", "content-type", "home", "host", "language", "path", "tmpdir", "version"];
const URL_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// The newer and the older half.
static REGISTERED: LazyLock<RwLock<[Redactor; 2]>> = LazyLock::new(RwLock::default);

/// Text that is never printed.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: &str) -> Self {
        Self(text.to_owned())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(secret)")
    }
}

/// Secrets to blot out beside the registered ones, each in the forms in which it is sent or printed.
#[derive(Default)]
pub struct Redactor {
    forms: BTreeSet<String>,
    runs: HashSet<[u8; RUN], Spread>,
}

/// What counts as a secret in a text.
#[derive(Clone, Copy, PartialEq)]
enum Match {
    AnyRun,
    Whole,
}

/// `text` without the registered secrets. JSON stays valid.
pub fn redact(text: &str) -> Cow<'_, str> {
    blot(text, None, Match::AnyRun)
}

/// Lets `add` name secrets that [`redact`] hides from now on.
pub fn register(add: impl FnOnce(&mut Redactor)) {
    let [newer, older] = &mut *REGISTERED.write().unwrap_or_else(PoisonError::into_inner);
    if newer.runs.len() > MAX_RUNS / 2 || newer.forms.len() > MAX_FORMS / 2 {
        *older = std::mem::take(newer);
    }
    add(newer);
}

impl Redactor {
    /// `text` without these secrets and the registered ones. JSON stays valid.
    pub fn redact<'a>(&self, text: &'a str) -> Cow<'a, str> {
        blot(text, Some(self), Match::AnyRun)
    }

    /// `text` without whole secrets. If parts were hidden too, a caller who knows how a key starts, and
    /// whose input an error quotes, could guess the rest a byte at a time.
    pub fn redact_for_caller<'a>(&self, text: &'a str) -> Cow<'a, str> {
        blot(text, Some(self), Match::Whole)
    }

    /// Of a URL or an `Authorization` value, only the credentials count.
    pub fn add(&mut self, secret: &str) {
        for line in secret[..secret.floor_char_boundary(MAX_SECRET)].lines().map(str::trim) {
            let scheme = line.split_once(' ').map(|(scheme, rest)| (scheme.to_ascii_lowercase(), rest.trim()));
            match (as_url(line), scheme) {
                (Some(url), _) => {
                    self.add_url(&url);
                    // A webhook's is its credential.
                    url.path_segments()
                        .into_iter()
                        .flatten()
                        .filter(|part| looks_random(part))
                        .for_each(|part| self.add_forms(part));
                }
                (_, Some((scheme, token))) if matches!(&*scheme, "bearer" | "token" | "basic") => {
                    self.add_forms(token);
                    let decoded = BASE64_STANDARD.decode(token).ok().and_then(|pair| String::from_utf8(pair).ok());
                    if let Some((user, password)) = decoded.as_deref().and_then(|pair| pair.split_once(':')) {
                        self.add_forms(if password.is_empty() { user } else { password });
                    }
                }
                _ => self.add_forms(line),
            }
        }
    }

    /// For a header or a variable that this peer was sent. Any value counts, unless its name shows it to be plain.
    pub fn add_sent(&mut self, name: &str, value: &str) {
        if ends_with_any(name, &SECRET_NAMES) || value.len() >= MIN_PRESUMED && !ends_with_any(name, &PLAIN_NAMES) {
            self.add(value);
        }
    }

    /// For a value that is hidden in all text, where a word such as "production" must stay. It counts
    /// only if its name or its shape is that of a credential.
    pub fn add_if_credential(&mut self, name: &str, value: &str) {
        let is_random = looks_random(value) && !ends_with_any(name, &["id"]) && !ends_with_any(name, &PLAIN_NAMES);
        if is_random || ends_with_any(name, &SECRET_NAMES) {
            self.add(value);
        } else if let Some(url) = as_url(value) {
            self.add_url(&url);
        }
    }

    /// Its password, and the credentials in its query.
    pub fn add_url(&mut self, url: &Url) {
        let credential = url
            .password()
            .unwrap_or_else(|| Some(url.username()).filter(|user| looks_random(user)).unwrap_or_default());
        self.add_forms(credential);
        self.add_forms(&percent_decode_str(credential).decode_utf8_lossy());
        if (1..MIN_SECRET).contains(&credential.len()) {
            self.forms.insert(format!(":{credential}@"));
        }
        url.query_pairs().for_each(|(name, value)| self.add_if_credential(&name, &value));
    }

    /// The credentials among a program's arguments: `--api-key X`, `--api-key=X`, `TOKEN=X`, `Authorization: X`, or a URL's.
    pub fn add_arguments(&mut self, arguments: &[String]) {
        let mut flag = "";
        for argument in arguments {
            if !argument.starts_with('-') {
                self.add_if_credential(flag, argument);
            }
            for (at, _) in argument.match_indices(['=', ':']).take(4).filter(|_| as_url(argument).is_none()) {
                self.add_if_credential(&argument[..at], argument[at + 1..].trim());
            }
            flag = if argument.starts_with('-') && !argument.contains('=') { argument } else { "" };
        }
    }

    fn add_forms(&mut self, secret: &str) {
        if secret.len() < MIN_SECRET {
            return;
        }
        for form in forms(secret).into_iter().filter(|form| form.len() >= MIN_SECRET) {
            self.runs.extend(form.as_bytes().array_windows().copied());
            self.forms.insert(form);
        }
    }

    /// Sets `hidden` for each byte of `text` that belongs to a secret. It stays empty while none does.
    fn mark(&self, text: &[u8], matching: Match, hidden: &mut Vec<bool>) {
        let mut hide = |at: usize, size: usize| {
            hidden.resize(text.len(), false);
            hidden[at..at + size].fill(true);
        };
        if matching == Match::AnyRun && !self.runs.is_empty() {
            let runs = text.array_windows().enumerate();
            runs.filter(|(_, run)| self.runs.contains(*run)).for_each(|(at, _)| hide(at, RUN));
        }
        for form in self.forms.iter().filter(|form| matching == Match::Whole || form.len() < RUN) {
            let is_in_word = |at: usize| text.get(at).is_some_and(|byte| byte.is_ascii_alphanumeric() || *byte == b'_');
            // A very short one may be part of a word by chance.
            let may_be_chance = form.len() < MIN_PRESUMED && !form.ends_with('@');
            for at in memmem::find_iter(text, form) {
                if !(may_be_chance && (is_in_word(at.wrapping_sub(1)) || is_in_word(at + form.len()))) {
                    hide(at, form.len());
                }
            }
        }
    }
}

fn blot<'a>(text: &'a str, more: Option<&Redactor>, matching: Match) -> Cow<'a, str> {
    let mut hidden = Vec::new();
    for redactor in REGISTERED.read().unwrap_or_else(PoisonError::into_inner).iter().chain(more) {
        redactor.mark(text.as_bytes(), matching, &mut hidden);
    }
    if hidden.is_empty() {
        return text.into();
    }
    // In JSON only the content of strings is replaced, and an escape goes or stays whole.
    let is_json = text.trim_start().starts_with(['{', '[']) && serde_json::from_str::<IgnoredAny>(text).is_ok();
    let (mut shown, mut at, mut in_string, mut in_blot) = (String::new(), 0, false, false);
    while let Some(next) = text[at..].chars().next() {
        let end = match next {
            '\\' if is_json => at + if text[at + 1..].starts_with('u') { 6 } else { 2 },
            _ => at + next.len_utf8(),
        };
        in_string ^= next == '"';
        let is_hidden = hidden[at..end].contains(&true) && (!is_json || in_string && next != '"');
        if !is_hidden {
            shown += &text[at..end];
        } else if !in_blot {
            shown += BLOT;
        }
        (at, in_blot) = (end, is_hidden);
    }
    shown.into()
}

/// As it is, as it is sent in a URL, a form or HTTP Basic, and as programs print it in a quoted string.
fn forms(secret: &str) -> BTreeSet<String> {
    let quoted = serde_json::Value::from(secret).to_string();
    let json = &quoted[1..quoted.len() - 1];
    let with_codes = |needs_code: fn(u16) -> bool| {
        let spell = |unit: u16| match u8::try_from(unit) {
            Ok(byte) if !needs_code(unit) => char::from(byte).to_string(),
            _ => format!("\\u{unit:04x}"),
        };
        json.encode_utf16().map(spell).collect()
    };
    let in_form: String = form_urlencoded::byte_serialize(secret.as_bytes()).collect();
    let mut forms = BTreeSet::from([
        secret.to_owned(),
        utf8_percent_encode(secret, URL_ESCAPED).to_string(),
        json.to_owned(),
        // The JSON of PHP, of Python and of Go.
        json.replace('/', "\\/"),
        with_codes(|unit| unit > 0x7e),
        with_codes(|unit| u8::try_from(unit).is_ok_and(|byte| b"<>&".contains(&byte))),
        secret.replace('\\', "\\\\").replace('\'', "\\'"),
    ]);
    // In base64 only whole groups of three bytes are independent of what stands around them.
    for plain in [secret, &in_form] {
        let groups = |skipped: usize| plain.as_bytes()[skipped..].as_chunks::<3>().0.as_flattened();
        forms.extend((0..3).map(|skipped| BASE64_STANDARD.encode(groups(skipped))));
    }
    forms.insert(in_form);
    forms
}

fn as_url(text: &str) -> Option<Url> {
    Url::parse(text.strip_prefix("jdbc:").unwrap_or(text)).ok().filter(Url::has_host)
}

fn ends_with_any(name: &str, endings: &[&str]) -> bool {
    let name = name.to_ascii_lowercase();
    endings.iter().any(|ending| name.ends_with(ending))
}

/// Whether it is long, and mixes letters and digits as keys do and as words and names do not.
fn looks_random(value: &str) -> bool {
    let is_key_like =
        value.len() >= 20 && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_+=".contains(&byte));
    let switches = value.as_bytes().array_windows().filter(|[a, b]| a.is_ascii_digit() != b.is_ascii_digit());
    is_key_like && switches.count() >= 4
}

#[cfg(test)]
mod tests {
    use super::*;

    fn knowing(add: impl FnOnce(&mut Redactor)) -> Redactor {
        let mut redactor = Redactor::default();
        add(&mut redactor);
        redactor
    }

    #[test]
    fn a_secret_is_hidden_whole_cut_and_encoded() {
        let redactor = knowing(|known| known.add("p@ss wörd/\"0123456789"));
        for (text, shown) in [
            ("no audience é api", "no audience é api"),
            ("bad p@ss wörd/\"0123456789!", "bad (secret)!"),
            ("bad p@ss wörd/\"012...", "bad (secret)..."),
            ("?a=p%40ss%20w%C3%B6rd%2F%220123456789&b", "?a=(secret)&b"),
            ("a=p%40ss+w%C3%B6rd%2F%220123456789", "a=(secret)"),
            (r#"said 'p@ss w\u00f6rd/\"0123456789'"#, "said '(secret)'"),
            (r#"{"a":"p@ss wörd\/\"0123456789","b":1}"#, r#"{"a":"(secret)","b":1}"#),
        ] {
            assert_eq!(redactor.redact(text), shown);
        }
        for user in ["a", "ab", "abc"] {
            let basic = BASE64_STANDARD.encode(format!("{user}:p@ss wörd/\"0123456789"));
            let shown = redactor.redact_for_caller(&basic);
            assert!(shown.len() <= 8 + BLOT.len() + 4, "{shown}");
        }
    }

    #[test]
    fn a_caller_cannot_tell_a_nearly_right_guess_from_a_wrong_one() {
        let redactor = knowing(|known| known.add("github_pat_0123456789"));
        let guesses = "github_pat_0 github_pat_012345678 ithub_pat_0123456789";
        assert_eq!(redactor.redact_for_caller(guesses), guesses);
        assert_eq!(redactor.redact_for_caller("'github_pat_0123456789'"), "'(secret)'");
    }

    #[test]
    fn json_stays_valid_though_the_secret_is_json() {
        let text = r#"{"type":"service_account","n":[1,2,3],"private_key":"a\nb\"cdefghijklmnop"}"#;
        let shown = knowing(|known| known.add(text)).redact(text).into_owned();
        assert!(serde_json::from_str::<IgnoredAny>(&shown).is_ok() && !shown.contains("cdef"), "{shown}");
    }

    #[test]
    fn only_the_credentials_of_a_url_or_a_header_are_hidden() {
        for (value, text, shown) in [
            (
                "postgres://app:PASS%21WORD@db/{user}",
                "postgres://app:PASS%21WORD@db/a PASS!WORD",
                "postgres://app:(secret)@db/a (secret)",
            ),
            ("redis://:pw@cache:6379", "redis://:pw@cache:6379", "redis://(secret)cache:6379"),
            (
                "https://api/v1?api-version=2024-01-01&sig=abcdef",
                "2024-01-01 abcdef xabcdef",
                "2024-01-01 (secret) xabcdef",
            ),
            ("Bearer hunter22", "Bearer hunter22", "Bearer (secret)"),
            ("Basic YWRhOmh1bnRlcjIy", "ada, hunter22", "ada, (secret)"),
        ] {
            assert_eq!(knowing(|known| known.add(value)).redact(text), shown);
        }
    }

    #[test]
    fn a_setting_is_hidden_only_in_the_words_of_the_peer_that_was_sent_it() {
        for (name, value, everywhere, from_peer) in [
            ("X-Api-Key", "letmein", true, true),
            ("X-Acme", "a1b2c3d4e5f6g7h8i9j0", true, true),
            ("NODE_ENV", "production", false, true),
            ("DEBUG", "enabled", false, false),
            ("X-GitHub-Api-Version", "2022-11-28", false, false),
        ] {
            let hides = |redactor: Redactor| redactor.redact(value) == BLOT;
            assert_eq!(hides(knowing(|known| known.add_if_credential(name, value))), everywhere, "{name}");
            assert_eq!(hides(knowing(|known| known.add_sent(name, value))), from_peer, "{name}");
        }
    }

    #[test]
    fn credentials_are_found_among_a_programs_arguments() {
        let arguments = [
            "-y",
            "@acme/server-2024",
            "--api-key",
            "first-one",
            "--token=second-one",
            "--env=DB_PASSWORD=third-one",
            "--header",
            "Authorization: Bearer fourth-one",
            "--db=mysql://app:fifth-one@db/shop",
            "--mode",
            "read-only",
        ];
        let redactor = knowing(|known| known.add_arguments(&arguments.map(str::to_owned)));
        assert_eq!(
            redactor.redact(&arguments.join(" ")),
            "-y @acme/server-2024 --api-key (secret) --token=(secret) --env=DB_PASSWORD=(secret) \
             --header Authorization: Bearer (secret) --db=mysql://app:(secret)@db/shop --mode read-only"
        );
    }
}
