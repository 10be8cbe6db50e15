//! A document with the files beside it that it refers to, and the way from a `$ref` to its target.

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use percent_encoding::percent_decode_str;

use super::node::Node;
use super::parse::{Quota, parse};
use super::swagger::Upgrade;
use crate::base::telemetry::clip;

const MAX_FILES: usize = 5000;
const MAX_CHAIN: usize = 32;
const MAX_PARTS: usize = 256;

pub struct Document {
    pub(super) root: Node,
    /// By their path from the document's folder. Every `$ref` has been rewritten to name them so.
    files: HashMap<String, Result<Node, String>>,
    /// Where each `file#anchor` is in its file.
    anchors: HashMap<String, Vec<usize>>,
    /// Before OpenAPI 3.1, what stands beside a `$ref` does not count.
    pub(super) is_before_3_1: bool,
    /// For Swagger 2.0.
    pub(super) upgrade: Option<Upgrade>,
    /// For the identity of each schema with a discriminator, the names of the schemas that extend it.
    extensions: OnceLock<HashMap<usize, Vec<String>>>,
}

impl Document {
    /// `name` is its file's. `read` is given paths that stay in its folder, and must not follow a link out of it.
    pub fn new(text: &str, name: &str, read: &mut dyn FnMut(&str) -> Result<String, String>) -> Result<Self, String> {
        if text.trim_start().starts_with('<') {
            return Err("it is a web page; name the JSON or YAML that the page shows, such as /openapi.json".to_owned());
        }
        let mut quota = Quota::default();
        let mut root = parse(text, &mut quota)?;
        let version = version(&root)?;
        let mut files = HashMap::new();
        let mut wanted = rebase_references(&mut root, "", name);
        while let Some(path) = wanted.pop() {
            if files.contains_key(&path) {
                continue;
            }
            if files.len() == MAX_FILES {
                return Err(format!("it refers to more than {MAX_FILES} files"));
            }
            let mut file = read(&path).and_then(|text| parse(&text, &mut quota));
            if let Ok(node) = &mut file {
                wanted.extend(rebase_references(node, &path, name));
            }
            files.insert(path, file);
        }
        let mut anchors = HashMap::new();
        for (path, file) in
            files.iter().filter_map(|(path, file)| Some((path.as_str(), file.as_ref().ok()?))).chain([("", &root)])
        {
            file.each_anchor(&mut Vec::new(), &mut |name, place| {
                _ = anchors.insert(format!("{path}#{name}"), place.to_vec())
            });
        }
        let mut document =
            Self { root, files, anchors, is_before_3_1: version < "3.1", upgrade: None, extensions: OnceLock::new() };
        document.upgrade = (version == "2.0").then(|| Upgrade::of(&document)).transpose()?;
        Ok(document)
    }

    /// What the document says of the whole API.
    pub fn description(&self) -> Option<&str> {
        self.root["info"]["description"].text().map(str::trim).filter(|text| !text.is_empty())
    }

    pub(super) fn servers(&self) -> &Node {
        self.upgrade.as_ref().map_or(&self.root["servers"], |upgrade| &upgrade.servers)
    }

    pub(super) fn security_schemes(&self) -> Result<&Node, String> {
        match self.upgrade {
            Some(_) => self.follow(&self.root["securityDefinitions"]),
            None => self.follow(&self.follow(&self.root["components"])?["securitySchemes"]),
        }
    }

    /// The `$ref` of the schema that has this name.
    pub(super) fn reference_to(&self, name: &str) -> String {
        let table = if self.upgrade.is_some() { "definitions" } else { "components/schemas" };
        format!("#/{table}/{}", name.replace('%', "%25").replace('~', "~0").replace('/', "~1"))
    }

    /// The names of the schemas that extend `parent`, which has a discriminator, by `allOf`.
    pub(super) fn extensions(&self, parent: &Node) -> &[String] {
        let find = || {
            let mut found = HashMap::<_, Vec<_>>::new();
            let table =
                if self.upgrade.is_some() { &self.root["definitions"] } else { &self.root["components"]["schemas"] };
            for (name, schema) in table.members() {
                let Ok(child) = self.follow(schema) else { continue };
                let parts = self.parts(child, &["allOf"]).unwrap_or_default();
                for part in parts.into_iter().skip(1).filter(|part| part.get("discriminator").is_some()) {
                    found.entry(part.identity()).or_default().push(name.to_owned());
                }
            }
            found
        };
        self.extensions.get_or_init(find).get(&parent.identity()).map_or(&[], Vec::as_slice)
    }

    /// What `node` refers to in one step, if it is a reference.
    pub(super) fn target<'d>(&'d self, node: &Node) -> Result<Option<&'d Node>, String> {
        node["$ref"].text().map(|reference| self.resolve(reference)).transpose()
    }

    pub(super) fn resolve<'d>(&'d self, reference: &str) -> Result<&'d Node, String> {
        let fail = |why: &str| format!("the $ref {} {why}", clip(reference));
        let (path, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        let file = match self.files.get(path) {
            _ if path.is_empty() => &self.root,
            Some(Ok(file)) => file,
            Some(Err(why)) => return Err(fail(&format!("cannot be followed: {why}"))),
            None => return Err(fail("is not followed, since it names no JSON or YAML file in the document's folder")),
        };
        if let Some(place) = self.anchors.get(reference) {
            return place.iter().try_fold(file, |node, at| node.child(*at)).ok_or_else(|| fail("leads nowhere"));
        }
        let pointer = percent_decode_str(pointer).decode_utf8_lossy();
        let mut steps = pointer.split('/');
        let step = |node: &'d Node, name: &str| match node {
            Node::List(items) => items.get(name.parse::<usize>().ok()?),
            _ => node.get(&name.replace("~1", "/").replace("~0", "~")),
        };
        let found = steps.next().filter(|start| start.is_empty()).and_then(|_| steps.try_fold(file, step));
        found.ok_or_else(|| fail("leads nowhere"))
    }

    /// `node`, or the end of the references that start at it.
    pub(super) fn follow<'d>(&'d self, mut node: &'d Node) -> Result<&'d Node, String> {
        for _ in 0..MAX_CHAIN {
            match self.target(node)? {
                Some(next) => node = next,
                None => return Ok(node),
            }
        }
        Err(format!("the $ref {} leads only to others", clip(node["$ref"].text().unwrap_or_default())))
    }

    /// `node`, and each target of the references that start at it. What stands beside a `$ref` comes first.
    pub(super) fn layers<'d>(&'d self, node: &'d Node) -> Result<Vec<&'d Node>, String> {
        self.follow(node)?;
        Ok(std::iter::successors(Some(node), |layer| self.target(layer).ok()?).collect())
    }

    /// The `properties` of `schema`. Some documents have a `$ref` in their place, which bundlers follow.
    pub(super) fn properties<'d>(&'d self, schema: &'d Node) -> Result<Vec<(&'d str, &'d Node)>, String> {
        self.follow(&schema["properties"]).map(Node::members)
    }

    /// `schema`, and every schema that its `$ref` and these keywords lead to, and theirs.
    pub(super) fn parts<'d>(&'d self, schema: &'d Node, keywords: &[&str]) -> Result<Vec<&'d Node>, String> {
        let (mut parts, mut seen, mut open) = (Vec::new(), HashSet::new(), vec![schema]);
        while let Some(part) = open.pop() {
            if !seen.insert(part.identity()) {
                continue;
            }
            parts.push(part);
            for inner in keywords.iter().filter_map(|keyword| part.get(keyword)) {
                open.extend(if inner.is_map() { std::slice::from_ref(inner) } else { inner.items() }.iter().rev());
            }
            open.extend(self.target(part)?);
            if parts.len() + open.len() > MAX_PARTS {
                return Err(format!("a schema is combined from more than {MAX_PARTS} others"));
            }
        }
        Ok(parts)
    }
}

fn version(root: &Node) -> Result<&'static str, String> {
    let written = root["openapi"].scalar().or_else(|| root["swagger"].scalar());
    let written = written.ok_or("it is no OpenAPI document, since it has no `openapi` member")?;
    let is_it = |known: &&str| written == *known || written.starts_with(&format!("{known}."));
    let known = ["2.0", "3.0", "3.1", "3.2"].into_iter().find(is_it);
    known.ok_or_else(|| format!("it is OpenAPI {}, and Doorward reads 2.0 to 3.2", clip(&written)))
}

/// The first of `layers` that has the member `name` gives its value. Null if none has.
pub fn member<'d>(layers: &[&'d Node], name: &str) -> &'d Node {
    layers.iter().map(|layer| &layer[name]).find(|value| !value.is_null()).unwrap_or(&Node::Null)
}

/// Rewrites each `$ref` of the file at `path` to start from the document's folder, where the
/// document itself has the empty path. Returns the files that they name.
fn rebase_references(file: &mut Node, path: &str, document_name: &str) -> Vec<String> {
    let mut named = Vec::new();
    file.each_reference(&mut |reference| {
        let (written, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        let target = match written {
            "" if path.is_empty() => return,
            "" => path.to_owned(),
            _ => match beside(path, &percent_decode_str(written).decode_utf8_lossy()) {
                Some(target) if target == document_name => String::new(),
                Some(target) => target,
                None => return,
            },
        };
        *reference = format!("{target}#{pointer}").into();
        named.extend(Some(target).filter(|target| !target.is_empty()));
    });
    named
}

/// `None` for a URL, and for whatever leaves the folder or is no document.
fn beside(file: &str, relative: &str) -> Option<String> {
    let is_document = [".json", ".yaml", ".yml"].iter().any(|end| relative.to_ascii_lowercase().ends_with(end));
    if !is_document || relative.starts_with('/') || relative.contains([':', '\\', '#']) {
        return None;
    }
    let mut steps: Vec<_> = file.split('/').collect();
    steps.pop();
    for step in relative.split('/') {
        match step {
            "" | "." => {}
            ".." => _ = steps.pop()?,
            _ => steps.push(step),
        }
    }
    Some(steps.join("/"))
}
