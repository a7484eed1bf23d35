//! Assigns each command to its ACL categories, based on its row in the command table.

use crate::acl::{Action, CATEGORIES};
use crate::{Access, Group, Spec};

impl Spec {
    pub fn categories(&self) -> impl Iterator<Item = &'static str> {
        CATEGORIES.into_iter().filter(|category| self.is_in(category))
    }

    pub(crate) fn reads_history(&self) -> bool {
        self.group == Group::Temporal && self.access == Access::Read
    }
}

impl Action for Spec {
    fn name(&self) -> &str {
        self.name
    }

    fn is_in(&self, category: &str) -> bool {
        let is_without_keys = matches!(self.group, Group::PubSub | Group::Scripting);
        let is_clock =
            self.access == Access::Inspect && !self.admin && self.group != Group::Transactions;
        match category {
            "admin" => self.admin,
            "history" => self.reads_history() || (is_clock && self.group == Group::Temporal),
            "read" if is_without_keys => false,
            "read" => {
                (self.access == Access::Read && !self.reads_history())
                    || (is_clock && self.group != Group::Connection)
                    || matches!(self.access, Access::Local(it) if it.describes_the_node())
            }
            "write" if self.name.starts_with("function|") => self.writes(),
            "write" => self.writes() && !self.admin && !is_without_keys,
            "blocking" => self.blocks,
            "dangerous" => {
                self.admin
                    || [
                        "flushall", "flushdb", "info", "keys", "restore", "role", "sort",
                        "sort_ro", "swapdb",
                    ]
                    .contains(&self.name)
            }
            "fast" => !self.is_barrier,
            "slow" => self.is_barrier,
            "sortedset" => self.group == Group::SortedSet,
            "keyspace" => {
                self.group == Group::Generic
                    || ["dbsize", "flushall", "flushdb", "swapdb"].contains(&self.name)
            }
            "transaction" => self.group == Group::Transactions,
            group => self.group.name() == group,
        }
    }

    /// The commands that client libraries send by themselves are harmless, so that any user can
    /// connect.
    fn is_harmless(&self) -> bool {
        let is_local = matches!(self.access, Access::Local(local) if !local.describes_the_node())
            && self.group != Group::PubSub;
        let is_of_the_connection = matches!(self.group, Group::Connection | Group::Transactions);
        !self.admin && (is_local || is_of_the_connection || self.name.starts_with("acl|"))
    }
}
