//! The CPU time and memory of this process, as Linux reports them. Other systems report neither.

use std::fs::read_to_string;

/// Linux gives CPU times to programs in hundredths of a second.
const TICKS_PER_SECOND: f64 = 100.0;

/// Returns the seconds spent in user space, and those spent in the kernel.
pub fn cpu_seconds() -> Option<[f64; 2]> {
    let stat = read_to_string("/proc/self/stat").ok()?;
    // The program's name comes before these fields, and may have spaces.
    let mut fields = stat.rsplit_once(") ")?.1.split(' ').skip(11);
    let mut next = || Some(fields.next()?.parse::<f64>().ok()? / TICKS_PER_SECOND);
    Some([next()?, next()?])
}

/// Returns the resident memory, and the most that it has been.
pub fn resident_bytes() -> Option<[u64; 2]> {
    let status = read_to_string("/proc/self/status").ok()?;
    let field = |name| {
        let kibibytes =
            status.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"))?;
        Some(kibibytes.trim().parse::<u64>().ok()? << 10)
    };
    Some([field("VmRSS:")?, field("VmHWM:")?])
}
