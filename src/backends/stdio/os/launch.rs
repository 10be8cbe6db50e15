//! The command line, environment and folders of one process.

use std::ffi::OsString;
use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Arc;

use crate::auth::identity::Identity;
use crate::backends::stdio::{Recipe, USER_PLACEHOLDER};
use crate::base::secret::Redactor;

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
    /// Set if the process is one user's.
    pub identity: Option<Arc<Identity>>,
    /// The caller's own credential for the program.
    pub credential: Option<(String, String)>,
}

impl Launch {
    /// Makes its folders, those that are temporary under `scratch`.
    pub(super) fn prepare(&self, scratch: &Path) -> io::Result<Command> {
        #[cfg(target_os = "linux")]
        deny_ptrace()?;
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
            .envs(self.identity.iter().flat_map(|identity| identity_variables(identity)))
            .envs(self.credential.clone())
            .current_dir(cwd)
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        Ok(command)
    }

    /// What its environment holds that must not reach the log.
    pub fn secrets(&self) -> Redactor {
        let mut secrets = Redactor::default();
        for (name, value) in &self.recipe.env {
            let is_users_folder = value.expose().starts_with(['/', '.']) && value.expose().contains(USER_PLACEHOLDER);
            if !is_users_folder {
                secrets.add_sent(name, &self.fill(value.expose()));
            }
        }
        for (name, value) in inherited() {
            secrets.add_if_credential(&name.to_string_lossy(), &value.to_string_lossy());
        }
        self.credential.iter().for_each(|(_, token)| secrets.add(token));
        secrets
    }

    fn fill(&self, text: &str) -> String {
        text.replace(USER_PLACEHOLDER, &self.user)
    }
}

fn identity_variables(identity: &Identity) -> impl Iterator<Item = (&'static str, &String)> {
    let email = identity.email.as_ref().map(|email| ("DOORWARD_EMAIL", email));
    [("DOORWARD_SUBJECT", &identity.subject), ("DOORWARD_ISSUER", &identity.issuer)].into_iter().chain(email)
}

fn inherited() -> impl Iterator<Item = (OsString, OsString)> {
    std::env::vars_os().filter(|(name, _)| INHERITED.iter().any(|known| name.eq_ignore_ascii_case(known)))
}

fn make_private(folder: &Path) -> io::Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    made.map_err(|error| io::Error::new(error.kind(), format!("cannot make the folder {}: {error}", folder.display())))
}

/// Keeps children, which run as the same Unix user, from reading Doorward's environment and memory.
/// Call it on the thread that is about to start a child: capabilities belong to a thread.
#[cfg(target_os = "linux")]
fn deny_ptrace() -> io::Result<()> {
    use rustix::process::{DumpableBehavior, geteuid, set_dumpable_behavior};
    use rustix::thread::{
        CapabilitySet, capabilities, capability_is_in_bounding_set, remove_capability_from_bounding_set,
        set_capabilities,
    };

    // With this, /proc/PID/environ, /proc/PID/mem and ptrace need one of the capabilities below.
    set_dumpable_behavior(DumpableBehavior::NotDumpable)?;
    let tracing = CapabilitySet::SYS_PTRACE | CapabilitySet::SYS_ADMIN | CapabilitySet::PERFMON;
    let mut sets = capabilities(None)?;
    if sets.inheritable.intersects(tracing) {
        sets.inheritable.remove(tracing);
        set_capabilities(None, sets)?;
    }
    // A program that root starts gets all of the bounding set.
    if geteuid().is_root() {
        for capability in tracing.iter().filter(|flag| capability_is_in_bounding_set(*flag) == Ok(true)) {
            remove_capability_from_bounding_set(capability)
                .map_err(|_| io::Error::other("root's capabilities cannot be taken from it; run as another user"))?;
        }
    }
    Ok(())
}
