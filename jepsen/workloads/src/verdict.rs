//! The result of a check: valid, unknown or invalid, with the anomalies that were found.

use std::fmt;
use std::time::Duration;

use serde::Serialize;
use serde_json::json;

use crate::history::Operation;

/// Only a few anomalies are shown, because one bug often causes a thousand.
const SHOWN_ANOMALIES: usize = 3;
const SHOWN_CHARACTERS: usize = 400;

/// The variants are ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Grade {
    Valid,
    Unknown,
    Invalid,
}

impl Grade {
    pub fn name(self) -> &'static str {
        ["valid", "unknown", "invalid"][self as usize]
    }
}

#[derive(Debug)]
pub enum Verdict {
    /// The text says what was checked.
    Valid(String),
    /// The text says why the check was inconclusive.
    Unknown(String),
    Invalid(Vec<Anomaly>),
}

#[derive(Debug)]
pub struct Anomaly {
    pub summary: String,
    /// The few operations that demonstrate the anomaly.
    pub operations: Vec<Witness>,
}

/// An operation of any workload, as text.
#[derive(Debug)]
pub struct Witness {
    pub process: u64,
    pub route: String,
    pub invoked: Duration,
    pub completed: Duration,
    pub call: String,
    pub outcome: String,
}

impl Verdict {
    /// The verdict is invalid if there are any anomalies. Those with the fewest operations come
    /// first.
    pub fn of(mut anomalies: Vec<Anomaly>, checked: String) -> Self {
        anomalies.sort_by_key(|anomaly| anomaly.operations.len());
        if anomalies.is_empty() { Self::Valid(checked) } else { Self::Invalid(anomalies) }
    }

    /// Makes a valid verdict unknown if there is a reason to doubt it.
    pub fn unless(self, doubt: Option<String>) -> Self {
        match (self, doubt) {
            (Self::Valid(_), Some(doubt)) => Self::Unknown(doubt),
            (verdict, _) => verdict,
        }
    }

    pub fn grade(&self) -> Grade {
        match self {
            Self::Valid(_) => Grade::Valid,
            Self::Unknown(_) => Grade::Unknown,
            Self::Invalid(_) => Grade::Invalid,
        }
    }

    pub fn remark(&self) -> String {
        match self {
            Self::Valid(remark) | Self::Unknown(remark) => remark.clone(),
            Self::Invalid(anomalies) if anomalies.len() == 1 => "1 anomaly".to_owned(),
            Self::Invalid(anomalies) => format!("{} anomalies", anomalies.len()),
        }
    }

    pub fn shown_anomalies(&self) -> &[Anomaly] {
        let Self::Invalid(anomalies) = self else { return &[] };
        &anomalies[..anomalies.len().min(SHOWN_ANOMALIES)]
    }

    /// Asserts that some anomaly's summary contains this text, for the checkers' tests.
    #[cfg(test)]
    #[track_caller]
    pub fn assert_shows(&self, part_of_summary: &str) {
        let Self::Invalid(anomalies) = self else { panic!("{self}") };
        assert!(anomalies.iter().any(|one| one.summary.contains(part_of_summary)), "{self}");
    }
}

impl Anomaly {
    pub fn new<'a, C: Serialize + 'a, A: Serialize + 'a>(
        summary: impl Into<String>,
        operations: impl IntoIterator<Item = &'a Operation<C, A>>,
    ) -> Self {
        let mut operations: Vec<_> = operations.into_iter().map(Witness::of).collect();
        operations.sort_by_key(|witness| witness.invoked);
        Self { summary: summary.into(), operations }
    }

    pub fn of_the_cluster(summary: String) -> Self {
        Self { summary, operations: Vec::new() }
    }
}

impl Witness {
    fn of<C: Serialize, A: Serialize>(operation: &Operation<C, A>) -> Self {
        let detail = match &operation.outcome {
            Ok(answer) => json!(answer).to_string(),
            Err(failure) => failure.cause().to_owned(),
        };
        Self {
            process: operation.process,
            route: operation.route.clone(),
            invoked: operation.invoked,
            completed: operation.completed,
            call: shortened(json!(operation.call).to_string()),
            outcome: shortened(format!("{} {detail}", operation.ending().name())),
        }
    }
}

fn shortened(text: String) -> String {
    match text.char_indices().nth(SHOWN_CHARACTERS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    }
}

/// Removes control characters, so that text from a node or a file cannot control the terminal.
fn printable(text: &str) -> String {
    text.replace(char::is_control, " ")
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.grade().name(), printable(&self.remark()))?;
        for Anomaly { summary, operations } in self.shown_anomalies() {
            write!(f, "\n    {}", printable(summary))?;
            for Witness { route, call, outcome, .. } in operations {
                write!(f, "\n      {}", printable(&format!("{route}: {call} → {outcome}")))?;
            }
        }
        Ok(())
    }
}
