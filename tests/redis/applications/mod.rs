//! Runs unmodified libraries and workers from PyPI and Debian against a cluster whose leader is
//! killed.

use std::io::{BufRead, BufReader, Write};
use std::process::Stdio;

use crate::harness::*;

/// Runs a Python or Ruby program that uses the two followers, and kills the leader when the program
/// says so. The program does not pause, so the kill interrupts its calls.
fn run(program: &str) {
    let mut cluster = Cluster::start(3);
    let (leader, followers) = cluster.roles();
    let mut command = if program.ends_with(".rb") { isolated("ruby") } else { python() };
    command.current_dir(format!("{PROJECT}/tests/redis/applications")).arg(program);
    command.env("PYTHONDONTWRITEBYTECODE", "1");
    command.env(
        "URLS",
        Vec::from_iter(followers.iter().map(|&n| format!("redis://{}", cluster[n].address())))
            .join(" "),
    );
    let mut process =
        Process(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());

    let mut lines = BufReader::new(process.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    assert_eq!(lines.next().as_deref(), Some("kill the leader"));
    cluster[leader].kill();
    writeln!(process.0.stdin.as_ref().unwrap(), "killed").unwrap();
    assert!(process.wait().success());
}

#[test]
fn djangos_cache() {
    run("with_django.py");
}

#[test]
fn flask_session() {
    run("with_flask_session.py");
}

#[test]
fn redis_pys_lock() {
    run("with_lock.py");
}

#[test]
fn limits() {
    run("with_limits.py");
}

#[test]
fn an_rq_worker() {
    run("with_rq.py");
}

#[test]
fn a_celery_worker() {
    run("with_celery.py");
}

#[test]
fn a_taskiq_worker_with_the_stream_broker() {
    run("with_taskiq.py");
}

#[test]
fn a_faststream_consumer_group() {
    run("with_faststream.py");
}

#[test]
fn a_bullmq_worker() {
    run("with_bullmq.py");
}

#[test]
fn a_sidekiq_worker() {
    run("with_sidekiq.rb");
}

#[test]
fn redis_pys_client_side_cache() {
    run("with_client_cache.py");
}

#[test]
fn an_expiry_listener() {
    run("with_expiry_listener.py");
}
