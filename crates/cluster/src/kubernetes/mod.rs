//! What a node reads from Kubernetes when it is a pod of a StatefulSet: the desired number of replicas,
//! and the addresses of the other pods.
//!
//! It only reads, and only when it needs to. A node keeps serving while the API is down.

mod api;
mod cached;

use std::net::{IpAddr, SocketAddr};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;
use std::{fmt, io};

use serde_json::Value;
use tokio::net::TcpStream;

use self::api::{Api, ApiError};
use self::cached::Cached;

const STOP_AT_ONCE: &str = "asofkv/stop-at-once";
const PATIENCE: Duration = Duration::from_secs(1);
/// This leaves most of a connection's time limit for DNS, if the API does not answer.
const ADDRESS_PATIENCE: Duration = Duration::from_millis(400);

/// The StatefulSet that this node is a pod of.
pub struct StatefulSet {
    name: String,
    api: Arc<Api>,
    object: Arc<Cached>,
    namespace: Arc<Cached>,
    /// The headless Service, which the first peer address names, and its EndpointSlices.
    endpoints: OnceLock<(String, Arc<Cached>)>,
}

/// What the operator has asked for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Desired {
    Replicas(usize),
    /// The StatefulSet has been scaled to zero or deleted. That stops the cluster, and says nothing
    /// about its size.
    Stopped,
    Unknown,
}

impl StatefulSet {
    /// Returns `None` outside Kubernetes. It makes no request.
    pub fn from_environment(name: &str, service_account: &Path) -> Result<Option<Self>, String> {
        let [Ok(host), Ok(port)] =
            ["KUBERNETES_SERVICE_HOST", "KUBERNETES_SERVICE_PORT"].map(std::env::var)
        else {
            return Ok(None);
        };
        let api = Arc::new(Api::new(&host, &port, service_account)?);
        let namespace = format!("namespaces/{}", api.namespace);
        let path = format!("/apis/apps/v1/{namespace}/statefulsets/{name}");
        Ok(Some(Self {
            name: name.to_owned(),
            object: Cached::new(api.clone(), path, "reading the StatefulSet"),
            namespace: Cached::new(
                api.clone(),
                format!("/api/v1/{namespace}"),
                "reading the namespace",
            ),
            endpoints: OnceLock::new(),
            api,
        }))
    }

    /// Returns the number in a pod's name, or `None` for a node that is no pod of this StatefulSet.
    pub(crate) fn ordinal(&self, pod: &str) -> Option<usize> {
        pod.strip_prefix(&self.name)?.strip_prefix('-')?.parse().ok()
    }

    pub(crate) async fn desired(&self) -> Desired {
        match self.object.get(PATIENCE).await {
            Some(Err(ApiError::Refused(_))) => Desired::Stopped,
            Some(Ok(set)) => match set["spec"]["replicas"].as_u64() {
                _ if is_being_deleted(&set) => Desired::Stopped,
                Some(0) => Desired::Stopped,
                replicas => replicas.map_or(Desired::Unknown, |it| Desired::Replicas(it as usize)),
            },
            _ => Desired::Unknown,
        }
    }

    /// Whether the operator wants pods to stop without waiting for each other. Deleting a pod again
    /// cannot say that, because the kubelet keeps the first grace period.
    pub(crate) async fn skips_waiting(&self) -> bool {
        let is_annotated = |set: &Value| set["metadata"]["annotations"][STOP_AT_ONCE] == "true";
        matches!(self.object.get(PATIENCE).await, Some(Ok(set)) if is_annotated(&set))
    }

    /// Kubernetes deletes a namespace's pods before its StatefulSets.
    pub(crate) async fn is_namespace_being_deleted(&self) -> bool {
        matches!(self.namespace.get(PATIENCE).await, Some(Ok(namespace)) if is_being_deleted(&namespace))
    }

    /// Connects to a peer. A pod's address comes from the API if possible, because the cluster's DNS
    /// caches an old address, or the lack of one, for 30 s.
    pub(crate) async fn connect(&self, host: &str, port: u16) -> io::Result<TcpStream> {
        let stream = match self.addresses_of(host).await {
            None => TcpStream::connect(format!("{host}:{port}")).await?,
            Some(none) if none.is_empty() => {
                return Err(io::Error::other("its pod has no address yet"));
            }
            Some(ips) => {
                let addresses = Vec::from_iter(ips.into_iter().map(|ip| SocketAddr::new(ip, port)));
                TcpStream::connect(&addresses[..]).await?
            }
        };
        stream.set_nodelay(true).map(|()| stream)
    }

    /// Returns `None` if DNS has to resolve the name.
    async fn addresses_of(&self, host: &str) -> Option<Vec<IpAddr>> {
        let [pod, service, namespace, "svc", ..] = Vec::from_iter(host.split('.'))[..] else {
            return None;
        };
        self.ordinal(pod).filter(|_| namespace == self.api.namespace)?;
        let (known_service, slices) = self.endpoints.get_or_init(|| {
            let path = format!(
                "/apis/discovery.k8s.io/v1/namespaces/{namespace}/endpointslices\
                 ?labelSelector=kubernetes.io/service-name%3D{service}"
            );
            (service.to_owned(), Cached::new(self.api.clone(), path, "reading the pods' addresses"))
        });
        let slices =
            Some(slices).filter(|_| known_service == service)?.get(ADDRESS_PATIENCE).await?.ok()?;
        let endpoints = items(&slices["items"]).flat_map(|slice| items(&slice["endpoints"]));
        let of_pod = endpoints.filter(|endpoint| endpoint["hostname"] == pod);
        let addresses = of_pod.flat_map(|endpoint| items(&endpoint["addresses"]));
        Some(addresses.filter_map(|address| address.as_str()?.parse().ok()).collect())
    }
}

impl fmt::Debug for StatefulSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

fn is_being_deleted(object: &Value) -> bool {
    object["metadata"]["deletionTimestamp"].is_string()
}

fn items(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}
