//! `asofkv audit`: detects tampering with, or damage to, the stored history.
//!
//! Each member recomputes the hashes of its versions and lists them. This process compares the
//! lists with each other and with a digest, so no node has to be trusted for the verdict.

mod digest;
mod digest_file;
mod erasures;
mod replicas;
mod report;

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use asofkv_client::Timestamp;
use bytes::Bytes;
use clap::Subcommand;
use indicatif::HumanCount;

use self::digest::{Collected, Digest, Digester, Verdict};
use self::erasures::Erasures;
use self::replicas::{Replicas, Walked};
use self::report::{Finding, Report};
use super::destination::Destination;
use super::flags::Connection;
use super::keys::prefix_of;
use super::output::{Cell, Output, cannot_write, counted, quoted, time};
use crate::small_file;

/// The most suspect keys to name. If there are more, most of them are false positives.
const NAMED_KEYS: usize = 20;

#[derive(Subcommand)]
pub enum Audit {
    /// Write a small file that commits to all retained history, to be kept outside the cluster
    Digest {
        /// - is standard output
        #[arg(long, short, value_name = "FILE")]
        output: PathBuf,
        /// Only of keys that start with this
        #[arg(long)]
        prefix: Option<OsString>,
    },
    /// Compute every hash again, compare the replicas, and check a digest; exits 3 if they differ
    Verify {
        /// What `asofkv audit digest` wrote
        file: Option<PathBuf>,
        /// Only keys that start with this; a digest has its own
        #[arg(long, conflicts_with = "file")]
        prefix: Option<OsString>,
        /// Check the rest of a digest that covers erased versions, instead of failing
        #[arg(long)]
        accept_erasures: bool,
    },
}

/// The error for stored history that differs from what was written.
#[derive(Debug)]
pub enum Tampered {
    /// The number of findings.
    Findings(u64),
    /// The number of the digest's versions that have been erased.
    Erased(u64),
}

impl Tampered {
    /// This differs from exit code 1, which means that the audit could not be done.
    pub const EXIT_CODE: u8 = 3;
}

impl std::fmt::Display for Tampered {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Findings(count) => {
                let findings = counted(count, "finding");
                write!(f, "the history has been tampered with, or is damaged: {findings}")
            }
            Self::Erased(count) => write!(
                f,
                "the digest covers {} that can no longer be checked; if the erasures above are \
                 right, verify with --accept-erasures",
                counted(count, "erased version")
            ),
        }
    }
}

impl std::error::Error for Tampered {}

impl Audit {
    pub async fn run(&self, connection: &Connection, output: &mut Output) -> Result<()> {
        match self {
            Self::Digest { output: path, prefix } => {
                digest(connection, prefix_of(prefix.clone()), path, output).await
            }
            Self::Verify { file, prefix, accept_erasures } => {
                let read = |path: &PathBuf| {
                    let digest = small_file::read(path).and_then(|text| digest_file::parse(&text));
                    digest.with_context(|| path.display().to_string())
                };
                let digest = file.as_ref().map(read).transpose()?;
                let prefix =
                    digest.as_ref().map_or_else(|| prefix_of(prefix.clone()), Digest::prefix);
                let replicas = Replicas::of(connection, prefix).await?;
                verify(replicas, digest, *accept_erasures, Report::new(output)).await
            }
        }
    }
}

async fn digest(
    connection: &Connection,
    prefix: Vec<u8>,
    path: &Path,
    output: &mut Output,
) -> Result<()> {
    let mut file = Destination::open(path)?;
    let replicas = Replicas::of(connection, prefix).await?;
    let (mut report, mut digester) = (Report::new(output), None);
    report.uses_stderr = file.is_standard_output();
    let begin =
        |watermarks: &_| Digester::by_retention(replicas.time, &replicas.prefix, watermarks);
    let walked = replicas.walk(&mut report, |version, erasure, watermarks| {
        digester.get_or_insert_with(|| begin(watermarks)).add(version, erasure);
    });
    let Walked { members, watermarks, .. } = walked.await?;
    replicas.raise_alert(report.findings()).await;
    report.conclude().context("no digest was written")?;
    ensure!(
        2 * members.len() > replicas.members(),
        "no digest was written: most members could not be read"
    );

    let digest = digester.unwrap_or_else(|| begin(&watermarks)).finish(replicas.cluster_id());
    let (text, fingerprint) = digest_file::format(&digest);
    file.writer().write_all(text.as_bytes()).map_err(cannot_write)?;
    file.finish()?;
    let line = format!(
        "Wrote a digest of {} up to {}, as read from {}.\nIts fingerprint is {fingerprint}. Keep it outside the cluster.",
        counted(digest.versions(), "version"),
        time(digest.time),
        members.join(", ")
    );
    let row = vec![
        ("time", Cell::time(digest.time)),
        ("versions", Cell::Number(digest.versions())),
        ("fingerprint", Cell::Text(fingerprint)),
    ];
    report.say(row, &line)
}

async fn verify(
    replicas: Replicas,
    digest: Option<Digest>,
    accepts_erasures: bool,
    mut report: Report<'_>,
) -> Result<()> {
    let (mut digester, mut erasures) = (digest.as_ref().map(Digester::like), Erasures::default());
    let walked = replicas.walk(&mut report, |version, erasure, _| {
        let is_in_digest = digester.as_mut().is_some_and(|it| it.add(version, erasure));
        erasure.into_iter().for_each(|erasure| erasures.add_erased_version(erasure, is_in_digest));
    });
    let Walked { members, versions, watermarks, sampled, erasures: recorded } = walked.await?;
    recorded.iter().for_each(|erasure| erasures.add(erasure));
    for prefix in &sampled {
        report.sampled(prefix, Timestamp(watermarks.of(prefix).0))?;
    }
    erasures.report(&mut report)?;
    let erased = erasures.versions_in_digest();
    let mut lines = vec![format!(
        "Checked {} up to {} on {}.",
        counted(versions, "version"),
        time(replicas.time),
        members.join(", ")
    )];
    let mut row = vec![("time", Cell::time(replicas.time)), ("versions", Cell::Number(versions))];

    // A mismatch with another cluster's digest must not raise this cluster's alert.
    let is_foreign = digest.as_ref().is_some_and(|it| it.cluster_id != replicas.cluster_id());
    let (own_findings, mut is_too_old) = (report.findings(), false);
    if let Some((digest, digester)) = digest.zip(digester) {
        let verdict = digest.compare(&digester.finish(replicas.cluster_id()), &watermarks);
        explain(&replicas, &digest, &verdict, &sampled, &mut report).await?;
        let Verdict { matching, compacted, .. } = verdict;
        let fingerprint = digest_file::format(&digest).1;
        lines.push(format!(
            "The digest of {} ({fingerprint}) matches in {} of {}.",
            time(digest.time),
            HumanCount(matching),
            counted(digest.versions(), "version")
        ));
        row.extend([
            ("fingerprint", Cell::Text(fingerprint)),
            ("matching", Cell::Number(matching)),
            ("compacted", Cell::Number(compacted)),
            ("erased", Cell::Number(erased)),
        ]);
        is_too_old = matching == 0 && compacted > 0;
    }
    let is_whole = members.len() == replicas.members();
    let is_accepted = erased == 0 || accepts_erasures;
    let is_sound = report.findings() == 0 && is_whole && !is_too_old && is_accepted;
    lines.extend(is_sound.then(|| "Nothing differs.".to_owned()));
    row.extend([("findings", Cell::Number(report.findings())), ("ok", Cell::Flag(is_sound))]);
    report.say(row, &lines.join("\n"))?;
    replicas.raise_alert(if is_foreign { own_findings } else { report.findings() }).await;
    report.conclude()?;
    ensure!(is_whole, "not every member could be checked");
    if !is_accepted {
        return Err(Tampered::Erased(erased).into());
    }
    if is_too_old {
        bail!(
            "the digest cannot be checked, as its history is compacted; a hold or a backup keeps that"
        );
    }
    Ok(())
}

async fn explain(
    replicas: &Replicas,
    digest: &Digest,
    verdict: &Verdict,
    sampled: &BTreeSet<Bytes>,
    report: &mut Report<'_>,
) -> Result<()> {
    for Collected { scope, versions, cause, watermark } in &verdict.collected {
        let removal = if sampled.contains(&cause[..]) {
            "sampling has thinned"
        } else {
            "retention has removed"
        };
        let line = format!(
            "Compacted: {} under {} cannot be checked, as {removal} the history of {} up to {}.",
            counted(*versions, "version"),
            quoted(scope),
            quoted(cause),
            time(*watermark)
        );
        let row = vec![
            ("found", Cell::Text("compacted".into())),
            ("prefix", Cell::bytes(scope)),
            ("watermark", Cell::time(*watermark)),
            ("versions", Cell::Number(*versions)),
        ];
        report.say(row, &line)?;
    }
    for problem in &verdict.differences {
        report.add(Finding::of("the digest", problem.clone()))?;
    }
    if !verdict.differences.is_empty() && digest.cluster_id != replicas.cluster_id() {
        eprintln!("The digest is of another cluster, or of one that this was restored from.");
    } else if verdict.has_suspects() {
        let (mut suspects, mut silent) = (BTreeSet::new(), Report::silent());
        let walked = replicas.walk(&mut silent, |version, _, _| {
            if suspects.len() <= NAMED_KEYS && verdict.suspects(digest, version) {
                suspects.insert((version.db, version.key.clone()));
            }
        });
        walked.await?;
        let are_few = suspects.len() <= NAMED_KEYS;
        for key in suspects.into_iter().filter(|_| are_few) {
            let problem = "this is very likely one of the keys that differ".to_owned();
            report.add(Finding { key: Some(key), ..Finding::of("the digest", problem) })?;
        }
    }
    Ok(())
}
