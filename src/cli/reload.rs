//! Loads the config again on SIGHUP, when one of its files has changed, or when a late OpenAPI document comes.
//!
//! A half-written file can be valid TOML without its rules. So a change is taken up only once the
//! files have been quiet for a while, and nothing is taken up while a writer has one of them open.
//! A failure may pass with no change to any file, as when descriptors ran out, so it is tried again.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::sleep;

use super::load::Loader;
use super::writers::Writers;
use crate::base::telemetry::METRICS;
use crate::config::{Invalid, Loaded, Stamps};
use crate::gateway::server::Server;
use crate::gateway::{Gateway, ServerSettings};

const POLL: Duration = Duration::from_millis(250);
const QUIET: Duration = Duration::from_secs(2);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);

struct Reloader {
    loader: Loader,
    /// The settings that the process started with.
    started: Arc<ServerSettings>,
    /// The files of the config in use.
    in_use: Stamps,
    /// Those and the last attempt's, as they were then.
    tried: Stamps,
    writers: Writers,
    failure: Option<Failure>,
}

/// The last attempt, if it failed.
struct Failure {
    errors: Vec<String>,
    at: Instant,
    pause: Duration,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    /// SIGHUP or a changed file.
    Change,
    /// A document that was late or unusable has come.
    Document,
    Retry,
}

/// Starts serving `loaded`, which came from `loader`, and follows its changes.
pub fn start(mut loader: Loader, loaded: Loaded) -> io::Result<Server> {
    let hangup = signal(SignalKind::hangup())?;
    let Loaded { config, files, apis, hash, .. } = loaded;
    let (started, writers) = (config.server.clone(), Writers::watch(&files));
    let server = Server::start(config)?;
    loader.commit(apis);
    report_in_use(&hash);
    let reloader = Reloader { loader, started, in_use: files.clone(), tried: files, writers, failure: None };
    tokio::spawn(reloader.run(server.gateway().clone(), hangup));
    Ok(server)
}

impl Reloader {
    async fn run(mut self, gateway: Arc<Gateway>, mut hangup: Signal) {
        let (mut seen, mut changed_at) = (self.tried.clone(), Instant::now());
        let (mut asked, mut waiting) = (false, false);
        loop {
            tokio::select! {
                _ = hangup.recv() => asked = true,
                () = sleep(POLL) => {}
            }
            let now = self.tried.retaken();
            if now != seen {
                (seen, changed_at) = (now, Instant::now());
            }
            let cause = match &self.failure {
                _ if asked => Some(Cause::Change),
                _ if seen != self.tried => (changed_at.elapsed() >= QUIET).then_some(Cause::Change),
                _ if self.loader.poll_documents() => Some(Cause::Document),
                Some(failure) if failure.at.elapsed() >= failure.pause => Some(Cause::Retry),
                _ => None,
            };
            let writing = self.writers.are_writing() && cause.is_some();
            if writing && !waiting {
                tracing::info!("a config file is still open for writing, so the reload waits");
            }
            waiting = writing;
            let Some(cause) = cause.filter(|_| !writing) else { continue };
            let Some(loaded) = self.load(cause).await else { continue };
            asked = false;
            match loaded {
                Ok(loaded) => self.apply(loaded, &gateway),
                Err(errors) => self.fail(errors, cause),
            }
        }
    }

    /// `None` if a file was being written meanwhile.
    async fn load(&mut self, cause: Cause) -> Option<Result<Loaded, Vec<String>>> {
        let (loaded, files) = match self.loader.reload(cause != Cause::Document).await {
            Ok(Ok(loaded)) => {
                let files = loaded.files.clone();
                (Ok(loaded), files)
            }
            // It may have stopped before it came to the other files.
            Ok(Err(Invalid { errors, files, .. })) => {
                (Err(errors.iter().map(ToString::to_string).collect()), files.and(self.in_use.retaken()))
            }
            Err(panic) => (Err(vec![panic.to_string()]), self.tried.retaken()),
        };
        self.writers.follow(&files);
        if files.retaken() != files || self.writers.are_writing() {
            return None;
        }
        self.tried = files;
        Some(loaded)
    }

    fn apply(&mut self, mut loaded: Loaded, gateway: &Gateway) {
        (self.in_use, self.failure) = (loaded.files.clone(), None);
        loaded.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        self.warn_of_fixed_settings(&loaded.config.server);
        loaded.config.keep_last_builds(&gateway.site().config);
        gateway.reload(loaded.config);
        self.loader.commit(loaded.apis);
        report_in_use(&loaded.hash);
        METRICS.reloads.with_label_values(&["ok"]).inc();
        tracing::info!("config reloaded");
    }

    /// A retry that fails in the same way is neither logged nor counted.
    fn fail(&mut self, errors: Vec<String>, cause: Cause) {
        METRICS.last_reload_successful.with_label_values::<&str>(&[]).set(0);
        let repeated = self.failure.take().filter(|last| cause == Cause::Retry && last.errors == errors);
        if repeated.is_none() {
            METRICS.reloads.with_label_values(&["error"]).inc();
            errors.iter().for_each(|error| tracing::error!("reload failed, so the old config stays: {error}"));
        }
        let pause = repeated.map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last.pause));
        self.failure = Some(Failure { errors, at: Instant::now(), pause });
    }

    fn warn_of_fixed_settings(&self, new: &ServerSettings) {
        let old = &self.started;
        let changed = [
            ("listen", old.listen != new.listen),
            ("admin_listen", old.admin_listen != new.admin_listen),
            ("workers", old.workers != new.workers),
            ("max_connections", old.max_connections != new.max_connections),
        ];
        for (key, _) in changed.into_iter().filter(|(_, changed)| *changed) {
            tracing::warn!("server.{key} has changed, which takes a restart");
        }
    }
}

/// Metrics are served by this thread, so no scrape sees the moment without a hash.
fn report_in_use(hash: &str) {
    METRICS.config_info.reset();
    METRICS.config_info.with_label_values(&[hash]).set(1);
    METRICS.last_reload_successful.with_label_values::<&str>(&[]).set(1);
}
