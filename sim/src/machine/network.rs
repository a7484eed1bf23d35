//! turmoil's TCP sockets, in the forms that nodes and clients take. Every packet is traced.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use asofkv_cluster::{Addresses, Listener, Socket};
use asofkv_workloads::client;
use async_trait::async_trait;
use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::{Channel, Endpoint, Uri};
use turmoil::net::{TcpListener, TcpStream};

use crate::monitor::Monitor;

/// One host's access to the simulated network.
#[derive(Clone)]
pub struct SimNetwork {
    pub ip: IpAddr,
    pub monitor: Arc<Monitor>,
}

impl SimNetwork {
    pub async fn listen(&self, port: u16) -> io::Result<Box<dyn Listener>> {
        let listener = TcpListener::bind((Ipv4Addr::UNSPECIFIED, port)).await?;
        let address = SocketAddr::new(self.ip, port);
        Ok(Box::new(SimListener { network: self.clone(), address, listener }))
    }

    async fn dial(self, remote: SocketAddr) -> io::Result<SimSocket> {
        self.monitor.note_packet(self.ip, remote.ip(), 0);
        Ok(SimSocket { stream: TcpStream::connect(remote).await?, network: self, remote })
    }
}

impl client::Network for SimNetwork {
    fn connect(&self, to: SocketAddr) -> BoxFuture<'static, io::Result<Box<dyn client::Socket>>> {
        let socket = self.clone().dial(to);
        Box::pin(async { Ok(Box::new(socket.await?) as _) })
    }

    fn channel(&self, endpoint: Endpoint) -> Channel {
        let network = self.clone();
        endpoint.connect_with_connector_lazy(tower::service_fn(move |uri: Uri| {
            let network = network.clone();
            async move {
                let ip = turmoil::lookup(uri.host().unwrap_or_default());
                let to = SocketAddr::new(ip, uri.port_u16().unwrap_or_default());
                network.dial(to).await.map(TokioIo::new)
            }
        }))
    }
}

struct SimListener {
    network: SimNetwork,
    address: SocketAddr,
    listener: TcpListener,
}

#[async_trait]
impl Listener for SimListener {
    fn address(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }

    async fn accept(&self) -> io::Result<(Box<dyn Socket>, Addresses)> {
        let (stream, remote) = self.listener.accept().await?;
        let socket = SimSocket { stream, network: self.network.clone(), remote };
        Ok((Box::new(socket), Addresses { client: remote, own: self.address }))
    }
}

struct SimSocket {
    stream: TcpStream,
    network: SimNetwork,
    remote: SocketAddr,
}

impl Socket for SimSocket {
    fn remote_address(&self) -> Option<SocketAddr> {
        Some(self.remote)
    }
}

impl AsyncRead for SimSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buf)
    }
}

impl AsyncWrite for SimSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let bytes = ready!(Pin::new(&mut self.stream).poll_write(cx, buf))?;
        self.network.monitor.note_packet(self.network.ip, self.remote.ip(), bytes);
        Poll::Ready(Ok(bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
