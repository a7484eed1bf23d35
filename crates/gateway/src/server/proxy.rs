//! The PROXY protocol, with which a load balancer says whose connection it is passing on.

use std::io::{self, ErrorKind, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::str::FromStr;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use asofkv_cluster::{Addresses, Socket};
use bytes::{Buf, BytesMut};
use ipnet::IpNet;
use ppp::{HeaderResult, PartialResult, v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::time::timeout;

const HEADER_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_V1_BYTES: usize = 107;

/// The networks from which connections begin with a PROXY header.
#[derive(Clone, Default)]
pub struct Proxies(Arc<[IpNet]>);

/// Reads a list of networks in CIDR notation, or of single addresses.
impl FromStr for Proxies {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = |item: &str| {
            let network = item.parse().or_else(|_| item.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| format!("{item:?} is not a network, like 10.0.0.0/24 or fd00::/64"))
        };
        let items = text.split(|c: char| c == ',' || c.is_whitespace()).filter(|it| !it.is_empty());
        items.map(network).collect::<Result<_, _>>().map(Self)
    }
}

/// An accepted connection, whose header has been read if it had one.
pub struct Accepted {
    pub stream: Box<dyn Socket>,
    pub addresses: Addresses,
    /// The connection comes from a proxy's address, but starts with something else.
    pub lacks_header: bool,
}

impl Proxies {
    pub(crate) async fn accept(
        &self,
        mut stream: Box<dyn Socket>,
        addresses: Addresses,
    ) -> io::Result<Accepted> {
        if !self.0.iter().any(|network| network.contains(&addresses.client.ip().to_canonical())) {
            return Ok(Accepted { stream, addresses, lacks_header: false });
        }
        let mut start = BytesMut::new();
        let header = async {
            loop {
                if stream.read_buf(&mut start).await? == 0 {
                    return Err(io::Error::from(ErrorKind::UnexpectedEof));
                } else if let Poll::Ready(header) = parse(&start) {
                    return header;
                }
            }
        };
        let header = Box::pin(timeout(HEADER_TIMEOUT, header)).await??;
        let (length, client) = header.unwrap_or_default();
        start.advance(length);
        Ok(Accepted {
            stream: Box::new(ReadAhead { start, stream }),
            addresses: Addresses { client: client.unwrap_or(addresses.client), ..addresses },
            lacks_header: header.is_none(),
        })
    }
}

/// A header's length, and the client's address. A proxy's own health check names no client.
type Header = (usize, Option<SocketAddr>);

/// Gives `None` if the bytes do not start with a header. A header has at most 64 KiB.
fn parse(bytes: &[u8]) -> Poll<io::Result<Option<Header>>> {
    let may_start_with = |prefix: &[u8]| prefix.starts_with(bytes) || bytes.starts_with(prefix);
    let line_end = memchr::memchr(b'\n', bytes).map(|index| index + 1);
    let header = match line_end {
        _ if may_start_with(v2::PROTOCOL_PREFIX) => HeaderResult::V2(bytes.try_into()),
        _ if !may_start_with(b"PROXY ") => return Poll::Ready(Ok(None)),
        None if bytes.len() < MAX_V1_BYTES => return Poll::Pending,
        end => HeaderResult::V1(bytes[..end.unwrap_or(MAX_V1_BYTES)].try_into()),
    };
    let of_v4 = |it: v1::IPv4| SocketAddr::from((it.source_address, it.source_port));
    let of_v6 = |it: v1::IPv6| SocketAddr::from((it.source_address, it.source_port));
    Poll::Ready(Ok(Some(match header {
        HeaderResult::V1(Ok(header)) => match header.addresses {
            v1::Addresses::Tcp4(ends) => (header.header.len(), Some(of_v4(ends))),
            v1::Addresses::Tcp6(ends) => (header.header.len(), Some(of_v6(ends))),
            v1::Addresses::Unknown => (header.header.len(), None),
        },
        HeaderResult::V2(Ok(header)) => match (header.command, header.addresses) {
            (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => (header.len(), Some(of_v4(ends))),
            (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => (header.len(), Some(of_v6(ends))),
            _ => (header.len(), None),
        },
        HeaderResult::V2(Err(error)) if error.is_incomplete() => return Poll::Pending,
        _ => {
            tracing::debug!("a proxy has sent a malformed PROXY header");
            return Poll::Ready(Err(ErrorKind::InvalidData.into()));
        }
    })))
}

/// A socket, with the bytes after the header that were read together with it.
struct ReadAhead {
    start: BytesMut,
    stream: Box<dyn Socket>,
}

impl Socket for ReadAhead {
    fn remote_address(&self) -> Option<SocketAddr> {
        self.stream.remote_address()
    }
}

impl AsyncRead for ReadAhead {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.start.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buf);
        }
        let count = self.start.len().min(buf.remaining());
        buf.put_slice(&self.start.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ReadAhead {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.as_mut().poll_write_vectored(cx, &[IoSlice::new(buf)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_read_however_it_is_split() {
        let binary = |rest: &[u8]| [v2::PROTOCOL_PREFIX, rest].concat();
        for (header, client) in [
            (b"PROXY TCP4 192.0.2.7 192.0.2.1 4000 6379\r\n".to_vec(), Some("192.0.2.7:4000")),
            (b"PROXY TCP6 2001:db8::7 ::1 4000 6379\r\n".to_vec(), Some("[2001:db8::7]:4000")),
            (b"PROXY UNKNOWN\r\n".to_vec(), None),
            (
                binary(b"\x21\x11\0\x0c\xc0\0\x02\x07\xc0\0\x02\x01\x0f\xa0\0\x01"),
                Some("192.0.2.7:4000"),
            ),
            (binary(b"\x20\0\0\0"), None),
        ] {
            (1..header.len()).for_each(|end| assert!(parse(&header[..end]).is_pending(), "{end}"));
            let expected = Some((header.len(), client.map(|it| it.parse().unwrap())));
            let parsed = parse(&[&header[..], b"\xffPING\r\n"].concat()).map(Result::unwrap);
            assert_eq!(parsed, Poll::Ready(expected));
        }
        assert!(matches!(parse(b"PING\r\n"), Poll::Ready(Ok(None))));
        for malformed in
            [&b"PROXY TCP4 192.0.2.7\r\n"[..], &b"PROXY ".repeat(20), &binary(b"\x91\0\0\0")]
        {
            assert!(matches!(parse(malformed), Poll::Ready(Err(_))));
        }
    }
}
