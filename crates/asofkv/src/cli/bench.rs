//! `asofkv bench`: puts load on a cluster or any Redis, and prints throughput and latencies.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use asofkv_gateway::Tls;
use asofkv_load::{Caller, Mix, Resp};
use clap::{Args, value_parser};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use super::{Cell, Connection, Output};
use crate::flag_values::{address, duration, size, timeout};

const PIPELINE_BYTES: u64 = 32 << 20;

#[derive(Args)]
pub struct Bench {
    /// Use RESP, on this node or any Redis [default: the SDK, on --endpoints]
    #[arg(long, value_name = "HOST:PORT", value_parser = address)]
    resp: Option<String>,

    /// How many callers there are, each waiting for its last answer
    #[arg(long, value_name = "N", default_value_t = 64, value_parser = value_parser!(u16).range(1..=10_000))]
    clients: u16,

    /// How many connections the SDK's callers share; over RESP each has its own
    #[arg(long, value_name = "N", default_value_t = 1, conflicts_with = "resp", value_parser = value_parser!(u16).range(1..=1000))]
    connections: u16,

    /// How many commands each RESP client sends at a time
    #[arg(long, value_name = "N", default_value_t = 1, requires = "resp", value_parser = value_parser!(u16).range(1..=10_000))]
    pipeline: u16,

    /// The share of reads; unless it is 0, every key is written first
    #[arg(long, value_name = "PERCENT", default_value = "50%", value_parser = percentage)]
    reads: f64,

    /// How many keys
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = value_parser!(u64).range(1..))]
    keys: u64,

    /// How much some keys are preferred: the exponent of Zipf's law, like 1.2
    #[arg(long, value_name = "EXPONENT", default_value_t = 0.0, visible_alias = "zipf")]
    skew: f64,

    /// What every key starts with. They stay afterwards, as does their history
    #[arg(long, default_value = "bench:")]
    prefix: String,

    /// The size of a key, with its prefix
    #[arg(long, value_name = "SIZE", default_value = "16", value_parser = size)]
    key_size: u64,

    /// The size of a value
    #[arg(long, value_name = "SIZE", default_value = "256", value_parser = size)]
    value_size: u64,

    /// Give each write this TTL
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    ttl: Option<Duration>,

    /// For how long to measure
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = timeout)]
    duration: Duration,
}

fn percentage(text: &str) -> Result<f64, String> {
    match text.trim().trim_end_matches('%').trim_end().parse() {
        Ok(percent @ 0.0..=100.0) => Ok(percent),
        _ => Err("write a share from 0% to 100%".to_owned()),
    }
}

impl Bench {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        ensure!(!self.duration.is_zero(), "--duration must be more than 0");
        let bytes = (self.key_size + self.value_size).saturating_mul(self.pipeline.into());
        ensure!(
            bytes <= PIPELINE_BYTES,
            "a client's keys and values are limited to 32 MiB at a time"
        );
        let Some(address) = &self.resp else {
            let shared = (0..self.connections).map(|_| connection.client(Some("bench")));
            let shared = shared.collect::<Result<Vec<_>>>()?;
            return self
                .measure(shared.into_iter().cycle().take(self.clients.into()).collect(), output)
                .await;
        };
        let mut streams = Vec::new();
        for _ in 0..self.clients {
            let stream =
                TcpStream::connect(address).await.with_context(|| format!("--resp {address}"))?;
            streams.push(stream.set_nodelay(true).map(|()| stream)?);
        }
        let Some(authority) = connection.authority()? else {
            return self.measure(log_in(streams, connection).await?, output).await;
        };
        let (host, mut secured) =
            (address.rsplit_once(':').map_or("", |(host, _)| host), Vec::new());
        for stream in streams {
            secured.push(
                Tls::connect(stream, host, &authority)
                    .await
                    .map_err(|problem| anyhow!("--resp {address}: {problem}"))?,
            );
        }
        self.measure(log_in(secured, connection).await?, output).await
    }

    async fn measure(&self, mut callers: Vec<impl Caller>, output: &mut Output) -> Result<()> {
        let mix = Mix {
            share_of_reads: self.reads / 100.0,
            keys: self.keys,
            skew: self.skew,
            prefix: self.prefix.clone(),
            key_bytes: self.key_size as usize,
            value_bytes: self.value_size as usize,
            ttl: self.ttl,
        };
        if self.reads > 0.0 {
            callers = asofkv_load::fill(callers, &mix).await?;
        }
        let report = asofkv_load::run(callers, &mix, self.pipeline.into(), self.duration).await?;
        let mut row = vec![
            ("requests", Cell::Number(report.requests())),
            ("per_second", Cell::Number(report.per_second() as u64)),
            ("misses", Cell::Number(report.misses)),
        ];
        let percentiles = [
            ("p50_us", 50.0),
            ("p90_us", 90.0),
            ("p99_us", 99.0),
            ("p999_us", 99.9),
            ("max_us", 100.0),
        ];
        row.extend(percentiles.map(|(name, percent)| {
            (name, Cell::Number(report.percentile(percent).as_micros() as u64))
        }));
        Ok(output.row(row)?)
    }
}

async fn log_in<S: AsyncRead + AsyncWrite + Unpin>(
    streams: Vec<S>,
    connection: &Connection,
) -> Result<Vec<Resp<S>>> {
    let (mut clients, password) =
        (Vec::from_iter(streams.into_iter().map(Resp::over)), connection.password()?);
    for client in &mut clients {
        if let Some(password) = &password {
            client.command(&[b"AUTH", connection.user.as_bytes(), password]).await?;
        }
        client.command(&[b"CLIENT", b"SETNAME", b"bench"]).await?;
        client.command(&[b"SELECT", connection.db.to_string().as_bytes()]).await?;
    }
    Ok(clients)
}
