//! An S3 server (moto), behind a proxy that can inject faults and that counts the traffic.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Stdio;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use super::{Cluster, Process, private_host, python, wait_until};

const POLL: Duration = Duration::from_millis(10);

/// moto checks only the format of a signature.
const SIGNATURE: &str = "AWS4-HMAC-SHA256 Credential=test-key/20260101/us-east-1/s3/aws4_request, SignedHeaders=host, Signature=0";

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Fault {
    #[default]
    None,
    /// Connections are closed at once.
    Refuse,
    /// Requests that start with this text get no answer, and never reach the server.
    Swallow(&'static str),
}

#[derive(Default)]
struct Traffic {
    fault: Fault,
    swallowed: usize,
    bytes_served: u64,
}

pub struct S3 {
    server_address: String,
    proxy_address: String,
    traffic: Arc<Mutex<Traffic>>,
    _server: Process,
}

impl S3 {
    /// Starts a server with an empty bucket named `history`.
    pub fn start() -> Self {
        let (host, mut server) = (private_host(), python());
        server.args(["-m", "moto.server", "--host", &host, "--port", "15000"]);
        let server = Process(server.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap());
        let server_address = format!("{host}:15000");

        let listener = TcpListener::bind(format!("{host}:0")).unwrap();
        let (proxy_address, traffic) = (listener.local_addr().unwrap().to_string(), Arc::default());
        let (target, shared) = (server_address.clone(), Arc::downgrade(&traffic));
        thread::spawn(move || proxy(&listener, &target, &shared));

        let s3 = Self { server_address, proxy_address, traffic, _server: server };
        wait_until("moto", || s3.call("PUT /history").is_ok_and(|reply| reply.contains(" 200 ")));
        s3
    }

    /// Makes the nodes archive to this server from their next start. `scheme` is `s3` or `gs`.
    pub fn serve(&self, cluster: &mut Cluster, scheme: &str) {
        let url = ("ASOFKV_ARCHIVE_URL".to_owned(), format!("{scheme}://history/old"));
        for node in &mut cluster.nodes {
            node.env.extend(self.variables().into_iter().chain([url.clone()]));
        }
    }

    pub fn variables(&self) -> Vec<(String, String)> {
        storage_variables(&self.proxy_address)
    }

    pub fn fail(&self, fault: Fault) {
        self.traffic.lock().unwrap().fault = fault;
    }

    pub fn swallowed(&self) -> usize {
        self.traffic.lock().unwrap().swallowed
    }

    pub fn bytes_served(&self) -> u64 {
        self.traffic.lock().unwrap().bytes_served
    }

    /// Returns the names of the objects in the bucket.
    pub fn objects(&self) -> Vec<String> {
        let listing = self.call("GET /history?list-type=2").unwrap();
        assert!(listing.contains("ListBucketResult"), "{listing}");
        listing
            .split("<Key>")
            .skip(1)
            .map(|rest| rest.split('<').next().unwrap().to_owned())
            .collect()
    }

    /// Sends a request without a body directly to the server, bypassing the proxy.
    pub fn call(&self, line: &str) -> io::Result<String> {
        let (mut stream, mut reply) = (TcpStream::connect(&self.server_address)?, String::new());

        let headers = format!(
            "Host: {}\r\nContent-Length: 0\r\nAuthorization: {SIGNATURE}",
            self.server_address
        );
        write!(stream, "{line} HTTP/1.0\r\n{headers}\r\n\r\n")?;
        stream.read_to_string(&mut reply).map(|_| reply)
    }
}

/// The variables that send S3 and GCS requests to a local server.
pub fn storage_variables(address: &str) -> Vec<(String, String)> {
    let endpoint = format!("http://{address}");
    // Static keys keep the nodes from asking a metadata service for credentials.
    let account =
        r#"{"private_key":"","private_key_id":"","client_email":"","disable_oauth":true}"#;
    let variables = [
        ("AWS_ENDPOINT_URL", &*endpoint),
        ("AWS_ACCESS_KEY_ID", "test-key"),
        ("AWS_SECRET_ACCESS_KEY", "test-secret"),
        ("GOOGLE_BASE_URL", &endpoint),
        ("GOOGLE_SERVICE_ACCOUNT_KEY", account),
    ];
    variables.map(|(name, value)| (name.to_owned(), value.to_owned())).into()
}

fn proxy(listener: &TcpListener, target: &str, traffic: &Weak<Mutex<Traffic>>) {
    listener.set_nonblocking(true).unwrap();
    while let Some(traffic) = traffic.upgrade() {
        match listener.accept() {
            Ok((client, _)) => {
                let target = target.to_owned();
                thread::spawn(move || relay(client, &target, &traffic));
            }
            Err(_) => thread::sleep(POLL),
        }
    }
}

/// Relays one request, as moto closes each connection after one. moto accepts only S3's form of
/// authorization, so the header is added or rewritten where necessary.
fn relay(mut client: TcpStream, target: &str, traffic: &Mutex<Traffic>) -> io::Result<()> {
    let mut start = vec![0; 4096];
    let len = client.read(&mut start)?;
    let fault = traffic.lock().unwrap().fault;
    match fault {
        Fault::Refuse => return Ok(()),
        Fault::Swallow(kind) if start.starts_with(kind.as_bytes()) => {
            traffic.lock().unwrap().swallowed += 1;
            return io::copy(&mut client, &mut io::sink()).map(drop);
        }
        _ => {}
    }

    let (mut server, mut reply) = (TcpStream::connect(target)?, Vec::new());
    start.truncate(len);
    let find = |text: &[u8]| start.windows(text.len()).position(|window| window == text);
    match (find(b"authorization: Bearer"), find(b"authorization: "), find(b"\r\n")) {
        (Some(at), ..) => _ = start.splice(at + 15..at + 21, SIGNATURE.bytes()),
        (_, None, Some(at)) => {
            _ = start.splice(at..at, format!("\r\nauthorization: {SIGNATURE}").bytes())
        }
        _ => {}
    }
    server.write_all(&start)?;
    let (mut from_client, mut to_server) = (client.try_clone()?, server.try_clone()?);
    thread::spawn(move || io::copy(&mut from_client, &mut to_server));
    server.read_to_end(&mut reply)?;
    traffic.lock().unwrap().bytes_served += reply.len() as u64;
    client.write_all(&reply)?;
    client.shutdown(Shutdown::Both)
}
