//! Draws SVG charts of latency over time, with the faults shaded.

use std::collections::BTreeSet;
use std::time::Duration;

use asofkv_workloads::history::Ending;
use asofkv_workloads::traffic::Sample;
use maud::{Markup, html};

const WIDTH: f64 = 1100.0;
const LEFT: f64 = 56.0;
const RIGHT: f64 = 70.0;
const TOP: f64 = 22.0;
const BOTTOM: f64 = 150.0;
const ROW_HEIGHT: f64 = 17.0;
/// The labels of the logarithmic latency axis.
const DECADES: [&str; 6] = ["0.1 ms", "1 ms", "10 ms", "100 ms", "1 s", "10 s"];

/// A fault's start and end, and its name.
pub type Fault = ([Duration; 2], String);

fn x(time: Duration, length: Duration) -> f64 {
    (LEFT + (WIDTH - LEFT - RIGHT) * time.div_duration_f64(length)).round()
}

fn y(decades: f64) -> f64 {
    let last = (DECADES.len() - 1) as f64;
    (BOTTOM - (BOTTOM - TOP) * decades.clamp(0.0, last) / last).round()
}

/// Draws each fault as a labelled bar, in the first row where it overlaps no other.
pub fn faults(faults: &[Fault], length: Duration) -> Markup {
    const LETTER: f64 = 6.2;
    let mut row_ends = Vec::<f64>::new();
    let bars = faults.iter().map(|(span, name)| {
        let [from, to] = span.map(|time| x(time, length));
        let row = row_ends.iter().position(|&end| end < from).unwrap_or(row_ends.len());
        row_ends.resize(row_ends.len().max(row + 1), 0.0);
        row_ends[row] = to.max(from + LETTER * name.len() as f64);
        html! {
            rect.fault x=(from) y=(ROW_HEIGHT * row as f64) width=(to - from) height=(ROW_HEIGHT - 2.0) {}
            text x=(from + 2.0) y=(ROW_HEIGHT * row as f64 + 11.0) { (name) }
        }
    });
    let bars: Vec<_> = bars.collect();
    html! {
        svg viewBox={ "0 0 " (WIDTH) " " (ROW_HEIGHT * row_ends.len() as f64) } {
            @for bar in bars { (bar) }
        }
    }
}

pub fn latency(name: &str, samples: &[Sample], faults: &[Fault], length: Duration) -> Markup {
    // Draw one dot for each pixel, however many calls fall on it, to limit the page's size.
    let dots = |ending| {
        let shown = samples.iter().filter(|one| one.ending == ending && one.invoked <= length);
        let places = shown.map(|one| {
            let decades = (one.latency.as_secs_f64() * 1e4).log10();
            (x(one.invoked, length) as u32, y(decades) as u32)
        });
        let places: BTreeSet<_> = places.collect();
        places.iter().map(|(x, y)| format!("M{x} {y}h0")).collect::<String>()
    };
    let step = (length.as_secs() / 100 + 1) * 10;
    html! {
        svg viewBox={ "0 0 " (WIDTH) " " (BOTTOM + 20.0) } role="img" aria-label={ "Latency of " (name) } {
            text.name x=(LEFT) y=(TOP - 7.0) { (name) }
            @for ([from, to], name) in faults {
                @let (from, to) = (x(*from, length), x(*to, length));
                rect.fault x=(from) y=(TOP) width=(to - from) height=(BOTTOM - TOP) { title { (name) } }
            }
            @for (decade, label) in DECADES.iter().enumerate() {
                line x1=(LEFT) x2=(WIDTH - RIGHT) y1=(y(decade as f64)) y2=(y(decade as f64)) {}
                text x=(LEFT - 6.0) y=(y(decade as f64) + 4.0) text-anchor="end" { (label) }
            }
            @for second in (0..=length.as_secs()).step_by(step as usize) {
                @let at = x(Duration::from_secs(second), length);
                text x=(at) y=(BOTTOM + 14.0) text-anchor="middle" { (second) " s" }
            }
            @for ending in [Ending::Ok, Ending::Fail, Ending::Info] {
                path class=(ending.name()) d=(dots(ending)) {}
            }
        }
    }
}
