//! What a document offers, which of it the config chooses, and the name that each tool gets.

use std::collections::HashMap;

use http::Method;

use super::document::{Document, member};
use super::node::Node;
use crate::base::crypto::{digest, hex};
use crate::base::telemetry::clip;

const METHODS: [&str; 9] = ["get", "put", "post", "delete", "options", "head", "patch", "trace", "query"];
const MAX_NAME: usize = 64;
const MAX_SHOWN_PATH: usize = 200;
const MAX_OPERATIONS: usize = 100_000;

pub struct Operation<'d> {
    pub method: Method,
    pub path: &'d str,
    /// Its tool's name: `plain`, `hashed`, or one from `rename`. Until operations are chosen, it is as if all were.
    pub name: String,
    /// From its id, or else its route. It may be too long, or another's too.
    pub plain: String,
    /// `plain`, cut to fit and ending in a hash of its route.
    pub hashed: String,
    /// Whether `name` is from the config's `rename`.
    pub(super) is_renamed: bool,
    pub summary: Option<&'d str>,
    pub(super) description: Option<&'d str>,
    id: &'d Node,
    tags: &'d Node,
    /// Its path item's, and its own.
    pub(super) parameters: [&'d Node; 2],
    pub(super) body: &'d Node,
    pub(super) security: &'d Node,
    /// Those that it has in place of the document's.
    pub(super) servers: Option<&'d Node>,
    /// Why its Swagger 2.0 parameters cannot be read.
    pub(super) defect: Option<&'d String>,
    /// At the end of its references.
    pub(super) node: &'d Node,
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
    /// Each path that has something which cannot be read, with a warning that says what.
    pub unreadable: Vec<(&'d str, String)>,
}

impl<'d> Operation<'d> {
    /// `item` are the layers of its path item.
    fn new(
        document: &'d Document,
        method: &str,
        path: &'d str,
        written: &'d Node,
        item: &[&'d Node],
        prefix: &str,
    ) -> Result<Self, String> {
        let is_method = method.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'-');
        let method: Method = method.parse().ok().filter(|_| is_method).ok_or("its method is not in capital letters")?;
        let layers = document.layers(written)?;
        let node = document.follow(written).ok().filter(|node| node.is_map()).ok_or("it is no object")?;
        let read = |layers: &[&'d Node], name| document.follow(member(layers, name));
        let list = |layers: &[&'d Node], name| match read(layers, name)? {
            list @ (Node::Null | Node::List(_)) => Ok(list),
            _ => Err(format!("its `{name}` is no list")),
        };
        let words = |name| {
            let texts = layers.iter().chain(item).filter_map(|layer| document.follow(&layer[name]).ok()?.text());
            texts.map(str::trim).find(|text| !text.is_empty())
        };
        let route = format!("{method} {path}");
        let upgraded = document.upgrade.as_ref().and_then(|upgrade| upgrade.inputs.get(&route));
        let (parameters, body) = match upgraded {
            Some(Ok(inputs)) => ([&Node::Null, &inputs["parameters"]], &inputs["requestBody"]),
            _ => ([list(item, "parameters")?, list(&layers, "parameters")?], member(&layers, "requestBody")),
        };
        let id = read(&layers, "operationId")?;
        let stem = id.text().map(fitted).filter(|name| !name.is_empty());
        let plain = format!(
            "{prefix}{}",
            stem.unwrap_or_else(|| fitted(&format!("{} {path}", method.as_str().to_lowercase())))
        );
        let hash = hex(&digest(route.as_bytes())[..4]);
        Ok(Self {
            hashed: format!("{}_{hash}", &plain[..plain.floor_char_boundary(MAX_NAME - hash.len() - 1)]),
            method,
            path,
            name: String::new(),
            plain,
            is_renamed: false,
            defect: upgraded.and_then(|inputs| inputs.as_ref().err()),
            summary: words("summary"),
            description: words("description"),
            id,
            tags: read(&layers, "tags")?,
            parameters,
            body,
            security: member(&layers, "security"),
            servers: [list(&layers, "servers")?, list(item, "servers")?]
                .into_iter()
                .find(|all| !all.items().is_empty()),
            node,
        })
    }

    pub fn id(&self) -> Option<&'d str> {
        self.id.text().filter(|id| !id.is_empty())
    }

    pub fn tags(&self) -> impl Iterator<Item = &'d str> {
        self.tags.items().iter().filter_map(Node::text).chain(self.tags.text())
    }

    /// Such as `GET /items/{id}`.
    pub fn route(&self) -> String {
        format!("{} {}", self.method, self.path)
    }

    pub(super) fn names(&self) -> ToolNames {
        let [plain, hashed] =
            [&self.plain, &self.hashed].map(|own| if self.is_renamed { &self.name } else { own }.clone());
        ToolNames { route: self.route(), name: self.name.clone(), plain, hashed }
    }

    /// The headers that its replies are declared to have.
    pub fn reply_headers(&self, document: &'d Document) -> impl Iterator<Item = &'d str> {
        let replies = self.node["responses"].members().into_iter().filter_map(|(_, reply)| document.follow(reply).ok());
        replies.flat_map(|reply| reply["headers"].members()).map(|(name, _)| name)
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
    let paths = document.follow(&document.root["paths"])?;
    for (path, item) in paths.members().into_iter().filter(|(path, _)| !path.starts_with("x-")) {
        let item = match document.layers(item) {
            Ok(layers) if layers.iter().all(|layer| layer.is_map() || layer.is_null()) => layers,
            other => {
                let why = other.err().unwrap_or_else(|| "it is no object".to_owned());
                unreadable.push((path, format!("the path {} is left out: {why}", clip(path))));
                continue;
            }
        };
        let usual = METHODS.map(|method| (method.to_ascii_uppercase(), member(&item, method)));
        let additional = member(&item, "additionalOperations").members().into_iter();
        let additional = additional.filter(|(method, _)| member(&item, &method.to_ascii_lowercase()).is_null());
        for (method, node) in usual.into_iter().chain(additional.map(|(method, node)| (method.to_owned(), node))) {
            match (!node.is_null()).then(|| Operation::new(document, &method, path, node, &item, prefix)) {
                Some(Ok(operation)) => all.push(operation),
                Some(Err(why)) => {
                    unreadable.push((path, format!("{} is left out: {why}", clip(&format!("{method} {path}")))))
                }
                None => {}
            }
        }
        if all.len() + unreadable.len() > MAX_OPERATIONS {
            return Err(format!("it has more than {MAX_OPERATIONS} operations"));
        }
    }
    give_names(&mut all);
    Ok(Operations { all, unreadable })
}

/// A name that is too long, or that several of `all` have, ends in a hash.
pub(super) fn give_names(all: &mut [Operation<'_>]) {
    let mut claims = HashMap::<String, usize>::new();
    for operation in all.iter().filter(|operation| !operation.is_renamed) {
        *claims.entry(operation.plain.clone()).or_default() += 1;
    }
    for operation in all.iter_mut().filter(|operation| !operation.is_renamed) {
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
            SelectorKind::Id(id) if !self.is_prefix && operation.is_renamed && operation.name == id => true,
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
