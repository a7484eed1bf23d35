//! A Redis command that has been looked up in the table and checked.

use asofkv_store::Db;
use bytes::Bytes;

use crate::redis::spec::FeatureGate;
use crate::{Access, Args, Features, Refusal, Spec, limits, printable, table};

/// A command that is in the table, has a valid number of arguments, and names no key that is too
/// long.
#[derive(Clone, Debug)]
pub struct Command {
    pub spec: &'static Spec,
    pub db: Db,
    words: Vec<Bytes>,
}

impl Command {
    /// `words` starts with the command's name. `GET key AT time` is rewritten as `ASOF time GET
    /// key`.
    pub fn new(db: Db, mut words: Vec<Bytes>) -> Result<Self, Refusal> {
        if let [get, key, at, time] = &words[..]
            && get.eq_ignore_ascii_case(b"get")
            && at.eq_ignore_ascii_case(b"at")
        {
            words = vec![Bytes::from_static(b"asof"), time.clone(), get.clone(), key.clone()];
        }
        let spec = checked_spec(&words)?;
        if spec.name == "asof" {
            spec_for_the_past(&words[2..])?;
        }
        Ok(Self { spec, db, words })
    }

    pub fn words(&self) -> &[Bytes] {
        &self.words
    }

    pub fn args(&self) -> Args<'_> {
        Args(&self.words[1 + usize::from(self.spec.is_subcommand())..])
    }

    pub fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let (spec, words) = self.innermost();
        spec.keys.of(words)
    }

    /// The table row and the words of the command that `ASOF` or `IMPORT APPLY` runs, or else of this
    /// command.
    pub(crate) fn innermost(&self) -> (&'static Spec, &[Bytes]) {
        let inner = match self.spec.name {
            "asof" => self.words.get(2..),
            "import|apply" => self.words.get(3..),
            _ => None,
        };
        inner
            .and_then(|words| Some((checked_spec(words).ok()?, words)))
            .unwrap_or((self.spec, &self.words))
    }

    /// Refuses the command if it needs a feature that the cluster has not finalized.
    pub fn check_feature(&self, finalized: Features) -> Result<(), Refusal> {
        match self.spec.gate {
            Some(FeatureGate { feature, applies })
                if !finalized.has(feature) && applies(self.args()) =>
            {
                finalized.require(feature, self.spec.name)
            }
            _ => Ok(()),
        }
    }

    /// Whether the command may write. `EVAL_RO` counts, because it stores its script.
    pub(crate) fn needs_leader(&self) -> bool {
        self.spec.writes() || self.spec.loads_script
    }

    pub(crate) fn uses_unversioned_state(&self) -> bool {
        self.spec.is_barrier && (self.spec.admin || self.spec.access == Access::Inspect)
    }

    /// The words for a log or a monitor, with any password or password hash replaced.
    pub fn redacted_words(&self) -> impl ExactSizeIterator<Item = &[u8]> {
        let first_secret = first_secret(self.spec.name, &self.words);
        let is_secret = move |index| first_secret.is_some_and(|first| index >= first);
        let words = self.words.iter().enumerate();
        words.map(move |(index, word)| if is_secret(index) { &b"(redacted)"[..] } else { word })
    }

    pub fn bytes(&self) -> usize {
        self.words.iter().map(Bytes::len).sum()
    }
}

impl PartialEq for Command {
    fn eq(&self, other: &Self) -> bool {
        (self.db, &self.words) == (other.db, &other.words)
    }
}

impl Eq for Command {}

/// Returns the index from which a command's words may be passwords. It allows for a command that
/// will be refused, such as an `ACL SETUSER` without the user's name.
fn first_secret(name: &str, words: &[Bytes]) -> Option<usize> {
    let after = |is_marker: &dyn Fn(&[u8]) -> bool| {
        words.iter().position(|word| is_marker(&word.to_ascii_lowercase())).map(|index| index + 1)
    };
    match name {
        "auth" => Some(1),
        "hello" => after(&|word| word == b"auth"),
        "acl|setuser" if words[2].first().is_some_and(|first| b"><#!".contains(first)) => Some(2),
        "acl|setuser" | "acl|dryrun" | "command|getkeys" | "command|getkeysandflags" => Some(3),
        "config|set" => after(&|word| word.ends_with(b"pass") || word.ends_with(b"auth")),
        _ => None,
    }
}

/// The table row of the command that an `ASOF` runs.
pub(crate) fn spec_for_the_past(words: &[Bytes]) -> Result<&'static Spec, Refusal> {
    let spec = checked_spec(words)?;
    match spec.access {
        Access::Read if spec.name == "asof" => Err(Refusal::fixed("ERR ASOF can not be nested")),
        Access::Read => Ok(spec),
        _ => Err(Refusal::new(format!(
            "ERR ASOF runs only commands that read keys, and '{}' is not one",
            spec.name
        ))),
    }
}

fn checked_spec(words: &[Bytes]) -> Result<&'static Spec, Refusal> {
    let (name, args) = words.split_first().ok_or(Refusal::SYNTAX)?;
    let spec = table::find(name, None).filter(|spec| !spec.is_subcommand());
    let refuse = || table::unsupported(name).unwrap_or_else(|| unknown_command(name, args));
    let mut spec = spec.ok_or_else(refuse)?;
    if let Some(subcommand) = args.first()
        && (spec.access == Access::Container || spec.name == "command")
    {
        spec = table::find(name, Some(subcommand)).ok_or_else(|| {
            if let Some(refusal) = table::unsupported(&[name, &b"|"[..], subcommand].concat()) {
                return refusal;
            }
            let (subcommand, container) = (printable(subcommand), spec.name.to_uppercase());
            Refusal::new(format!("ERR unknown subcommand '{subcommand}'. Try {container} HELP."))
        })?;
    }
    if !spec.accepts(words.len()) {
        return Err(Refusal::wrong_arity(spec.name));
    }
    spec.keys.of(words).try_for_each(|key| limits::check_key(key))?;
    Ok(spec)
}

fn unknown_command(name: &[u8], args: &[Bytes]) -> Refusal {
    const QUOTED_BYTES: usize = 128;
    let mut quoted = String::new();
    for arg in args {
        let Some(room @ 1..) = QUOTED_BYTES.checked_sub(quoted.len()) else { break };
        quoted += &format!("'{}' ", printable(&arg[..arg.len().min(room)]));
    }
    let name = printable(name);
    Refusal::new(format!("ERR unknown command '{name}', with args beginning with: {quoted}"))
}
