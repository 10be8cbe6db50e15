//! A process together with all that it starts, as one process group.

use std::fs::{DirBuilder, remove_dir_all};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::process::{Child, ExitStatus};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};
use tokio::net::unix::pipe::{Receiver, Sender};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::launch::Launch;
use super::reaper::{self, Exit};
use super::warden;
use crate::base::crypto::{hex, random};

/// How long it gets after the end of its input, and again after TERM.
const GRACE: Duration = Duration::from_millis(1500);

pub struct Group {
    leader: Pid,
    exit: Exit,
    scratch: PathBuf,
}

pub struct Pipes {
    pub stdin: Sender,
    pub stdout: Receiver,
    pub stderr: Receiver,
}

impl Group {
    pub async fn start(launch: Launch) -> io::Result<(Self, Pipes)> {
        let (group, child) = spawn_blocking(move || Self::spawn(&launch)).await??;
        match Pipes::of(child) {
            Ok(pipes) => Ok((group, pipes)),
            Err(error) => {
                group.stop().await;
                Err(error)
            }
        }
    }

    pub fn id(&self) -> i32 {
        self.leader.as_raw_pid()
    }

    /// Returns when the first process has ended. Others may go on.
    pub async fn exited(&self) -> ExitStatus {
        *self.exit.wait().await
    }

    /// Sends TERM and then KILL to whatever stays. The caller must have closed its stdin.
    pub async fn stop(self) -> Option<ExitStatus> {
        for signal in [Signal::TERM, Signal::KILL] {
            if self.empties().await {
                break;
            }
            let _ = kill_process_group(self.leader, signal);
        }
        let status = tokio::time::timeout(GRACE, self.exited()).await.ok();
        let _ = spawn_blocking(move || {
            warden::gone(self.leader);
            remove_dir_all(self.scratch)
        })
        .await;
        status
    }

    fn spawn(launch: &Launch) -> io::Result<(Self, Child)> {
        let scratch = std::path::absolute(std::env::temp_dir())?.join(format!("doorward-{}", hex(&random::<12>())));
        DirBuilder::new().mode(0o700).create(&scratch).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot make {}: {error}; set TMPDIR", scratch.display()))
        })?;
        let spawned = launch.prepare(&scratch).and_then(|mut command| reaper::spawn(&mut command));
        let (child, exit) = spawned.inspect_err(|_| drop(remove_dir_all(&scratch)))?;
        let leader = Pid::from_child(&child);
        warden::started(leader, &scratch);
        Ok((Self { leader, exit, scratch }, child))
    }

    /// No event tells when a group is empty, so it is asked.
    async fn empties(&self) -> bool {
        let deadline = Instant::now() + GRACE;
        while test_kill_process_group(self.leader).is_ok() {
            if Instant::now() >= deadline {
                return false;
            }
            sleep(Duration::from_millis(10)).await;
        }
        true
    }
}

impl Pipes {
    fn of(child: Child) -> io::Result<Self> {
        fn end(pipe: Option<impl Into<OwnedFd>>) -> io::Result<OwnedFd> {
            Ok(pipe.ok_or(io::ErrorKind::BrokenPipe)?.into())
        }
        Ok(Self {
            stdin: Sender::from_owned_fd(end(child.stdin)?)?,
            stdout: Receiver::from_owned_fd(end(child.stdout)?)?,
            stderr: Receiver::from_owned_fd(end(child.stderr)?)?,
        })
    }
}
