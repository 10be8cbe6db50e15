//! A URL with `{name}` placeholders in its path and query.

use std::fmt;

use percent_encoding::{percent_decode_str, percent_encode_byte};

/// These stand for placeholders in a text that can hold no control character.
const GUARDED: char = '\u{1}';
const FREE: char = '\u{2}';

#[derive(Clone)]
pub struct UrlTemplate {
    /// The origin, and the part of the path that an API's routes have in common.
    base: String,
    path: Vec<Piece>,
    /// What stands between the `&`s.
    query: Vec<Vec<Piece>>,
    /// The query parameters that the URL itself sets.
    pub query_names: Vec<String>,
}

#[derive(Clone)]
enum Piece {
    Text(String),
    Placeholder(String),
}

/// What a placeholder's value becomes.
#[derive(Clone, Copy, PartialEq)]
pub enum Slot {
    /// A part of a path. Some servers keep theirs in the query: `?r=users/{id}`.
    Route,
    /// The whole value of a query parameter.
    Value,
}

impl UrlTemplate {
    /// A handler's URL. Braces around anything but a name stay as they are in a query, where they
    /// may be JSON.
    pub fn parse(text: &str) -> Result<Self, String> {
        let text = without_controls(text.trim());
        let host = text.find("://").map_or(0, |at| at + "://".len());
        let (origin, rest) = text.split_at(text[host..].find(['/', '\\', '?', '#']).map_or(text.len(), |at| host + at));
        let is_name = |name: &str| name.chars().all(|c| c.is_alphanumeric() || "_-.".contains(c));
        Self::new(origin, rest, "", is_name)
    }

    /// An API's `path` under its `base`, which has no query. `query` is the base URL's.
    pub fn under(base: &str, path: &str, query: Option<&str>) -> Result<Self, String> {
        let climbs = percent_decode_str(path).decode_utf8_lossy().split(['/', '\\']).any(|segment| segment == "..");
        if !path.starts_with('/') || climbs || path.contains(char::is_control) {
            return Err("its path must start with `/` and stay under the base URL".to_owned());
        }
        Self::new(base.trim_end_matches('/'), path, query.unwrap_or_default(), |_| true)
    }

    fn new(base: &str, rest: &str, fixed_query: &str, is_name: fn(&str) -> bool) -> Result<Self, String> {
        if base.contains(['{', '}']) {
            return Err("a placeholder may stand only in the path or the query, never in the host".to_owned());
        }
        let rest = rest.split('#').next().unwrap_or_default();
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let path = pieces(path, is_name);
        if path.iter().any(|piece| matches!(piece, Piece::Text(text) if text.contains(['{', '}']))) {
            return Err(
                "a placeholder is a plain name in braces, such as {id}; write any other brace as %7B or %7D".into()
            );
        }
        let mut query: Vec<_> =
            query.split('&').filter(|pair| !pair.is_empty()).map(|pair| pieces(pair, is_name)).collect();
        let is_named = |pair: &Vec<Piece>| match &pair[..] {
            [Piece::Text(_)] => true,
            [Piece::Text(start), ..] => start.contains('='),
            _ => false,
        };
        if !query.iter().all(is_named) {
            return Err("a placeholder in the query must be in a value, as in ?q={text}".to_owned());
        }
        query.extend(fixed_query.split_terminator('&').map(|pair| vec![Piece::Text(pair.into())]));
        let name = |pair: &Vec<Piece>| match pair.first()? {
            Piece::Text(start) => Some(url::form_urlencoded::parse(start.as_bytes()).next()?.0.into_owned()),
            Piece::Placeholder(_) => None,
        };
        Ok(Self { base: base.to_owned(), path, query_names: query.iter().filter_map(name).collect(), query })
    }

    /// Every placeholder's name.
    pub fn placeholders(&self) -> impl Iterator<Item = &str> {
        self.path.iter().chain(self.query.iter().flatten()).filter_map(|piece| match piece {
            Piece::Placeholder(name) => Some(name.as_str()),
            Piece::Text(_) => None,
        })
    }

    /// The query parameters that hold no placeholder, decoded.
    pub fn fixed_query(&self) -> Vec<(String, String)> {
        let pair = |pieces: &Vec<Piece>| match &pieces[..] {
            [Piece::Text(text)] => url::form_urlencoded::parse(text.as_bytes()).into_owned().next(),
            _ => None,
        };
        self.query.iter().filter_map(pair).collect()
    }

    pub fn base(&self) -> &str {
        &self.base
    }

    /// Below the base, as it was written.
    pub fn path(&self) -> String {
        let written = |piece: &Piece| match piece {
            Piece::Text(text) => text.clone(),
            Piece::Placeholder(name) => format!("{{{name}}}"),
        };
        if self.path.is_empty() { "/".to_owned() } else { self.path.iter().map(written).collect() }
    }

    /// The path below the base. `value` gives a placeholder's encoded text, if it has one.
    pub(super) fn fill_path(&self, value: &Values<'_>) -> Result<String, String> {
        join(&self.path, value)
    }

    /// Whether a server could read another value for one of `guarded`. It could take `acme-eu-q3` apart
    /// in two ways, if the segment is `{org}-{name}`.
    pub(super) fn is_ambiguous(&self, guarded: &[String], value: &Values<'_>) -> Result<bool, String> {
        let mark =
            |name: &str, _| Ok(Some(if guarded.iter().any(|guarded| guarded == name) { GUARDED } else { FREE }.into()));
        let has_several =
            |pieces: &&Vec<Piece>| pieces.iter().filter(|piece| matches!(piece, Piece::Placeholder(_))).count() > 1;
        for pieces in [&self.path].into_iter().chain(&self.query).filter(has_several) {
            let (marked, filled) = (join(pieces, &mark)?, join(pieces, value)?);
            let mut segments = marked.split('/').zip(filled.split('/'));
            if segments.any(|(marked, filled)| marked.contains(GUARDED) && repeats_a_separator(marked, filled)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// A parameter whose whole value is a missing argument is left out.
    pub(super) fn fill_query(&self, value: &Values<'_>) -> Result<String, String> {
        let mut pairs = Vec::new();
        for pair in &self.query {
            match &pair[..] {
                [Piece::Text(start), Piece::Placeholder(name)] if start.find('=') == Some(start.len() - 1) => {
                    pairs.extend(value(name, Slot::Value)?.map(|value| format!("{start}{value}")));
                }
                _ => pairs.push(join(pair, value)?),
            }
        }
        Ok(pairs.join("&"))
    }
}

type Values<'a> = dyn Fn(&str, Slot) -> Result<Option<String>, String> + 'a;

fn join(pieces: &[Piece], value: &Values<'_>) -> Result<String, String> {
    let text = |piece: &Piece| match piece {
        // A URL parser would drop a space that comes last, and the arguments decide what comes last.
        Piece::Text(text) => Ok(text.replace(' ', "%20")),
        Piece::Placeholder(name) => value(name, Slot::Route)?.ok_or_else(|| format!("`{name}` is required")),
    };
    pieces.iter().map(text).collect()
}

/// Whether the text between two placeholders of a segment is empty, or stands anywhere else once it is `filled`.
fn repeats_a_separator(marked: &str, filled: &str) -> bool {
    let plain = |text: &str| percent_decode_str(text).decode_utf8_lossy().to_lowercase();
    let (marked, filled) = (plain(marked), plain(filled));
    let count =
        |text: &str, separator: &str| text.char_indices().filter(|(at, _)| text[*at..].starts_with(separator)).count();
    let texts: Vec<_> = marked.split([GUARDED, FREE]).collect();
    texts[1..texts.len() - 1].iter().any(|text| text.is_empty() || count(&filled, text) != count(&marked, text))
}

/// As a URL parser reads it, so that what is filled in later cannot change how the rest is read.
fn without_controls(url: &str) -> String {
    let mut text = String::with_capacity(url.len());
    for c in url.trim_matches(|c| c <= ' ').chars() {
        match c {
            '\t' | '\n' | '\r' => {}
            _ if c.is_ascii_control() => text.push_str(percent_encode_byte(c as u8)),
            _ => text.push(c),
        }
    }
    text
}

fn pieces(text: &str, is_name: fn(&str) -> bool) -> Vec<Piece> {
    let mut pieces = Vec::new();
    let mut done = 0;
    for (open, _) in text.match_indices('{') {
        let inside = &text[open + 1..];
        let close = inside.find(['{', '}']).filter(|at| inside[*at..].starts_with('}'));
        let Some(name) = close.map(|at| &inside[..at]).filter(|name| !name.is_empty() && is_name(name)) else {
            continue;
        };
        pieces.extend((done < open).then(|| Piece::Text(text[done..open].to_owned())));
        pieces.push(Piece::Placeholder(name.to_owned()));
        done = open + name.len() + "{}".len();
    }
    pieces.extend((done < text.len()).then(|| Piece::Text(text[done..].to_owned())));
    pieces
}

/// Leaves out the query, which may hold a credential.
impl fmt::Display for UrlTemplate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.base, self.path())
    }
}
