//! What a document offers, which of it the config chooses, and the name that each tool gets.

use std::collections::HashMap;

use http::Method;

use super::document::Document;
use super::node::Node;
use crate::base::crypto::{digest, hex};

const METHODS: [&str; 8] = ["get", "put", "post", "delete", "options", "head", "patch", "trace"];
const MAX_NAME: usize = 64;
const MAX_SHOWN_PATH: usize = 200;
const MAX_OPERATIONS: usize = 100_000;

pub struct Operation<'d> {
    pub method: Method,
    pub path: &'d str,
    /// Its tool's name: `plain` or `hashed`. Until operations are chosen, it is as if all were.
    pub name: String,
    /// From its id, or else its route. It may be too long, or another's too.
    pub plain: String,
    /// `plain`, cut to fit and ending in a hash of its route.
    pub hashed: String,
    pub(super) node: &'d Node,
    /// The path item that holds it.
    pub(super) item: &'d Node,
}

/// What a chosen operation is called, and could be.
#[derive(Clone)]
pub struct ToolNames {
    pub route: String,
    pub name: String,
    pub plain: String,
    pub hashed: String,
}

pub struct Operations<'d> {
    pub all: Vec<Operation<'d>>,
    /// Each path that cannot be read, with the reason.
    pub unreadable: Vec<(&'d str, String)>,
}

impl<'d> Operation<'d> {
    fn new(method: Method, path: &'d str, node: &'d Node, item: &'d Node, prefix: &str) -> Self {
        let from_id = node["operationId"].text().map(fitted).filter(|name| !name.is_empty());
        let stem = from_id.unwrap_or_else(|| fitted(&format!("{} {path}", method.as_str().to_lowercase())));
        let plain = format!("{prefix}{stem}");
        let hash = hex(&digest(format!("{method} {path}").as_bytes())[..4]);
        let hashed = format!("{}_{hash}", &plain[..plain.floor_char_boundary(MAX_NAME - hash.len() - 1)]);
        Self { method, path, name: String::new(), plain, hashed, node, item }
    }

    pub fn id(&self) -> Option<&'d str> {
        self.node["operationId"].text().filter(|id| !id.is_empty())
    }

    pub fn tags(&self) -> impl Iterator<Item = &'d str> {
        self.node["tags"].items().iter().filter_map(Node::text)
    }

    /// Such as `GET /items/{id}`.
    pub fn route(&self) -> String {
        format!("{} {}", self.method, self.path)
    }

    pub fn summary(&self) -> Option<&'d str> {
        self.words("summary")
    }

    pub(super) fn words(&self, member: &str) -> Option<&'d str> {
        [self.node, self.item]
            .into_iter()
            .find_map(|found| found[member].text().map(str::trim).filter(|found| !found.is_empty()))
    }

    pub(super) fn naming(&self) -> ToolNames {
        ToolNames {
            route: self.route(),
            name: self.name.clone(),
            plain: self.plain.clone(),
            hashed: self.hashed.clone(),
        }
    }

    /// For a message.
    pub(super) fn label(&self) -> String {
        let path = &self.path[..self.path.floor_char_boundary(MAX_SHOWN_PATH)];
        format!("{} ({} {})", self.name, self.method, path.escape_debug())
    }
}

/// `prefix` is put before each name, and holds only what a name may.
pub fn operations<'d>(document: &'d Document, prefix: &str) -> Result<Operations<'d>, String> {
    let (mut all, mut unreadable) = (Vec::new(), Vec::new());
    for (path, item) in document.root["paths"].members().into_iter().filter(|(path, _)| !path.starts_with("x-")) {
        let item = match document.follow(item) {
            Ok(item) => item,
            Err(why) => {
                unreadable.push((path, why));
                continue;
            }
        };
        let mut own: Vec<_> = METHODS.iter().filter_map(|method| Some((method, item.get(method)?))).collect();
        own.retain(|(_, node)| node.is_map());
        for (method, node) in own {
            let method = method.to_ascii_uppercase().parse().unwrap_or_default();
            all.push(Operation::new(method, path, node, item, prefix));
        }
        if all.len() > MAX_OPERATIONS {
            return Err(format!("it has more than {MAX_OPERATIONS} operations"));
        }
    }
    give_names(&mut all);
    Ok(Operations { all, unreadable })
}

/// A name that is too long, or that several of `all` have, ends in a hash.
pub(super) fn give_names(all: &mut [Operation<'_>]) {
    let mut claims = HashMap::<String, usize>::new();
    for operation in all.iter() {
        *claims.entry(operation.plain.clone()).or_default() += 1;
    }
    for operation in all {
        let is_usable = claims[&operation.plain] == 1 && operation.plain.len() <= MAX_NAME;
        operation.name = if is_usable { &operation.plain } else { &operation.hashed }.clone();
    }
}

/// Each run of other characters becomes one `_`. Past what any name can hold, the rest is left off.
fn fitted(text: &str) -> String {
    let text = &text[..text.floor_char_boundary(16 * MAX_NAME)];
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_' && c != '-');
    words.filter(|word| !word.is_empty()).collect::<Vec<_>>().join("_")
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chosen {
    No,
    /// Among others: by a prefix, a tag or `*`.
    ByPattern,
    ByName,
    /// By the name that ends in a hash, which its tool then keeps.
    ByHash,
}

/// One entry of the allow-list, `operations`.
pub struct Selector<'a> {
    kind: SelectorKind<'a>,
    /// Whether it ends in `*`.
    is_prefix: bool,
}

enum SelectorKind<'a> {
    Id(&'a str),
    Route { method: &'a str, path: &'a str },
    Tag(&'a str),
}

impl<'a> Selector<'a> {
    pub fn new(text: &'a str) -> Self {
        let text = text.trim();
        let (fixed, is_prefix) = text.strip_suffix('*').map_or((text, false), |prefix| (prefix, true));
        let route = fixed.split_once(' ').map(|(method, path)| (method, path.trim_start()));
        let kind = match (fixed.strip_prefix("tag:"), route) {
            (Some(tag), _) => SelectorKind::Tag(tag.trim_start()),
            (_, Some((method, path))) if path.is_empty() || path.starts_with('/') => {
                SelectorKind::Route { method, path }
            }
            _ => SelectorKind::Id(fixed),
        };
        Self { kind, is_prefix }
    }

    /// A tool's name does for an id, since that is what `check` shows.
    pub fn chooses(&self, operation: &Operation<'_>, prefix: &str) -> Chosen {
        let fits = |wanted: &str, found: &str| if self.is_prefix { found.starts_with(wanted) } else { found == wanted };
        let matches = match self.kind {
            SelectorKind::Id(id) if !self.is_prefix && operation.hashed.strip_prefix(prefix) == Some(id) => {
                return Chosen::ByHash;
            }
            SelectorKind::Id(id) => {
                // With `*`, a made-up name such as `get_items` must not be taken for an id.
                operation.id().is_some_and(|own| fits(id, own))
                    || id.is_empty() && self.is_prefix
                    || !self.is_prefix && operation.plain.strip_prefix(prefix) == Some(id)
            }
            SelectorKind::Route { method, path } => {
                operation.method.as_str().eq_ignore_ascii_case(method) && fits(path, operation.path)
            }
            SelectorKind::Tag(tag) => operation.tags().any(|own| fits(tag, own)),
        };
        match self.kind {
            _ if !matches => Chosen::No,
            SelectorKind::Id(_) | SelectorKind::Route { .. } if !self.is_prefix => Chosen::ByName,
            _ => Chosen::ByPattern,
        }
    }
}
