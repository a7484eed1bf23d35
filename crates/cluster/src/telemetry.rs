//! A node's metrics and trace spans.
//!
//! The binary chooses where they are exported, and must do so before the node starts. Nothing here
//! ever records a key or a value.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use asofkv_commands::{
    Author, Body, Command, QueryResult, RefusalKind, Reply, Request, UpdateResult,
};
use asofkv_replication::TraceSpan;
use opentelemetry::global::{self, BoxedSpan, BoxedTracer};
use opentelemetry::metrics::Histogram;
use opentelemetry::trace::{Span as _, SpanContext, SpanId, SpanKind, Status};
use opentelemetry::trace::{TraceContextExt, TraceFlags, TraceId, TraceState, Tracer};
use opentelemetry::{Context, KeyValue};

pub use asofkv_replication::SpanIds;

static TRACER: LazyLock<BoxedTracer> = LazyLock::new(|| global::tracer("asofkv"));

/// Creates a histogram of durations in seconds. Its buckets range from a read in RAM to a wait for
/// a quorum.
pub fn latency_histogram(name: &'static str, help: &'static str) -> Histogram<f64> {
    let bounds = [
        5e-5, 1e-4, 2.5e-4, 5e-4, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0,
        2.5, 5.0,
    ];
    let meter = global::meter("asofkv");
    meter
        .f64_histogram(name)
        .with_description(help)
        .with_unit("s")
        .with_boundaries(bounds.into())
        .build()
}

/// A span of a trace, which ends when it is dropped.
pub struct Span(BoxedSpan);

impl Span {
    /// Starts the span in which a request enters a node.
    pub fn entering(caller: Option<SpanIds>, name: String) -> Self {
        let span = TRACER.span_builder(name).with_kind(SpanKind::Server);
        Self(span.start_with_context(&*TRACER, &caller.map(context).unwrap_or_default()))
    }

    pub(crate) fn under(parent: SpanIds, name: &'static str) -> Self {
        Self(TRACER.start_with_context(name, &context(parent)))
    }

    /// Returns a copy of `author` that makes its requests part of this span.
    pub fn following(&self, author: &Author) -> Arc<Author> {
        Arc::new(Author { trace: Some(self.ids()), ..author.clone() })
    }

    /// Marks the span as failed. `code` is only the error's first word, because the rest may quote
    /// a client's data.
    pub fn fail(&mut self, code: &str) {
        self.0.set_attribute(KeyValue::new("error.type", code.to_owned()));
        self.0.set_status(Status::error(""));
    }
}

impl TraceSpan for Span {
    fn ids(&self) -> SpanIds {
        let (own, mut ids) = (self.0.span_context(), [0; 24]);
        ids[..16].copy_from_slice(&own.trace_id().to_bytes());
        ids[16..].copy_from_slice(&own.span_id().to_bytes());
        ids
    }
}

fn context(ids: SpanIds) -> Context {
    let (mut trace, mut span) = ([0; 16], [0; 8]);
    trace.copy_from_slice(&ids[..16]);
    span.copy_from_slice(&ids[16..]);
    let (trace, span) = (TraceId::from_bytes(trace), SpanId::from_bytes(span));
    let parent = SpanContext::new(trace, span, TraceFlags::SAMPLED, true, TraceState::NONE);
    Context::new().with_remote_span_context(parent)
}

/// Counts of events since the node started.
#[derive(Default)]
pub(crate) struct Counters {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub conflicts: AtomicU64,
    pub scrub_passes: AtomicU64,
    pub audit_findings: AtomicU64,
}

impl Counters {
    pub fn note_read(&self, request: &Request, reply: &Reply) {
        let count = |found: &Reply| match found {
            Reply::Nil => _ = self.misses.fetch_add(1, Relaxed),
            Reply::Error(_) => {}
            _ => _ = self.hits.fetch_add(1, Relaxed),
        };
        let note = |command: &Command, reply: &Reply| match (command.spec.name, reply) {
            ("get", found) => count(found),
            ("mget", Reply::Array(found)) => found.iter().for_each(count),
            _ => {}
        };
        match (&request.body, reply) {
            (Body::Single(command), reply) => note(command, reply),
            (Body::Query(_, query), Reply::Query(result)) if query.present_key().is_some() => {
                let is_miss = matches!(**result, QueryResult::Entry(None));
                if is_miss { &self.misses } else { &self.hits }.fetch_add(1, Relaxed);
            }
            (Body::Transaction { commands, .. }, Reply::Array(replies)) => {
                commands.iter().zip(replies).for_each(|(command, reply)| note(command, reply));
            }
            _ => {}
        }
    }

    pub fn note_gets(&self, hits: usize, misses: usize) {
        self.hits.fetch_add(hits as u64, Relaxed);
        self.misses.fetch_add(misses as u64, Relaxed);
    }

    pub fn note_write(&self, request: &Request, reply: &Reply) {
        let is_conflict =
            |reply: &Reply| matches!(reply, Reply::Error(no) if no.kind == RefusalKind::Conflict);
        let conflicted = match (&request.body, reply) {
            (Body::Transaction { .. }, Reply::NilArray) => true,
            (Body::Transaction { .. }, Reply::Array(replies)) => replies.iter().any(is_conflict),
            (_, Reply::Update(result)) => {
                matches!(&**result, UpdateResult::Txn(txn) if !txn.succeeded)
            }
            (_, reply) => is_conflict(reply),
        };
        if conflicted {
            self.conflicts.fetch_add(1, Relaxed);
        }
    }
}
