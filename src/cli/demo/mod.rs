//! `doorward demo`: a gateway behind a throwaway authorization server, on loopback. In front of the
//! sample app it walks through a sign-in; in front of the user's own backend it only lists the tools.
//!
//! The gateway is the one that `serve` runs, from a config file, and knows the others only by URL.

mod app;
mod issuer;
mod options;
mod own;
mod sample;
mod walk;
mod web;

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use base64::Engine;
pub use options::{EXAMPLES, Options};
use tempfile::TempDir;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::load::Loader;
use super::output::{self, BOLD, Error, say};
use super::reload;
use crate::auth::oauth::Resource;
use crate::base::crypto::random;
use crate::base::telemetry;
use crate::config::Source;
use crate::gateway::Endpoint;
use crate::gateway::server::Server;
use crate::protocol::jose::BASE64URL;

/// Another process may take a port between its being found free and the gateway's start.
const PORT_ATTEMPTS: usize = 5;

pub async fn run(options: &Options) -> Result<(), Error> {
    let demo = Demo::new(options.port)?;
    let outcome = if options.has_backend() { own::run(demo, options).await } else { sample::run(demo).await };
    telemetry::flush();
    outcome
}

/// 256 random bits, fit for a URL, a header or a PKCE verifier.
pub fn secret() -> String {
    BASE64URL.encode(random::<32>())
}

/// What every demo runs on: a folder for its files, and the gateway.
pub struct Demo {
    port: u16,
    folder: TempDir,
    /// `serve` outlives its terminal. A demo should not.
    hangup: Signal,
}

impl Demo {
    pub fn new(port: u16) -> Result<Self, Error> {
        let hangup = signal(SignalKind::hangup())?;
        let folder =
            tempfile::Builder::new().prefix("doorward-demo-").permissions(Permissions::from_mode(0o700)).tempdir();
        let folder = folder.map_err(|error| Error::Failed(format!("cannot make a folder in TMPDIR: {error}")))?;
        Ok(Self { port, folder, hangup })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Saves the gateway's config. Overrides in the environment could take it off loopback, so they do not count.
    pub fn save_config(&self, text: &str) -> io::Result<Source> {
        let file = self.path("config.toml");
        fs::write(&file, text)?;
        Ok(Source::from_argument(Some(&file))?.without_overrides())
    }

    /// `source` gives the config for the address that the gateway is to listen on.
    pub async fn start(
        &self,
        source: impl Fn(SocketAddr) -> io::Result<Source>,
    ) -> Result<(Server, Vec<Resource>), Error> {
        let taken = |error: io::Error| {
            let (port, why) = (self.port, error.kind());
            Error::Failed(format!(
                "cannot listen on port {port}: {why}; choose another with --port N (0 picks a free one)"
            ))
        };
        let mut attempts = 1..PORT_ATTEMPTS;
        loop {
            let listen = TcpListener::bind((Ipv4Addr::LOCALHOST, self.port)).map_err(taken)?.local_addr()?;
            let (loader, loaded) = Loader::start(source(listen)?).await?;
            loaded.warnings.iter().for_each(output::warning);
            let resource = |endpoint: &Arc<Endpoint>| loaded.config.server.resource(endpoint, None, &endpoint.path);
            let resources = loaded.config.endpoints.iter().map(resource).collect();
            match reload::start(loader, loaded) {
                Err(error) if error.kind() == ErrorKind::AddrInUse && attempts.next().is_some() => {}
                started => return Ok((started?, resources)),
            }
        }
    }

    /// Serves until a signal comes or `opening` fails. The gateway drains either way, which ends its children.
    pub async fn serve(
        mut self,
        server: Server,
        opening: impl Future<Output = Result<(), Error>>,
    ) -> Result<(), Error> {
        let mut failure = None;
        let opening = async { opening.await.map(|()| say("\nServing until Ctrl-C.")) };
        let stop = async {
            tokio::select! {
                Err(error) = opening => failure = Some(error),
                _ = self.hangup.recv() => {}
            }
        };
        server.run_until(stop).await;
        failure.map_or(Ok(()), Err)
    }
}

pub fn start_log() -> Result<(), Error> {
    telemetry::start_log(LevelFilter::INFO).map_err(Error::wrong)
}

/// The title, and where each part is.
pub fn announce<'a>(parts: impl IntoIterator<Item = (&'a str, &'a str)>) {
    say(format_args!("{BOLD}Doorward demo{BOLD:#}"));
    for (name, place) in parts {
        say(format_args!("   {name:21} {place}"));
    }
}

/// Opens MCP Inspector on this endpoint, signed in.
fn inspector_command(url: &str, token: &str) -> String {
    format!(
        "npx @modelcontextprotocol/inspector@2 --transport http --server-url {url} --header 'Authorization: Bearer {token}'"
    )
}
