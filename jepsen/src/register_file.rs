//! Reads a register's history from a file, for `asofkv-jepsen check`. Each line is a JSON object
//! with `process`, `type`, `f`, `value` and optionally `key`.

use std::collections::HashMap;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, anyhow, bail, ensure};
use asofkv_workloads::history::{Failure, Operation};
use asofkv_workloads::workloads::register::Call;
use serde::Deserialize;
use serde_json::Value;

type History = Vec<Operation<Call, Value>>;

#[derive(Deserialize)]
#[serde(expecting = "an object with process, type, f and value")]
struct Event {
    process: Value,
    #[serde(rename = "type")]
    kind: String,
    f: String,
    #[serde(default)]
    value: Value,
    #[serde(default)]
    key: Value,
    answer: Option<Value>,
}

/// Reads the file. Events are ordered by their line numbers.
pub fn read(path: &Path) -> anyhow::Result<History> {
    let bytes = std::fs::read(path).with_context(|| format!("cannot read {path:?}"))?;
    let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
    let text = text.with_context(|| format!("{path:?} is not UTF-8 text; save it as that"))?;

    let (mut operations, mut open) = (Vec::new(), HashMap::new());
    for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
        if !line.trim().is_empty() {
            take_line(line, number, &mut operations, &mut open)
                .with_context(|| format!("line {number} of {path:?}"))?;
        }
    }
    Ok(operations)
}

/// Parses one line. `open` maps each process to the index of its unfinished operation.
fn take_line(
    line: &str,
    number: u64,
    operations: &mut History,
    open: &mut HashMap<Value, usize>,
) -> anyhow::Result<()> {
    let Event { process, kind, f, value, key, answer } = serde_json::from_str(line)
        .map_err(|error| anyhow!(error.to_string().replace("line 1 ", "")))?;
    if process == "nemesis" {
        return Ok(());
    }
    let ([kind, f], now) =
        ([kind, f].map(|word| word.to_lowercase()), Duration::from_nanos(number));
    let outcome = match &*kind {
        "invoke" => {
            open.insert(process.clone(), operations.len());
            operations.push(Operation {
                process: process.as_u64().unwrap_or_default(),
                route: format!("line {number}"),
                call: call(&f, key, value)?,
                invoked: now,
                completed: Duration::MAX,
                outcome: Err(Failure::Unknown(String::new())),
            });
            return Ok(());
        }
        "ok" => Ok(answer.unwrap_or(value)),
        "fail" => Err(Failure::NotApplied(String::new())),
        "info" => Err(Failure::Unknown(String::new())),
        _ => bail!("the type {kind:?} is none of invoke, ok, fail and info"),
    };
    let index = open.remove(&process);
    let operation =
        &mut operations[index.with_context(|| format!("process {process} has invoked nothing"))?];
    let invoked = operation.call.name();
    ensure!(f == invoked, "process {process} has invoked a {invoked}, not {f:?}");
    operation.route = format!("{} to {number}", operation.route);
    (operation.completed, operation.outcome) = (now, outcome);
    Ok(())
}

fn call(f: &str, key: Value, value: Value) -> anyhow::Result<Call> {
    let key = if key.is_null() { String::new() } else { key.to_string() };
    Ok(match f {
        "read" => Call::Read { key },
        "write" => Call::Write { key, value },
        "cas" => {
            let pair = serde_json::from_value(value).ok();
            Call::Cas { key, value: pair.context("the value of a cas is [from, to]")? }
        }
        _ => bail!("the f {f:?} is none of read, write and cas"),
    })
}
