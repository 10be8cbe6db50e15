//! What every demo runs on: a folder for its files, and the gateway.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use tempfile::TempDir;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::level_filters::LevelFilter;

use crate::auth::oauth::Resource;
use crate::base::telemetry;
use crate::cli::load::Loader;
use crate::cli::output::{self, BOLD, Error, say};
use crate::cli::reload;
use crate::config::Source;
use crate::gateway::Endpoint;
use crate::gateway::server::Server;

/// Another process may take a port between its being found free and the gateway's start.
const PORT_ATTEMPTS: usize = 5;

pub struct Stage {
    port: u16,
    folder: TempDir,
    /// `serve` outlives its terminal. A demo should not.
    hangup: Signal,
}

impl Stage {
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
