//! Accepts connections, and deals them out to the workers.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::net::UnixDatagram;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use rustix::io::Errno;
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, watch};
use tokio::task::JoinHandle;
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};

use super::State;
use super::connection::{self, Role};
use crate::base::sync::Locked;
use crate::base::telemetry::may_log;

const BACKLOG: u32 = 4096;
const SPARE_DESCRIPTORS: usize = 16;
const FULL: &[u8] =
    b"HTTP/1.1 503 Service Unavailable\r\nRetry-After: 1\r\nConnection: close\r\nContent-Length: 21\r\n\r\n\
                      Too many connections\n";

pub struct Listener {
    accepting: JoinHandle<()>,
    slots: Arc<Semaphore>,
    limit: u32,
}

pub struct Workers {
    handles: Vec<Handle>,
    /// Each worker holds a receiver until it has dropped its last call.
    stop: watch::Sender<()>,
}

/// File descriptors that the admin listener holds back, so that probes are answered when the process has run out.
/// A failed probe would have a busy replica killed.
#[derive(Default)]
struct Spares(Locked<Vec<UnixDatagram>>);

/// `key` is the setting that names `address`.
pub fn bind(address: SocketAddr, key: &str) -> io::Result<TcpListener> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        socket.listen(BACKLOG)
    };
    listen().map_err(|error| io::Error::new(error.kind(), format!("cannot listen on {address} ({key}): {error}")))
}

impl Listener {
    pub(super) fn start(
        socket: TcpListener,
        limit: usize,
        workers: Vec<Handle>,
        state: Arc<State>,
        role: Role,
    ) -> Self {
        let limit = limit.min(1 << 24);
        let slots = Arc::new(Semaphore::new(limit));
        Self {
            accepting: tokio::spawn(accept(socket, slots.clone(), workers, state, role)),
            slots,
            limit: limit as u32,
        }
    }

    /// Returns when the listener has closed, and so has every connection.
    pub async fn finished(self) {
        let _ = self.accepting.await;
        let _ = self.slots.acquire_many(self.limit).await;
    }
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let stop = watch::Sender::new(());
        let start = |number| {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let (handle, mut stop) = (runtime.handle().clone(), stop.subscribe());
            std::thread::Builder::new().name(format!("worker-{number}")).spawn(move || {
                let _ = runtime.block_on(stop.changed());
                // Dropping its calls writes their audit lines.
                runtime.shutdown_background();
            })?;
            Ok(handle)
        };
        Ok(Self { handles: (0..count).map(start).collect::<io::Result<_>>()?, stop })
    }

    pub fn handles(&self) -> Vec<Handle> {
        self.handles.clone()
    }

    pub async fn stop(self, limit: Duration) {
        self.stop.send_replace(());
        let _ = timeout(limit, self.stop.closed()).await;
    }
}

async fn accept(socket: TcpListener, slots: Arc<Semaphore>, workers: Vec<Handle>, state: Arc<State>, role: Role) {
    let mut closing = state.closing.subscribe();
    let spares = (role == Role::Admin).then(Spares::take);
    for worker in workers.iter().cycle() {
        let accepted = tokio::select! {
            // Whoever has connected already is served first.
            biased;
            accepted = accept_one(&socket, spares.as_deref()) => accepted.and_then(|(stream, peer)| Ok((stream.into_std()?, peer))),
            _ = closing.changed(), if role == Role::Public => return,
        };
        match (accepted, slots.clone().try_acquire_owned()) {
            (Ok((stream, peer)), Ok(slot)) => {
                let served = connection::serve(stream, peer.ip().to_canonical(), state.clone(), role);
                let spares = spares.clone();
                worker.spawn(async move {
                    drop((served.await, slot));
                    spares.inspect(|spares| spares.refill());
                });
            }
            (Ok((mut stream, _)), Err(_)) => {
                let _ = stream.write(FULL);
                if may_log() {
                    tracing::warn!("a connection was refused: server.max_connections are open");
                }
            }
            (Err(error), _) => {
                if may_log() {
                    tracing::warn!("cannot accept a connection: {error}");
                }
                // Out of descriptors, the next try would fail at once too.
                sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn accept_one(socket: &TcpListener, spares: Option<&Spares>) -> io::Result<(TcpStream, SocketAddr)> {
    loop {
        let accepted = socket.accept().await;
        let errno = accepted.as_ref().err().and_then(Errno::from_io_error);
        let is_out = matches!(errno, Some(Errno::MFILE | Errno::NFILE));
        let Some(spares) = spares.filter(|spares| is_out && spares.0.lock().pop().is_some()) else { return accepted };
        // The public listener runs on this thread too, and would take the freed descriptor during any wait.
        let accepted = unconstrained(socket.accept()).now_or_never();
        spares.refill();
        if let Some(accepted) = accepted {
            return accepted;
        }
    }
}

impl Spares {
    fn take() -> Arc<Self> {
        let spares = Arc::<Self>::default();
        spares.refill();
        spares
    }

    fn refill(&self) {
        let mut held = self.0.lock();
        let missing = SPARE_DESCRIPTORS - held.len();
        held.extend((0..missing).map_while(|_| UnixDatagram::unbound().ok()));
    }
}
