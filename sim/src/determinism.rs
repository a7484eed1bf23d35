//! Closes the ways in which nondeterminism leaks in: the system's clocks, its entropy and the
//! process id.
//!
//! turmoil simulates only tokio's clock and its own sockets. But h2 and hyper read
//! `std::time::Instant`, and `HashMap`, `rand` and tokio's `select!` seed themselves from the
//! operating system. This module therefore defines `clock_gettime`, `getrandom` and `getpid`, which
//! take the place of the C library's. They answer from the simulation on its thread, and ask the
//! kernel on every other, such as RocksDB's.

#![expect(unsafe_code, reason = "it replaces functions of the C library")]

use std::cell::{Cell, RefCell};
use std::ffi::{c_int, c_uint, c_void};
use std::time::{Duration, Instant};

use ahash::random_state::{RandomSource, set_random_source};
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};
use tokio::runtime::{self, Handle};

/// The wall-clock time at which every simulation starts. It is in 2096, because RocksDB schedules
/// its periodic tasks by the caller's clock, and runs them by the real one.
pub const EPOCH: Duration = Duration::from_secs(4_000_000_000);

#[derive(Clone, Copy)]
struct Time {
    /// The instant that stands for the start of the simulation. It is unset while it is being read.
    origin: Option<Instant>,
    /// The simulated time between two steps, when no host's clock applies.
    between_steps: Duration,
    /// The runtime whose every reading of the clock is a nanosecond later than the one before.
    counted_runtime: Option<runtime::Id>,
    readings: u64,
}

thread_local! {
    static TIME: Cell<Option<Time>> = const { Cell::new(None) };
    static ENTROPY: RefCell<Option<SmallRng>> = const { RefCell::new(None) };
}

/// While this exists, the thread's time is simulated and its entropy comes from a seed. A process
/// can use it only once, because libraries keep what they have drawn.
pub struct Simulated(());

impl Simulated {
    pub fn begin(seed: u64) -> Self {
        ENTROPY.set(Some(SmallRng::seed_from_u64(seed)));
        let time = Time {
            origin: None,
            between_steps: Duration::ZERO,
            counted_runtime: None,
            readings: 0,
        };
        TIME.set(Some(time));
        TIME.set(Some(Time { origin: Some(Instant::now()), ..time }));
        set_random_source(FixedSource).expect("no hasher has been made yet");
        Self(())
    }

    pub fn advance_to(&self, between_steps: Duration) {
        TIME.set(TIME.get().map(|time| Time { between_steps, ..time }));
    }
}

impl Drop for Simulated {
    fn drop(&mut self) {
        TIME.set(None);
        ENTROPY.set(None);
    }
}

/// By default ahash mixes in a memory address, which differs between runs.
struct FixedSource;

impl RandomSource for FixedSource {
    fn gen_hasher_seed(&self) -> usize {
        1
    }
}

/// Makes the running host's clock advance between any two readings, so that its clients' calls are
/// ordered even within a millisecond. No node may do this, because RocksDB reads the clock a varying
/// number of times.
pub fn make_readings_distinct() {
    TIME.set(TIME.get().map(|time| Time { counted_runtime: Some(Handle::current().id()), ..time }));
}

/// Returns the simulated time since the start, as the running host sees it.
pub fn elapsed() -> Duration {
    let Some(Time { origin: Some(origin), between_steps, .. }) = TIME.get() else {
        return Duration::ZERO;
    };
    match Handle::try_current() {
        Ok(_) => tokio::time::Instant::now().into_std() - origin,
        Err(_) => between_steps,
    }
}

/// Ends the process without running static destructors.
pub fn exit_now(status: c_int) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(status) }
}

/// # Safety
///
/// `reading` must be valid for a write.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, reading: *mut libc::timespec) -> c_int {
    let Some(mut time) = TIME.get() else {
        // SAFETY: this is the system call that the C library would make.
        return unsafe { libc::syscall(libc::SYS_clock_gettime, clock, reading) } as c_int;
    };
    let mut now = EPOCH + elapsed();
    if Handle::try_current().is_ok_and(|runtime| Some(runtime.id()) == time.counted_runtime) {
        time.readings += 1;
        now += Duration::from_nanos(time.readings);
        TIME.set(Some(time));
    }
    let now = libc::timespec { tv_sec: now.as_secs() as _, tv_nsec: now.subsec_nanos().into() };
    // SAFETY: the caller guarantees it.
    unsafe { reading.write(now) };
    0
}

/// # Safety
///
/// `buffer` must be valid for writes of `len` bytes.
#[unsafe(no_mangle)]
unsafe extern "C" fn getrandom(buffer: *mut c_void, len: usize, flags: c_uint) -> isize {
    let seeded = ENTROPY.with_borrow_mut(|entropy| {
        let mut bytes = vec![0; len];
        entropy.as_mut().map(|entropy| entropy.fill_bytes(&mut bytes)).map(|()| bytes)
    });
    // SAFETY: the caller guarantees that `len` bytes can be written.
    unsafe {
        match seeded {
            Some(bytes) if len > 0 => buffer.cast::<u8>().copy_from(bytes.as_ptr(), len),
            Some(_) => {}
            None => return libc::syscall(libc::SYS_getrandom, buffer, len, flags) as isize,
        }
    }
    len as isize
}

/// `INFO` shows the process id, so the number of its digits would change the size of a packet. The
/// simulated id is larger than any that Linux assigns.
#[unsafe(no_mangle)]
extern "C" fn getpid() -> libc::pid_t {
    if TIME.get().is_some() {
        return libc::pid_t::MAX;
    }
    // SAFETY: this system call has no arguments.
    unsafe { libc::syscall(libc::SYS_getpid) as libc::pid_t }
}
