//! All the paths that an endpoint knows of on one origin, allowed or not.
//! `/users/{id}` with the id `export` must not become a
//! call of `/users/export`, nor with the id `secrets` one of `/{org}/secrets`.

use std::collections::BTreeSet;
use std::sync::Arc;

use http::Method;
use percent_encoding::percent_decode_str;

/// Stands for a placeholder. No value in a path holds a control character.
const PLACEHOLDER: char = '\0';

/// The paths that have the same servers.
pub struct Paths {
    /// The path of each of those servers.
    roots: BTreeSet<String>,
    paths: Vec<Path>,
}

#[derive(Clone)]
struct Path {
    /// `None` where the document does not tell which methods it has.
    method: Option<Method>,
    pattern: String,
    ends_in_slash: bool,
}

/// Knows one operation's path, and all the others on its origin.
#[derive(Clone)]
pub struct RouteGuard {
    all: Arc<[Arc<[Paths]>]>,
    root: String,
    /// Its pattern starts with `root`.
    own: Path,
}

impl Paths {
    pub fn below(roots: &[String]) -> Self {
        Self { roots: roots.iter().map(|root| plain(root.trim_end_matches('/'))).collect(), paths: Vec::new() }
    }

    pub fn add(&mut self, method: Option<Method>, written: &str) {
        self.paths.push(Path::new(method, written));
    }
}

impl Path {
    fn new(method: Option<Method>, written: &str) -> Self {
        let path = written.split(['?', '#']).next().unwrap_or_default();
        let fixed: Vec<_> = path.trim_end_matches('/').split(['{', '}']).step_by(2).map(plain).collect();
        Self { method, pattern: fixed.join(&PLACEHOLDER.to_string()), ends_in_slash: path.ends_with('/') }
    }

    /// Frameworks answer HEAD from a GET route.
    fn takes(&self, asked: Option<&Method>) -> bool {
        let is_head = asked == Some(&Method::HEAD);
        self.method.as_ref().is_none_or(|method| Some(method) == asked || is_head && method == Method::GET)
    }
}

impl RouteGuard {
    /// `root` is the path of the operation's server.
    pub fn new(all: Arc<[Arc<[Paths]>]>, method: Method, root: &str, written: &str) -> Self {
        let (root, mut own) = (root.trim_end_matches('/').to_owned(), Path::new(Some(method), written));
        own.pattern.insert_str(0, &plain(&root));
        Self { all, root, own }
    }

    /// Whether a router could give `filled` to another operation. Many take the first route that matches, in an
    /// order that the document does not tell. So a path that two match is this one's only if this one is at
    /// least as concrete in every segment.
    pub(super) fn leads_elsewhere(&self, filled: &str) -> bool {
        if !self.own.pattern.contains(PLACEHOLDER) {
            return false;
        }
        let sent = [&self.root, filled.trim_end_matches('/')].concat();
        let decoded = plain(&sent).replace('\\', "/");
        let has_slashes = decoded.matches('/').count() > sent.matches('/').count();
        // A router that splits before it decodes keeps a value's slashes in their segment.
        let unsplit: Vec<_> = sent.split('/').map(|segment| plain(segment).replace('/', "%2f")).collect();
        let mut readings = BTreeSet::from([decoded, unsplit.join("/")]);
        readings.extend(readings.iter().map(|path| trimmed(path)).collect::<Vec<_>>());
        // Two, for `export.csv.gz`.
        for _ in 0..2 {
            readings.extend(readings.iter().filter_map(|path| without_format(path)).collect::<Vec<_>>());
        }
        readings.iter().any(|reading| self.is_contested(reading, has_slashes))
    }

    /// Whether there is another operation that differs from this one only in the slash at its end.
    pub(super) fn has_slash_twin(&self) -> bool {
        let is_twin = |root: &str, other: &Path| {
            other.ends_in_slash != self.own.ends_in_slash && below(root, &self.own.pattern) == Some(&other.pattern)
        };
        self.rivals(&self.own.pattern).any(|(root, other)| is_twin(root, other))
    }

    /// Where this operation's placeholders take slashes, another's may too, and no document says so.
    fn is_contested(&self, path: &str, has_slashes: bool) -> bool {
        self.rivals(path).any(|(root, Path { pattern, .. })| {
            let (path, own) = (&path[root.len()..], below(root, &self.own.pattern));
            let is_narrower =
                |own| each_segment(pattern, own, |other, own| !own.contains(PLACEHOLDER) || fits(other, own));
            each_segment(pattern, path, fits) && !own.is_some_and(is_narrower)
                || has_slashes && fits(pattern, path) && !own.is_some_and(|own| fits(pattern, own))
        })
    }

    /// The paths for this method, each with a root that `path` is below.
    fn rivals<'a>(&'a self, path: &'a str) -> impl Iterator<Item = (&'a str, &'a Path)> {
        let rooted = self
            .all
            .iter()
            .flat_map(|groups| &**groups)
            .flat_map(|group| group.roots.iter().map(|root| (root.as_str(), &group.paths)));
        rooted
            .filter(|(root, _)| below(root, path).is_some())
            .flat_map(|(root, paths)| paths.iter().map(move |other| (root, other)))
            .filter(|(_, other)| other.takes(self.own.method.as_ref()))
    }
}

/// Decoded, and in lower case as some routers read it.
fn plain(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().chars().flat_map(char::to_lowercase).collect()
}

/// Java's routers drop what follows a `;`, and some trim a segment.
fn trimmed(path: &str) -> String {
    path.split('/').map(|segment| segment.split(';').next().unwrap_or_default().trim()).collect::<Vec<_>>().join("/")
}

/// Rails and Spring route `export.json` and `export.xlsx` as `export`.
fn without_format(path: &str) -> Option<String> {
    const SHORT: usize = 4;
    let is_format = |end: &str| {
        let is_known = end.len() <= SHORT || end.contains('_') || mime_guess::from_ext(end).first_raw().is_some();
        is_known && end.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    path.rsplit_once('.').filter(|(_, end)| is_format(end)).map(|(stem, _)| stem.to_owned())
}

fn below<'a>(root: &str, path: &'a str) -> Option<&'a str> {
    path.strip_prefix(root).filter(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// Whether the two have as many segments, and each pair passes `test`.
fn each_segment(pattern: &str, path: &str, test: impl Fn(&str, &str) -> bool) -> bool {
    let mut segments = path.split('/');
    pattern.split('/').all(|part| segments.next().is_some_and(|segment| test(part, segment)))
        && segments.next().is_none()
}

/// `text` may be a pattern itself. Then it fits if all that it matches does.
fn fits(pattern: &str, text: &str) -> bool {
    let Some((first, rest)) = pattern.split_once(PLACEHOLDER) else { return pattern == text };
    let (middle, last) = rest.rsplit_once(PLACEHOLDER).unwrap_or(("", rest));
    let inner = text.strip_prefix(first).and_then(|rest| rest.strip_suffix(last));
    let after_middle =
        |inner| middle.split(PLACEHOLDER).try_fold(inner, |rest: &str, part| Some(rest.split_once(part)?.1));
    inner.and_then(after_middle).is_some()
}
