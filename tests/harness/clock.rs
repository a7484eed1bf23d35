//! Gives a node its own wall clock, by means of libfaketime.

use std::fs;
use std::path::PathBuf;

use super::Node;

pub const TEN_YEARS: i64 = 3650 * 86_400;

pub struct FakeClock(PathBuf);

impl FakeClock {
    /// Installs a fake clock, which takes effect at the node's next start.
    pub fn under(node: &mut Node) -> Self {
        let libraries = fs::read_dir("/usr/lib").unwrap().map(|dir| dir.unwrap().path());
        let mut libraries = libraries.map(|dir| dir.join("faketime/libfaketimeMT.so.1"));
        let library =
            libraries.find(|path| path.exists()).expect("`make test` installs libfaketime");
        let clock = Self(node.dir.with_extension("clock"));
        let env = [
            ("LD_PRELOAD", library.to_str().unwrap()),
            ("FAKETIME_TIMESTAMP_FILE", clock.0.to_str().unwrap()),
            ("FAKETIME_CACHE_DURATION", "1"),
            ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
            ("FAKETIME_FORCE_MONOTONIC_FIX", "0"),
            // Otherwise a killed node would leave its shared memory behind.
            ("FAKETIME_DISABLE_SHM", "1"),
        ];
        node.env.extend(env.map(|(name, value)| (name.to_owned(), value.to_owned())));
        clock.set(0);
        clock
    }

    /// Sets the node's clock this far ahead of the real time. It takes a second or two to apply.
    pub fn set(&self, seconds: i64) {
        let temporary = self.0.with_extension("clock-temporary");
        fs::write(&temporary, format!("{seconds:+}\n")).unwrap();
        fs::rename(temporary, &self.0).unwrap();
    }
}
