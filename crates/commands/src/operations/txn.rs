//! The typed transaction: comparisons that choose between two lists of steps, as in etcd.
//!
//! Unlike with `MULTI`, an error in any step fails the whole transaction, and nothing is written.

use std::cmp::Ordering;

use asofkv_store::{Db, Key, Timestamp, Version};
use bytes::Bytes;

use super::Write;
use super::rights::permit_like;
use crate::eval::{Context, Stop};
use crate::redis::run;
use crate::time::TimeArg;
use crate::{Access, Command, StepResult, TxnResult};

/// Runs `then` if every comparison holds, and `otherwise` if not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Txn {
    pub comparisons: Vec<Comparison>,
    pub then: Vec<Step>,
    pub otherwise: Vec<Step>,
}

/// Compares a field of a key's live version with an operand.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Comparison {
    pub db: Db,
    pub key: Bytes,
    pub relation: Relation,
    pub operand: Operand,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relation {
    Equal,
    NotEqual,
    Less,
    Greater,
}

/// If the key is not alive, its numbers count as zero, and its value is only "not equal".
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operand {
    Version(u64),
    Timestamp(Timestamp),
    CreatedAt(Timestamp),
    Value(Bytes),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    Get(Db, Get),
    /// The database, the key and what to do to it.
    Write(Db, Bytes, Write),
    Command(Command),
}

/// Reads the live version of a string, now or at a past time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Get {
    pub key: Bytes,
    pub at: Option<TimeArg>,
}

impl Txn {
    /// The steps of both branches.
    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.then.iter().chain(&self.otherwise)
    }

    /// The keys of the comparisons and of the typed steps.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Key<'_>> {
        let compared = self.comparisons.iter().map(|it| Key::new(it.db, &it.key));
        compared.chain(self.steps().filter_map(|step| match step {
            Step::Get(db, Get { key, .. }) | Step::Write(db, key, _) => Some(Key::new(*db, key)),
            Step::Command(_) => None,
        }))
    }

    /// The Redis commands among the steps.
    pub(crate) fn commands(&self) -> impl Iterator<Item = &Command> {
        self.steps()
            .filter_map(|step| if let Step::Command(command) = step { Some(command) } else { None })
    }

    pub(super) fn writes(&self) -> bool {
        self.steps().any(|step| match step {
            Step::Get(..) => false,
            Step::Write(..) => true,
            Step::Command(command) => command.needs_leader(),
        })
    }

    pub(super) fn adds_data(&self) -> bool {
        self.steps().any(|step| match step {
            Step::Get(..) => false,
            Step::Write(_, _, write) => write.adds_data(),
            Step::Command(command) => command.spec.access == Access::Grow,
        })
    }

    pub(super) fn is_barrier(&self) -> bool {
        self.steps().any(|step| match step {
            Step::Get(_, get) => get.at.is_some(),
            Step::Write(..) => false,
            Step::Command(command) => command.spec.is_barrier,
        })
    }

    /// The bytes and the arguments that count against the limits of a request. A write counts its
    /// key twice, because it also reads back the version that it left.
    pub(super) fn size(&self) -> (usize, usize) {
        let comparisons = self.comparisons.iter().map(|Comparison { key, operand, .. }| {
            (key.len() + if let Operand::Value(value) = operand { value.len() } else { 0 }, 5)
        });
        let steps = self.steps().map(|step| match step {
            Step::Get(_, Get { key, at }) => (key.len(), if at.is_some() { 4 } else { 2 }),
            Step::Write(_, key, write) => {
                let (bytes, arguments) = write.size();
                (2 * key.len() + bytes, 4 + arguments)
            }
            Step::Command(command) => (command.bytes(), command.words().len()),
        });
        comparisons.chain(steps).fold((0, 0), |sum, size| (sum.0 + size.0, sum.1 + size.1))
    }

    /// The user needs the rights for both branches, whichever of them runs.
    fn permit(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        // A lone Redis command is checked when it runs. Checking it here would repeat that.
        if let ([], [Step::Command(_)], []) =
            (&self.comparisons[..], &self.then[..], &self.otherwise[..])
        {
            return Ok(());
        }
        for comparison in &self.comparisons {
            permit_like(cx, "get", Some(&comparison.key), false)?;
        }
        self.steps().try_for_each(|step| step.permit(cx))
    }

    pub(super) fn run(&self, cx: &mut Context<'_>) -> Result<TxnResult, Stop> {
        self.permit(cx)?;
        let mut succeeded = true;
        for comparison in &self.comparisons {
            succeeded &= comparison.holds(cx)?;
        }
        let branch = if succeeded { &self.then } else { &self.otherwise };
        let results = branch.iter().map(|step| step.run(cx)).collect::<Result<_, _>>()?;
        Ok(TxnResult { succeeded, results })
    }
}

impl Comparison {
    fn holds(&self, cx: &Context<'_>) -> Result<bool, Stop> {
        let key = Key::new(self.db, &self.key);
        let mut version = cx.get_key(key)?;
        if let Operand::Value(_) = self.operand {
            version = version.map(|version| cx.with_value(key, version)).transpose()?;
        }
        let version = version.as_ref();
        let order = match &self.operand {
            Operand::Version(number) => Some(version.map_or(0, |it| it.number.0).cmp(number)),
            Operand::Timestamp(time) => {
                Some(version.map_or(Timestamp::ZERO, |it| it.timestamp).cmp(time))
            }
            Operand::CreatedAt(time) => {
                Some(version.map_or(Timestamp::ZERO, |it| it.created_at).cmp(time))
            }
            Operand::Value(value) => version.and_then(Version::value).map(|it| it.cmp(value)),
        };
        Ok(match self.relation {
            Relation::Equal => order == Some(Ordering::Equal),
            Relation::NotEqual => order != Some(Ordering::Equal),
            Relation::Less => order == Some(Ordering::Less),
            Relation::Greater => order == Some(Ordering::Greater),
        })
    }
}

impl Step {
    fn permit(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        match self {
            Self::Get(_, get) => get.permit(cx),
            Self::Write(_, key, write) => permit_like(cx, write.command(), Some(key), false),
            Self::Command(command) => run::permit(cx, command),
        }
    }

    fn run(&self, cx: &mut Context<'_>) -> Result<StepResult, Stop> {
        match self {
            Self::Get(db, get) => {
                cx.db = *db;
                get.run(cx).map(StepResult::Read)
            }
            Self::Write(db, key, write) => {
                cx.db = *db;
                cx.has_grown |= write.adds_data();
                write.run(cx, key)
            }
            Self::Command(command) => {
                Ok(StepResult::Command(run::run(cx, command)?.into_result()?))
            }
        }
    }
}

impl Get {
    pub(super) fn permit(&self, cx: &mut Context<'_>) -> Result<(), Stop> {
        permit_like(cx, "get", Some(&self.key), self.at.as_ref().is_some_and(|at| !at.is_now()))
    }

    pub(super) fn run(&self, cx: &Context<'_>) -> Result<Option<Version<'static>>, Stop> {
        match &self.at {
            None => self.read(cx),
            Some(at) => cx.in_the_past(cx.resolve(at)?, |past| self.read(past)),
        }
    }

    fn read(&self, cx: &Context<'_>) -> Result<Option<Version<'static>>, Stop> {
        let Some(version) = cx.string(&self.key)? else { return Ok(None) };
        cx.charge_reply(version.record().len(), "ask for fewer values at a time")?;
        Ok(Some(version.into_owned()))
    }
}
