//! A TCP proxy between each pair of nodes, so that a test can cut or slow down their links.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use super::{Cluster, private_host};

const POLL: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Faults {
    cuts: HashSet<(usize, usize)>,
    round_trip: Duration,
}

/// Controls the proxies, which stop when this is dropped.
pub struct Network(Arc<Mutex<Faults>>);

impl Network {
    pub fn start(size: usize) -> (Cluster, Self) {
        // Bootstrapping needs the same --peers on every node, so the proxies are added by a
        // restart. The nodes advertise dead addresses, so they cannot use the membership to bypass
        // the proxies.
        let mut cluster = Cluster::plan(size, &[]);
        for node in &mut cluster.nodes {
            node.flags = vec!["--advertise-addr".to_owned(), format!("{}:1", node.host)];
        }
        cluster.start_all();
        cluster.kill_all();

        let faults = Arc::default();
        let targets: Vec<_> = cluster.nodes.iter().map(|node| node.peer_address()).collect();
        for (from, node) in cluster.nodes.iter_mut().enumerate() {
            let link = |(to, target): (usize, &String)| {
                Link { ends: (from, to), target: target.clone(), faults: Arc::downgrade(&faults) }
                    .listen()
            };
            node.peers = targets.iter().enumerate().map(link).collect();
        }
        cluster.start_all();
        (cluster, Self(faults))
    }

    /// Partitions two nodes. What they send each other is held back silently, without a reset.
    pub fn cut(&self, one: usize, other: usize) {
        self.0.lock().unwrap().cuts.extend([(one, other), (other, one)]);
    }

    pub fn heal(&self) {
        self.0.lock().unwrap().cuts.clear();
    }

    pub fn set_round_trip(&self, round_trip: Duration) {
        self.0.lock().unwrap().round_trip = round_trip;
    }
}

#[derive(Clone)]
struct Link {
    ends: (usize, usize),
    target: String,
    faults: Weak<Mutex<Faults>>,
}

impl Link {
    fn listen(self) -> String {
        let listener = TcpListener::bind(format!("{}:0", private_host())).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        listener.set_nonblocking(true).unwrap();
        thread::spawn(move || {
            while self.faults.strong_count() > 0 {
                match listener.accept() {
                    Ok((client, _)) => drop(self.connect(client)),
                    Err(_) => thread::sleep(POLL),
                }
            }
        });
        address
    }

    fn connect(&self, client: TcpStream) -> io::Result<()> {
        let server = TcpStream::connect(&self.target)?;
        for (from, mut to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
            let (reader, writer) = (self.clone(), self.clone());
            let (send, in_transit) = mpsc::sync_channel(256);
            thread::spawn(move || reader.read(from, send));
            thread::spawn(move || {
                let _ = writer.deliver(in_transit, &mut to);
                to.shutdown(Shutdown::Both)
            });
        }
        Ok(())
    }

    /// Reads chunks and stamps each with its delivery time. An empty chunk marks the end.
    fn read(&self, mut from: TcpStream, send: mpsc::SyncSender<(Instant, Vec<u8>)>) -> Option<()> {
        let mut buffer = vec![0; 64 << 10];
        loop {
            let len = from.read(&mut buffer).ok()?;
            let due = Instant::now() + self.faults.upgrade()?.lock().unwrap().round_trip / 2;
            send.send((due, buffer[..len].to_vec())).ok().filter(|()| len > 0)?;
        }
    }

    fn deliver(
        &self,
        in_transit: mpsc::Receiver<(Instant, Vec<u8>)>,
        to: &mut TcpStream,
    ) -> io::Result<()> {
        to.set_nodelay(true)?;
        for (due, bytes) in in_transit {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            while self.is_cut().ok_or(ErrorKind::BrokenPipe)? {
                thread::sleep(POLL);
            }
            to.write_all(&bytes)?;
        }
        Ok(())
    }

    fn is_cut(&self) -> Option<bool> {
        Some(self.faults.upgrade()?.lock().unwrap().cuts.contains(&self.ends))
    }
}
