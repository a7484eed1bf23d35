//! The benchmark's clients for RESP, the SDK, unary gRPC and etcd.

use anyhow::Result;
use asofkv_load::{Caller, Request, Resp};
use asofkv_proto::api::asof_kv_client::AsofKvClient;
use asofkv_proto::api::{GetRequest, PutRequest};
use tokio::net::TcpStream;
use tonic::transport::Channel;

use crate::servers::{RESP_PORT, Servers};

const CONNECTIONS: usize = 8;

pub async fn resp(servers: &Servers, node: usize, count: usize) -> Result<Vec<Resp<TcpStream>>> {
    let mut clients = Vec::new();
    for _ in 0..count {
        let stream = TcpStream::connect((&*servers.hosts[node], RESP_PORT)).await?;
        clients.push(stream.set_nodelay(true).map(|()| Resp::over(stream))?);
    }
    Ok(clients)
}

/// A gRPC client, whose callers share a few connections.
pub trait Grpc: Caller + Clone {
    async fn connect(address: String) -> Result<Self>;

    async fn callers(servers: &Servers, node: usize, count: usize) -> Result<Vec<Self>> {
        let mut connections = Vec::new();
        for _ in 0..CONNECTIONS.min(count) {
            connections.push(Self::connect(servers.grpc(node)).await?);
        }
        Ok(connections.into_iter().cycle().take(count).collect())
    }
}

pub type Sdk = asofkv_client::Client;

impl Grpc for Sdk {
    async fn connect(address: String) -> Result<Self> {
        Ok(Self::builder([address]).build()?)
    }
}

/// Calls AsofKV through the generated gRPC client, with one unary call for each request.
#[derive(Clone)]
pub struct Unary(AsofKvClient<Channel>);

impl Grpc for Unary {
    async fn connect(address: String) -> Result<Self> {
        Ok(Self(AsofKvClient::connect(format!("http://{address}")).await?))
    }
}

impl Caller for Unary {
    async fn call(&mut self, requests: &[Request]) -> Result<u64> {
        let mut misses = 0;
        for request in requests {
            match request {
                Request::Get { key } => {
                    let found =
                        self.0.get(GetRequest { key: key.clone(), ..Default::default() }).await?;
                    misses += u64::from(found.into_inner().version.is_none());
                }
                Request::Put { key, value, .. } => {
                    self.0
                        .put(PutRequest {
                            key: key.clone(),
                            value: value.clone(),
                            ..Default::default()
                        })
                        .await?;
                }
            }
        }
        Ok(misses)
    }
}

#[derive(Clone)]
pub struct Etcd(etcd_client::KvClient);

impl Grpc for Etcd {
    async fn connect(address: String) -> Result<Self> {
        Ok(Self(etcd_client::Client::connect([address], None).await?.kv_client()))
    }
}

impl Caller for Etcd {
    async fn call(&mut self, requests: &[Request]) -> Result<u64> {
        let mut misses = 0;
        for request in requests {
            match request {
                Request::Get { key } => {
                    misses += u64::from(self.0.get(&key[..], None).await?.kvs().is_empty())
                }
                Request::Put { key, value, .. } => {
                    _ = self.0.put(&key[..], &value[..], None).await?
                }
            }
        }
        Ok(misses)
    }
}
