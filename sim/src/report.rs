//! The result of one run, and the totals of many.

use std::collections::BTreeMap;
use std::fmt;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use asofkv_workloads::verdict::{Grade, Verdict};
use serde::{Deserialize, Serialize};

pub struct Report {
    seed: u64,
    setup: String,
    pub trace: String,
    pub verdicts: Vec<(String, Verdict)>,
    pub totals: Totals,
}

/// How much one run or a series has done.
#[derive(Default, Serialize, Deserialize)]
pub struct Totals {
    pub simulated_time: Duration,
    pub operations: usize,
    pub versions: usize,
    /// How many faults of each kind took effect.
    pub faults: BTreeMap<String, usize>,
}

impl Report {
    pub fn new(seed: u64, setup: String, simulated_time: Duration) -> Self {
        let totals = Totals { simulated_time, ..Totals::default() };
        Self { seed, setup, trace: String::new(), verdicts: Vec::new(), totals }
    }

    pub fn grade(&self) -> Grade {
        self.verdicts.iter().map(|(_, verdict)| verdict.grade()).max().unwrap_or(Grade::Unknown)
    }

    /// Returns the line that two runs of a seed have in common.
    pub fn headline(&self) -> String {
        format!("seed {} trace {} {}", self.seed, self.trace, self.grade().name())
    }
}

/// Lists the setup and each verdict.
impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{:.1} simulated seconds; {}",
            self.totals.simulated_time.as_secs_f64(),
            self.setup
        )?;
        self.verdicts.iter().try_for_each(|(name, verdict)| write!(f, "\n  {name:<14} {verdict}"))
    }
}

impl Totals {
    pub fn add(&mut self, other: &Self) {
        self.simulated_time += other.simulated_time;
        self.operations += other.operations;
        self.versions += other.versions;
        for (kind, count) in &other.faults {
            *self.faults.entry(kind.clone()).or_default() += count;
        }
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { simulated_time, operations, versions, faults } = self;
        let (hours, count) =
            (simulated_time.as_secs_f64() / 3600.0, faults.values().sum::<usize>());
        let kinds = Vec::from_iter(faults.iter().map(|(kind, count)| format!("{kind} {count}")));
        writeln!(f, "{hours:.2} simulated hours, {operations} operations, {versions} versions")?;
        write!(f, "{count} faults took effect: {}", kinds.join(", "))
    }
}

/// The directory in which a run saves its clients' histories, if it does.
#[derive(Clone, Copy)]
pub struct Histories<'a>(pub Option<&'a Path>);

impl Histories<'_> {
    /// Returns a writer for one workload's history, which also becomes part of the trace.
    pub fn writer<'t>(
        self,
        name: &str,
        trace: &'t mut blake3::Hasher,
    ) -> io::Result<impl Write + use<'t>> {
        let file = self.0.map(|dir| File::create(dir.join(format!("{name}.jsonl")))).transpose()?;
        Ok(BufWriter::new(Traced { trace, file }))
    }
}

struct Traced<'a> {
    trace: &'a mut blake3::Hasher,
    file: Option<File>,
}

impl Write for Traced<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.trace.update(bytes);
        self.file.iter_mut().try_for_each(|file| file.write_all(bytes)).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
