//! The task that owns one process: it starts it, reads it, and sees it gone.

use std::future::pending;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arc_swap::ArcSwap;
use tokio::net::unix::pipe::Receiver;
use tokio::sync::watch;
use tokio::task::coop::consume_budget;
use tokio::time::{sleep, timeout};

use super::child::{Child, Ending};
use super::opening::{self, Eras, Hello};
use super::settings::Settings;
use crate::backends::stdio::failure::ProcessError;
use crate::backends::stdio::os::{Group, Launch, Pipes};
use crate::backends::stdio::wire::{Chatter, Lines, Said};
use crate::base::sync::Locked;
use crate::base::telemetry::{METRICS, may_log};

/// How long the pipes of a process that has exited are still read. A grandchild may hold them open.
const LAST_OUTPUT: Duration = Duration::from_millis(200);
/// After this much output that nobody gets, the reader pauses. A flood then waits in its own pipe.
const MAX_WASTE: usize = 64 * 1024;
const WASTE_OF_A_LINE: usize = 256;

/// Turns true when Doorward is about to exit. Each life holds a receiver until its process is gone.
static EXITING: LazyLock<watch::Sender<bool>> = LazyLock::new(|| watch::Sender::new(false));

/// What the processes of an endpoint share.
pub struct Surroundings {
    pub settings: ArcSwap<Settings>,
    pub eras: Locked<Eras>,
    /// Told when any process says that its tools have changed.
    pub tools_changed: watch::Sender<()>,
    /// How the last process failed, as the log says it. `None` while its last words are being read.
    pub last_failure: watch::Sender<Option<String>>,
}

pub struct Life {
    pub child: Arc<Child>,
    pub surroundings: Arc<Surroundings>,
    pub hello: Hello,
}

/// Ends every process of every endpoint, for good, and waits the few seconds that this can take.
pub async fn end_all() {
    EXITING.send_replace(true);
    EXITING.closed().await;
}

impl Life {
    /// Returns when the process and its group are gone.
    pub async fn run(self, launch: Launch) {
        let mut exiting = EXITING.subscribe();
        if *exiting.borrow() {
            return self.child.end(Ending::Shutdown);
        }
        let endpoint = self.surroundings.settings.load().endpoint.endpoint.clone();
        let (program, user) = (launch.recipe.executable.clone(), launch.user.clone());
        let secrets: Vec<_> = launch.secrets().map(str::to_owned).collect();
        let (group, pipes) = match Group::start(launch).await {
            Ok(started) => started,
            Err(error) => {
                tracing::warn!("endpoint {endpoint}: {program} cannot be started: {error}");
                self.surroundings.last_failure.send_replace(Some(format!("cannot be started: {error}")));
                METRICS.process_exits.with_label_values(&[&endpoint, "not_started"]).inc();
                return self.child.end(Ending::Failed(ProcessError::CannotStart));
            }
        };
        METRICS.process_starts.with_label_values(&[&endpoint]).inc();
        METRICS.processes.with_label_values(&[&endpoint]).inc();
        let label = format!("endpoint {endpoint}: process {}", group.id());
        if may_log() {
            tracing::info!("{label} has started, for {user}");
        }

        let chatter = Arc::new(Chatter::new(label.clone(), secrets.iter().map(String::as_str)));
        let Pipes { stdin, stdout, stderr } = pipes;
        let listener = chatter.clone();
        let mut stderr = tokio::spawn(async move { listener.listen(stderr).await });
        let lines = Lines::new(stdout, self.child.allowance.clone());
        let life = Arc::new(self);
        let mut stdout = tokio::spawn(life.clone().read(lines, chatter.clone()));
        let child = &life.child;
        let ending = tokio::select! {
            biased;
            ending = child.ended.wait() => ending.clone(),
            _ = exiting.wait_for(|exiting| *exiting) => Ending::Shutdown,
            failure = life.open() => Ending::Failed(failure),
            () = child.inlet.feed(stdin) => Ending::Failed(ProcessError::Exited),
            failure = &mut stdout => Ending::Failed(failure.unwrap_or(ProcessError::Exited)),
            () = async { group.exited().await; sleep(LAST_OUTPUT).await } => Ending::Failed(ProcessError::Exited),
        };
        if matches!(ending, Ending::Failed(_)) && !child.opened.initialized() {
            opening::note_failure(child.started_for, &life.surroundings.eras);
        }
        life.surroundings.last_failure.send_replace(None);
        child.end(ending.clone());
        child.inlet.close();

        if let Ending::Failed(failure) = &ending {
            let (status, _) = tokio::join!(timeout(LAST_OUTPUT, group.exited()), timeout(LAST_OUTPUT, &mut stderr));
            let cause = match (failure, status) {
                (ProcessError::Exited, Ok(status)) => format!("has exited ({status})"),
                (ProcessError::Exited, Err(_)) => "has closed its stdout, and is ended".to_owned(),
                (failure, _) => format!("is ended, since {}", failure.to_string().replacen("its process", "it", 1)),
            };
            let account = format!("{cause}; {}", chatter.last_words());
            tracing::warn!("{label} {account}");
            life.surroundings.last_failure.send_replace(Some(account));
        }
        let status = group.stop().await.map_or("it is stuck in the kernel".to_owned(), |status| status.to_string());
        stdout.abort();
        stderr.abort();
        METRICS.processes.with_label_values(&[&endpoint]).dec();
        METRICS.process_exits.with_label_values(&[&endpoint, ending.label()]).inc();
        if may_log() {
            tracing::info!("{label} is gone ({}; {status})", ending.label());
        }
    }

    /// Returns only if it fails.
    async fn open(&self) -> ProcessError {
        let limit = self.surroundings.settings.load().timeout;
        let opening = Box::pin(opening::open(&self.child, &self.hello, &self.surroundings.eras));
        match timeout(limit, opening).await.unwrap_or(Err(ProcessError::Timeout(limit))) {
            Ok(greeting) => {
                let _ = self.child.opened.set(Ok(greeting));
                self.child.usage.lock().last = tokio::time::Instant::now();
                pending().await
            }
            Err(failure) => failure,
        }
    }

    async fn read(self: Arc<Self>, mut lines: Lines<Receiver>, chatter: Arc<Chatter>) -> ProcessError {
        let mut waste = 0;
        loop {
            let limit = self.surroundings.settings.load().max_line;
            let line = match lines.next(limit).await {
                Ok(line) => line,
                Err(failure) => return failure,
            };
            let size = line.text.len();
            let (said, line) = self.child.allowance.compute(size, move || (Said::read(&line.text), line)).await;
            if matches!(said, Said::Stray) {
                chatter.stray(&line.text);
            }
            if said.is_change_of_tools() {
                self.surroundings.tools_changed.send_replace(());
            }
            let is_delivered = self.child.board.lock().hear(said, line);
            waste += if is_delivered { 0 } else { size.max(WASTE_OF_A_LINE) };
            if waste >= MAX_WASTE {
                sleep(Duration::from_millis(5 * (std::mem::take(&mut waste) / MAX_WASTE).min(20) as u64)).await;
            }
            consume_budget().await;
        }
    }
}
