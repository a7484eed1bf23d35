//! The text format of a digest file, which `docs/formats.md` specifies.

use std::collections::BTreeMap;

use anyhow::{Context, Result, ensure};
use asofkv_client::Timestamp;
use asofkv_commands::time::TimeSpec;
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};

use super::digest::{Digest, Group, SKETCH_CELLS, Scope};
use crate::cli::output::time;

const TITLE: &str = "asofkv digest ";
const FORMAT: u64 = 1;
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b':').remove(b'-').remove(b'_').remove(b'.');

/// Returns the text of the file, and its fingerprint.
pub fn format(digest: &Digest) -> (String, String) {
    let mut lines = vec![
        format!("{TITLE}{FORMAT}"),
        format!("cluster {}", digest.cluster_id),
        format!("time {}", time(digest.time)),
    ];
    for (prefix, Scope { groups, sketch }) in &digest.scopes {
        lines.push(format!("scope {}*", percent_encode(prefix, ENCODED)));
        for (class, Group { versions, ends: [first, last], hash }) in groups {
            let hash = blake3::Hash::from_bytes(*hash);
            lines.push(format!("group {class} {versions} {} {} {hash}", first.0, last.0));
        }
        let cells: Vec<_> = sketch.iter().flat_map(|cell| cell.to_be_bytes()).collect();
        lines.extend(
            (!groups.is_empty()).then(|| format!("sketch {}", BASE64_STANDARD.encode(cells))),
        );
    }
    let fingerprint = fingerprint(&lines);
    (format!("{}\nfingerprint {fingerprint}\n", lines.join("\n")), fingerprint)
}

fn fingerprint(lines: &[String]) -> String {
    blake3::hash((lines.join("\n") + "\n").as_bytes()).to_string()
}

/// Parses a digest file. It tolerates changed line endings, blank lines and extra spaces.
pub fn parse(text: &[u8]) -> Result<Digest> {
    let text = String::from_utf8_lossy(text);
    let lines =
        text.split(['\n', '\r']).map(|line| Vec::from_iter(line.split_whitespace()).join(" "));
    let mut lines: Vec<_> = lines.filter(|line| !line.is_empty()).collect();
    let format = lines.first().and_then(|title| title.strip_prefix(TITLE)?.parse::<u64>().ok());
    let format = format.context("it is not a file that `asofkv audit digest` wrote")?;
    ensure!(format <= FORMAT, "it has format {format}, and this release reads up to {FORMAT}");

    let last = lines.pop().unwrap_or_default();
    ensure!(
        last.strip_prefix("fingerprint ") == Some(&fingerprint(&lines)),
        "the digest has been cut short or edited, as it does not match its fingerprint; \
         that says nothing of the cluster"
    );
    let mut digest =
        Digest { cluster_id: String::new(), time: Timestamp(0), scopes: BTreeMap::new() };
    for (index, line) in lines.iter().enumerate().skip(1) {
        add_line(&mut digest, line)
            .with_context(|| format!("line {} is not understood", index + 1))?;
    }
    ensure!(!digest.scopes.is_empty(), "the digest has no scope");
    Ok(digest)
}

fn add_line(digest: &mut Digest, line: &str) -> Option<()> {
    let scope = digest.scopes.values_mut().next_back();
    match Vec::from_iter(line.split(' '))[..] {
        ["cluster", id] => digest.cluster_id = id.to_owned(),
        ["time", time] => match TimeSpec::parse(time.as_bytes()) {
            Ok(TimeSpec::Absolute(time)) if time.0 < u64::MAX => digest.time = Timestamp(time.0),
            _ => return None,
        },
        ["scope", prefix] => {
            let prefix = percent_decode_str(prefix.strip_suffix('*')?).collect();
            digest.scopes.insert(prefix, Scope::empty());
        }
        ["group", class, versions, first, last, hash] => {
            let ends = [first.parse().ok()?, last.parse().ok()?].map(Timestamp);
            let (versions, hash) =
                (versions.parse().ok()?, blake3::Hash::from_hex(hash).ok()?.into());
            scope?.groups.insert(class.parse().ok()?, Group { versions, ends, hash });
        }
        ["sketch", cells] => {
            let cells =
                BASE64_STANDARD.decode(cells).ok().filter(|it| it.len() == 4 * SKETCH_CELLS)?;
            scope?.sketch = cells.as_chunks().0.iter().copied().map(u32::from_be_bytes).collect();
        }
        _ => return None,
    }
    Some(())
}
