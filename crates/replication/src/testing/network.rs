//! A network that calls the other members of a group directly.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::group::Group;
use crate::network::{Network, Peer};
use crate::types::{Member, NodeId};

pub struct LocalNetwork {
    pub caller: NodeId,
    /// Every member must be here before the group is initialized. A stopped one refuses calls.
    pub members: Arc<Mutex<BTreeMap<NodeId, Arc<Group>>>>,
}

impl Network for LocalNetwork {
    fn peer(&self, id: NodeId, _: &Member) -> Box<dyn Peer> {
        Box::new(self.members.lock()[&id].serve(self.caller))
    }
}
