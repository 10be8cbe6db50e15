//! The one place that waits for processes. As PID 1, Doorward also inherits every orphan, and a
//! wait for "any process" would take an exit status from whoever else was waiting for it.

use std::collections::BTreeMap;
use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, ExitStatus};
use std::sync::{Arc, Once};

use rustix::process::{Pid, WaitOptions, WaitStatus, getpid, wait, waitpid};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Mutex, SetOnce};

pub type Exit = Arc<SetOnce<ExitStatus>>;

/// By process id. It is locked while a process starts, so none is reaped before it is listed.
static AWAITED: Mutex<BTreeMap<i32, Exit>> = Mutex::const_new(BTreeMap::new());

/// The current runtime must outlive every child.
pub fn start_reaping() {
    static STARTED: Once = Once::new();
    STARTED.call_once(|| match signal(SignalKind::child()) {
        Ok(exits) => drop(tokio::spawn(reap(exits))),
        Err(error) => tracing::error!("the end of a child process cannot be noticed: {error}"),
    });
}

/// It blocks, so it must run off the runtime.
pub fn spawn(command: &mut Command) -> io::Result<(Child, Exit)> {
    let mut awaited = AWAITED.blocking_lock();
    let (child, exit) = (command.spawn()?, Exit::default());
    awaited.insert(Pid::from_child(&child).as_raw_pid(), exit.clone());
    Ok((child, exit))
}

async fn reap(mut exits: Signal) {
    while exits.recv().await.is_some() {
        let mut awaited = AWAITED.lock().await;
        for (pid, status) in ended(&awaited) {
            if let Some(exit) = awaited.remove(&pid.as_raw_pid()) {
                let _ = exit.set(ExitStatus::from_raw(status.as_raw()));
            }
        }
    }
}

fn ended(awaited: &BTreeMap<i32, Exit>) -> Vec<(Pid, WaitStatus)> {
    if getpid().is_init() {
        return std::iter::from_fn(|| wait(WaitOptions::NOHANG).ok().flatten()).collect();
    }
    awaited.keys().filter_map(|pid| waitpid(Pid::from_raw(*pid), WaitOptions::NOHANG).ok().flatten()).collect()
}
