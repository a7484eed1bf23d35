//! Sets up a node's logging, and the export of its traces and metrics.

mod gauges;
mod otlp;

use std::io;
use std::time::Duration;

use opentelemetry::{Key, KeyValue, global};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::resource::{EnvResourceDetector, ResourceDetector};
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus::{Registry, TextEncoder};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

pub use self::gauges::observe;
use self::otlp::OtlpExporters;
use crate::flags::{self, LogFormat};

/// Limits the final flush, so that an unreachable OTLP receiver cannot delay a restart.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

pub fn start_log(flags: &flags::Telemetry) {
    let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_target(false);
    let log = tracing_subscriber::registry().with(flags.log.clone());
    match flags.log_format {
        LogFormat::Text => log.with(lines).init(),
        LogFormat::Json => log.with(lines.json().flatten_event(true)).init(),
    }
}

pub struct Exporters {
    registry: Registry,
    metrics: SdkMeterProvider,
    traces: Option<SdkTracerProvider>,
}

impl Exporters {
    /// Installs the global meter and tracer providers. Call it before the node starts, because the
    /// node creates its instruments from them.
    pub fn start(flags: &flags::Telemetry, node: &str) -> anyhow::Result<Self> {
        let resource = resource(node);
        let registry = Registry::new();
        let prometheus = opentelemetry_prometheus::exporter()
            .with_registry(registry.clone())
            .without_units()
            .without_target_info()
            .scope_info_enabled(false);
        let mut metrics = SdkMeterProvider::builder()
            .with_resource(resource.clone())
            .with_reader(prometheus.build()?);

        let otlp = OtlpExporters::configure(flags.otlp_endpoint.as_deref())?;
        if let Some(exporter) = otlp.metrics {
            metrics = metrics.with_periodic_exporter(exporter);
        }
        let traces = otlp.spans.map(|exporter| {
            let provider = SdkTracerProvider::builder().with_resource(resource);
            let provider = provider.with_batch_exporter(exporter).build();
            global::set_tracer_provider(provider.clone());
            provider
        });
        let metrics = metrics.build();
        global::set_meter_provider(metrics.clone());
        Ok(Self { registry, metrics, traces })
    }

    pub fn sends_traces(&self) -> bool {
        self.traces.is_some()
    }

    /// Returns a function that renders the body of `/metrics`.
    pub fn scraper(&self) -> Box<dyn Fn() -> String + Send + Sync> {
        let registry = self.registry.clone();
        Box::new(move || {
            TextEncoder::new().encode_to_string(&registry.gather()).unwrap_or_default()
        })
    }

    pub async fn flush(self) {
        let Self { metrics, traces, .. } = self;
        let flush = move || (traces.map(|traces| traces.force_flush()), metrics.force_flush());
        let flush = tokio::task::spawn_blocking(flush);
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flush).await;
    }
}

fn resource(node: &str) -> Resource {
    let from_attributes = || EnvResourceDetector::new().detect().get(&Key::new("service.name"));
    let service = otlp::variable("OTEL_SERVICE_NAME")
        .or_else(|| from_attributes().map(|name| name.to_string()))
        .unwrap_or_else(|| "asofkv".to_owned());
    let attributes =
        [("service.instance.id", node), ("service.version", env!("CARGO_PKG_VERSION"))];
    let attributes = attributes.map(|(name, value)| KeyValue::new(name, value.to_owned()));
    Resource::builder().with_service_name(service).with_attributes(attributes).build()
}
