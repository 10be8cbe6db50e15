//! `assets_dir`, and a widget's `dir`. The files are read with the config, so no request's path ever meets the disk.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::Path;

use super::source::decode;
use super::{Cursor, Stamps, format};
use crate::base::crypto::{digest, hex};
use crate::gateway::{Asset, AssetKind, ServerSettings};

const MAX_ENTRIES: usize = 2000;
const MAX_BYTES: usize = 64 << 20;
const MAX_DEPTH: usize = 16;

/// By their path in their folder.
type Files = BTreeMap<String, Vec<u8>>;

struct Walk<'a> {
    root: &'a Path,
    stamps: &'a mut Stamps,
    files: Files,
    entries: usize,
    bytes: usize,
}

/// Gives each widget with a `dir` its page, and lets it load from the gateway.
pub(super) fn check_all(
    endpoints: &mut BTreeMap<String, format::Endpoint>,
    server: &ServerSettings,
    root: &Cursor,
) -> HashMap<String, Asset> {
    let mut assets = HashMap::new();
    for (name, endpoint) in endpoints {
        let key = root.at("endpoints").at(name);
        for (name, content) in
            endpoint.assets_dir.iter().filter_map(|folder| read(folder, &key.at("assets_dir"))).flatten()
        {
            key.at("assets_dir").or_error(add(&mut assets, name, content, AssetKind::Plain));
        }
        for (name, widget) in &mut endpoint.widgets {
            let key = key.at("widgets").at(name).at("dir");
            if widget.dir.as_ref().is_some_and(|folder| key.resolve(folder).join("package.json").exists()) {
                key.error("is a project, and its files would be public; name the folder that the bundler writes, such as its dist");
                continue;
            }
            let Some(files) = widget.dir.as_ref().and_then(|folder| read(folder, &key)) else { continue };
            widget.page = key.or_error(add_bundle(&mut assets, name, files, server));
            widget.csp.get_or_insert_default().resource_domains.push(server.origin.clone());
        }
    }
    assets
}

/// Returns the bundle's page.
fn add_bundle(
    assets: &mut HashMap<String, Asset>,
    widget: &str,
    mut files: Files,
    server: &ServerSettings,
) -> Result<String, String> {
    let has_end = |name: &str, ends: &[&str]| ends.iter().any(|end| name.to_ascii_lowercase().ends_with(end));
    let is_page = |name: &str| has_end(name, &[".html", ".htm", ".xhtml"]);
    let pages: Vec<_> = files.keys().filter(|name| is_page(name) && !name.contains('/')).collect();
    let page = files.get(if let [only] = pages[..] { only.as_str() } else { "index.html" });
    let page =
        decode(page.ok_or("holds no index.html; build the widget, and name the folder that the bundler writes")?)?;
    // A bundler may write a compressed copy beside each file.
    files.retain(|name, _| {
        let name = name.trim_end_matches(".gz").trim_end_matches(".br");
        !is_page(name) && !has_end(name, &[".map"])
    });
    let base = format!("{}/widgets/{widget}/", server.public_url());
    for (name, content) in &files {
        let openers = match str::from_utf8(content) {
            Ok(text) if has_end(name, &[".js", ".mjs"]) => Some((text, "\"'`")),
            Ok(text) if has_end(name, &[".css"]) => Some((text, "\"'(")),
            _ => None,
        };
        let content = openers
            .map_or_else(|| content.clone(), |(text, openers)| pointed(text, openers, &["/"], &files, &base).into());
        let kind = if is_hashed(name) { AssetKind::Hashed } else { AssetKind::Plain };
        add(assets, format!("{widget}/{name}"), content, kind)?;
    }
    Ok(pointed(&page, "\"'`(=", &["/", "./", ""], &files, &base))
}

/// `text`, with `base` in each path of one of `files`. A path follows one of `openers`, and has one of `starts`.
fn pointed(text: &str, openers: &str, starts: &[&str], files: &Files, base: &str) -> String {
    let mut out = String::with_capacity(text.len());
    let mut pieces = text.split_inclusive(|c| openers.contains(c));
    out.extend(pieces.next());
    for piece in pieces {
        let path = piece.split(|c: char| c.is_whitespace() || "\"'`)>?#".contains(c)).next().unwrap_or_default();
        // A bare word may be a file's name by chance, as in class="LICENSE".
        let is_file = |start: &&&str| {
            path.strip_prefix(**start).is_some_and(|name| name.contains('.') && files.contains_key(name))
        };
        match starts.iter().find(is_file) {
            Some(start) => out.extend([base, &piece[start.len()..]]),
            None => out.push_str(piece),
        }
    }
    out
}

/// Whether a bundler has put a hash of the content in this name: `index-BNqYF5Na.js`, or `main.3f2a9c1b.js`.
fn is_hashed(name: &str) -> bool {
    const SHORTEST: usize = 8;
    let stem = name.rsplit_once('.').map_or(name, |(stem, _)| stem);
    let is_hex = |part: &str| part.len() >= SHORTEST && part.bytes().all(|byte| byte.is_ascii_hexdigit());
    let base64 = stem.len().checked_sub(SHORTEST + 1).and_then(|at| stem.get(at..)?.strip_prefix(['-', '.']));
    let base64 = base64.filter(|end| end.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte)));
    // Neither a word, nor a date or a size such as 1024x768.
    let is_random = |hash: &str| {
        hash.contains(|c: char| c.is_ascii_alphabetic() && c != 'x')
            && hash[1..].contains(|c: char| c.is_ascii_digit() || c.is_ascii_uppercase())
    };
    stem.split(['/', '.', '-']).filter(|part| is_hex(part)).chain(base64).any(is_random)
}

fn add(assets: &mut HashMap<String, Asset>, name: String, content: Vec<u8>, kind: AssetKind) -> Result<(), String> {
    let etag = format!("\"{}\"", hex(&digest(&content)[..16]));
    if assets.get(&name).is_some_and(|other| other.etag != etag) {
        return Err(format!("another endpoint or folder serves a different {name}; rename one"));
    }
    let mime = mime_guess::from_path(&name).first_or_octet_stream();
    let charset = if mime.type_() == "text" { "; charset=utf-8" } else { "" };
    assets.insert(name, Asset { content: content.into(), content_type: format!("{mime}{charset}"), etag, kind });
    Ok(())
}

fn read(folder: &Path, key: &Cursor) -> Option<Files> {
    let folder = key.resolve(folder);
    key.findings().files.note(&folder);
    let files = folder.canonicalize().and_then(|real| {
        let stamps = &mut key.findings().files;
        let mut walk = Walk { root: &real, stamps, files: Files::new(), entries: 0, bytes: 0 };
        walk.folder(&folder, "", 0).map(|()| walk.files)
    });
    key.or_error(files.map_err(|error| format!("cannot serve {}: {error}", folder.display())))
}

impl Walk<'_> {
    fn folder(&mut self, folder: &Path, prefix: &str, depth: usize) -> io::Result<()> {
        self.stamps.note(folder);
        for entry in folder.read_dir()? {
            let path = entry?.path();
            let Some(name) = path.file_name().and_then(|name| name.to_str()).filter(|name| !name.starts_with('.'))
            else {
                continue;
            };
            // A ConfigMap's files are links into its own folder. A link that leaves it is not served.
            if !path.canonicalize().is_ok_and(|real| real.starts_with(self.root)) {
                continue;
            }
            self.entries += 1;
            if path.is_dir() && depth < MAX_DEPTH {
                self.folder(&path, &format!("{prefix}{name}/"), depth + 1)?;
            } else if path.is_file() {
                let content = self.stamps.read(&path)?;
                self.bytes += content.len();
                self.files.insert(format!("{prefix}{name}"), content);
            }
            if self.entries > MAX_ENTRIES || self.bytes > MAX_BYTES {
                return Err(io::Error::other("it holds more than 2000 files or 64 MiB; serve those from a CDN"));
            }
        }
        Ok(())
    }
}
