//! The gateway as a child process.

use std::ffi::OsString;
use std::io::{BufRead, BufReader, Read};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use tokio::net::{TcpSocket, TcpStream};

use super::client::Request;
use super::{PATIENCE, eventually, leaks, poll};

/// The binary under test, untouched by any `DOORWARD*` or `OTEL_*` setting of the caller's shell.
pub fn doorward() -> Command {
    let built = || OsString::from(env!("CARGO_BIN_EXE_doorward"));
    let mut command = Command::new(std::env::var_os("DOORWARD_BIN").unwrap_or_else(built));
    for (name, _) in std::env::vars_os() {
        if ["DOORWARD", "OTEL_"].iter().any(|start| name.to_string_lossy().starts_with(start)) {
            command.env_remove(name);
        }
    }
    command
}

/// A free loopback TCP port that no other test takes while this value lives.
pub struct Port {
    pub addr: SocketAddr,
    /// The UDP port of the same number is the lock, so it also holds between processes.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        // Below the ephemeral range, where outgoing connections cannot land on it.
        let candidates = (0..20_000).map(|_| {
            let offset = std::process::id() % 200 * 100 + NEXT.fetch_add(1, Ordering::Relaxed);
            SocketAddr::from((Ipv4Addr::LOCALHOST, 12_000 + (offset % 20_000) as u16))
        });
        let mut free = candidates.filter_map(|addr| {
            let _lock = UdpSocket::bind(addr).ok()?;
            // It must not listen: a child that another test is starting holds a copy for a moment,
            // which would pass for the gateway.
            let probe = TcpSocket::new_v4().ok()?;
            probe.set_reuseaddr(true).and_then(|()| probe.bind(addr)).ok()?;
            Some(Self { addr, _lock })
        });
        free.next().expect("a free port")
    }
}

/// What a gateway starts from. In the config, `$URL` is its own origin, `$LISTEN` and `$ADMIN`
/// are its two addresses, and `var` adds further placeholders.
pub struct Setup {
    dir: TempDir,
    ports: [Port; 2],
    vars: Vec<(String, String)>,
    env: Vec<(String, String)>,
}

impl Setup {
    pub fn new() -> Self {
        let ports = [Port::reserve(), Port::reserve()];
        let (listen, admin) = (ports[0].addr, ports[1].addr);
        let setup = Self { dir: TempDir::new().unwrap(), ports, vars: Vec::new(), env: Vec::new() };
        setup.var("URL", format!("http://{listen}")).var("LISTEN", listen).var("ADMIN", admin)
    }

    pub fn var(mut self, name: &str, value: impl ToString) -> Self {
        self.vars.push((format!("${name}"), value.to_string()));
        // Longest first, so that `$IDP` does not eat the start of `$IDP2`.
        self.vars.sort_by_key(|(name, _)| usize::MAX - name.len());
        self
    }

    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.into(), value.into()));
        self
    }

    /// Writes a file beside the config.
    pub fn file(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        let path = self.path(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, content).unwrap();
        self
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes `config.toml`, with the placeholders filled in.
    pub fn write_config(&self, config: &str) {
        let fill = |text: String, (name, value): &(String, String)| text.replace(name, value);
        let text = self.vars.iter().fold(config.to_owned(), fill);
        std::fs::write(self.path("config.toml"), text).unwrap();
    }

    /// `doorward SUBCOMMAND -c config.toml`, with the environment set.
    pub fn command(&self, subcommand: &str) -> Command {
        let mut command = doorward();
        command.args([subcommand, "-c"]);
        command.arg(self.path("config.toml"));
        command.envs(self.env.iter().cloned());
        command
    }

    /// Runs `serve` and waits until it listens, though it may not be ready.
    pub async fn start(self, config: &str) -> Gateway {
        self.write_config(config);
        let mut command = self.command("serve");
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.stdin(Stdio::null()).spawn().unwrap();
        let mut gateway = Gateway {
            addr: self.ports[0].addr,
            admin: self.ports[1].addr,
            url: format!("http://{}", self.ports[0].addr),
            stdout: capture(child.stdout.take().unwrap()),
            stderr: capture(child.stderr.take().unwrap()),
            child,
            setup: self,
            unlogged: Mutex::default(),
        };
        eventually("the gateway listens", async || {
            let exit = gateway.child.try_wait().unwrap();
            assert_eq!(exit, None, "the gateway did not start");
            TcpStream::connect(gateway.addr).await.is_ok()
        })
        .await;
        gateway
    }
}

impl Default for Setup {
    fn default() -> Self {
        Self::new()
    }
}

/// A running `doorward serve`. Dropping it stops it, and then checks its whole output for secrets
/// and panics, or prints its log if the test has failed.
pub struct Gateway {
    pub addr: SocketAddr,
    pub admin: SocketAddr,
    /// `http://127.0.0.1:PORT`.
    pub url: String,
    pub setup: Setup,
    child: Child,
    stdout: Arc<Mutex<String>>,
    stderr: Arc<Mutex<String>>,
    unlogged: Mutex<Vec<String>>,
}

impl Gateway {
    pub fn request(&self, method: &str, path: &str) -> Request {
        Request::new(self.addr, method, path)
    }

    pub fn get(&self, path: &str) -> Request {
        self.request("GET", path)
    }

    /// A POST as an MCP client sends it.
    pub fn post(&self, path: &str, body: impl ToString) -> Request {
        self.request("POST", path)
            .header("content-type", "application/json")
            .header("accept", "application/json, text/event-stream")
            .body(body.to_string())
    }

    pub fn admin_get(&self, path: &str) -> Request {
        Request::new(self.admin, "GET", path)
    }

    pub async fn wait_ready(&self) {
        eventually("the gateway is ready", async || {
            let reply = self.admin_get("/readyz").try_open().await;
            reply.is_ok_and(|reply| reply.status == 200)
        })
        .await;
    }

    /// Everything on stderr so far.
    pub fn log(&self) -> String {
        self.stderr.lock().unwrap().clone()
    }

    /// Fails the test, at its end, if `text` was logged at any time.
    pub fn never_logs(&self, text: &str) {
        self.unlogged.lock().unwrap().push(text.to_owned());
    }

    /// Waits for one log line that holds all of `words`, and returns it.
    pub async fn logged(&self, words: &[&str]) -> String {
        let find = || {
            let has_all = |line: &&str| words.iter().all(|word| line.contains(word));
            self.log().lines().find(has_all).map(str::to_owned)
        };
        poll(async || find().is_some()).await;
        find().unwrap_or_else(|| panic!("no log line holds {words:?}"))
    }

    /// The audit records so far. Every line on stdout must be one.
    pub fn audit(&self) -> Vec<Value> {
        let stdout = self.stdout.lock().unwrap().clone();
        let parse = |line| serde_json::from_str(line).expect("stdout holds only JSON lines");
        stdout.lines().map(parse).collect()
    }

    /// Waits for an audit record that `matches`, and returns it.
    pub async fn audited(&self, matches: impl Fn(&Value) -> bool) -> Value {
        let find = || self.audit().into_iter().find(&matches);
        poll(async || find().is_some()).await;
        find().unwrap_or_else(|| panic!("no such record among {:#?}", self.audit()))
    }

    pub fn pid(&self) -> Pid {
        Pid::from_child(&self.child)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Rewrites the config, sends SIGHUP and waits for the reload to succeed.
    pub async fn reload(&self, config: &str) {
        let reloads = || self.log().matches("config reloaded").count();
        let before = reloads();
        self.setup.write_config(config);
        self.signal(Signal::HUP);
        eventually("the config is reloaded", async || reloads() > before).await;
    }

    /// Waits for the process to end and for the last of its output.
    pub async fn exited(&mut self) -> ExitStatus {
        eventually("the gateway exits", async || {
            let drained = Arc::strong_count(&self.stdout) + Arc::strong_count(&self.stderr) == 2;
            drained && self.child.try_wait().unwrap().is_some()
        })
        .await;
        self.child.wait().unwrap()
    }
}

impl Drop for Gateway {
    fn drop(&mut self) {
        if self.child.try_wait().unwrap().is_none() {
            // The second signal skips the wait for running calls, whose mocks cannot run now.
            self.signal(Signal::TERM);
            self.signal(Signal::INT);
        }
        let deadline = Instant::now() + PATIENCE;
        while self.child.try_wait().unwrap().is_none() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
        let has_exited = self.child.try_wait().unwrap().is_some();
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        while Arc::strong_count(&self.stdout) + Arc::strong_count(&self.stderr) > 2 {
            std::thread::sleep(Duration::from_millis(1));
        }
        let log = self.log();
        let output = log.clone() + &self.stdout.lock().unwrap();
        let config = std::fs::read_to_string(self.setup.path("config.toml")).unwrap_or_default();
        let leak = leaks::find(&output, self.addr, &config);
        if std::thread::panicking() {
            return eprintln!("--- gateway log ---\n{log}");
        }
        assert!(has_exited, "the gateway did not exit:\n{log}");
        assert!(!log.contains("panicked"), "the gateway panicked:\n{log}");
        assert_eq!(leak, None, "a secret is in the gateway's output");
        for text in self.unlogged.lock().unwrap().iter() {
            assert!(!log.contains(text), "{text:?} is in the log:\n{log}");
        }
    }
}

/// Collects whole lines on a thread, which lets go of the text at end of file.
fn capture(pipe: impl Read + Send + 'static) -> Arc<Mutex<String>> {
    let text = Arc::new(Mutex::new(String::new()));
    let sink = Arc::clone(&text);
    std::thread::spawn(move || {
        for line in BufReader::new(pipe).split(b'\n').map_while(Result::ok) {
            let line = String::from_utf8_lossy(&line) + "\n";
            sink.lock().unwrap().push_str(&line);
        }
    });
    text
}
