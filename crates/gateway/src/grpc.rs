//! gRPC: the standard health service, which reports whether the node is ready.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use asofkv_cluster::Node;
use tokio::net::TcpListener;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic_health::ServingStatus::{NotServing, Serving};

const HEALTH_INTERVAL: Duration = Duration::from_millis(500);

pub async fn serve(listener: TcpListener, node: Arc<Node>) -> io::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let mut reported = NotServing;
    reporter.set_service_status("", reported).await;
    let report = async {
        loop {
            let status = if node.is_ready().await { Serving } else { NotServing };
            if std::mem::replace(&mut reported, status) != status {
                reporter.set_service_status("", status).await;
            }
            tokio::time::sleep(HEALTH_INTERVAL).await;
        }
    };
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    tokio::select! {
        served = Server::builder().add_service(health).serve_with_incoming(incoming) => {
            served.map_err(io::Error::other)
        }
        never = report => never,
    }
}
