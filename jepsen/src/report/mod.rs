//! The report of a run, as one self-contained HTML page.

mod chart;

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use asofkv_workloads::history::Ending;
use asofkv_workloads::traffic::{Sample, Summary};
use asofkv_workloads::variant_name;
use asofkv_workloads::verdict::{Anomaly, Grade, Verdict};
use maud::{DOCTYPE, Markup, PreEscaped, html};
use serde_json::json;

use crate::faults::FaultRecord;

pub struct Report {
    arguments: String,
    began: Instant,
    /// How long the clients ran.
    pub length: Duration,
    pub load_writes: u64,
    pub verdicts: Vec<(String, Verdict)>,
    samples: Vec<(String, Vec<Sample>)>,
    pub records: Vec<FaultRecord>,
}

impl Report {
    pub fn new(arguments: String, began: Instant, length: Duration) -> Self {
        Self {
            arguments,
            began,
            length,
            load_writes: 0,
            verdicts: vec![],
            samples: vec![],
            records: vec![],
        }
    }

    pub fn add_workload(&mut self, name: String, Summary { verdict, samples }: Summary) {
        self.verdicts.push((name.clone(), verdict));
        self.samples.push((name, samples));
    }

    pub fn grade(&self) -> Grade {
        self.verdicts.iter().map(|(_, verdict)| verdict.grade()).max().unwrap_or(Grade::Unknown)
    }

    pub fn operations(&self) -> usize {
        self.samples.iter().map(|(_, samples)| samples.len()).sum()
    }

    pub fn save(&self, dir: &Path) -> anyhow::Result<()> {
        let faults = self.records.iter().map(|record| {
            let [began, ended] = self.span(record).map(|time| time.as_nanos() as u64);
            let (kind, FaultRecord { what, evidence, .. }) = (variant_name(&record.kind), record);
            let fault =
                json!({"f": kind, "time": began, "end": ended, "what": what, "bit": evidence});
            format!("{fault}\n")
        });
        fs::write(dir.join("faults.jsonl"), faults.collect::<String>())?;
        Ok(fs::write(dir.join("report.html"), self.page().into_string())?)
    }

    fn span(&self, record: &FaultRecord) -> [Duration; 2] {
        [record.span.start, record.span.end].map(|time| time - self.began)
    }

    fn page(&self) -> Markup {
        let grade = self.grade().name();
        let faults: Vec<_> =
            self.records.iter().map(|b| (self.span(b), variant_name(&b.kind))).collect();
        html! {
            (DOCTYPE)
            html lang="en" {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "AsofKV under faults: " (grade) }
                style { (PreEscaped(include_str!("style.css"))) }
                h1 { "AsofKV under faults: " span class=(grade) { (grade) } }
                p { "To repeat it: " code { "asofkv-jepsen " (self.arguments) } }
                (self.verdict_table())
                @for (name, verdict) in &self.verdicts {
                    @if verdict.grade() == Grade::Invalid {
                        h2 id=(name) { "The smallest anomalies: " (name) }
                        @for anomaly in verdict.shown_anomalies() { (anomaly_table(anomaly)) }
                    }
                }
                h2 { "Latency" }
                p {
                    "Each call, at the time that it was made: " span.ok { "● succeeded" } ", "
                    span.fail { "● had no effect" } ", " span.info { "● outcome unknown" }
                    ". Faults are shaded."
                }
                (chart::faults(&faults, self.length))
                @for (name, samples) in &self.samples {
                    (chart::latency(name, samples, &faults, self.length))
                }
                h2 { "Faults" }
                (self.fault_table())
            }
        }
    }

    fn verdict_table(&self) -> Markup {
        let count = |check: &str, ending| {
            let (_, samples) = self.samples.iter().find(|(name, _)| name == check)?;
            Some(samples.iter().filter(|sample| sample.ending == ending).count())
        };
        html! {
            table {
                tr {
                    th { "Check" } th { "Verdict" } th {}
                    th.number { "Succeeded" } th.number { "No effect" } th.number { "Unknown" }
                }
                @for (name, verdict) in &self.verdicts {
                    tr {
                        td {
                            @if count(name, Ending::Ok).is_some() {
                                a href={ (name) ".jsonl" } { (name) }
                            } @else { (name) }
                        }
                        td class=(verdict.grade().name()) { (verdict.grade().name()) }
                        td {
                            @if verdict.grade() == Grade::Invalid {
                                a href={ "#" (name) } { (verdict.remark()) }
                            } @else { (verdict.remark()) }
                        }
                        @for ending in [Ending::Ok, Ending::Fail, Ending::Info] {
                            td.number { @if let Some(count) = count(name, ending) { (count) } }
                        }
                    }
                }
            }
        }
    }

    fn fault_table(&self) -> Markup {
        html! {
            table {
                tr { th.number { "Seconds" } th { "Fault" } th {} th { "Its effect" } }
                @for record in &self.records {
                    tr {
                        td.number { (seconds(self.span(record), 1)) }
                        td.word { (variant_name(&record.kind)) }
                        td { (record.what) }
                        @match &record.evidence {
                            Some(evidence) => td { (evidence) },
                            None => td.unknown { "it did not" },
                        }
                    }
                }
            }
        }
    }
}

fn seconds(span: [Duration; 2], digits: usize) -> String {
    let shown = span.map(|time| format!("{:.digits$}", time.as_secs_f64()));
    shown.join(" – ")
}

fn anomaly_table(Anomaly { summary, operations }: &Anomaly) -> Markup {
    html! {
        p.summary { (summary) }
        @if !operations.is_empty() {
            table {
                tr {
                    th.number { "Seconds" } th.number { "Process" } th { "Through" }
                    th { "Call" } th { "Outcome" }
                }
                @for one in operations {
                    tr {
                        td.number { (seconds([one.invoked, one.completed], 4)) }
                        td.number { (one.process) }
                        td.word { (one.route) }
                        td { code { (one.call) } }
                        td { code { (one.outcome) } }
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use asofkv_workloads::history::at;

    #[test]
    fn the_worst_verdict_counts_and_what_a_node_said_stays_text() {
        let mut report = Report::new(String::new(), Instant::now(), Duration::from_secs(1));
        let anomaly = Anomaly::new("<b>", [&at(0..1, "<script>", Ok(()))]);
        report.verdicts.push(("one".to_owned(), Verdict::Valid(String::new())));
        report.verdicts.push(("two".to_owned(), Verdict::Unknown(String::new())));
        assert_eq!(report.grade(), Grade::Unknown);
        report.verdicts.push(("three".to_owned(), Verdict::Invalid(vec![anomaly])));
        assert_eq!(report.grade(), Grade::Invalid);

        let page = report.page().into_string();
        assert!(page.contains("&lt;script&gt;") && page.contains("&lt;b&gt;"), "{page}");
        assert!(!page.contains("<script>") && !page.contains("<b>"), "{page}");
    }
}
