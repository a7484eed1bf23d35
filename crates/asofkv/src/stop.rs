//! Detects a request to stop: SIGINT, SIGTERM or, optionally, the end of standard input.

use std::io;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::oneshot;

/// Returns a future that completes on a request to stop. The signal handlers are installed before
/// it is polled, so that a signal during startup does not kill the process.
pub fn requested(with_stdin: bool) -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (closed, stdin_closed) = oneshot::channel();
    if with_stdin {
        std::thread::spawn(move || closed.send(io::copy(&mut io::stdin(), &mut io::sink())));
    }
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            Ok(_) = stdin_closed => {}
        }
    })
}
