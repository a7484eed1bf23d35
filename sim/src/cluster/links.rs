//! The state of the links between hosts, under any number of overlapping faults.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::rc::Rc;
use std::time::Duration;

use turmoil::Sim;

use super::control::Control;

/// One direction between two hosts: the sender, and then the receiver.
pub type Link = (IpAddr, IpAddr);

/// What a fault does to the packets on a link.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Condition {
    /// They are lost. turmoil never retransmits, so a connection that loses one hangs.
    Dropping,
    /// They wait, in both directions, as they would for TCP to retransmit them.
    Holding,
    /// Like `Holding`, but the fault delivers them itself, in an order of its choice.
    Shuffling,
    /// Each takes a random time up to this, in both directions.
    Delaying(Duration),
}

pub struct Links {
    control: Rc<Control>,
    usual_latency: Duration,
    conditions: RefCell<BTreeMap<Link, Vec<Condition>>>,
}

impl Links {
    pub fn new(control: Rc<Control>, usual_latency: Duration) -> Self {
        Self { control, usual_latency, conditions: RefCell::default() }
    }

    /// Imposes a condition on some links for as long as `during` runs.
    pub async fn impose<T>(
        &self,
        condition: Condition,
        links: &[Link],
        during: impl Future<Output = T>,
    ) -> T {
        self.change(links, |conditions| conditions.push(condition)).await;
        let output = during.await;
        let lift = |conditions: &mut Vec<_>| {
            let own = conditions.iter().position(|&other| other == condition);
            conditions.remove(own.expect("it was added above"));
        };
        self.change(links, lift).await;
        output
    }

    /// Whether some fault holds the packets between these two hosts.
    pub fn is_holding(&self, (a, b): Link) -> bool {
        let all = self.conditions.borrow();
        let mut conditions =
            [(a, b), (b, a)].into_iter().filter_map(|link| all.get(&link)).flatten();
        conditions.any(|&condition| condition == Condition::Holding)
    }

    async fn change(&self, links: &[Link], change: impl Fn(&mut Vec<Condition>)) {
        let pairs: Vec<_> = {
            let mut all = self.conditions.borrow_mut();
            links.iter().for_each(|&link| change(all.entry(link).or_default()));
            let pairs: BTreeSet<_> = links.iter().map(|&(a, b)| (a.min(b), a.max(b))).collect();
            let of = |link: Link| (link, all.get(&link).cloned().unwrap_or_default());
            pairs.into_iter().map(|(a, b)| [of((a, b)), of((b, a))]).collect()
        };
        let usual_latency = self.usual_latency;
        let configure_all = move |sim: &mut Sim<'_>| {
            pairs.iter().for_each(|directions| configure(sim, directions, usual_latency));
        };
        self.control.run(configure_all).await;
    }
}

/// Sets both directions between two hosts. turmoil has one state for each, and dropping wins.
fn configure(sim: &Sim<'_>, directions: &[(Link, Vec<Condition>); 2], usual_latency: Duration) {
    let ((a, b), either) = (directions[0].0, || directions.iter().flat_map(|(_, all)| all));
    let delays = either().filter_map(|condition| match condition {
        Condition::Delaying(latency) => Some(*latency),
        _ => None,
    });
    sim.set_link_max_message_latency(a, b, delays.fold(usual_latency, Duration::max));
    if either().any(|condition| matches!(condition, Condition::Holding | Condition::Shuffling)) {
        sim.hold(a, b);
    } else {
        sim.release(a, b);
    }
    for ((from, to), conditions) in directions {
        if conditions.contains(&Condition::Dropping) {
            sim.partition_oneway(*from, *to);
        }
    }
}
