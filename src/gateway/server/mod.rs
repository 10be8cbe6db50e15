//! Listeners, routes, CORS, connection limits and drain.
//!
//! The caller's runtime accepts connections and runs what is in the background. Each worker is a
//! runtime of its own on one thread, so a call and its upstream connection never change cores.

mod connection;
mod documents;
pub mod forwarded;
mod listener;
mod page;
mod routes;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use listener::{Listener, Workers};
#[cfg(feature = "demo")]
pub use page::escape_html;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::Config;
use crate::backends::stdio;
use crate::gateway::Gateway;

const ADMIN_CONNECTIONS: usize = 64;
/// The end of `drain_timeout` is kept for writing the last audit lines and exiting.
const EXIT_TIME: Duration = Duration::from_millis(200);

/// A gateway that is listening.
pub struct Server {
    pub address: SocketAddr,
    state: Arc<State>,
    public: Listener,
    workers: Workers,
    stop_signals: [Signal; 2],
}

/// What the listeners and their connections share.
struct State {
    gateway: Arc<Gateway>,
    /// Set by SIGTERM: unready, and no connection is kept alive.
    draining: AtomicBool,
    /// Turns true when no new request is taken.
    closing: watch::Sender<bool>,
}

impl Server {
    /// Binds and starts serving.
    pub fn start(config: Config) -> io::Result<Self> {
        raise_file_limit();
        let stop_signals = [signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?];
        let settings = config.server.clone();
        let socket = listener::bind(settings.listen, "server.listen")?;
        let admin_socket =
            settings.admin_listen.map(|address| listener::bind(address, "server.admin_listen")).transpose()?;
        let address = socket.local_addr()?;

        let state = Arc::new(State {
            gateway: Gateway::new(config),
            draining: false.into(),
            closing: watch::Sender::new(false),
        });
        if let Some(socket) = admin_socket {
            Listener::start(
                socket,
                ADMIN_CONNECTIONS,
                vec![tokio::runtime::Handle::current()],
                state.clone(),
                connection::Role::Admin,
            );
        }
        let workers = Workers::start(settings.workers)?;
        let public = Listener::start(
            socket,
            settings.max_connections,
            workers.handles(),
            state.clone(),
            connection::Role::Public,
        );
        Ok(Self { address, state, public, workers, stop_signals })
    }

    pub fn gateway(&self) -> &Arc<Gateway> {
        &self.state.gateway
    }

    /// Serves until SIGTERM, SIGINT or `stop`, then drains. A second signal cuts the drain short.
    pub async fn run_until(self, stop: impl Future<Output = ()>) {
        let Self { state, public, workers, stop_signals: [mut terminate, mut interrupt], .. } = self;
        let mut stopped = async || tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} };
        tokio::select! { () = stopped() => {}, () = stop => {} }
        let settings = state.gateway.site().config.server.clone();
        state.draining.store(true, Relaxed);
        tracing::info!("draining, for at most {}", humantime::format_duration(settings.drain_timeout));
        let drain = async {
            // A balancer needs a moment to learn that this replica is unready.
            sleep(settings.drain_delay).await;
            state.gateway.close();
            state.closing.send_replace(true);
            public.finished().await;
            stdio::end_all().await;
        };
        tokio::select! {
            drained = timeout(settings.drain_timeout.saturating_sub(EXIT_TIME), drain) => if drained.is_err() {
                tracing::warn!("drain_timeout has passed, so the calls that still run are cut");
            },
            () = stopped() => {}
        }
        state.gateway.cut();
        stdio::kill_all();
        workers.stop(EXIT_TIME / 2).await;
    }
}

/// Each stream takes two descriptors, and the usual soft limit is 1024.
fn raise_file_limit() {
    use rustix::process::{Resource, getrlimit, setrlimit};
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    if let Err(error) = setrlimit(Resource::Nofile, limit) {
        tracing::debug!("the limit of open files stays as it is: {error}");
    }
}
