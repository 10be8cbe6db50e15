//! The command line, environment and folders of one process.

use std::ffi::OsString;
use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use crate::backends::stdio::{Recipe, USER_PLACEHOLDER};

/// What a child gets of Doorward's environment, in upper or lower case.
const INHERITED: [&str; 22] = [
    "PATH",
    "HOME",
    "LANG",
    "TZ",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "NO_PROXY",
    "NODE_USE_ENV_PROXY",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "NODE_EXTRA_CA_CERTS",
    "REQUESTS_CA_BUNDLE",
    "CURL_CA_BUNDLE",
    "NPM_CONFIG_CAFILE",
    "NPM_CONFIG_REGISTRY",
    "PIP_CERT",
    "PIP_INDEX_URL",
    "PIP_EXTRA_INDEX_URL",
    "UV_DEFAULT_INDEX",
    "UV_INDEX",
    "UV_INDEX_URL",
];

pub struct Launch {
    pub recipe: Recipe,
    /// What `{user}` stands for.
    pub user: String,
    /// Who the caller is, which is set as it stands.
    pub identity: Vec<(&'static str, String)>,
    /// The caller's own credential for the program.
    pub credential: Option<(String, String)>,
}

impl Launch {
    /// Makes its folders, those that are temporary under `scratch`.
    pub(super) fn prepare(&self, scratch: &Path) -> io::Result<Command> {
        let recipe = &self.recipe;
        let temporary = scratch.join("tmp");
        let cwd = recipe.cwd.as_deref().map_or_else(|| scratch.join("cwd"), |cwd| self.fill(cwd).into());
        make_private(&temporary)?;
        if recipe.cwd.as_deref().is_none_or(|cwd| cwd.contains(USER_PLACEHOLDER)) {
            make_private(&cwd)?;
        }
        if let Some(home) = recipe.env.get("HOME").filter(|home| home.expose().contains(USER_PLACEHOLDER)) {
            make_private(&cwd.join(self.fill(home.expose())))?;
        }

        let mut command = Command::new(self.fill(&recipe.executable));
        command
            .args(recipe.arguments.iter().map(|argument| self.fill(argument)))
            .env_clear()
            .envs(inherited())
            .env("TMPDIR", temporary)
            .envs(recipe.env.iter().map(|(name, value)| (name, self.fill(value.expose()))))
            .envs(self.identity.clone())
            .envs(self.credential.clone())
            .current_dir(cwd)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        Ok(command)
    }

    /// The values in its environment that must not reach the log.
    pub fn secrets(&self) -> impl Iterator<Item = &str> {
        let configured =
            self.recipe.env.iter().filter(|(name, _)| !["PATH", "HOME", "TMPDIR"].contains(&name.as_str()));
        let configured = configured.map(|(_, value)| value.expose()).filter(|it| !it.contains(USER_PLACEHOLDER));
        configured.chain(self.credential.as_ref().map(|(_, value)| value.as_str()))
    }

    fn fill(&self, text: &str) -> String {
        text.replace(USER_PLACEHOLDER, &self.user)
    }
}

fn inherited() -> impl Iterator<Item = (OsString, OsString)> {
    std::env::vars_os().filter(|(name, _)| INHERITED.iter().any(|known| name.eq_ignore_ascii_case(known)))
}

fn make_private(folder: &Path) -> io::Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.map_err(|error| io::Error::new(error.kind(), format!("cannot make the folder {}: {error}", folder.display())))
}
