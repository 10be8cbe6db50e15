//! Every metric. A label's value is a constant, a name from the config, or a name from the
//! upstream's own tool list: never a caller's text.

use std::sync::LazyLock;

use prometheus::core::Collector;
use prometheus::{GaugeVec, HistogramOpts, HistogramVec, IntCounterVec, IntGaugeVec, Opts, Registry, TextEncoder};

pub static METRICS: LazyLock<Metrics> = LazyLock::new(|| Metrics::new().expect("the names are valid and distinct"));

pub struct Metrics {
    registry: Registry,
    pub calls: IntCounterVec,
    pub refusals: IntCounterVec,
    pub gateway_time: HistogramVec,
    pub upstream_time: HistogramVec,
    pub key_age: GaugeVec,
    pub key_fetches: IntCounterVec,
    pub open_streams: IntGaugeVec,
    pub backend_calls: IntCounterVec,
    pub backend_up: IntGaugeVec,
    pub idle_rules: IntGaugeVec,
    pub lock_drift: IntGaugeVec,
    pub buffered: IntGaugeVec,
    pub buffer_limit: IntGaugeVec,
    pub processes: IntGaugeVec,
    pub process_starts: IntCounterVec,
    pub process_exits: IntCounterVec,
    pub reloads: IntCounterVec,
    pub last_reload_successful: IntGaugeVec,
    pub config_info: IntGaugeVec,
    pub ready: IntGaugeVec,
    pub dropped_lines: IntCounterVec,
    /// Without labels. As a vector it is absent until Redis is configured.
    pub redis_up: IntGaugeVec,
}

impl Metrics {
    pub fn render(&self) -> String {
        TextEncoder::new().encode_to_string(&self.registry.gather()).unwrap_or_default()
    }

    fn new() -> prometheus::Result<Self> {
        let registry = Registry::new_custom(Some("doorward".to_owned()), None)?;
        let counter = |name, help, labels| register(&registry, IntCounterVec::new(Opts::new(name, help), labels)?);
        let gauge = |name, help, labels| register(&registry, IntGaugeVec::new(Opts::new(name, help), labels)?);
        let histogram = |name, help, buckets: &[f64]| {
            let options = HistogramOpts::new(name, help).buckets(buckets.to_vec());
            register(&registry, HistogramVec::new(options, &["endpoint"])?)
        };
        let key_age = Opts::new("key_age_seconds", "Time since a provider's keys were last fetched.");
        let build = gauge("build_info", "The version that is running.", &["version"])?;
        build.with_label_values(&[env!("CARGO_PKG_VERSION")]).set(1);
        let metrics = Self {
            calls: counter("calls_total", "Calls that have ended.", &["endpoint", "method", "tool", "outcome"])?,
            refusals: counter("refusals_total", "Requests that were refused.", &["endpoint", "reason"])?,
            gateway_time: histogram(
                "gateway_duration_seconds",
                "Time until a reply starts, without the wait for the upstream or handler.",
                &[0.0001, 0.00025, 0.0005, 0.001, 0.005, 0.025, 0.1, 0.5, 2.5, 10.0],
            )?,
            upstream_time: histogram(
                "upstream_duration_seconds",
                "Time until the reply of the upstream or handler starts.",
                &[0.001, 0.005, 0.025, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0],
            )?,
            key_age: register(&registry, GaugeVec::new(key_age, &["provider"])?)?,
            key_fetches: counter("key_fetches_total", "Fetches of a provider's keys.", &["provider", "outcome"])?,
            backend_calls: counter(
                "backend_calls_total",
                "Calls that have ended, where there are several servers.",
                &["endpoint", "backend", "outcome"],
            )?,
            backend_up: gauge(
                "backend_up",
                "Whether an upstream could be reached when it was last tried.",
                &["endpoint", "backend"],
            )?,
            idle_rules: gauge("idle_rules", "Rules and ruled arguments that match nothing.", &["endpoint"])?,
            lock_drift: gauge("lock_drift", "Tools that are not as the lock file has them.", &["endpoint"])?,
            open_streams: gauge("open_streams", "Event streams that are open to clients.", &["endpoint"])?,
            buffered: gauge("buffered_bytes", "What requests hold of server.max_buffered.", &[])?,
            buffer_limit: gauge("buffer_limit_bytes", "The value of server.max_buffered.", &[])?,
            processes: gauge("processes", "Processes of an upstream.command that are running.", &["endpoint"])?,
            process_starts: counter("process_starts_total", "Processes that were started.", &["endpoint"])?,
            process_exits: counter("process_exits_total", "Processes that are gone.", &["endpoint", "reason"])?,
            reloads: counter("reloads_total", "Attempts to load a changed config.", &["outcome"])?,
            last_reload_successful: gauge(
                "config_last_reload_successful",
                "Whether the last load of the config worked.",
                &[],
            )?,
            config_info: gauge("config_info", "The SHA-256 of the config file that is being served.", &["hash"])?,
            ready: gauge("ready", "Whether /readyz answers 200.", &[])?,
            dropped_lines: counter("log_lines_dropped_total", "Lines that were not written.", &["log"])?,
            redis_up: gauge("redis_up", "Whether rate limits are being shared through Redis.", &[])?,
            registry,
        };
        // An alert on `increase` misses the first event of a series that did not start at zero.
        for outcome in ["ok", "error"] {
            metrics.reloads.with_label_values(&[outcome]);
        }
        for log in ["audit", "log"] {
            metrics.dropped_lines.with_label_values(&[log]);
        }
        Ok(metrics)
    }
}

fn register<C: Collector + Clone + 'static>(registry: &Registry, collector: C) -> prometheus::Result<C> {
    registry.register(Box::new(collector.clone())).map(|()| collector)
}
