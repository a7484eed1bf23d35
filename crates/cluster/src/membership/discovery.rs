//! Discovery: finds the other nodes, and announces this node's name and address to the cluster.

use std::error::Error as _;
use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::{Features, printable};
use asofkv_proto::internal as pb;
use asofkv_replication::{Group, NodeId, Result, StoreDirectory, Wire};
use futures_util::future::join_all;
use rand::seq::IndexedRandom;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use super::bootstrap;
use super::changes::{MembershipChanges, outcome_from_wire};
use crate::data_dir::DataDir;
use crate::health::{DataHealth, Health};
use crate::status_exchange::LatestStatuses;
use crate::transport::Peers;

const EAGER_INTERVAL: Duration = Duration::from_millis(50);
const SETTLED_INTERVAL: Duration = Duration::from_secs(1);
const HELLO_TIMEOUT: Duration = Duration::from_millis(500);
/// Problems are not logged for this long after the start, because peers that start together may be
/// a little late.
const QUIET_PERIOD: Duration = Duration::from_secs(2);

/// A listed address, with either its answer to `Hello` or the reason why there was none.
pub type Probe<'a> = (&'a String, std::result::Result<pb::HelloResponse, String>);

/// The task that keeps calling the listed peers, and that bootstraps or joins the cluster.
pub struct Discovery {
    /// The addresses in `--peers`.
    pub listed_peers: Vec<String>,
    pub advertise_address: Option<String>,
    pub group: Arc<Group>,
    pub dir: Arc<DataDir>,
    pub peers: Arc<Peers>,
    pub health: Arc<Health>,
    pub changes: Arc<MembershipChanges>,
    pub statuses: Arc<LatestStatuses>,
}

impl Discovery {
    /// Builds this node's answer to `Hello`.
    pub fn hello_response(&self) -> pb::HelloResponse {
        let dir = &self.dir;
        let address = self.advertise_address.clone().unwrap_or_default();
        // Read the index first, so that the membership is at least as new as the index.
        let index = self.group.replica().progress().index.unwrap_or(0);
        let members = &self.group.replica().state().members;
        pb::HelloResponse {
            applied: Some(pb::AppliedMembership {
                index,
                membership: Some(members.membership.membership().to_wire()),
                retired: members.retired.iter().copied().collect(),
            }),
            node: Some(pb::Member { id: dir.node_id, name: dir.name.clone(), address }),
            cluster: dir.cluster_id().unwrap_or(0),
            peers: self.listed_peers.clone(),
            members: self.group.membership().nodes().map(|(&id, _)| id).collect(),
            is_damaged: self.health.is_damaged(),
        }
    }

    pub async fn run(self: Arc<Self>, listener_address: String) -> Result<()> {
        let (started, mut last_problem) = (Instant::now(), None);
        let mut announcer = Announcer {
            discovery: &self,
            listener_address,
            announced: None,
            announcing: None,
            problem: None,
        };
        loop {
            let probes = self.listed_peers.iter().map(async |to| (to, self.say_hello(to).await));
            let answers = join_all(probes).await;
            self.probe_unlisted_members(&answers).await;
            let is_in_a_cluster =
                |(_, answer): &Probe<'_>| answer.as_ref().is_ok_and(|a| !a.members.is_empty());
            let problem = if self.group.membership().nodes().count() > 0
                || answers.iter().any(is_in_a_cluster)
            {
                announcer.announce(&answers).await
            } else if self.health.data() != DataHealth::Healthy {
                Some("waiting for a member of the cluster to answer".to_owned())
            } else {
                bootstrap::try_to_bootstrap(
                    &self.group,
                    &self.dir,
                    &self.listed_peers,
                    &answers,
                    announcer.own_address(&answers),
                )
                .await?
            };
            if problem != last_problem && started.elapsed() > QUIET_PERIOD {
                problem.iter().for_each(|problem| tracing::warn!("{problem}"));
                last_problem = problem;
            }
            let is_settled = self.group.leader().is_some() && started.elapsed() > QUIET_PERIOD;
            sleep(if is_settled { SETTLED_INTERVAL } else { EAGER_INTERVAL }).await;
        }
    }

    /// Calls the members that no listed address leads to, at the addresses that the cluster has
    /// recorded for them.
    async fn probe_unlisted_members(&self, answers: &[Probe<'_>]) {
        let membership = self.group.membership();
        let unlisted = membership.nodes().filter(|&(&id, member)| {
            id != self.group.node_id()
                && answers
                    .iter()
                    .all(|probe| *probe.0 != member.address && id_of(probe) != Some(id))
        });
        join_all(unlisted.map(|(_, member)| self.say_hello(&member.address))).await;
    }

    async fn say_hello(&self, address: &str) -> std::result::Result<pb::HelloResponse, String> {
        let hello = async { self.peers.client_at(address)?.hello(pb::HelloRequest {}).await };
        let answer = timeout(self.group.timing().scale(HELLO_TIMEOUT), hello).await;
        let answer = answer.map_err(|_| "no answer")?;
        let answer = answer.map_err(|status| cause(&status))?.into_inner();
        let is_foreign =
            answer.cluster != 0 && self.dir.cluster_id().is_some_and(|own| own != answer.cluster);
        if is_foreign && self.group.membership().nodes().count() > 0 {
            return Err("it belongs to another cluster".to_owned());
        }
        self.peers.note_address(answer.node.as_ref().ok_or("no name")?.id, address);
        Ok(answer)
    }

    /// Announces this node to the member at `to`, or to itself if there is no other.
    async fn send_announcement(
        self: Arc<Self>,
        to: Option<String>,
        me: pb::Member,
    ) -> std::result::Result<(), String> {
        let timing = self.group.timing();
        let outcome = match &to {
            None => self.changes.announce(me, Features::SUPPORTED.names()).await,
            Some(address) => {
                let call = async { self.peers.client_at(address)?.announce(me).await };
                match timeout(timing.quorum_wait() + timing.scale(HELLO_TIMEOUT), call).await {
                    Ok(Ok(response)) => outcome_from_wire(response.into_inner()),
                    Ok(Err(status)) if status.code() == Code::PermissionDenied => {
                        self.health.note_removal();
                        Ok(())
                    }
                    _ => return Err("no member has heard this node announce itself".to_owned()),
                }
            }
        };
        outcome
            .map_err(|refusal| format!("the cluster has not admitted this node: {}", refusal.text))
    }
}

fn id_of((_, answer): &Probe<'_>) -> Option<NodeId> {
    Some(answer.as_ref().ok()?.node.as_ref()?.id)
}

fn cause(status: &Status) -> String {
    let deepest = std::iter::successors(status.source(), |cause| (*cause).source()).last();
    printable(deepest.map_or(status.message().to_owned(), ToString::to_string).as_bytes())
}

/// Lists the addresses that did not answer, with the reasons. Returns `None` if all answered.
pub fn unanswered(answers: &[Probe<'_>]) -> Option<String> {
    let silent = answers
        .iter()
        .filter_map(|(address, answer)| Some(format!("{address} ({})", answer.as_ref().err()?)));
    Some(silent.collect::<Vec<_>>().join(", ")).filter(|list| !list.is_empty())
}

/// Asks the cluster to record this node, once at each start and again if its address changes.
struct Announcer<'a> {
    discovery: &'a Arc<Discovery>,
    listener_address: String,
    /// The address that was last announced, and whether there was another node to hear it.
    announced: Option<(String, bool)>,
    /// The announcement in progress. It has its own task, because the `Hello` calls must continue
    /// for a leader to be elected.
    announcing: Option<JoinHandle<std::result::Result<(String, bool), String>>>,
    problem: Option<String>,
}

impl Announcer<'_> {
    fn is_me(&self, probe: &Probe<'_>) -> bool {
        id_of(probe) == Some(self.discovery.group.node_id())
    }

    fn own_address(&self, answers: &[Probe<'_>]) -> String {
        let (discovery, me) = (self.discovery, self.discovery.group.node_id());
        let listed = answers.iter().find(|probe| self.is_me(probe));
        // A listed name that does not resolve just now is still better than a bare address.
        let recorded =
            discovery.group.membership().get_node(&me).map(|member| member.address.clone());
        (discovery.advertise_address.clone())
            .or(listed.map(|(address, _)| (*address).clone()))
            .or(recorded.filter(|address| discovery.listed_peers.contains(address)))
            .unwrap_or_else(|| self.listener_address.clone())
    }

    /// Starts an announcement if one is due. Returns a problem to log, if there is one.
    async fn announce(&mut self, answers: &[Probe<'_>]) -> Option<String> {
        if let Some(announcing) = &mut self.announcing
            && let Ok(ended) = timeout(EAGER_INTERVAL, announcing).await
        {
            self.announcing = None;
            match ended.unwrap_or_else(|bug| Err(bug.to_string())) {
                Ok(announced) => (self.announced, self.problem) = (Some(announced), None),
                Err(problem) => self.problem = Some(problem),
            }
        }
        let (dir, membership) = (&self.discovery.dir, self.discovery.group.membership());
        let listed = answers.iter().filter_map(|probe @ (address, answer)| {
            let has_members = answer.as_ref().is_ok_and(|answer| !answer.members.is_empty());
            (has_members && id_of(probe)? != dir.node_id).then_some(*address)
        });
        let recorded = membership.nodes().filter(|(id, _)| **id != dir.node_id);
        let others: Vec<_> = listed.chain(recorded.map(|(_, member)| &member.address)).collect();
        let announcement = (self.own_address(answers), !others.is_empty());
        if self.announcing.is_none() && self.announced.as_ref() != Some(&announcement) {
            let me = pb::Member {
                id: dir.node_id,
                name: dir.name.clone(),
                address: announcement.0.clone(),
            };
            let to = others.choose(&mut rand::rng()).map(|address| (*address).clone());
            let sent = self.discovery.clone().send_announcement(to, me);
            self.announcing = Some(tokio::spawn(async move { sent.await.map(|()| announcement) }));
        }
        let lacks_quorum = self.discovery.group.leader().is_none()
            || !self.discovery.statuses.get().include_a_quorum_of(&membership);
        let silent = unanswered(answers).filter(|_| lacks_quorum);
        let lists_no_other = answers.iter().all(|probe| self.is_me(probe));
        let hazard = (lists_no_other && membership.nodes().count() > 1).then_some(
            "--peers lists no other member, so with an empty directory this node would found a \
             second cluster",
        );
        (silent.map(|silent| format!("no answer from {silent}")))
            .or_else(|| self.problem.clone())
            .or(hazard.map(str::to_owned))
    }
}
