//! The allow-list, `operations`.

use super::operation::Operation;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Chosen {
    No,
    /// Among others: by a prefix, a tag or `*`.
    InPassing,
    ByName,
    /// By the name that ends in a hash, which its tool then keeps.
    ByHash,
}

/// One entry of the list.
pub struct Entry<'a> {
    kind: Kind<'a>,
    /// Whether it ends in `*`.
    is_prefix: bool,
}

enum Kind<'a> {
    Id(&'a str),
    Route { method: &'a str, path: &'a str },
    Tag(&'a str),
}

impl<'a> Entry<'a> {
    pub fn new(text: &'a str) -> Self {
        let text = text.trim();
        let (fixed, is_prefix) = text.strip_suffix('*').map_or((text, false), |prefix| (prefix, true));
        let route = fixed.split_once(' ').map(|(method, path)| (method, path.trim_start()));
        let kind = match (fixed.strip_prefix("tag:"), route) {
            (Some(tag), _) => Kind::Tag(tag.trim_start()),
            (_, Some((method, path))) if path.is_empty() || path.starts_with('/') => Kind::Route { method, path },
            _ => Kind::Id(fixed),
        };
        Self { kind, is_prefix }
    }

    /// A tool's name does for an id, since that is what `check` shows.
    pub fn chooses(&self, operation: &Operation<'_>, prefix: &str) -> Chosen {
        let fits = |wanted: &str, found: &str| if self.is_prefix { found.starts_with(wanted) } else { found == wanted };
        let matches = match self.kind {
            Kind::Id(id) if !self.is_prefix && operation.hashed.strip_prefix(prefix) == Some(id) => {
                return Chosen::ByHash;
            }
            Kind::Id(id) => {
                // With `*`, a made-up name such as `get_items` must not be taken for an id.
                operation.id().is_some_and(|own| fits(id, own))
                    || id.is_empty() && self.is_prefix
                    || !self.is_prefix && operation.plain.strip_prefix(prefix) == Some(id)
            }
            Kind::Route { method, path } => {
                operation.method.as_str().eq_ignore_ascii_case(method) && fits(path, operation.path)
            }
            Kind::Tag(tag) => operation.node["tags"].items().iter().filter_map(|it| it.text()).any(|it| fits(tag, it)),
        };
        match self.kind {
            _ if !matches => Chosen::No,
            Kind::Id(_) | Kind::Route { .. } if !self.is_prefix => Chosen::ByName,
            _ => Chosen::InPassing,
        }
    }
}
