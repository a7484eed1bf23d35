//! gRPC: the API of `proto/asofkv/v1`, with the standard health and reflection services.

mod service;
mod session;
mod watch;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Node;
use asofkv_commands::Refusal;
use futures_util::stream;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::metadata::MetadataValue;
use tonic::transport::Server;
use tonic_health::ServingStatus::{NotServing, Serving};

use self::service::Service;
use crate::api::pb::asof_kv_server::{AsofKvServer, SERVICE_NAME};
use crate::api::{self, pb};
use crate::listener::Limited;

const HEALTH_INTERVAL: Duration = Duration::from_millis(500);
/// Frees what a client held that vanished without closing its connection.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(30);
const STREAMS_PER_CONNECTION: u32 = 2048;

pub async fn serve(
    listener: TcpListener,
    node: Arc<Node>,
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
            let status = if node.is_ready().await { Serving } else { NotServing };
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
    let connections = stream::unfold(Limited::new(listener, max_connections), async |listener| {
        Some((io::Result::Ok(listener.accept().await.0), listener))
    });
    let serve = Server::builder()
        .http2_keepalive_interval(Some(KEEPALIVE_INTERVAL))
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        .add_service(
            AsofKvServer::new(Service::new(node.clone()))
                .max_decoding_message_size(pb::MESSAGE_BYTES),
        )
        .add_service(health)
        .add_service(reflection().build_v1().map_err(io::Error::other)?)
        .add_service(reflection().build_v1alpha().map_err(io::Error::other)?)
        .serve_with_incoming(connections);
    tokio::select! {
        served = serve => served.map_err(io::Error::other),
        never = keep_reporting => never,
    }
}

fn status(refusal: Refusal) -> Status {
    let mut status = Status::new(api::statuses(&refusal).0, &*refusal.0);
    status.metadata_mut().insert("x-outcome", MetadataValue::from_static(api::outcome(&refusal)));
    status
}
