//! Decides where traces and metrics are exported to, from `--otlp-endpoint` and the variables of
//! the OpenTelemetry specification.
//!
//! The variables are often inherited from a platform that sets them for every process. As the
//! specification asks, an empty one counts as unset, and an invalid one is logged and ignored. A
//! mistake in the flag, which was meant for this program, is an error.

use anyhow::Context;
use opentelemetry_otlp::tonic_types::transport::ClientTlsConfig;
use opentelemetry_otlp::{
    ExporterBuildError, MetricExporter, SpanExporter, WithExportConfig, WithTonicConfig,
};
use tracing::warn;

use crate::flag_values;

/// The OpenTelemetry SDK reads these variables itself, and ignores an invalid one without a
/// warning.
const NUMERIC_VARIABLES: [&str; 8] = [
    "OTEL_BSP_EXPORT_TIMEOUT",
    "OTEL_BSP_MAX_EXPORT_BATCH_SIZE",
    "OTEL_BSP_MAX_QUEUE_SIZE",
    "OTEL_BSP_SCHEDULE_DELAY",
    "OTEL_EXPORTER_OTLP_METRICS_TIMEOUT",
    "OTEL_EXPORTER_OTLP_TIMEOUT",
    "OTEL_EXPORTER_OTLP_TRACES_TIMEOUT",
    "OTEL_METRIC_EXPORT_INTERVAL",
];

const EXPECTED: &str = "must be an OTLP/gRPC receiver, like http://collector:4317; \
    credentials go in OTEL_EXPORTER_OTLP_HEADERS";

#[derive(Default)]
pub struct OtlpExporters {
    pub metrics: Option<MetricExporter>,
    pub spans: Option<SpanExporter>,
}

impl OtlpExporters {
    /// The flag overrides the variables that choose an endpoint or turn exporting off.
    pub fn configure(flag: Option<&str>) -> anyhow::Result<Self> {
        let exporters = match flag.map(str::trim).filter(|url| !url.is_empty()) {
            Some(url) => Self::from_flag(url)?,
            None if boolean("OTEL_SDK_DISABLED") == Some(true) => Self::default(),
            None => Self {
                metrics: from_variables("METRICS", metric_exporter),
                spans: from_variables("TRACES", span_exporter),
            },
        };
        if exporters.metrics.is_some() || exporters.spans.is_some() {
            NUMERIC_VARIABLES.into_iter().for_each(warn_unless_numeric);
        }
        Ok(exporters)
    }

    fn from_flag(url: &str) -> anyhow::Result<Self> {
        let endpoint = Endpoint::parse(url, "http").filter(|endpoint| !endpoint.had_path);
        let endpoint = endpoint.with_context(|| format!("--otlp-endpoint {EXPECTED}"))?;
        Ok(Self {
            metrics: Some(metric_exporter(&endpoint).context("--otlp-endpoint")?),
            spans: Some(span_exporter(&endpoint).context("--otlp-endpoint")?),
        })
    }
}

/// `signal` is `TRACES` or `METRICS`, as in the names of the variables.
fn from_variables<E>(
    signal: &str,
    build: fn(&Endpoint) -> Result<E, ExporterBuildError>,
) -> Option<E> {
    if !is_selected(signal) {
        return None;
    }
    // A signal's own variable overrides the general one.
    let names = |option: &str| {
        [format!("OTEL_EXPORTER_OTLP_{signal}_{option}"), format!("OTEL_EXPORTER_OTLP_{option}")]
    };
    let first_set = |option| names(option).into_iter().find_map(|n| Some((variable(&n)?, n)));
    let is_insecure = names("INSECURE").iter().find_map(|name| boolean(name)).unwrap_or(true);
    let (endpoint, name) = names("ENDPOINT").into_iter().find_map(|name| {
        let endpoint =
            Endpoint::parse(&variable(&name)?, if is_insecure { "http" } else { "https" });
        if endpoint.is_none() {
            warn!("{name} is ignored: it {EXPECTED}");
        }
        Some((endpoint?, name))
    })?;

    let signal = signal.to_ascii_lowercase();
    if endpoint.had_path {
        warn!("the path in {name} is ignored: {signal} are sent by OTLP/gRPC to {}", endpoint.url);
    }
    if let Some((protocol, name)) = first_set("PROTOCOL")
        && !protocol.eq_ignore_ascii_case("grpc")
    {
        warn!("{name}={protocol:?} is ignored: {signal} can only be sent by OTLP/gRPC");
    }
    build(&endpoint).inspect_err(|error| warn!("{name} is ignored for {signal}: {error}")).ok()
}

/// Whether `OTEL_TRACES_EXPORTER` or `OTEL_METRICS_EXPORTER` leaves the OTLP exporter on.
fn is_selected(signal: &str) -> bool {
    let name = format!("OTEL_{signal}_EXPORTER");
    let Some(list) = variable(&name) else { return true };
    let has = |wanted| list.split(',').any(|item| item.trim().eq_ignore_ascii_case(wanted));
    // Prometheus is always served at `/metrics`.
    let is_off = has("none") || (signal == "METRICS" && has("prometheus"));
    if !is_off && !has("otlp") {
        warn!("{name}={list:?} is ignored: it must be otlp or none");
    }
    has("otlp") || !is_off
}

/// The trimmed value of a variable, unless that is empty.
pub fn variable(name: &str) -> Option<String> {
    let value = std::env::var_os(name)?.to_string_lossy().trim().to_owned();
    Some(value).filter(|value| !value.is_empty())
}

fn boolean(name: &str) -> Option<bool> {
    let value = variable(name)?;
    let parsed = value.to_ascii_lowercase().parse().unwrap_or_else(|_| {
        warn!("{name}={value:?} is taken as false: it must be true or false");
        false
    });
    Some(parsed)
}

fn warn_unless_numeric(name: &str) {
    if let Ok(value) = std::env::var(name)
        && !value.is_empty()
        && value.parse::<u64>().is_err()
    {
        warn!("{name}={value:?} is ignored: it must be a whole number");
    }
}

struct Endpoint {
    /// The URL has only a scheme, a host and a port, because gRPC chooses its own paths.
    url: String,
    had_path: bool,
}

impl Endpoint {
    fn parse(text: &str, default_scheme: &str) -> Option<Self> {
        let (scheme, rest) = text.split_once("://").unwrap_or((default_scheme, text));
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let has_port = authority.contains(':') && !authority.ends_with(']');
        let with_port = if has_port { authority.to_owned() } else { format!("{authority}:80") };
        let scheme = scheme.to_ascii_lowercase();
        let is_valid = ["http", "https"].contains(&&*scheme)
            && flag_values::address(&with_port).is_ok()
            && !rest.contains('@');
        let had_path = !path.trim_matches('/').is_empty();
        is_valid.then(|| Self { url: format!("{scheme}://{authority}"), had_path })
    }

    fn apply_to<B: WithExportConfig + WithTonicConfig>(&self, builder: B) -> B {
        match builder.with_endpoint(&self.url) {
            builder if self.url.starts_with("https:") => {
                builder.with_tls_config(ClientTlsConfig::new().with_native_roots())
            }
            builder => builder,
        }
    }
}

fn metric_exporter(endpoint: &Endpoint) -> Result<MetricExporter, ExporterBuildError> {
    endpoint.apply_to(MetricExporter::builder().with_tonic()).build()
}

fn span_exporter(endpoint: &Endpoint) -> Result<SpanExporter, ExporterBuildError> {
    endpoint.apply_to(SpanExporter::builder().with_tonic()).build()
}
