//! Delays the packets that arrive at a pod, without netem, which some kernels lack.
//!
//! ```text
//! interfaces ──nftables──► tap ──► vde_switch ──► wirefilter ──► tap ──► the pod's IP stack
//! ```
//!
//! All of it is inside the pod's network namespace. Both programs end when their standard input
//! closes, so they cannot outlive the harness.

use std::process::Stdio;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::Context;
use tempfile::TempDir;
use tokio::process::Child;

use super::sandbox::{Sandbox, packet_count};
use super::{eventually, program};

#[derive(Clone, Copy)]
pub struct Delay {
    pub millis: u64,
    /// Each packet's delay differs from `millis` by up to this much.
    pub jitter_millis: u64,
    /// Whether packets overtake each other, and a few arrive twice.
    pub reorders: bool,
}

pub struct DelayLine<'a> {
    sandbox: &'a Sandbox,
    /// The name of the nftables table, and the start of the taps' names.
    name: String,
    programs: [Child; 2],
    _sockets: TempDir,
}

impl<'a> DelayLine<'a> {
    pub async fn insert(sandbox: &'a Sandbox, delay: Delay) -> anyhow::Result<Self> {
        static LINES: AtomicU64 = AtomicU64::new(0);
        let name = format!("delay{}", LINES.fetch_add(1, Relaxed));
        let (entry, exit) = (format!("{name}in"), format!("{name}out"));
        for tap in [&entry, &exit] {
            sandbox.ip(&format!("tuntap add {tap} mode tap")).await?;
            sandbox.ip(&format!("link set {tap} txqueuelen 10000 up")).await?;
        }
        // Delayed packets come from another interface than the one that replies leave by.
        let settings = ["all", &exit].map(|to| format!("net.ipv4.conf.{to}.rp_filter=0"));
        program::run(sandbox.command("sysctl").args(settings)).await?;

        let sockets = tempfile::tempdir()?;
        let hub = sockets.path().join("hub").display().to_string();
        let switch = spawn(sandbox, "vde_switch", &["--hub", "--tap", &entry, "--sock", &hub])?;
        wait_for_carrier(sandbox, &entry).await?;
        let ends = format!("{hub}:tap://{exit}");
        let millis = format!("{}+{}", delay.millis, delay.jitter_millis);
        let disorder: &[_] = if delay.reorders { &["--nofifo", "--dup", "2"] } else { &[] };
        let arguments = [&["--vde-plug", &ends, "--delay", &millis], disorder].concat();
        let filter = spawn(sandbox, "wirefilter", &arguments)?;
        wait_for_carrier(sandbox, &exit).await?;

        let _guard = sandbox.interface_lock.lock().await;
        let (interfaces, peers) = (sandbox.interfaces().await?.join(", "), sandbox.peer_subnet());
        // A delayed frame still has the MAC address of the interface that it first arrived at.
        let script = format!(
            "table netdev {name} {{
                chain entry {{
                    type filter hook ingress devices = {{ {interfaces} }} priority 0
                    meta protocol ip fwd to {entry}
                }}
                chain exit {{
                    type filter hook ingress device {exit} priority 0
                    meta protocol ip meta pkttype set host ip saddr {peers} counter
                }}
            }}"
        );
        sandbox.firewall(&script).await?;
        Ok(Self { sandbox, name, programs: [filter, switch], _sockets: sockets })
    }

    /// Removes the line, which loses the packets that are in it. Returns how many packets from
    /// other nodes it has delivered.
    pub async fn remove(self) -> anyhow::Result<u64> {
        let Self { sandbox, name, programs, _sockets } = self;
        let listing = sandbox.firewall(&format!("list table netdev {name}")).await?;
        sandbox.firewall(&format!("delete table netdev {name}")).await?;
        for mut program in programs {
            program.kill().await?;
        }
        for tap in ["in", "out"] {
            sandbox.ip(&format!("link delete {name}{tap}")).await?;
        }
        packet_count(&listing)
    }
}

fn spawn(sandbox: &Sandbox, program: &str, arguments: &[&str]) -> anyhow::Result<Child> {
    let mut command = sandbox.command(program);
    command.args(arguments).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    command.spawn().with_context(|| format!("cannot run {program}"))
}

/// A tap has a carrier once a program has opened it.
async fn wait_for_carrier(sandbox: &Sandbox, tap: &str) -> anyhow::Result<()> {
    let show = format!("link show {tap}");
    let has_carrier = async || sandbox.ip(&show).await.is_ok_and(|link| link.contains("LOWER_UP"));
    eventually("vde_switch and wirefilter have opened their taps", has_carrier).await
}
