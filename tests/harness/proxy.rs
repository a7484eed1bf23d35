//! A proxy on the way from each node to each other, so that single links can be cut.

use std::collections::HashSet;
use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use super::{Cluster, private_host};

const POLL: Duration = Duration::from_millis(10);

type Cuts = Mutex<HashSet<(usize, usize)>>;

/// The proxies end when this is dropped.
pub struct Network(Arc<Cuts>);

impl Network {
    pub fn start(size: usize) -> (Cluster, Self) {
        // Founding needs the same --peers everywhere, so the proxies come in with a restart. The
        // membership then holds only dead addresses, and cannot be used to get around them.
        let mut cluster = Cluster::plan(size, &[]);
        for node in &mut cluster.nodes {
            node.flags = vec!["--advertise-addr".to_owned(), format!("{}:1", node.host)];
        }
        cluster.start_all();
        cluster.kill_all();

        let cuts = Arc::<Cuts>::default();
        let targets: Vec<_> = cluster.nodes.iter().map(|node| node.peer_address()).collect();
        for (from, node) in cluster.nodes.iter_mut().enumerate() {
            let link = |(to, target): (usize, &String)| {
                Link { ends: (from, to), target: target.clone(), cuts: Arc::downgrade(&cuts) }
                    .listen()
            };
            node.peers = targets.iter().enumerate().map(link).collect();
        }
        cluster.start_all();
        (cluster, Self(cuts))
    }

    /// Silently holds back what these two nodes send each other, as a lost network would.
    pub fn cut(&self, one: usize, other: usize) {
        self.0.lock().unwrap().extend([(one, other), (other, one)]);
    }

    pub fn heal(&self) {
        self.0.lock().unwrap().clear();
    }
}

#[derive(Clone)]
struct Link {
    ends: (usize, usize),
    target: String,
    cuts: Weak<Cuts>,
}

impl Link {
    fn listen(self) -> String {
        let listener = TcpListener::bind(format!("{}:0", private_host())).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        listener.set_nonblocking(true).unwrap();
        thread::spawn(move || {
            while self.cuts.strong_count() > 0 {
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
        for (mut from, mut to) in [(client.try_clone()?, server.try_clone()?), (server, client)] {
            let link = self.clone();
            thread::spawn(move || {
                let _ = link.relay(&mut from, &mut to);
                to.shutdown(Shutdown::Both)
            });
        }
        Ok(())
    }

    fn relay(&self, from: &mut TcpStream, to: &mut TcpStream) -> io::Result<()> {
        to.set_nodelay(true)?;
        let mut buffer = vec![0; 64 << 10];
        loop {
            let len = from.read(&mut buffer)?;
            while self
                .cuts
                .upgrade()
                .ok_or(ErrorKind::BrokenPipe)?
                .lock()
                .unwrap()
                .contains(&self.ends)
            {
                thread::sleep(POLL);
            }
            if len == 0 {
                return Ok(());
            }
            to.write_all(&buffer[..len])?;
        }
    }
}
