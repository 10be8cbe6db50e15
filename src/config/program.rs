//! `upstream.command` and the keys that go with it: a program that speaks MCP on stdio.

use std::collections::BTreeMap;
use std::path::{Component, Path, PathBuf, absolute};

use rustix::fs::{Access, access};

use super::Cursor;
use super::format;
use super::values::SecretSource;
use crate::backends::stdio::{Program, Recipe, Sharing, USER_PLACEHOLDER};
use crate::base::secret::{self, Secret};

impl Program {
    pub(super) fn check(file: &format::Upstream, key: &Cursor) -> Option<Self> {
        let command = file.command.as_deref()?;
        secret::register(|known| known.add_arguments(command));
        let (executable, arguments) = match command.split_first() {
            Some((first, rest)) if !first.trim().is_empty() => (first, rest.to_vec()),
            _ => return key.at("command").fail(r#"names no program; write ["npx", "-y", "NAME"]"#),
        };
        let recipe = Recipe {
            executable: if executable.contains('/') { from_config(executable, key) } else { executable.clone() },
            arguments,
            env: variables(&file.env, &key.at("env")),
            cwd: file.cwd.as_ref().map(|cwd| from_config(cwd, key)),
            sharing: file.process.unwrap_or_default(),
        };
        recipe.check_texts(key);
        check_unexpanded(command, file.cwd.as_deref(), key);
        recipe.check_executable(&key.at("command"));
        recipe.check_folder(key);
        recipe.check_folder_arguments(&key.at("command"));

        let idle_timeout = super::upstream::idle_timeout(file, key);
        let max_processes = file.max_processes.unwrap_or_default().0;
        Some(Self { recipe, idle_timeout, max_processes })
    }
}

impl Recipe {
    fn check_texts(&self, key: &Cursor) {
        let command =
            [&self.executable].into_iter().chain(&self.arguments).map(|word| (key.at("command"), word.as_str()));
        let env = self.env.iter().map(|(name, value)| (key.at("env").at(name), value.expose()));
        let cwd = self.cwd.as_deref().map(|cwd| (key.at("cwd"), cwd));
        let texts: Vec<_> = command.chain(env).chain(cwd).collect();
        if self.sharing != Sharing::Shared && !texts.iter().any(|(_, text)| text.contains(USER_PLACEHOLDER)) {
            let why = "runs once for each user, but nothing holds {user}, so they all share whatever it saves";
            let fix = r#"put {user} in env.HOME and cwd, or write process = "shared" if it keeps nothing"#;
            key.at("command").warn(why, fix);
        }
        for (key, text) in texts {
            if text.contains('\0') {
                key.error("holds a NUL, which no program can be given; remove it");
            }
            if self.sharing == Sharing::Shared && text.contains(USER_PLACEHOLDER) {
                key.error(r#"holds {user}, and a shared process has no user; remove process = "shared""#);
            }
            // The text is not quoted, since it may be a secret.
            if has_near_placeholder(text) {
                let why = "holds something like {user}, which is passed as written, the same for every caller";
                let fix = "only {user} is replaced";
                key.warn(why, fix);
            }
        }
    }

    fn check_executable(&self, key: &Cursor) {
        let (name, path) = (&self.executable, self.env.get("PATH").map(Secret::expose));
        // Each user's is another file, which need not exist yet.
        let is_per_user = [name, path.unwrap_or_default()].iter().any(|word| word.contains(USER_PLACEHOLDER));
        if is_per_user || is_runnable(name, path) {
            return;
        }
        let (why, fix) = if self.arguments.is_empty() && name.contains(' ') {
            ("is not split into words, since no shell runs it".to_owned(), r#"write a list, as ["npx", "-y", "NAME"]"#)
        } else if !name.contains('/') {
            (format!("the program {name:?} is not found in PATH"), "install it, or write its path")
        } else if Path::new(name).is_file() {
            (format!("{name} cannot be executed"), "run chmod +x on it, or put its interpreter first")
        } else {
            (format!("the program {name} is not found"), "a relative path starts at the config file")
        };
        key.error_unless(key.source().is_draft, why, fix);
    }

    fn check_folder(&self, key: &Cursor) {
        let config_folder = key.resolve(".");
        match self.cwd.as_deref() {
            Some(cwd) if cwd.contains(USER_PLACEHOLDER) => {}
            Some(cwd) if !Path::new(cwd).is_dir() => {
                key.at("cwd").error(format!("{cwd} is no folder; create it, or put {{user}} in its name"));
            }
            Some(cwd) if lies_within(&config_folder, Path::new(cwd)) => {
                let why = "contains the config, which a server that reads its folder would hand to its \
                           callers";
                let fix = "choose another folder";
                key.at("cwd").warn(why, fix);
            }
            Some(_) => {}
            None => {
                let is_beside_config =
                    |word: &&String| Path::new(word).is_relative() && config_folder.join(word).is_file();
                if let Some(argument) = self.arguments.iter().find(is_beside_config) {
                    let why = format!("{argument:?} is passed as written, and the program starts in an empty folder");
                    let fix = "write the file's whole path";
                    key.at("command").warn(why, fix);
                }
            }
        }
    }

    fn check_folder_arguments(&self, key: &Cursor) {
        let config_folder = key.resolve(".");
        let holds_config = |folder: PathBuf| lies_within(&config_folder, &folder);
        // That has a warning of its own.
        if self.cwd.as_deref().is_some_and(|cwd| holds_config(cwd.into())) {
            return;
        }
        for argument in &self.arguments {
            let value = argument.split_once('=').map(|(_, value)| value);
            if [argument.as_str()].into_iter().chain(value).filter_map(|word| self.place_of(word)).any(holds_config) {
                let why = format!(
                    "{argument:?} names a folder that contains the config, which a server that reads \
                           it would hand to its callers"
                );
                let fix = "choose another folder";
                key.warn(why, fix);
            }
        }
    }

    /// What `path` means to the program. `None` if that depends on a temporary folder.
    fn place_of(&self, path: &str) -> Option<PathBuf> {
        let path = Path::new(path);
        let mut place = if path.is_absolute() { PathBuf::new() } else { self.cwd.as_deref()?.into() };
        for part in path.components() {
            match part {
                // A user's folder does not exist yet, so the system could not find the way out of it.
                Component::ParentDir if place.to_string_lossy().contains(USER_PLACEHOLDER) => _ = place.pop(),
                part => place.push(part),
            }
        }
        Some(place)
    }
}

/// A shell or an editor would expand these, and a command is often copied from one.
fn check_unexpanded(command: &[String], cwd: Option<&str>, key: &Cursor) {
    let is_unexpanded = |word: &str| {
        let value = word.split_once('=').map_or(word, |(_, value)| value);
        let is_variable = |text: &str| text.strip_prefix('$').is_some_and(|name| name.starts_with(char::is_uppercase));
        word.contains("${")
            || [word, value].iter().any(|text| *text == "~" || text.starts_with("~/") || is_variable(text))
    };
    // What follows `sh -c` is that shell's to expand.
    let is_script_flag = |word: &&String| ["-c", "-ec", "-lc"].contains(&word.as_str());
    let has_shell = command.iter().any(|word| word.ends_with("sh"));
    let words = command.iter().take_while(|word| !(has_shell && is_script_flag(word)));
    let fix = "write the whole path or value, and give the program its secrets in `env`";
    // The word is not quoted, since it may hold a secret.
    for (number, _) in (1..).zip(words).filter(|(_, word)| is_unexpanded(word)) {
        key.at("command").warn(format!("word {number} has a variable or `~`, and arguments go as written"), fix);
    }
    if cwd.is_some_and(is_unexpanded) {
        key.at("cwd").warn("has a variable or `~`, and is taken as written", "write the whole path");
    }
}

/// Whether a word in braces was likely meant as the placeholder. JSON is none, since its names are quoted.
fn has_near_placeholder(text: &str) -> bool {
    text.split('{').skip(1).any(|rest| {
        let end = rest.find(|c: char| !c.is_ascii_alphanumeric() && !"_-. ".contains(c)).unwrap_or(rest.len());
        let (word, after) = (rest[..end].trim().to_ascii_lowercase(), &rest[end..]);
        let is_near = word.contains("user")
            || strsim::osa_distance(&word, "user") <= 1
            || ["sub", "subject", "email", "uid", "caller"].contains(&word.as_str());
        let is_unclosed = after.is_empty() || after.starts_with(['/', ')', ']']);
        is_near && !rest.starts_with("user}") && (after.starts_with('}') || is_unclosed)
    })
}

fn variables(file: &BTreeMap<String, SecretSource>, key: &Cursor) -> BTreeMap<String, Secret> {
    let mut variables = BTreeMap::new();
    for (name, source) in file {
        let key = key.at(name);
        if name.is_empty() || name.contains(['=', '\0']) {
            key.error("is no name of an environment variable");
        } else if ["DOORWARD_SUBJECT", "DOORWARD_ISSUER", "DOORWARD_EMAIL"].contains(&name.as_str()) {
            key.error("this variable tells who the caller is, so it cannot be fixed; choose another");
        }
        let value = match source {
            // It is how an inherited variable, such as a proxy, is turned off.
            SecretSource::Literal(text) if text.is_empty() => Some(Secret::new("")),
            source => key.named_secret(name, source),
        };
        variables.extend(value.map(|value| (name.clone(), value)));
    }
    variables
}

/// Links are not followed: a virtual environment's `python` is one, and knows its place by its own path.
fn from_config(path: &str, key: &Cursor) -> String {
    let path = key.resolve(path);
    absolute(&path).unwrap_or(path).to_string_lossy().into_owned()
}

fn is_runnable(name: &str, path: Option<&str>) -> bool {
    let runs = |file: PathBuf| file.is_file() && access(&file, Access::EXEC_OK).is_ok();
    if name.contains('/') {
        return runs(name.into());
    }
    let path = path.map(Into::into).or_else(|| std::env::var_os("PATH")).unwrap_or_else(|| "/bin:/usr/bin".into());
    std::env::split_paths(&path).any(|folder| runs(folder.join(name)))
}

fn lies_within(inner: &Path, outer: &Path) -> bool {
    matches!((inner.canonicalize(), outer.canonicalize()), (Ok(inner), Ok(outer)) if inner.starts_with(&outer))
}
