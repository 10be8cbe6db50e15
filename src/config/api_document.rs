//! An OpenAPI document from a file, with the files in its folder, or from what a URL answered.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::source::{Stamps, decode};
use crate::backends::rest::openapi::{Compiled, Document, ToolNames};
use crate::base::crypto::Digest;
use crate::base::net::{Client, HttpUrl};

/// What a load is told of OpenAPI documents.
#[derive(Clone, Default)]
pub struct Documents {
    /// What each URL answered, by `DocumentRequest::id`.
    pub fetched: HashMap<String, Result<Bytes, String>>,
    /// The APIs of the config that is being served.
    pub in_use: CompiledApis,
}

/// A document that a config names by URL.
#[derive(Clone)]
pub struct DocumentRequest {
    /// Tells one API's use of a URL from another's.
    pub id: String,
    pub url: HttpUrl,
    pub headers: HeaderMap,
    pub client: Client,
    /// Whether the load was given a copy that it could not use.
    pub is_rejected: bool,
}

/// By the key of the API's table.
pub type CompiledApis = HashMap<String, CompiledApi>;

/// What one load of an API leaves to the next.
#[derive(Clone, Default)]
pub struct CompiledApi {
    /// The `DocumentRequest::id`, unless the document is a file.
    pub(super) id: Option<String>,
    /// The last good copy of that URL.
    pub(super) text: Option<Bytes>,
    /// The last tools that it had, even if its present document is missing.
    pub(super) built: Option<Arc<Built>>,
}

/// The tools of one document under one table.
pub(super) struct Built {
    pub base: HttpUrl,
    pub compiled: Compiled,
    /// Of the document's text and of the settings that it was compiled with.
    pub fingerprint: Digest,
    /// The other files that it refers to, each as it was read.
    pub references: Vec<(String, Result<Digest, String>)>,
}

impl CompiledApi {
    pub(super) fn names(&self) -> &[ToolNames] {
        self.built.as_ref().map_or(&[], |built| &built.compiled.names)
    }
}

pub fn document_in_file(path: &Path) -> Result<Document, String> {
    let files = &mut Stamps::default();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    Document::new(&files.read_text(path)?, &name, &mut |relative| read_beside(path, relative, files))
}

pub fn fetched_document(body: &[u8]) -> Result<Document, String> {
    Document::new(&decode(body)?, "", &mut refuse_reference)
}

/// A file that the document at `path` refers to.
pub(super) fn read_beside(path: &Path, relative: &str, files: &mut Stamps) -> Result<String, String> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let path = folder.join(relative);
    match (path.canonicalize(), folder.canonicalize()) {
        (Ok(real), Ok(folder)) if !real.starts_with(&folder) => Err("it is a link out of the folder".to_owned()),
        (Ok(real), _) if !real.is_file() => Err("it is no file".to_owned()),
        (Ok(_), Err(error)) => Err(error.to_string()),
        _ => files.read_text(&path),
    }
}

pub(super) fn refuse_reference(_: &str) -> Result<String, String> {
    Err("a fetched document must be whole, so bundle it".to_owned())
}
