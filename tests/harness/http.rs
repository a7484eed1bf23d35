//! A minimal HTTP client that sends a request exactly as the test wrote it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};

use serde_json::Value;

use super::{Node, WAIT_TIMEOUT};

/// Builds a well-formed request line for a route of the OpenAPI document.
pub fn request_for(method: &str, path: &str) -> String {
    let query = match (method, path) {
        (_, "/v1/changes") => "?after=-1h",
        (_, "/v1/activity") => "?after=-1h&step=1m",
        (_, "/v1/revert") => "?prefix=none&at=-1h",
        (_, "/v1/undo") => "?writer=none&after=-1h",
        ("post", "/v1/admin/erase") => "?key=none",
        ("put", "/v1/admin/holds/{name}") => "?at=now",
        _ => "",
    };
    format!(
        "{} {}{query}",
        method.to_uppercase(),
        path.replace("{key}", "k").replace("{name}", "h")
    )
}

impl Node {
    /// Sends a request, where `line` is the method and the path. Returns the status and the body,
    /// which is null unless it is JSON.
    #[track_caller]
    pub fn http(&self, line: &str, body: impl AsRef<[u8]>) -> (u16, Value) {
        let length = format!("Content-Length: {}\r\nX-Writer: web", body.as_ref().len());
        let (status, text) = self.http_raw(line, &length, body.as_ref());
        (status, serde_json::from_str(&text).unwrap_or_default())
    }

    #[track_caller]
    pub fn http_raw(&self, line: &str, headers: &str, body: &[u8]) -> (u16, String) {
        let mut stream = TcpStream::connect(self.http_address()).unwrap();
        stream.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
        let host = if headers.contains("Host:") { "" } else { "Host: node\r\n" };
        let head = format!("{line} HTTP/1.1\r\n{host}Connection: close\r\n{headers}\r\n\r\n");
        stream.write_all(&[head.as_bytes(), body].concat()).unwrap();
        stream.shutdown(Shutdown::Write).unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).unwrap();
        (reply[9..12].parse().unwrap(), reply.split_once("\r\n\r\n").unwrap().1.to_owned())
    }
}
