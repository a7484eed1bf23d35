//! Tests of how ordinary clients find a live node: through Sentinel, Cluster or a proxy.

mod clients;
mod ports;
mod proxy;

use crate::harness::*;

const SENTINEL_PORT: u16 = 26379;
const CLUSTER_PORT: u16 = 27379;

/// Gives each node both ports, from its next start.
fn add_ports(cluster: &mut Cluster) {
    for node in &mut cluster.nodes {
        let [sentinel, cluster] =
            [SENTINEL_PORT, CLUSTER_PORT].map(|port| format!("{}:{port}", node.host));
        node.add_flags(&["--sentinel-addr", &sentinel, "--cluster-addr", &cluster]);
    }
}
