//! How `init` and `demo` write a server that speaks stdio, so that its users share no files.

use std::collections::BTreeMap;
use std::path::{self, Component, Path, PathBuf};

use crate::config::toml_key;
use crate::protocol::mcp::json::quote;

/// The keys of a TOML table, each with its value as TOML.
pub type Keys = Vec<(String, String)>;

#[derive(Default)]
pub struct Program {
    pub words: Vec<String>,
    /// Each value is TOML.
    pub env: BTreeMap<String, String>,
    /// `None`: a folder for each user.
    pub cwd: Option<PathBuf>,
}

impl Program {
    /// The program will run in another folder, so a word that names a file or folder from `base` gets its whole path.
    pub fn from_words(words: &[String], base: &Path) -> Self {
        let anchored = |(at, word): (usize, &String)| {
            // A bare word such as `run` is more likely the program's own than the name of a folder.
            let is_path = word.contains('/') || at > 0 && word.contains('.');
            let is_ours = is_path && Path::new(word).is_relative() && !is_working_folder(word);
            let whole = path::absolute(base.join(word)).ok().filter(|path| is_ours && path.exists());
            whole.and_then(|path| path.into_os_string().into_string().ok()).unwrap_or_else(|| word.clone())
        };
        Self { words: words.iter().enumerate().map(anchored).collect(), ..Self::default() }
    }

    /// Each user gets a home and a working folder under `data`, which is a whole path. They are two, since `npx` and
    /// `uvx` keep the program's code in the home, and a server may let its caller write in the working folder.
    pub fn keys(&self, data: &Path) -> Keys {
        let toml = |path: &Path| quote(&path.to_string_lossy());
        let (mut words, mut env, home) = (self.words.clone(), self.env.clone(), data.join("{user}/home"));
        let mut default = |name: &str, path: &Path| _ = env.entry(name.to_owned()).or_insert_with(|| toml(path));
        default("HOME", &home);
        // It saves beside its own code, which all users share unless it is installed in their home.
        if words.iter().any(|word| word.contains("server-memory")) {
            default("MEMORY_FILE_PATH", &home.join("memory.jsonl"));
        }
        if words.first().is_some_and(|program| Path::new(program).ends_with("npx")) {
            // The operator's registry is named there.
            if let Some(npmrc) = std::env::home_dir().map(|home| home.join(".npmrc")).filter(|file| file.is_file()) {
                default("NPM_CONFIG_USERCONFIG", &npmrc);
            }
            // Otherwise npx obeys a `.npmrc`, and runs a `node_modules`, that a caller has left in the working folder.
            if self.cwd.is_none() {
                words.insert(1, format!("--prefix={}", data.display()));
            }
        }
        let command = words.iter().map(|word| quote(word)).collect::<Vec<_>>().join(", ");
        let cwd = self.cwd.clone().unwrap_or_else(|| data.join("{user}/files"));
        let env = env.into_iter().map(|(name, value)| (format!("env.{}", toml_key(&name)), value));
        [("command".to_owned(), format!("[{command}]")), ("cwd".to_owned(), toml(&cwd))]
            .into_iter()
            .chain(env)
            .collect()
    }

    /// What the folders among its arguments mean, which decides who can read what.
    pub fn notes(&self) -> Vec<String> {
        let note = |word: &String| match Path::new(word) {
            _ if is_working_folder(word) && self.cwd.is_none() => {
                Some(format!("The command's {word:?} is each user's own folder, and not this one."))
            }
            path if path.is_absolute() && path.is_dir() => {
                Some(format!("The command names {word}. Every user's process gets that same folder."))
            }
            _ => None,
        };
        let cwd = self
            .cwd
            .iter()
            .map(|cwd| format!("It runs in {}. Every user's process gets that same folder.", cwd.display()));
        self.words.iter().filter_map(note).chain(cwd).collect()
    }
}

/// `prefix` is put before each key, such as `upstream.`.
pub fn lines(prefix: &str, keys: &Keys) -> String {
    keys.iter().map(|(key, value)| format!("{prefix}{key} = {value}\n")).collect()
}

fn is_working_folder(word: &str) -> bool {
    Path::new(word).components().eq([Component::CurDir])
}
