//! Where a config comes from, and how to tell that its files have changed.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::api_document::Documents;

/// The start of every variable that overrides a key.
pub(super) const ENV_PREFIX: &str = "DOORWARD__";
/// The largest file that a config may be or name.
pub const MAX_FILE: u64 = 16 * 1024 * 1024;

/// All that a load is given, beside the files that the config names.
#[derive(Clone, Default)]
pub struct Source {
    pub(super) path: PathBuf,
    /// Stands for the file's content: standard input, or nothing beside the environment.
    pub(super) text: Option<Vec<u8>>,
    pub(super) env: BTreeMap<String, String>,
    pub documents: Documents,
    /// Whether it may be meant for another machine, which has programs that this one lacks.
    pub(super) is_draft: bool,
    /// Whether secrets in variables and files are left unread. Such a config is never served.
    pub(super) skips_secrets: bool,
    /// As if `server.strict` were set.
    pub is_strict: bool,
    /// Whether the lock files are about to be written, and so are not read.
    pub is_relocking: bool,
    #[cfg(feature = "demo")]
    pub(super) trial: Option<super::Trial>,
}

impl Source {
    /// The file that `-c` names, with this process's environment. `-` is standard input. Without
    /// `-c` and without a `config.toml`, the environment may be the whole config.
    pub fn from_argument(path: Option<&Path>) -> io::Result<Self> {
        let unicode = |(name, value): (std::ffi::OsString, std::ffi::OsString)| {
            Some((name.into_string().ok()?, value.to_string_lossy().into_owned()))
        };
        let env: BTreeMap<_, _> = std::env::vars_os().filter_map(unicode).collect();
        let default = Path::new("config.toml");
        let (path, text) = match path {
            Some(path) if path == Path::new("-") => (Path::new("<stdin>"), Some(read_bounded(io::stdin())?)),
            Some(path) => (path, None),
            None if !default.exists() && env.keys().any(|name| name.starts_with(ENV_PREFIX)) => {
                (Path::new("<environment>"), Some(Vec::new()))
            }
            None => (default, None),
        };
        Ok(Self { text, env, ..Self::from_text(path, "") })
    }

    /// Whether there is a config to be found without `-c`.
    pub fn has_default() -> bool {
        Self::from_argument(None).is_ok_and(|source| source.text.is_some() || source.path.exists())
    }

    pub fn draft(self) -> Self {
        Self { is_draft: true, ..self }
    }

    pub fn without_secrets(self) -> Self {
        Self { skips_secrets: true, ..self }
    }

    /// `text` as if it were the file at `path`, with no environment.
    pub fn from_text(path: &Path, text: &str) -> Self {
        Self { path: path.to_owned(), text: Some(text.into()), ..Self::default() }
    }
}

/// Files and folders, each with how it looked just before it was read.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Stamps(BTreeMap<PathBuf, Option<[i128; 5]>>);

impl Stamps {
    #[cfg(target_os = "linux")]
    pub fn paths(&self) -> impl Iterator<Item = &Path> {
        self.0.keys().map(PathBuf::as_path)
    }

    /// These files as they look now.
    pub fn retaken(&self) -> Self {
        Self(self.0.keys().map(|path| (path.clone(), stamp(path))).collect())
    }

    /// These, and those of `others` that are not among them.
    pub fn and(self, mut others: Self) -> Self {
        others.0.extend(self.0);
        others
    }

    pub(super) fn note(&mut self, path: &Path) {
        self.0.entry(path.to_owned()).or_insert_with(|| stamp(path));
    }

    pub(super) fn read(&mut self, path: &Path) -> io::Result<Vec<u8>> {
        self.note(path);
        read_bounded(File::open(path)?)
    }

    pub(super) fn read_text(&mut self, path: &Path) -> Result<String, String> {
        decode(&self.read(path).map_err(|error| error.to_string())?)
    }
}

/// Follows links, so the swap of a ConfigMap's `..data` shows as another inode.
fn stamp(path: &Path) -> Option<[i128; 5]> {
    let file = path.metadata().ok()?;
    Some([file.dev().into(), file.ino().into(), file.len().into(), file.ctime().into(), file.ctime_nsec().into()])
}

/// A file that the command line names, where `-` is standard input.
pub fn read_argument(path: &Path) -> io::Result<Vec<u8>> {
    if path == Path::new("-") { read_bounded(io::stdin()) } else { read_bounded(File::open(path)?) }
}

fn read_bounded(reader: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if reader.take(MAX_FILE + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE {
        return Err(io::Error::other("it is larger than 16 MiB"));
    }
    Ok(bytes)
}

/// Decodes a text file as editors and shells save it: UTF-8 or UTF-16, with or without a mark.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<String, _>>().ok();
        let text = text.filter(|text| odd.is_empty() && !text.contains('\0'));
        text.ok_or_else(|| "it is neither UTF-8 nor UTF-16; save it as UTF-8".to_owned())
    };
    match bytes {
        [0xFF, 0xFE, rest @ ..] | rest @ [1..=0x7F, 0, ..] => utf16(rest, u16::from_le_bytes),
        [0xFE, 0xFF, rest @ ..] | rest @ [0, 1..=0x7F, ..] => utf16(rest, u16::from_be_bytes),
        [0xEF, 0xBB, 0xBF, rest @ ..] | rest => str::from_utf8(rest).map(str::to_owned).map_err(|error| {
            let line = 1 + memchr::memchr_iter(b'\n', &rest[..error.valid_up_to()]).count();
            format!("line {line} is not UTF-8 (a Windows code page?); save the file as UTF-8")
        }),
    }
}
