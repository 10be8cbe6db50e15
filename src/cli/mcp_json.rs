//! `--from`: the servers of an `mcp.json` or `claude_desktop_config.json`, as `upstreams` tables.

use std::collections::{BTreeMap, HashSet};
use std::path::{self, Path, PathBuf};

use http::HeaderName;
use serde_json::{Map, Value};

use super::program::{Keys, Program, lines};
use crate::base::net::HttpUrl;
use crate::base::problem::Problem;
use crate::base::telemetry::clip;
use crate::config::{self, is_variable_name};
use crate::protocol::mcp::json::{Unambiguous, quote};
use crate::protocol::reserved::{HeaderUse, is_closed};

const MAX_SERVERS: usize = 64;
/// Of one entry's `env` or `headers`.
const MAX_PAIRS: usize = 256;
const URL_KEYS: [&str; 3] = ["url", "serverUrl", "httpUrl"];
/// Keys that are read, or that mean nothing to a gateway.
const COMMON_KEYS: [&str; 8] =
    ["type", "transport", "disabled", "description", "autoApprove", "alwaysAllow", "gallery", "version"];
const SECRET_WORDS: [&str; 8] = ["key", "token", "secret", "passw", "pwd", "credential", "auth", "bearer"];

/// What becomes of the values under `env` and `headers`.
#[derive(Clone, Copy, PartialEq)]
pub enum Values {
    /// For a config that is kept: whatever could be a secret is written as `{ env = "NAME" }`.
    Referenced,
    /// For the demo's private, temporary config: each is copied, with its variables filled in.
    Copied,
}

#[derive(Default)]
pub struct Imported {
    /// An `[endpoints.main.upstreams.NAME]` for each server that could be carried over.
    pub tables: String,
    pub has_programs: bool,
    /// What the operator must do or know before serving it.
    pub steps: Vec<String>,
    pub warnings: Vec<String>,
}

struct Importer<'a> {
    /// The variables that the file itself names.
    referenced: HashSet<&'a str>,
    /// What relative paths start from.
    workspace: &'a Path,
    values: Values,
    /// The entry at hand, by its name in the config.
    server: String,
    /// Each variable that the config names, and what it is to hold.
    variables: BTreeMap<String, String>,
    imported: Imported,
}

/// Programs keep their users' folders under `data`. An entry that cannot be carried over is left out, with a warning.
pub fn read(path: &Path, data: &Path, values: Values) -> Result<Imported, String> {
    let read = || {
        let text = config::decode(&config::read_argument(path).map_err(|error| error.to_string())?)?;
        let mut workspace = path::absolute(path).map_err(|error| error.to_string())?;
        workspace.pop();
        if workspace.ends_with(".vscode") || workspace.ends_with(".cursor") {
            workspace.pop();
        }
        convert(&text, &workspace, data, values)
    };
    read().map_err(|why| format!("{}: {why}", path.display()))
}

/// No error or warning quotes a value, since any may be a secret.
pub fn convert(text: &str, workspace: &Path, data: &Path, values: Values) -> Result<Imported, String> {
    let Unambiguous(file) = serde_json::from_slice(&without_comments(text)).map_err(|error| {
        format!("it is not JSON, or repeats a key; see line {}, column {}", error.line(), error.column())
    })?;
    let lists = [&file["mcpServers"], &file["servers"], &file["mcp"]["servers"]];
    let entries: Vec<_> = lists.into_iter().filter_map(Value::as_object).flatten().collect();
    if entries.is_empty() {
        return Err("it has no servers; expected them by name under `mcpServers` or `servers`".to_owned());
    }
    let (entries, disabled): (Vec<_>, Vec<_>) = entries.into_iter().partition(|(_, entry)| entry["disabled"] != true);
    if entries.len() > MAX_SERVERS {
        return Err(format!("it has {} servers, and an endpoint takes {MAX_SERVERS}; split the file", entries.len()));
    }
    let (server, variables, imported) = Default::default();
    let json = file.to_string();
    let placeholders = json.split("${").filter_map(|rest| Some(Placeholder::parse(rest.split_once('}')?.0)));
    let referenced = placeholders.filter(|found| !found.is_input).map(|found| found.name).collect();
    let mut importer = Importer { referenced, workspace, values, server, variables, imported };
    let mut names = Vec::new();
    for (written, entry) in entries {
        importer.server = unused(&plain_name(written), |name| names.iter().any(|other| other == name));
        names.push(importer.server.clone());
        importer.add(entry, data);
    }
    let Importer { variables, mut imported, .. } = importer;
    let disabled = disabled.iter().take(MAX_SERVERS).map(|(name, _)| clip(name));
    imported.warnings.extend(disabled.map(|name| format!("{name} is left out, since it is disabled")));
    if imported.tables.is_empty() {
        return Err(format!("none of its servers can be carried over:\n  {}", imported.warnings.join("\n  ")));
    }
    if !variables.is_empty() {
        let list: String = variables.iter().map(|(name, origin)| format!("\n   {name}: {origin}")).collect();
        imported.steps.push(format!("Set these variables wherever Doorward runs:{list}"));
    }
    Ok(imported)
}

impl Importer<'_> {
    fn add(&mut self, entry: &Value, data: &Path) {
        let before = (self.variables.clone(), self.imported.steps.len());
        match self.keys(entry, data) {
            Ok(keys) => {
                self.imported.tables += &format!("\n[endpoints.main.upstreams.{}]\n{}", self.server, lines("", &keys));
            }
            Err(problem) => {
                self.variables = before.0;
                self.imported.steps.truncate(before.1);
                self.imported.warnings.push(format!("{} is left out: {problem}", self.server));
            }
        }
    }

    fn keys(&mut self, entry: &Value, data: &Path) -> Result<Keys, Problem> {
        let members = entry.as_object().ok_or_else(|| Problem::new("it is no object", "give it `command` or `url`"))?;
        if ["\u{7f}", "\\u0000"].iter().any(|control| entry.to_string().contains(control)) {
            return Err(Problem::new("it holds a control character", "remove that"));
        }
        let transport = [&entry["type"], &entry["transport"], &entry["transport"]["type"]];
        let transport =
            transport.into_iter().find_map(Value::as_str).map(|name| name.to_lowercase().replace(['-', '_'], ""));
        let url = URL_KEYS.into_iter().find_map(|key| entry[key].as_str());
        let (keys, own_keys) = match (entry["command"].as_str(), url, transport.as_deref()) {
            (Some(command), None, None | Some("stdio")) => {
                let keys = self.program(command, entry)?.keys(&data.join(&self.server));
                self.imported.has_programs = true;
                (keys, ["command", "args", "env", "cwd"])
            }
            (None, Some(url), None | Some("http" | "streamablehttp" | "sse")) => {
                (self.remote(url, transport.as_deref(), entry)?, ["url", "serverUrl", "httpUrl", "headers"])
            }
            _ => {
                let fix = r#"give it either a `command`, or a `url` of type "http" or "sse""#;
                return Err(Problem::new("it is no server on stdio, Streamable HTTP or HTTP+SSE", fix));
            }
        };
        self.warn_of_others(members, &own_keys);
        Ok(keys)
    }

    fn program(&mut self, command: &str, entry: &Value) -> Result<Program, Problem> {
        let arguments = match &entry["args"] {
            Value::Null => Some(Vec::new()),
            list => list.as_array().and_then(|items| items.iter().map(scalar).collect()),
        };
        let arguments = arguments.ok_or_else(|| Problem::new("`args` is no list of strings", "write one"))?;
        let mut written = [vec![command.to_owned()], arguments].concat();
        // Cursor takes a whole command line here.
        if written.len() == 1 && !command.contains(['"', '\'']) && !self.workspace.join(command).exists() {
            written = command.split_whitespace().map(str::to_owned).collect();
        }
        let words = written.iter().map(|word| self.fill(word, "`args`")).collect::<Result<Vec<_>, _>>()?;
        if words.first().is_none_or(|program| program.trim().is_empty()) {
            return Err(Problem::new("`command` is empty", "name a program"));
        }
        let after_flag =
            |pair: &[String]| pair[0].starts_with('-') && is_secret_name(&pair[0]) && !pair[0].contains('=');
        if words.windows(2).any(after_flag) || words.iter().any(|word| looks_secret(word)) {
            self.warn_of_secret("args", "env");
        }

        let cwd = entry["cwd"].as_str().map(|cwd| self.fill(cwd, "`cwd`")).transpose()?;
        let cwd = cwd.map(|cwd| self.workspace.join(cwd));
        if cwd.as_ref().is_some_and(|cwd| !cwd.is_dir()) {
            return Err(Problem::new("its `cwd` is no folder", "create that, or remove the key"));
        }
        let mut program = Program::from_words(&words, cwd.as_deref().unwrap_or(self.workspace));
        program.cwd = cwd;
        for (name, value) in pairs(entry, "env")? {
            if name.is_empty() || name.contains('=') {
                return Err(Problem::new("`env` has a key that is no variable's name", "remove that"));
            }
            program.env.insert(name.clone(), self.value("env", &name, &value)?);
        }
        self.imported.steps.extend(program.notes().iter().map(|note| format!("For {}: {note}", self.server)));
        Ok(program)
    }

    fn remote(&mut self, url: &str, transport: Option<&str>, entry: &Value) -> Result<Keys, Problem> {
        let text = self.fill(url, "`url`")?;
        let url = HttpUrl::parse(&text).map_err(|why| Problem::new(format!("its `url` {why}"), ""))?;
        let has_secret = url.url().query_pairs().any(|(name, value)| is_secret_name(&name) || is_random(&value));
        if has_secret || is_random(url.url().path()) {
            self.warn_of_secret("url", "headers");
        }
        let mut keys = vec![("url".to_owned(), quote(&text))];
        match transport {
            Some("sse") => keys.push(("transport".to_owned(), quote("sse"))),
            None if url.url().path().trim_end_matches('/').ends_with("/sse") => {
                self.warn(r#"its URL ends in /sse, and it has no type; if it is HTTP+SSE, add transport = "sse""#);
            }
            _ => {}
        }
        let mut seen = Vec::new();
        for (name, value) in pairs(entry, "headers")? {
            match HeaderName::try_from(&name) {
                Ok(header) if !is_closed(&header, HeaderUse::Fixed) && !value.is_empty() && !seen.contains(&header) => {
                    keys.push((format!("headers.{}", config::toml_key(&name)), self.value("headers", &name, &value)?));
                    seen.push(header);
                }
                _ => self
                    .warn(format!("the header {} is left out: it is empty, repeated or Doorward's own", clip(&name))),
            }
        }
        Ok(keys)
    }

    /// One value under `env` or `headers`, as TOML.
    fn value(&mut self, table: &str, name: &str, written: &str) -> Result<String, Problem> {
        let filled = self.fill(written, &format!("`{table}`"));
        if self.values == Values::Copied {
            return filled.map(|value| quote(&value));
        }
        let whole = written.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
        let whole = whole.filter(|inner| !inner.contains('}') && self.built_in(inner).is_none());
        let variable = match (whole.map(Placeholder::parse), filled) {
            (Some(Placeholder { name, is_input: false, default }), _) if is_variable_name(name) => {
                let origin = if default.is_some() { "as before; its default is not carried over" } else { "as before" };
                self.variables.insert(name.to_owned(), origin.to_owned());
                name.to_owned()
            }
            (Some(Placeholder { name, is_input: true, .. }), _) => {
                self.new_variable(name, format!("the input {}", clip(name)))
            }
            (None, Ok(value)) if name == "PATH" => return Ok(quote(&value)),
            (None, Ok(value)) if is_harmless(name, &value) => {
                if value.starts_with('/') {
                    let note = "is the same path for every user. Put {user} in it to keep them apart.";
                    self.imported.steps.push(format!("For {}: {table}.{} {note}", self.server, config::toml_key(name)));
                }
                return Ok(quote(&value));
            }
            _ => {
                let origin = format!("the whole value of {table}.{} of {}", config::toml_key(name), self.server);
                let has_prefix = name.to_lowercase().starts_with(&format!("{}_", self.server.to_lowercase()));
                self.new_variable(&if has_prefix { name.to_owned() } else { format!("{}_{name}", self.server) }, origin)
            }
        };
        Ok(format!("{{ env = {} }}", quote(&variable)))
    }

    /// Two values never share a variable, or one server would get another's credential.
    fn new_variable(&mut self, words: &str, origin: String) -> String {
        let name = unused(&variable_name(words), |name| {
            self.referenced.contains(name) || self.variables.get(name).is_some_and(|other| *other != origin)
        });
        self.variables.insert(name.clone(), origin);
        name
    }

    /// Replaces `~` and each `${...}`. `place` says where the text stands.
    fn fill(&self, text: &str, place: &str) -> Result<String, Problem> {
        let home = self.built_in("userHome").filter(|_| text == "~" || text.starts_with("~/"));
        let (mut filled, mut rest) = home.map_or((String::new(), text), |home| (home, &text[1..]));
        while let Some((before, after)) = rest.split_once("${")
            && let Some((inner, after)) = after.split_once('}')
        {
            let placeholder = Placeholder::parse(inner);
            let variable =
                if placeholder.is_input { variable_name(placeholder.name) } else { placeholder.name.to_owned() };
            let from_env = || std::env::vars_os().find(|(name, _)| *name == *variable)?.1.into_string().ok();
            let value = self.built_in(inner).or_else(|| (self.values == Values::Copied).then(from_env).flatten());
            let Some(value) = value.or(placeholder.default.map(str::to_owned)) else {
                let fix = match self.values {
                    Values::Copied => format!("set the variable {}", clip(&variable)),
                    Values::Referenced => {
                        "write the value there, or if it is a secret, pass it in `env` or `headers`".into()
                    }
                };
                return Err(Problem::new(
                    format!("{place} needs {}, which has no value here", clip(placeholder.name)),
                    fix,
                ));
            };
            filled = filled + before + &value;
            rest = after;
        }
        Ok(filled + rest)
    }

    /// What editors put for these names. None of them is a secret.
    fn built_in(&self, name: &str) -> Option<String> {
        let path: PathBuf = match name {
            "workspaceFolder" | "workspaceRoot" => self.workspace.into(),
            "workspaceFolderBasename" => self.workspace.file_name()?.into(),
            "userHome" | "HOME" | "env:HOME" => std::env::home_dir()?,
            "pathSeparator" | "/" => "/".into(),
            _ => return None,
        };
        path.into_os_string().into_string().ok()
    }

    fn warn_of_others(&mut self, entry: &Map<String, Value>, own_keys: &[&str]) {
        let is_empty = |value: &Value| ["null", "[]", "{}"].contains(&value.to_string().as_str());
        let others =
            entry.iter().filter(|(key, _)| !own_keys.contains(&key.as_str()) && !COMMON_KEYS.contains(&key.as_str()));
        for (key, _) in others.filter(|(_, value)| !is_empty(value)).take(MAX_SERVERS) {
            let fix = match key.as_str() {
                "envFile" => "name each of that file's variables under `env`",
                "oauth" | "auth" => "give the server a key in `headers`, or a user's token by `token_exchange`",
                "disabledTools" | "excludeTools" | "includeTools" | "tools" => "list the tools to offer in `include`",
                _ => "if it matters, set its like in the config",
            };
            self.warn(format!("{} is not carried over; {fix}", clip(key)));
        }
    }

    fn warn_of_secret(&mut self, place: &str, better: &str) {
        if self.values == Values::Referenced {
            self.warn(format!("`{place}` seems to hold a secret, which is now in the config; move it to `{better}`"));
        }
    }

    fn warn(&mut self, what: impl std::fmt::Display) {
        self.imported.warnings.push(format!("{}: {what}", self.server));
    }
}

/// What stands in `${...}`: `VAR`, `env:VAR` or `input:id`, perhaps with `:-default`.
struct Placeholder<'a> {
    name: &'a str,
    is_input: bool,
    default: Option<&'a str>,
}

impl<'a> Placeholder<'a> {
    fn parse(inner: &'a str) -> Self {
        let (name, default) = inner.split_once(":-").map_or((inner, None), |(name, default)| (name, Some(default)));
        let input = name.strip_prefix("input:");
        Self { name: input.or(name.strip_prefix("env:")).unwrap_or(name), is_input: input.is_some(), default }
    }
}

/// Blanks out comments and trailing commas, so that an error's line and column still hold.
fn without_comments(text: &str) -> Vec<u8> {
    let mut json = text.as_bytes().to_vec();
    let (mut at, mut comma) = (0, None);
    while let Some(&byte) = json.get(at) {
        let rest = &json[at..];
        let comment = match rest {
            [b'/', b'/', ..] => Some(memchr::memchr(b'\n', rest).unwrap_or(rest.len())),
            [b'/', b'*', after @ ..] => Some(memchr::memmem::find(after, b"*/").map_or(rest.len(), |end| end + 4)),
            _ => None,
        };
        if let Some(length) = comment {
            json[at..at + length].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
            at += length;
            continue;
        }
        if let (b'}' | b']', Some(comma)) = (byte, comma) {
            json[comma] = b' ';
        }
        if !byte.is_ascii_whitespace() {
            comma = (byte == b',').then_some(at);
        }
        at += 1;
        if byte == b'"' {
            while let Some(&inner) = json.get(at).filter(|inner| **inner != b'"') {
                at += 1 + usize::from(inner == b'\\');
            }
            at += 1;
        }
    }
    json
}

/// The members of `env` or `headers`. VS Code writes `null` for one that is not set.
fn pairs(entry: &Value, table: &str) -> Result<Vec<(String, String)>, Problem> {
    let members = match &entry[table] {
        Value::Null => Some(Vec::new()),
        members => members.as_object().and_then(|members| {
            let set = members.iter().filter(|(_, value)| !value.is_null());
            set.map(|(name, value)| Some((name.clone(), scalar(value)?))).collect()
        }),
    };
    let members = members.filter(|members| members.len() <= MAX_PAIRS);
    members.ok_or_else(|| Problem::new(format!("`{table}` is no object of up to {MAX_PAIRS} strings"), "write one"))
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    }
}

fn plain_name(written: &str) -> String {
    let words = written.split(|c: char| !c.is_ascii_alphanumeric() && c != '_').filter(|word| !word.is_empty());
    Some(words.collect::<Vec<_>>().join("-")).filter(|name| !name.is_empty()).unwrap_or_else(|| "server".to_owned())
}

fn variable_name(words: &str) -> String {
    let words = words.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty());
    let name = words.collect::<Vec<_>>().join("_").to_ascii_uppercase();
    if is_variable_name(&name) { name } else { format!("MCP_{name}") }
}

/// `name`, or else the first of `name_2`, `name_3` and so on that is free.
fn unused(name: &str, is_taken: impl Fn(&str) -> bool) -> String {
    let mut candidates = [name.to_owned()].into_iter().chain((2..).map(|number| format!("{name}_{number}")));
    candidates.find(|candidate| !is_taken(candidate)).unwrap_or_default()
}

/// Whether a value cannot be a secret: a switch, a small number, a usual word, or a path on this machine.
fn is_harmless(name: &str, value: &str) -> bool {
    const WORDS: [&str; 13] = [
        "on",
        "off",
        "true",
        "false",
        "yes",
        "no",
        "debug",
        "info",
        "warn",
        "warning",
        "error",
        "production",
        "development",
    ];
    let is_number = value.len() <= 5 && value.bytes().all(|byte| byte.is_ascii_digit());
    let folder = Path::new(value).parent().filter(|folder| folder.is_absolute() && folder.parent().is_some());
    let is_path = folder.is_some_and(Path::is_dir) && !looks_secret(value);
    value.is_empty()
        || !is_secret_name(name) && (WORDS.contains(&value.to_lowercase().as_str()) || is_number || is_path)
}

fn is_secret_name(name: &str) -> bool {
    let name = name.to_lowercase();
    SECRET_WORDS.iter().any(|word| name.contains(word))
}

/// Such as `--api-key=x`, `Authorization: x`, `postgres://app:x@db` or a key itself.
fn looks_secret(word: &str) -> bool {
    let is_named = word.split_once(['=', ':']).is_some_and(|(name, value)| is_secret_name(name) && !value.is_empty());
    let has_password = url::Url::parse(word)
        .is_ok_and(|url| url.password().is_some() || url.query_pairs().any(|(name, _)| is_secret_name(&name)));
    is_named || has_password || is_random(word)
}

/// Whether it holds a long run of letters and digits together, or a UUID.
fn is_random(text: &str) -> bool {
    let is_mixed =
        |run: &str| run.contains(|c: char| c.is_ascii_digit()) && run.contains(|c: char| c.is_ascii_alphabetic());
    text.split(|c: char| !c.is_ascii_alphanumeric()).any(|run| run.len() >= 20 && is_mixed(run))
        || text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-').any(config::is_guid)
}
