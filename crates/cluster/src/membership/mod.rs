//! Discovery and membership: who is in the cluster, and how that changes.
//!
//! Every node keeps calling the peers that `--peers` lists ([`discovery`]), which tells it who is
//! at which address. If they belong to no cluster, the first of them creates one ([`bootstrap`]).
//! Otherwise the node announces itself, and the leader admits it as a learner ([`changes`]).
//!
//! The leader's [`controller`] promotes a learner once it has caught up. In the same step it
//! removes any unreachable voter of the same name, which is the same node from before it lost its
//! disk. An operator requests removals, leadership transfers and the finalizing of an [`upgrade`]
//! through [`admin`]. On Kubernetes, [`scaling`] also removes the members that the StatefulSet no
//! longer has.

mod admin;
mod bootstrap;
mod changes;
mod controller;
mod discovery;
mod scaling;
mod upgrade;

pub use self::admin::MembershipAdmin;
pub use self::changes::{MembershipChanges, outcome_to_wire};
pub use self::controller::MembershipController;
pub use self::discovery::Discovery;
pub use self::scaling::{Scaling, Turn};
pub use self::upgrade::remind_to_finalize;
