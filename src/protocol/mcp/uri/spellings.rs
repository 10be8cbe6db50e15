//! What servers may take a URI for. Each step is applied to every result of the step before, for a
//! rule's URI as for a call's:
//!
//! 1. It is split into its parts, in up to four ways.
//! 2. Its host is kept, normalised or, for a file, dropped.
//! 3. It ends at its query, its fragment or its parameters, or runs on. Or each segment loses its
//!    parameters, as in a servlet container, which only a call's do.
//! 4. It has a trailing slash, or none. One side is enough for this, so only a call takes the step.
//!
//! An ordinary URI has two spellings, or four for a file. None has more than 144.

use std::borrow::Cow;

use super::parts::{Parts, decode, drive, is_slash};

const ENDS: [char; 3] = ['?', '#', ';'];
/// A call is cut at no more places than this, so a rule is cut at the last of them at the latest.
const MAX_CUTS: usize = 4;

/// Whether a spelling of a rule still has all that the rule's author wrote.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fidelity {
    Whole,
    /// It lacks the host or the query, and so may cover what the author meant to tell apart.
    Widened,
}

/// Step 2's result.
struct Place {
    text: String,
    lacks_host: bool,
}

/// What lies beyond `longest` bytes is left out, since no rule could tell.
pub fn of_call(uri: &str, longest: usize) -> Vec<String> {
    let mut spellings = Vec::new();
    for Place { text, .. } in splits(uri).iter().flat_map(|parts| places(parts, false)) {
        // Without its last slash, what was cut here must still be too long for an exact rule.
        let bounded = |text: &str| text.ceil_char_boundary(longest + 2);
        let (bare, text) = (without_parameters(&text), &text[..bounded(&text)]);
        let bare = bare.as_deref().map(|bare| &bare[..bounded(bare)]);
        for stem in cuts(text).chain([text.len()]).map(|end| &text[..end]).chain(bare) {
            let stem = stem.trim_end_matches('/');
            spellings.extend([stem.to_owned(), [stem, "/"].concat()]);
        }
    }
    spellings.sort_unstable();
    spellings.dedup();
    spellings
}

/// The patterns under which a call's spellings find the rule that is written as `pattern`.
pub fn of_rule(pattern: &str) -> Vec<(Fidelity, String)> {
    let (uri, star) = pattern.strip_suffix('*').map_or((pattern, ""), |prefix| (prefix, "*"));
    if !star.is_empty() && !uri.contains([':', '/']) {
        // What may still be a scheme has no slash to be given yet.
        return vec![(Fidelity::Whole, pattern.to_lowercase())];
    }
    let shortened = before_query(uri).map(|before| (before, "", Fidelity::Widened));
    let mut patterns = Vec::new();
    for (uri, star, fidelity) in [(uri, star, Fidelity::Whole)].into_iter().chain(shortened) {
        for place in splits(uri).iter().flat_map(|parts| places(parts, !star.is_empty())) {
            let last_cut = cuts(&place.text).nth(MAX_CUTS - 1);
            match last_cut {
                Some(end) => patterns.push((Fidelity::Widened, place.text[..end].to_owned())),
                // `file://docs/*` is not meant for every file.
                None if place.lacks_host && place.text == "file:///" => {}
                None if place.lacks_host => patterns.push((Fidelity::Widened, place.text + star)),
                None => patterns.push((fidelity, place.text + star)),
            }
        }
    }
    patterns.sort_unstable();
    patterns.dedup();
    patterns
}

/// Without the parameters of its last segment too. An encoded `?` is part of a name, and stays.
fn before_query(uri: &str) -> Option<&str> {
    let path = uri.split(['?', '#']).next()?;
    let last_segment = path.rfind('/').unwrap_or(0);
    let end = path[last_segment..].find(';').map_or(path.len(), |at| last_segment + at);
    (end < uri.len()).then(|| &uri[..end])
}

/// Before and after decoding: as WHATWG URL splits it, and as RFC 3986 and Python do, to which a
/// backslash is no slash.
fn splits(uri: &str) -> Vec<Parts> {
    let decoded = decode(uri);
    let mut splits = Vec::new();
    for text in [uri].into_iter().chain((decoded != uri).then_some(&*decoded)) {
        let with_backslashes = text.contains('\\').then(|| Parts::of(&text.replace('\\', "%5C")));
        for parts in [Parts::of(text)].into_iter().chain(with_backslashes) {
            if !splits.contains(&parts) {
                splits.push(parts);
            }
        }
    }
    splits
}

/// With its host, a place is `file:/host/path`, as some servers read the host as a folder. Without,
/// it is `file:///path`. The two never meet, since no server reads one URI each way.
fn places(parts: &Parts, is_prefix: bool) -> Vec<Place> {
    let (host, path) = with_drive_in_path(parts);
    let is_whole = !(host.is_empty() || is_prefix && parts.may_be_cut());
    let normal = is_whole.then(|| parts.normal_host()).flatten().filter(|normal| normal != host);
    let hosts = [host].into_iter().chain(normal.as_deref());
    let mut places: Vec<_> = hosts.map(|host| Place { text: parts.join(host, &path), lacks_host: false }).collect();
    if parts.is_file() {
        let text = parts.join("", &path).replacen(':', "://", 1);
        places.push(Place { text, lacks_host: !host.is_empty() });
    }
    places
}

/// `file://C:/a` and `file:///C|/a` both have the path `/c:/a`.
fn with_drive_in_path(parts: &Parts) -> (&str, Cow<'_, str>) {
    if let Some(letter) = parts.drive {
        return ("", format!("/{letter}:{}", parts.path).into());
    }
    let path = parts.path.trim_start_matches(is_slash);
    let (first, rest) = path.split_at(path.find(['/', '\\', '?', '#']).unwrap_or(path.len()));
    match drive(first).filter(|_| parts.is_file()) {
        Some(letter) => (&parts.host, format!("/{letter}:{rest}").into()),
        None => (&parts.host, parts.path.as_str().into()),
    }
}

/// The path alone. `None` if it has no parameters.
fn without_parameters(text: &str) -> Option<String> {
    let path = text.split(['?', '#']).next().filter(|path| path.contains(';'))?;
    let segments = path.split('/').filter(|segment| !segment.starts_with(';'));
    Some(segments.filter_map(|segment| segment.split(';').next()).collect::<Vec<_>>().join("/"))
}

fn cuts(text: &str) -> impl Iterator<Item = usize> {
    text.match_indices(ENDS).map(|(at, _)| at).take(MAX_CUTS)
}
