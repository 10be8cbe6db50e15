//! An OpenAPI document from a file, with the files in its folder, or from what a URL answered.

use std::path::Path;

use super::source::{Stamps, decode};
use crate::backends::rest::openapi::Document;

/// Notes in `files` each file that it reads.
pub fn document_in_file(path: &Path, files: &mut Stamps) -> Result<Document, String> {
    let mut read = |path: &Path| files.read(path).map_err(|error| error.to_string()).and_then(|bytes| decode(&bytes));
    let text = read(path)?;
    let folder = path.parent().filter(|it| !it.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    Document::new(&text, &name, &mut |relative| {
        let path = folder.join(relative);
        match (path.canonicalize(), folder.canonicalize()) {
            (Ok(real), Ok(folder)) if !real.starts_with(&folder) => Err("it is a link out of the folder".to_owned()),
            (Ok(real), _) if !real.is_file() => Err("it is no file".to_owned()),
            (Ok(_), Err(error)) => Err(error.to_string()),
            _ => read(&path),
        }
    })
}

pub fn fetched_document(body: &[u8]) -> Result<Document, String> {
    Document::new(&decode(body)?, "", &mut |_| Err("a fetched document must be whole, so bundle it".to_owned()))
}
