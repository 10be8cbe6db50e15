//! `assets_dir`. The files are read with the config, so no request's path ever meets the disk.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::Path;

use super::{Cursor, Stamps, format};
use crate::base::crypto::{digest, hex};
use crate::gateway::Asset;

const MAX_ENTRIES: usize = 2000;
const MAX_BYTES: usize = 64 << 20;
const MAX_DEPTH: usize = 16;

struct Walk<'a> {
    root: &'a Path,
    files: &'a mut Stamps,
    assets: &'a mut HashMap<String, Asset>,
    entries: usize,
    bytes: usize,
}

pub(super) fn check_all(file: &BTreeMap<String, format::Endpoint>, root: &Cursor) -> HashMap<String, Asset> {
    let mut assets = HashMap::new();
    for (name, folder) in file.iter().filter_map(|(name, endpoint)| Some((name, endpoint.assets_dir.as_ref()?))) {
        let folder = root.resolve(folder);
        root.findings().files.note(&folder);
        let read = folder.canonicalize().and_then(|real| {
            Walk { root: &real, files: &mut root.findings().files, assets: &mut assets, entries: 0, bytes: 0 }
                .folder(&folder, "", 0)
        });
        let key = root.at("endpoints").at(name).at("assets_dir");
        key.or_error(read.map_err(|error| format!("cannot serve {}: {error}", folder.display())));
    }
    assets
}

impl Walk<'_> {
    fn folder(&mut self, folder: &Path, prefix: &str, depth: usize) -> io::Result<()> {
        self.files.note(folder);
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
                self.file(&path, format!("{prefix}{name}"))?;
            }
            if self.entries > MAX_ENTRIES || self.bytes > MAX_BYTES {
                return Err(io::Error::other("it holds more than 2000 files or 64 MiB; serve those from a CDN"));
            }
        }
        Ok(())
    }

    fn file(&mut self, path: &Path, name: String) -> io::Result<()> {
        let content = self.files.read(path)?;
        self.bytes += content.len();
        let etag = format!("\"{}\"", hex(&digest(&content)[..16]));
        if self.assets.get(&name).is_some_and(|other| other.etag != etag) {
            return Err(io::Error::other(format!("another endpoint serves a different {name}; rename one")));
        }
        let mime = mime_guess::from_path(path).first_or_octet_stream();
        let charset = if mime.type_() == "text" { "; charset=utf-8" } else { "" };
        self.assets.insert(name, Asset { content: content.into(), content_type: format!("{mime}{charset}"), etag });
        Ok(())
    }
}
