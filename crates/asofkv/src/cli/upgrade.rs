//! `asofkv upgrade`: shows what each member supports, and finalizes a rolling upgrade.

use anyhow::{Context, Result, ensure};
use asofkv_client::cluster_description::{Build, Member};
use asofkv_client::{Client, ClusterDescription};
use clap::Subcommand;

use super::output::{Cell, Output, escape};

#[derive(Subcommand)]
pub enum Upgrade {
    /// Show what each member supports, and whether a rollback is still possible
    Status,
    /// Raise the cluster version; after this, no node can go back to the previous release
    Finalize,
}

impl Upgrade {
    pub async fn run(&self, client: &Client, output: &mut Output) -> Result<()> {
        match self {
            Self::Status => status(client, output).await,
            Self::Finalize => {
                let version = client.finalize_upgrade().await?.cluster_version;
                let line = format!("The upgrade is finalized. The cluster version is {version}.");
                Ok(output.result(vec![("cluster_version", Cell::Number(version.into()))], &line)?)
            }
        }
    }
}

/// Merges the endpoints' descriptions of the cluster, because each may know only some members'
/// builds.
pub async fn describe(client: &Client) -> Result<ClusterDescription> {
    let answers = client.describe().await;
    let known: Vec<_> = answers.iter().flatten().cloned().collect();
    let best = answers.into_iter().max_by_key(|answer| {
        let known_builds =
            |it: &ClusterDescription| it.members.iter().flat_map(|m| &m.build).count();
        answer.as_ref().ok().map(|it| (it.cluster_version, known_builds(it), it.members.len()))
    });
    let mut cluster = best.context("there are no endpoints")??;
    for member in cluster.members.iter_mut().filter(|member| member.build.is_none()) {
        let mut elsewhere = known.iter().flat_map(|other| &other.members);
        member.build = elsewhere.find_map(|it| it.build.clone().filter(|_| it.id == member.id));
    }
    cluster.can_roll_back = known.iter().all(|it| it.can_roll_back);
    cluster.members.sort_by(|one, other| one.name.cmp(&other.name));
    Ok(cluster)
}

pub fn release(build: Option<&Build>) -> Cell {
    build.map_or(Cell::Missing, |build| Cell::Text(build.release.clone()))
}

async fn status(client: &Client, output: &mut Output) -> Result<()> {
    let cluster = describe(client).await?;
    ensure!(
        !cluster.members.is_empty(),
        "{} is in no cluster yet; its log says what it waits for",
        escape(cluster.name.as_bytes())
    );
    for Member { name, build, .. } in &cluster.members {
        let supported = |cell: fn(&Build) -> Cell| build.as_ref().map_or(Cell::Missing, cell);
        output.row(vec![
            ("name", Cell::Text(name.clone())),
            ("release", release(build.as_ref())),
            ("supports_version", supported(|it| Cell::Number(it.highest_cluster_version.into()))),
            ("_features", supported(|it| Cell::Json(it.supported_features.clone().into()))),
            ("cluster_version", Cell::Number(cluster.cluster_version.into())),
            ("rollback_possible", Cell::Flag(cluster.can_roll_back)),
        ])?;
    }
    if !output.is_json {
        output.announce(Vec::new(), &next_step(&cluster))?;
    }
    Ok(())
}

fn next_step(cluster: &ClusterDescription) -> String {
    let names = |is_listed: &dyn Fn(Option<&Build>) -> bool| {
        let listed = cluster.members.iter().filter(|member| is_listed(member.build.as_ref()));
        escape(Vec::from_iter(listed.map(|member| &*member.name)).join(", ").as_bytes())
    };
    let builds = cluster.members.iter().flat_map(|member| &member.build);
    let most_features = builds.map(|build| build.supported_features.len()).max().unwrap_or(0);
    let unknown = names(&|build| build.is_none());
    let behind =
        names(&|build| build.is_some_and(|it| it.supported_features.len() < most_features));
    if most_features == 0 && unknown.is_empty() {
        "No member has been upgraded yet.".to_owned()
    } else if most_features == cluster.required_features.len() {
        "There is nothing to finalize.".to_owned()
    } else if !behind.is_empty() {
        format!("Upgrade {behind} before you finalize.")
    } else if !unknown.is_empty() {
        format!("Start or remove {unknown} before you finalize.")
    } else {
        "Every member is upgraded. `asofkv upgrade finalize` ends the upgrade, and with it the \
         chance to roll back."
            .to_owned()
    }
}
