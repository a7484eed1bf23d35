//! Where a node's log, traces and metrics go.

mod gauges;

use std::io;
use std::time::Duration;

use anyhow::{Context, ensure};
use opentelemetry::{KeyValue, global};
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{MetricExporter, SpanExporter, WithExportConfig, WithTonicConfig};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::trace::SdkTracerProvider;
use prometheus::{Registry, TextEncoder};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;

pub use self::gauges::observe;
use crate::flags::{self, LogFormat};

/// A receiver that is down must not hold a restart up.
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
    /// Before the node starts, which takes its instruments from these.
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
        let mut traces = None;

        if let Some(endpoint) = otlp_endpoint(flags)? {
            let exporter = aimed(MetricExporter::builder().with_tonic(), &endpoint).build();
            metrics = metrics.with_periodic_exporter(exporter.context("--otlp-endpoint")?);
            let exporter = aimed(SpanExporter::builder().with_tonic(), &endpoint).build();
            let provider = SdkTracerProvider::builder().with_resource(resource);
            let provider = provider.with_batch_exporter(exporter.context("--otlp-endpoint")?);
            global::set_tracer_provider(traces.insert(provider.build()).clone());
        }
        let metrics = metrics.build();
        global::set_meter_provider(metrics.clone());
        Ok(Self { registry, metrics, traces })
    }

    pub fn sends_traces(&self) -> bool {
        self.traces.is_some()
    }

    /// Gives the body of `/metrics`.
    pub fn scraper(&self) -> Box<dyn Fn() -> String + Send + Sync> {
        let registry = self.registry.clone();
        Box::new(move || {
            TextEncoder::new().encode_to_string(&registry.gather()).unwrap_or_default()
        })
    }

    pub async fn flush(self) {
        let Self { metrics, traces: Some(traces), .. } = self else { return };
        let flush =
            tokio::task::spawn_blocking(move || (traces.force_flush(), metrics.force_flush()));
        let _ = tokio::time::timeout(FLUSH_TIMEOUT, flush).await;
    }
}

fn resource(node: &str) -> Resource {
    let service = std::env::var("OTEL_SERVICE_NAME").unwrap_or_else(|_| "asofkv".to_owned());
    let attributes =
        [("service.instance.id", node), ("service.version", env!("CARGO_PKG_VERSION"))];
    let attributes = attributes.map(|(name, value)| KeyValue::new(name, value.to_owned()));
    Resource::builder().with_service_name(service).with_attributes(attributes).build()
}

fn otlp_endpoint(flags: &flags::Telemetry) -> anyhow::Result<Option<String>> {
    let given =
        flags.otlp_endpoint.clone().or_else(|| std::env::var("OTEL_EXPORTER_OTLP_ENDPOINT").ok());
    let Some(endpoint) = given.as_deref().map(str::trim).filter(|url| !url.is_empty()) else {
        return Ok(None);
    };
    let (scheme, rest) = endpoint.split_once("://").unwrap_or(("http", endpoint));
    let scheme = scheme.to_ascii_lowercase();
    ensure!(
        ["http", "https"].contains(&&*scheme) && !rest.trim_end_matches('/').contains(['@', '/']),
        "--otlp-endpoint is an OTLP/gRPC receiver, like http://collector:4317; \
credentials go in OTEL_EXPORTER_OTLP_HEADERS"
    );
    Ok(Some(format!("{scheme}://{rest}")))
}

fn aimed<B: WithExportConfig + WithTonicConfig>(exporter: B, endpoint: &str) -> B {
    match exporter.with_endpoint(endpoint) {
        exporter if endpoint.starts_with("https:") => {
            exporter.with_tls_config(ClientTlsConfig::new().with_native_roots())
        }
        exporter => exporter,
    }
}
