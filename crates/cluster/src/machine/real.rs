//! The machine of a real node: tokio, threads, TCP, RocksDB, and the system's clocks.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};
use std::{io, thread};

use asofkv_replication::{Env, Environment, Error, Result};
use asofkv_store::{StoreOptions, Timestamp};
use futures_util::future::BoxFuture;
use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::Handle;
use tonic::transport::{Channel, Endpoint};

use super::{DiskSpace, Machine};
use crate::log_storage::{DiskLog, LogConfig, NodeLog};
use crate::object_storage::{ObjectClient, StorageUrl};

/// The machine that this process runs on. It needs a multi-threaded tokio runtime.
pub struct RealMachine;

impl Machine for RealMachine {
    fn env(&self) -> Env {
        Arc::new(Tokio(Handle::current()))
    }

    fn wall_clock(&self) -> Timestamp {
        Timestamp::ZERO.plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }

    fn boot_clock(&self) -> i64 {
        #[cfg(target_os = "linux")]
        let now = clock_gettime(ClockId::Boottime);
        #[cfg(not(target_os = "linux"))]
        let now = clock_gettime(ClockId::Monotonic);
        now.tv_sec * 1_000_000_000 + now.tv_nsec
    }

    fn channel(&self, endpoint: Endpoint) -> Channel {
        endpoint.connect_lazy()
    }

    fn open_log(&self, config: LogConfig) -> Result<Arc<dyn NodeLog>> {
        Ok(Arc::new(DiskLog::open(config)?))
    }

    fn store_options(&self, memory_bytes: usize) -> StoreOptions {
        StoreOptions::new(memory_bytes)
    }

    fn anonymous_memory_bytes(&self) -> Option<usize> {
        let statm = std::fs::read_to_string("/proc/self/statm").ok()?;
        let mut pages = statm.split(' ').skip(1).map(str::parse::<usize>);
        let (resident, of_files) = (pages.next()?.ok()?, pages.next()?.ok()?);
        Some(resident.saturating_sub(of_files) * rustix::param::page_size())
    }

    fn disk_space(&self, path: &Path) -> Result<DiskSpace> {
        let disk = rustix::fs::statvfs(path).map_err(|cause| Error::file(path)(cause.into()))?;
        let (available_bytes, capacity_bytes) = match disk.f_blocks {
            // Some file systems have no size, or do not report it.
            0 => (u64::MAX, u64::MAX),
            blocks => (disk.f_bavail * disk.f_frsize, blocks * disk.f_frsize),
        };
        Ok(DiskSpace { available_bytes, capacity_bytes })
    }

    fn object_client(&self, url: &StorageUrl) -> asofkv_store::Result<ObjectClient> {
        Ok(ObjectClient::to(url)?)
    }
}

struct Tokio(Handle);

impl Environment for Tokio {
    fn now(&self) -> Instant {
        Instant::now()
    }

    fn timer(&self, deadline: Instant) -> BoxFuture<'static, ()> {
        Box::pin(tokio::time::sleep_until(deadline.into()))
    }

    fn sleep_blocking(&self, duration: Duration) {
        thread::sleep(duration);
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.0.spawn(task);
    }

    fn spawn_on_thread(&self, name: &str, task: BoxFuture<'static, ()>) -> io::Result<()> {
        let runtime = self.0.clone();
        thread::Builder::new().name(name.to_owned()).spawn(move || runtime.block_on(task)).map(drop)
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        self.0.spawn_blocking(work);
    }

    fn block_in_place(&self, work: &mut dyn FnMut()) {
        tokio::task::block_in_place(work);
    }
}
