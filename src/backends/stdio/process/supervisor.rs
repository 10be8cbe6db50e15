//! The task that owns one process: it starts it, reads it, and waits until it is gone.

use std::convert::Infallible;
use std::future::pending;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use tokio::net::unix::pipe::Receiver;
use tokio::sync::watch;
use tokio::task::coop::consume_budget;
use tokio::time::{Instant, sleep, timeout};

use super::child::{Child, ExitReason};
use super::opening::{self, ClientHello};
use super::pool::Pool;
use super::settings::{Recipe, Source};
use super::sse::{self, EventLines};
use crate::backends::Remote;
use crate::backends::stdio::ProcessError;
use crate::backends::stdio::os::{Group, Launch, Pipes};
use crate::backends::stdio::routing::Tenancy;
use crate::backends::stdio::wire::{LineReader, Outline, Output, ServerMessage, StderrLog};
use crate::base::net::Client;
use crate::base::telemetry::{METRICS, may_log};

/// How long the pipes of a process that has exited are still read. A grandchild may hold them open.
const LAST_OUTPUT: Duration = Duration::from_millis(200);
/// After this much output that nobody gets, the reader pauses. A flood then waits in its own pipe.
const MAX_WASTE: usize = 64 * 1024;
const WASTE_OF_A_LINE: usize = 256;

/// Turns true when Doorward is about to exit. Each supervisor holds a receiver until its process is gone.
static EXITING: LazyLock<watch::Sender<bool>> = LazyLock::new(|| watch::Sender::new(false));

#[derive(Clone)]
pub struct Supervisor {
    pub pool: Arc<Pool>,
    pub child: Arc<Child>,
}

/// Ends every process of every endpoint, for good, and waits the few seconds that this can take.
pub async fn end_all() {
    EXITING.send_replace(true);
    EXITING.closed().await;
}

impl Supervisor {
    /// Returns when the process and its group are gone, or the connection.
    pub async fn run(&self, hello: ClientHello) {
        let mut exiting = EXITING.subscribe();
        if *exiting.borrow() {
            return self.child.end(ExitReason::Shutdown);
        }
        let shutdown = async {
            let _ = exiting.wait_for(|exiting| *exiting).await;
            self.child.end(ExitReason::Shutdown);
            pending().await
        };
        let run = async {
            match &self.child.settings.source {
                Source::Program(recipe) => self.run_process(recipe, &hello).await,
                Source::Sse(remote, client) => self.run_connection(remote, client, &hello).await,
            }
        };
        tokio::select! { () = shutdown => {} () = run => {} }
    }

    async fn run_process(&self, recipe: &Recipe, hello: &ClientHello) {
        let Self { pool, child } = self;
        let Child { settings, owner, identity, credential, .. } = &**child;
        let endpoint = settings.endpoint.as_str();
        let launch = Launch {
            recipe: recipe.clone(),
            user: owner.name(),
            identity: identity.clone(),
            credential: credential.clone(),
        };
        let secrets = launch.secrets();
        let (group, Pipes { stdin, stdout, stderr }) = match Group::start(launch).await {
            Ok(started) => started,
            Err(error) => {
                let program = &recipe.executable;
                tracing::warn!("endpoint {endpoint}: {program} cannot be started: {error}");
                pool.last_failure.send_replace(Some(format!("cannot be started: {error}")));
                METRICS.process_exits.with_label_values(&[endpoint, "not_started"]).inc();
                return child.end(ExitReason::Failed(ProcessError::CannotStart));
            }
        };
        METRICS.process_starts.with_label_values(&[endpoint]).inc();
        METRICS.processes.with_label_values(&[endpoint]).inc();
        let label = format!("endpoint {endpoint}: process {}", group.id());
        if may_log() {
            tracing::info!("{label} has started, for {}", child.owner.name());
        }

        let log = Arc::new(StderrLog::new(label.clone(), secrets));
        let mut stderr = tokio::spawn(log.clone().read(stderr));
        let mut lines = LineReader::new(stdout, child.allowance.clone());
        lines.waits_for_room = child.tenancy != Tenancy::Shared;
        let mut stdout = tokio::spawn(self.clone().read(lines, log.clone()));
        let reason = tokio::select! {
            biased;
            reason = child.ended.wait() => reason.clone(),
            error = self.open(hello) => ExitReason::Failed(error),
            () = child.stdin.feed(stdin) => ExitReason::Failed(ProcessError::Exited),
            error = &mut stdout => ExitReason::Failed(error.unwrap_or(ProcessError::Exited)),
            () = async { group.exited().await; sleep(LAST_OUTPUT).await } => ExitReason::Failed(ProcessError::Exited),
        };
        if matches!(reason, ExitReason::Failed(_)) && !child.opened.initialized() {
            child.eras.lock().note_failed_opening(child.started_for);
        }
        pool.last_failure.send_replace(None);
        child.end(reason.clone());
        child.stdin.close();

        if let ExitReason::Failed(error) = &reason {
            let (status, _) = tokio::join!(timeout(LAST_OUTPUT, group.exited()), timeout(LAST_OUTPUT, &mut stderr));
            let cause = match (error, status) {
                (ProcessError::Exited, Ok(status)) => format!("has exited ({status})"),
                (ProcessError::Exited, Err(_)) => "has closed its stdout, and is ended".to_owned(),
                (error, _) => format!("is ended, since it {error}"),
            };
            let report = format!("{cause}; {}", log.tail());
            tracing::warn!("{label} {report}");
            pool.last_failure.send_replace(Some(report));
        }
        let status = group.stop().await.map_or("it is stuck in the kernel".to_owned(), |status| status.to_string());
        stdout.abort();
        stderr.abort();
        METRICS.processes.with_label_values(&[endpoint]).dec();
        METRICS.process_exits.with_label_values(&[endpoint, reason.label()]).inc();
        if may_log() {
            tracing::info!("{label} is gone ({}; {status})", reason.label());
        }
    }

    async fn run_connection(&self, remote: &Remote, client: &Client, hello: &ClientHello) {
        let (child, limit) = (&self.child, self.child.settings.timeout);
        let endpoint = child.settings.endpoint.as_str();
        let label = format!("endpoint {endpoint}: the connection to {} for {}", remote.url, child.owner.name());
        let serve = async {
            let connecting = timeout(limit, sse::connect(child, remote, client));
            let (poster, lines) = connecting.await.or(Err(ProcessError::Timeout(limit)))??;
            let log =
                StderrLog::new(label.clone(), child.head.load_full().map(|head| head.secrets()).unwrap_or_default());
            Err::<Infallible, _>(tokio::select! {
                error = self.open(hello) => error,
                error = poster.feed() => error,
                error = self.read_events(lines, &log) => error,
            })
        };
        METRICS.process_starts.with_label_values(&[endpoint]).inc();
        METRICS.processes.with_label_values(&[endpoint]).inc();
        let reason = tokio::select! {
            biased;
            reason = child.ended.wait() => reason.clone(),
            Err(error) = serve => ExitReason::Failed(error),
        };
        child.end(reason.clone());
        child.stdin.close();
        METRICS.processes.with_label_values(&[endpoint]).dec();
        METRICS.process_exits.with_label_values(&[endpoint, reason.label()]).inc();
        if let ExitReason::Failed(error) = reason {
            self.pool.last_failure.send_replace(Some(error.to_string()));
            if may_log() {
                tracing::warn!("{label} has failed: the server {error}");
            }
        }
    }

    /// Does the first exchange. It returns only if that fails.
    async fn open(&self, hello: &ClientHello) -> ProcessError {
        let limit = self.child.settings.timeout;
        let opening = Box::pin(opening::open(&self.child, hello));
        match timeout(limit, opening).await.unwrap_or(Err(ProcessError::Timeout(limit))) {
            Ok(answer) => {
                let _ = self.child.opened.set(Ok(answer));
                self.child.usage.lock().last = Instant::now();
                pending().await
            }
            Err(error) => error,
        }
    }

    /// Routes each line of stdout, until there is no more.
    async fn read(self, mut lines: LineReader<Receiver>, log: Arc<StderrLog>) -> ProcessError {
        let mut waste = 0;
        loop {
            match lines.next(self.pool.settings().max_line).await {
                Ok(output) => self.take(output, &log, &mut waste).await,
                Err(error) => return error,
            }
        }
    }

    /// Routes each event of a connection, until there is no more.
    async fn read_events(&self, mut lines: EventLines, log: &StderrLog) -> ProcessError {
        let mut waste = 0;
        loop {
            match lines.next().await {
                Ok(output) => self.take(output, log, &mut waste).await,
                Err(error) => return error,
            }
        }
    }

    /// Routes `output`, and pauses if the `waste` since the last pause has grown large.
    async fn take(&self, output: Output, log: &StderrLog, waste: &mut usize) {
        *waste += self.route(output, log).await;
        if *waste >= MAX_WASTE {
            sleep(Duration::from_millis(5 * (std::mem::take(waste) / MAX_WASTE).min(20) as u64)).await;
        }
        consume_budget().await;
    }

    /// Returns how many bytes of `output` count as waste.
    async fn route(&self, output: Output, log: &StderrLog) -> usize {
        let (outline, error, size) = match output {
            Output::Skipped(outline, error) => {
                log.skipped_output(&error);
                (outline, error, 0)
            }
            Output::Line(line) => {
                let (size, allowance) = (line.text.len(), &self.child.allowance);
                let (parsed, line) = allowance.compute(size, move || (ServerMessage::read(&line.text), line)).await;
                if parsed.is_change_of_tools() {
                    self.pool.notices.note(self.child.identity.as_ref().map(|identity| identity.user));
                }
                if !matches!(parsed, ServerMessage::Invalid) {
                    return if self.child.router.lock().receive(parsed, line) { 0 } else { size.max(WASTE_OF_A_LINE) };
                }
                log.invalid_output(&line.text);
                let outline = allowance.compute(size, move || Outline::of(line.text.as_bytes())).await;
                (outline, ProcessError::Garbage("it wrote a response that is not JSON").into(), size)
            }
        };
        let outline = outline.into_line().text;
        self.child.router.lock().receive_unreadable(ServerMessage::read_outline(&outline), &outline, error);
        size.max(WASTE_OF_A_LINE)
    }
}
