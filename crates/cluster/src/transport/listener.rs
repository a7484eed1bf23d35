//! Listening sockets as traits, so that a node can serve a real network or a simulated one.

use std::io;
use std::net::SocketAddr;

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tonic::transport::server::{Connected, TcpConnectInfo};

/// A port on which a node accepts its peers or its clients.
#[async_trait]
pub trait Listener: Send + Sync + 'static {
    fn address(&self) -> io::Result<SocketAddr>;

    async fn accept(&self) -> io::Result<(Box<dyn Socket>, Addresses)>;
}

/// An accepted connection.
pub trait Socket: AsyncRead + AsyncWrite + Send + Sync + Unpin + 'static {
    /// Returns the address of the other end, unless it has already reset the connection.
    fn remote_address(&self) -> Option<SocketAddr>;
}

/// The addresses of the two ends of a connection.
#[derive(Clone, Copy)]
pub struct Addresses {
    pub client: SocketAddr,
    pub own: SocketAddr,
}

impl Connected for Box<dyn Socket> {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        TcpConnectInfo { local_addr: None, remote_addr: self.remote_address() }
    }
}

#[async_trait]
impl Listener for TcpListener {
    fn address(&self) -> io::Result<SocketAddr> {
        self.local_addr()
    }

    async fn accept(&self) -> io::Result<(Box<dyn Socket>, Addresses)> {
        let (stream, client) = TcpListener::accept(self).await?;
        let addresses = Addresses { client, own: stream.local_addr()? };
        stream.set_nodelay(true)?;
        Ok((Box::new(stream), addresses))
    }
}

impl Socket for TcpStream {
    fn remote_address(&self) -> Option<SocketAddr> {
        self.peer_addr().ok()
    }
}
