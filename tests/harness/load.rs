//! Clients that repeat a command in the background while a test injects faults.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use super::{Node, Value, WAIT_TIMEOUT, wait_until};

pub struct Load {
    stop: Arc<AtomicBool>,
    clients: Vec<(Arc<AtomicUsize>, JoinHandle<Report>)>,
}

#[derive(Default)]
pub struct Report {
    pub replies: Vec<Value>,
    pub longest_wait: Duration,
}

impl Load {
    /// Starts one client for each given node. `command` gets the client's number and how many
    /// replies it has had. A client stops when its connection breaks.
    pub fn start<'a>(
        nodes: impl IntoIterator<Item = &'a Node>,
        command: impl Fn(usize, usize) -> String + Clone + Send + 'static,
    ) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let start_client = |(number, node): (usize, &Node)| {
            let (mut client, stop, count) =
                (node.client(), stop.clone(), Arc::new(AtomicUsize::new(0)));
            let (counted, command) = (count.clone(), command.clone());
            let run = move || {
                let (mut report, started) = (Report::default(), Instant::now());
                while !stop.load(Relaxed) && started.elapsed() < 2 * WAIT_TIMEOUT {
                    let sent = Instant::now();
                    let Ok(reply) = client.try_call(&command(number, report.replies.len())) else {
                        break;
                    };
                    report.longest_wait = report.longest_wait.max(sent.elapsed());
                    report.replies.push(reply);
                    counted.fetch_add(1, Relaxed);
                }
                report
            };
            (count, std::thread::spawn(run))
        };
        let clients = nodes.into_iter().enumerate().map(start_client).collect();
        Self { stop, clients }
    }

    /// Waits until every client has had this many more replies.
    #[track_caller]
    pub fn wait_for_more(&self, replies: usize) {
        let goals: Vec<_> =
            self.clients.iter().map(|(count, _)| (count, count.load(Relaxed) + replies)).collect();
        wait_until("the load to make progress", || {
            goals.iter().all(|(count, goal)| count.load(Relaxed) >= *goal)
        });
    }

    pub fn finish(mut self) -> Vec<Report> {
        self.stop.store(true, Relaxed);
        self.clients.drain(..).map(|(_, thread)| thread.join().unwrap()).collect()
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}
