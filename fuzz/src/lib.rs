//! What the fuzz targets share: seeds, fixtures and a bound on memory.
//!
//! Each file or folder in `bin/` is one libFuzzer target, and `run.sh` builds and runs them. A target
//! reaches a private parser by compiling its source file as a module of its own, so no crate exports
//! anything for fuzzing.

// The lint is for exported types, and the cluster crate does not export `Reader`.
#[allow(clippy::should_implement_trait)]
#[path = "../../crates/cluster/src/backup/file.rs"]
pub mod backup_file;
pub mod snapshot;

use std::fs;
use std::path::{Path, PathBuf};

use peak_alloc::PeakAlloc;

#[global_allocator]
static ALLOCATOR: PeakAlloc = PeakAlloc;

/// LZ4 cannot expand its input by more than this factor.
pub const LZ4_EXPANSION: usize = 255;

/// Runs `parse`, and panics if it ever holds more than `limit` bytes. This catches a parser that
/// allocates for a length that its input announces and does not have.
pub fn within_memory<T>(limit: usize, parse: impl FnOnce() -> T) -> T {
    const FIXED_BYTES: usize = 64 << 10;
    let before = ALLOCATOR.current_usage();
    ALLOCATOR.reset_peak_usage();
    let parsed = parse();
    let used = ALLOCATOR.peak_usage() - before;
    assert!(used <= FIXED_BYTES + limit, "parsing took {used} bytes of memory");
    parsed
}

/// Writes a target's seeds into the directory that `SEEDS_DIR` names, if that variable is set.
/// Targets call this before libFuzzer reads its corpus.
pub fn write_seeds(seeds: impl IntoIterator<Item = impl AsRef<[u8]>>) {
    let Some(dir) = std::env::var_os("SEEDS_DIR").map(PathBuf::from) else { return };
    for (number, seed) in seeds.into_iter().enumerate() {
        fs::write(dir.join(format!("seed-{number}")), seed).unwrap();
    }
}

/// Returns the path of a file that release 0.1.0 wrote.
pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/upgrade/fixtures/format-1").join(name)
}

/// Returns the name and the contents of each segment in the fixture's archive, oldest first.
pub fn fixture_segments() -> Vec<(String, Vec<u8>)> {
    let paths = |dir| fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: PathBuf| {
        (path.file_name().unwrap().to_str().unwrap().to_owned(), fs::read(path).unwrap())
    };
    let mut segments: Vec<_> = paths(fixture("archive")).flat_map(paths).map(read).collect();
    segments.sort();
    segments
}
