//! Collects the results of all rounds, and prints them as a table of medians and as a chart.

use std::fmt::{self, Write};
use std::time::Duration;

use asofkv_load::Report;

use crate::costs::Costs;

#[derive(Clone, Copy, PartialEq)]
pub enum Target {
    AtLeast(f64),
    AtMost(f64),
    None,
}

#[derive(Clone, Copy)]
pub enum Figure {
    PerSecond(f64),
    Milliseconds(f64),
    PercentOfCore(f64),
}

pub fn milliseconds(report: &Report, percentile: f64) -> Figure {
    Figure::of_time(report.percentile(percentile))
}

struct Row {
    work: String,
    baseline: &'static str,
    target: Target,
    /// AsofKV's result and the baseline's, for each round.
    rounds: Vec<(Figure, Figure)>,
}

#[derive(Default)]
pub struct Table {
    rows: Vec<Row>,
    pub costs: Costs,
}

impl Figure {
    pub fn of_time(time: Duration) -> Self {
        Self::Milliseconds(time.as_secs_f64() * 1e3)
    }

    fn value(self) -> f64 {
        let (Self::PerSecond(value) | Self::Milliseconds(value) | Self::PercentOfCore(value)) =
            self;
        value
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::PerSecond(rate) => write!(f, "{:.1}k/s", rate / 1e3),
            Self::Milliseconds(time) => write!(f, "{time:.*} ms", if *time < 10.0 { 2 } else { 0 }),
            Self::PercentOfCore(percent) => write!(f, "{percent:.1}% of a core"),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(ratio) => write!(f, "≥ {ratio}"),
            Self::AtMost(ratio) => write!(f, "≤ {ratio}"),
            Self::None => Ok(()),
        }
    }
}

impl Row {
    /// Returns the lowest, median and highest ratio, and the results of the median round.
    fn ratios(&self) -> ([f64; 3], (Figure, Figure)) {
        let (mut rounds, ratio) =
            (self.rounds.clone(), |round: &(Figure, Figure)| round.0.value() / round.1.value());
        rounds.sort_by(|one, other| ratio(one).total_cmp(&ratio(other)));
        (
            [0, rounds.len() / 2, rounds.len() - 1].map(|at| ratio(&rounds[at])),
            rounds[rounds.len() / 2],
        )
    }

    /// How far the median ratio is from its target. At 1 or above, the target is met.
    fn margin(&self) -> Option<f64> {
        match (self.target, self.ratios().0[1]) {
            (Target::AtLeast(target), ratio) => Some(ratio / target),
            (Target::AtMost(target), ratio) => Some(target / ratio),
            (Target::None, _) => None,
        }
    }
}

impl Table {
    pub fn add(
        &mut self,
        work: &str,
        ours: Figure,
        (baseline, theirs): (&'static str, Figure),
        target: Target,
    ) {
        eprintln!("  {work}: {ours}; {baseline}: {theirs}");
        match self.rows.iter_mut().find(|row| row.work == work && row.baseline == baseline) {
            Some(row) => row.rounds.push((ours, theirs)),
            None => self.rows.push(Row {
                work: work.to_owned(),
                baseline,
                target,
                rounds: vec![(ours, theirs)],
            }),
        }
    }

    /// Draws a bar for each target, on a logarithmic scale. A bar to the right of the line meets
    /// its target.
    pub fn chart(&self) -> String {
        const LINE: f64 = 440.0;
        const DOUBLING: f64 = 70.0;
        let (mut bars, mut y) = (String::new(), 40);
        for (row, margin) in self.rows.iter().filter_map(|row| Some((row, row.margin()?))) {
            let length = (margin.log2() * DOUBLING).clamp(-2.0 * DOUBLING, 2.0 * DOUBLING);
            let (colour, ratio) =
                (if margin >= 1.0 { "#2a7f62" } else { "#c2452d" }, row.ratios().0[1]);
            let _ = writeln!(
                bars,
                r#"<text x="10" y="{text}">{}</text><rect x="{:.0}" y="{y}" width="{:.0}" height="16" fill="{colour}"/><text x="590" y="{text}">{ratio:.2} of {} ({})</text>"#,
                row.work,
                LINE + length.min(0.0),
                length.abs().max(1.0),
                row.baseline,
                row.target,
                text = y + 13,
            );
            y += 24;
        }
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="840" height="{y}" font-family="sans-serif" font-size="13">
<rect width="100%" height="100%" fill="white"/><path d="M{LINE} 30V{y}" stroke="black"/>
<g text-anchor="middle"><text x="370" y="22">half as good</text><text x="{LINE}" y="22">target</text><text x="510" y="22">twice as good</text></g>
{bars}</svg>
"#
        )
    }
}

impl fmt::Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "| Work | AsofKV | Against | Ratio | Of all rounds | Target |\n|---|--:|--:|--:|--:|---|"
        )?;
        for row @ Row { work, baseline, target, .. } in &self.rows {
            let ([lowest, ratio, highest], (ours, theirs)) = row.ratios();
            let spread = if row.rounds.len() > 1 {
                format!("{lowest:.2} to {highest:.2}")
            } else {
                String::new()
            };
            let verdict =
                if row.margin().is_some_and(|margin| margin < 1.0) { ", **missed**" } else { "" };
            writeln!(
                f,
                "| {work} | {ours} | {baseline}, {theirs} | {ratio:.2} | {spread} | {target}{verdict} |"
            )?;
        }
        Ok(())
    }
}
