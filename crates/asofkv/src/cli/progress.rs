//! Progress reports for long-running subcommands, on standard error.

use std::io::IsTerminal;
use std::time::{Duration, Instant};

use indicatif::{HumanCount, ProgressBar, ProgressStyle};

/// How often to print a line of progress when there is no terminal to show a bar on.
const REPORT_INTERVAL: Duration = Duration::from_secs(5);

/// Creates a progress bar that counts bytes. It is shown only on a terminal.
pub fn progress_bar(doing: &'static str, bytes: Option<u64>) -> ProgressBar {
    let template = match bytes {
        Some(_) => "{msg} [{wide_bar}] {bytes} at {bytes_per_sec}, {elapsed}",
        None => "{msg}: {bytes} at {bytes_per_sec}, {elapsed}",
    };
    styled(doing, bytes, template)
}

fn styled(doing: &'static str, total: Option<u64>, template: &str) -> ProgressBar {
    let style =
        ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style.progress_chars("=> ")).with_message(doing);
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}

/// A progress bar that counts keys or versions. Dropping it clears it from the terminal.
pub struct Progress {
    bar: ProgressBar,
    things: &'static str,
    last_report: Instant,
}

impl Progress {
    pub fn new(doing: &'static str, things: &'static str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => format!(
                "{{msg}} [{{wide_bar}}] {{human_pos}} of {{human_len}} {things}, {{elapsed}}"
            ),
            None => format!("{{msg}}: {{human_pos}} {things}, {{elapsed}}"),
        };
        Self { bar: styled(doing, total, &template), things, last_report: Instant::now() }
    }

    pub fn add(&mut self, count: u64) {
        self.bar.inc(count);
        if self.last_report.elapsed() > REPORT_INTERVAL {
            self.last_report = Instant::now();
            if !std::io::stderr().is_terminal() {
                let total = self.bar.length().map(|total| format!(" of {}", HumanCount(total)));
                let (doing, done) = (self.bar.message(), HumanCount(self.bar.position()));
                eprintln!("{doing}: {done}{} {}", total.unwrap_or_default(), self.things);
            }
        }
    }

    /// Hides the bar while `print` runs.
    pub fn suspend<T>(&self, print: impl FnOnce() -> T) -> T {
        self.bar.suspend(print)
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
