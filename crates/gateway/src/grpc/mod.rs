//! gRPC: the API of `proto/asofkv/v1`, with the standard health and reflection services.

mod admin;
mod authentication;
mod call_stream;
mod cluster;
mod service;
mod watch;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Listener;
use asofkv_commands::{Refusal, limits};
use futures_util::StreamExt;
use tonic::Status;
use tonic::metadata::MetadataValue;
use tonic::transport::Server;
use tonic_health::ServingStatus::{NotServing, Serving};

use self::authentication::Authenticated;
use self::cluster::ClusterService;
use self::service::Service;
use crate::Gateway;
use crate::api::pb::asof_kv_server::{AsofKvServer, SERVICE_NAME};
use crate::api::pb::cluster_server::ClusterServer;
use crate::api::{self, pb};
use crate::server::listener;
use crate::server::tls::Acceptor;

const HEALTH_INTERVAL: Duration = Duration::from_millis(500);
/// Keepalives free the resources of a client that vanished without closing its connection.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const STREAMS_PER_CONNECTION: u32 = 2048;

/// Serves gRPC until the gateway has drained.
pub async fn serve(
    listener: Box<dyn Listener>,
    gateway: Arc<Gateway>,
    max_connections: usize,
) -> io::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let report = async |status| {
        for service in ["", SERVICE_NAME] {
            reporter.set_service_status(service, status).await;
        }
    };
    report(NotServing).await;
    let keep_reporting = async {
        let mut reported = NotServing;
        loop {
            let status = if gateway.node.is_ready().await { Serving } else { NotServing };
            if std::mem::replace(&mut reported, status) != status {
                report(status).await;
            }
            tokio::time::sleep(HEALTH_INTERVAL).await;
        }
    };

    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(pb::DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    let tls = Acceptor::new(gateway.options.security.clone(), Some("h2"));
    let connections =
        listener::connections(listener, gateway.options.proxies.clone(), tls, max_connections)
            .map(io::Result::Ok);
    let service = AsofKvServer::new(Service::new(gateway.clone()))
        .max_decoding_message_size(pb::MESSAGE_BYTES);
    let cluster = ClusterServer::new(ClusterService(gateway.clone()))
        .max_decoding_message_size(limits::ANONYMOUS_BYTES);
    let reflection_v1 = reflection().build_v1().map_err(io::Error::other)?;
    let reflection_v1alpha = reflection().build_v1alpha().map_err(io::Error::other)?;
    let serve = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .add_service(Authenticated { gateway: gateway.clone(), service })
        .add_service(Authenticated { gateway: gateway.clone(), service: cluster })
        .add_service(health.max_decoding_message_size(limits::ANONYMOUS_BYTES))
        .add_service(reflection_v1.max_decoding_message_size(limits::ANONYMOUS_BYTES))
        .add_service(reflection_v1alpha.max_decoding_message_size(limits::ANONYMOUS_BYTES))
        .serve_with_incoming_shutdown(connections, gateway.draining.cancelled());
    tokio::select! {
        served = gateway.connections.track_future(serve) => served.map_err(io::Error::other),
        never = keep_reporting => never,
    }
}

fn status(refusal: Refusal) -> Status {
    let mut status = Status::new(api::statuses(&refusal).0, &*refusal.text);
    status.metadata_mut().insert("x-outcome", MetadataValue::from_static(api::outcome(&refusal)));
    status
}
