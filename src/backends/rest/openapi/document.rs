//! A document with the files beside it that it refers to, and the way from a `$ref` to its target.

use std::collections::{HashMap, HashSet};

use percent_encoding::percent_decode_str;

use super::node::Node;
use super::parse::{Quota, parse};
use crate::base::telemetry::clip;

const MAX_FILES: usize = 5000;
const MAX_CHAIN: usize = 32;
const MAX_PARTS: usize = 256;

pub struct Document {
    pub(super) root: Node,
    /// By their path from the document's folder. Every `$ref` has been rewritten to name them so.
    files: HashMap<String, Result<Node, String>>,
    /// In 3.0, what stands beside a `$ref` does not count.
    pub(super) is_3_0: bool,
}

impl Document {
    /// `name` is its file's. `read` is given paths that stay in its folder, and must not follow a link out of it.
    pub fn new(text: &str, name: &str, read: &mut dyn FnMut(&str) -> Result<String, String>) -> Result<Self, String> {
        if text.trim_start().starts_with('<') {
            return Err("it is a web page; name the JSON or YAML that the page shows, such as /openapi.json".to_owned());
        }
        let mut quota = Quota::default();
        let mut root = parse(text, &mut quota)?;
        let is_3_0 = version(&root)? == "3.0";
        let mut files = HashMap::new();
        let mut wanted = anchor_references(&mut root, "", name);
        while let Some(path) = wanted.pop() {
            if files.contains_key(&path) {
                continue;
            }
            if files.len() == MAX_FILES {
                return Err(format!("it refers to more than {MAX_FILES} files"));
            }
            let mut file = read(&path).and_then(|text| parse(&text, &mut quota));
            if let Ok(node) = &mut file {
                wanted.extend(anchor_references(node, &path, name));
            }
            files.insert(path, file);
        }
        Ok(Self { root, files, is_3_0 })
    }

    /// What `node` refers to in one step, if it is a reference.
    pub(super) fn target<'d>(&'d self, node: &Node) -> Result<Option<&'d Node>, String> {
        let Some(reference) = node["$ref"].text() else { return Ok(None) };
        let fail = |why: &str| format!("the $ref {} {why}", clip(reference));
        let (path, pointer) = reference.split_once('#').unwrap_or((reference, ""));
        let file = match self.files.get(path) {
            _ if path.is_empty() => &self.root,
            Some(Ok(file)) => file,
            Some(Err(why)) => return Err(fail(&format!("cannot be followed: {why}"))),
            None => return Err(fail("is not followed, since it names no JSON or YAML file in the document's folder")),
        };
        let pointer = percent_decode_str(pointer).decode_utf8_lossy();
        let mut steps = pointer.split('/');
        let step = |node: &'d Node, name: &str| match node {
            Node::List(items) => items.get(name.parse::<usize>().ok()?),
            _ => node.get(&name.replace("~1", "/").replace("~0", "~")),
        };
        let found = steps.next().filter(|start| start.is_empty()).and_then(|_| steps.try_fold(file, step));
        found.map(Some).ok_or_else(|| fail("leads nowhere"))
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
    if root.get("swagger").is_some() {
        let fix = "convert it with `npx swagger2openapi swagger.json -o openapi.json`";
        return Err(format!("it is Swagger 2.0, and Doorward reads OpenAPI 3.0 and 3.1; {fix}"));
    }
    let written = root["openapi"].scalar().ok_or("it is no OpenAPI document, since it has no `openapi` member")?;
    let known = ["3.0", "3.1"].into_iter().find(|known| written == *known || written.starts_with(&format!("{known}.")));
    known.ok_or_else(|| format!("it is OpenAPI {}, and Doorward reads 3.0 and 3.1", clip(&written)))
}

/// Rewrites each `$ref` of the file at `path` to start from the document's folder, where the
/// document itself has the empty path. Returns the files that they name.
fn anchor_references(file: &mut Node, path: &str, document_name: &str) -> Vec<String> {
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
