//! The command table. Each row has a command's name, arity, access, key positions, handler and
//! help.
//!
//! ACL categories, `COMMAND` and `docs/command-table.md` are all derived from the rows. The builder
//! methods at the end of this file set the flags that [`Spec`] describes.

mod general;
mod server;
mod structures;

use std::sync::LazyLock;

use ahash::HashMap;

use super::spec::{Access, FeatureGate, Group, Handler, KeyPositions, Local, MovableKeys, Spec};
use crate::{Args, Feature, Refusal, printable};

const NO_KEYS: KeyPositions = between(0, 0, 0);
const ONE_KEY: KeyPositions = between(1, 1, 1);
const TWO_KEYS: KeyPositions = between(1, 2, 1);
const ALL_KEYS: KeyPositions = between(1, -1, 1);
const KEY_OF_SUBCOMMAND: KeyPositions = between(2, 2, 1);
const PAIRS: KeyPositions = between(1, -1, 2);

const fn between(first: usize, last: isize, step: usize) -> KeyPositions {
    KeyPositions { first, last, step, movable: None }
}

impl KeyPositions {
    const fn and(self, movable: MovableKeys) -> Self {
        Self { movable: Some(movable), ..self }
    }
}

/// The features of Redis that AsofKV leaves out, each with its commands.
#[rustfmt::skip]
pub static UNSUPPORTED: &[(&str, &[&str])] = &[
    ("migration of keys to another server", &["migrate"]),
    ("modules", &["module|load", "module|loadex", "module|unload"]),
    ("Redis Cluster", &["asking", "cluster"]),
    ("Redis replicas", &["psync"]),
    ("script debugger", &["script|debug"]),
];

pub(crate) fn unsupported(name: &[u8]) -> Option<Refusal> {
    let is_named = |known: &&str| name.eq_ignore_ascii_case(known.as_bytes());
    let (feature, _) = UNSUPPORTED.iter().find(|(_, names)| names.iter().any(is_named))?;
    // Clients that probe for a cluster look for these words.
    let hint = if *feature == "Redis Cluster" {
        ". This instance has cluster support disabled"
    } else {
        ""
    };
    let name = printable(name).replace('|', " ").to_uppercase();
    Some(Refusal::new(format!("ERR {name} is not supported: AsofKV has no {feature}{hint}")))
}

pub fn all() -> impl Iterator<Item = &'static Spec> {
    general::ROWS.iter().chain(server::ROWS).chain(structures::ROWS)
}

/// Finds a command, or one of its subcommands. Letter case is ignored.
pub fn find(name: &[u8], subcommand: Option<&[u8]>) -> Option<&'static Spec> {
    static BY_NAME: LazyLock<HashMap<&[u8], &Spec>> =
        LazyLock::new(|| all().map(|spec| (spec.name.as_bytes(), spec)).collect());

    let mut buffer = [b'|'; 32];
    let len = name.len() + subcommand.map_or(0, |subcommand| 1 + subcommand.len());
    let full_name = buffer.get_mut(..len)?;
    full_name[..name.len()].copy_from_slice(name);
    if let Some(subcommand) = subcommand {
        full_name[name.len() + 1..].copy_from_slice(subcommand);
    }
    full_name.make_ascii_lowercase();
    BY_NAME.get(&*full_name).copied()
}

/// Whether the table has a row of this name, such as `get` or `config|set`.
pub fn has(name: &[u8]) -> bool {
    find(name, None).is_some()
}

pub fn subcommands(container: &str) -> impl Iterator<Item = &'static Spec> {
    let parent = |spec: &Spec| spec.name.split_once('|').map(|(parent, _)| parent);
    all().filter(move |spec| parent(spec) == Some(container))
}

impl Group {
    const fn row(self, name: &'static str, arity: i32, access: Access) -> Spec {
        let (group, keys) = (self, NO_KEYS);
        Spec {
            name,
            arity,
            access,
            keys,
            group,
            syntax: "",
            summary: "",
            is_barrier: false,
            admin: false,
            is_write_only: false,
            stores: false,
            blocks: false,
            loads_script: false,
            handler: None,
            gate: None,
        }
    }

    const fn data(
        self,
        name: &'static str,
        arity: i32,
        access: Access,
        keys: KeyPositions,
        handler: Handler,
    ) -> Spec {
        Spec { keys, handler: Some(handler), ..self.row(name, arity, access) }
    }

    const fn local(self, name: &'static str, arity: i32, local: Local) -> Spec {
        self.row(name, arity, Access::Local(local))
    }

    const fn container(self, name: &'static str) -> Spec {
        self.row(name, -2, Access::Container)
    }
}

impl Spec {
    const fn barrier(self) -> Self {
        Self { is_barrier: true, ..self }
    }

    const fn admin(self) -> Self {
        Self { admin: true, ..self }
    }

    const fn write_only(self) -> Self {
        Self { is_write_only: true, ..self }
    }

    const fn stores(self) -> Self {
        Self { stores: true, ..self }
    }

    const fn blocks(self) -> Self {
        Self { blocks: true, ..self }
    }

    const fn loads_script(self) -> Self {
        Self { loads_script: true, ..self }
    }

    /// Refuses the command until the feature is finalized, if `applies` is true for its arguments.
    const fn needs(self, feature: Feature, applies: fn(Args<'_>) -> bool) -> Self {
        Self { gate: Some(FeatureGate { feature, applies }), ..self }
    }

    /// Refuses the whole command until [`Feature::Redis74`] is finalized.
    const fn since_0_2(self) -> Self {
        self.needs(Feature::Redis74, |_| true)
    }

    const fn help(self, syntax: &'static str, summary: &'static str) -> Self {
        Self { syntax, summary, ..self }
    }
}

#[cfg(test)]
mod tests {
    use crate::acl::redis_names;

    /// Without a gate, a leader of that release would answer that the command is unknown.
    #[test]
    fn every_write_that_release_0_1_lacks_waits_for_a_feature() {
        let is_new = |name: &str| redis_names::is_listed(name.as_bytes());
        assert!(is_new("delifeq") && !is_new("set"));
        for spec in super::all().filter(|spec| spec.writes() && is_new(spec.name)) {
            assert!(spec.gate.is_some(), "{} needs `.needs(...)` in its row", spec.name);
        }
    }
}
