//! A small second process that ends the children when Doorward is killed and cannot do so itself.
//!
//! Doorward tells it of each process group on a pipe, which the kernel closes however Doorward
//! ends. A parent-death signal would not do: it reaches no grandchild, and `npx` makes two.

use std::collections::BTreeMap;
use std::io::{self, BufRead, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{ChildStdin, Command, ExitCode, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, getpid, kill_process_group, test_kill_process_group};
use serde::{Deserialize, Serialize};

use super::reaper;
use crate::base::sync::Locked;

/// The hidden command that calls [`run`].
pub const COMMAND: &str = "warden";
const GRACE: Duration = Duration::from_secs(1);

/// Each group's id, with its temporary folder.
type Groups = BTreeMap<i32, PathBuf>;

#[derive(Deserialize, Serialize)]
enum Event {
    Started(i32, PathBuf),
    Gone(i32),
}

struct Connection {
    groups: Groups,
    pipe: Option<ChildStdin>,
}

static WARDEN: Locked<Connection> = Locked::new(Connection { groups: Groups::new(), pipe: None });

/// The warden's main function. It returns when Doorward has exited and its children are gone.
pub fn run() -> ExitCode {
    let mut groups = Groups::new();
    for line in io::stdin().lock().lines().map_while(Result::ok) {
        match serde_json::from_str(&line) {
            Ok(Event::Started(group, scratch)) => groups.insert(group, scratch),
            Ok(Event::Gone(group)) => groups.remove(&group),
            Err(_) => None,
        };
    }
    // To the kernel, group 1 means every process.
    let mut left: Vec<_> = groups.keys().filter(|group| **group > 1).filter_map(|id| Pid::from_raw(*id)).collect();
    // Their stdin closed when this one's did.
    for signal in [Signal::TERM, Signal::KILL] {
        let deadline = Instant::now() + GRACE;
        while !left.is_empty() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
            left.retain(|group| test_kill_process_group(*group).is_ok());
        }
        left.retain(|group| kill_process_group(*group, signal).is_ok());
    }
    for scratch in groups.values() {
        let _ = std::fs::remove_dir_all(scratch);
    }
    ExitCode::SUCCESS
}

/// It blocks. The first call starts the warden, and so does one that finds it gone.
pub(super) fn started(group: Pid, scratch: &Path) {
    let mut connection = WARDEN.lock();
    connection.groups.insert(group.as_raw_pid(), scratch.to_owned());
    let event = Event::Started(group.as_raw_pid(), scratch.to_owned());
    // When PID 1 ends, the kernel ends all the others.
    if getpid().is_init() || connection.pipe.as_mut().is_some_and(|pipe| send(pipe, &event).is_ok()) {
        return;
    }
    match spawn(&connection.groups) {
        Ok(pipe) => connection.pipe = Some(pipe),
        Err(error) => tracing::warn!("the warden cannot be started, so children may outlive a kill: {error}"),
    }
}

/// Tells the warden to forget a group. It blocks.
pub(super) fn gone(group: Pid) {
    let mut connection = WARDEN.lock();
    connection.groups.remove(&group.as_raw_pid());
    connection.pipe.take_if(|pipe| send(pipe, &Event::Gone(group.as_raw_pid())).is_err());
}

/// Sends KILL to every process group, for an exit that cannot wait.
pub fn kill_all() {
    for group in WARDEN.lock().groups.keys().filter_map(|group| Pid::from_raw(*group)) {
        let _ = kill_process_group(group, Signal::KILL);
    }
}

fn spawn(groups: &Groups) -> io::Result<ChildStdin> {
    // This link holds even after an upgrade has replaced the file.
    let link = Path::new("/proc/self/exe");
    let mut command = Command::new(if link.exists() { link.to_owned() } else { std::env::current_exe()? });
    command.arg0("doorward").arg(COMMAND).env_clear().process_group(0);
    command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    let mut pipe = reaper::spawn(&mut command)?.0.stdin.ok_or(io::ErrorKind::BrokenPipe)?;
    for (group, scratch) in groups {
        send(&mut pipe, &Event::Started(*group, scratch.clone()))?;
    }
    Ok(pipe)
}

fn send(pipe: &mut ChildStdin, event: &Event) -> io::Result<()> {
    pipe.write_all((serde_json::to_string(event)? + "\n").as_bytes())
}
