use asofkv_store::Db;
use bytes::Bytes;

use crate::redis::spec::FeatureGate;
use crate::{Access, Args, Features, Refusal, Spec, limits, printable, table};

/// A command that is in the table, with a fitting number of arguments and keys within the limit.
#[derive(Clone, Debug)]
pub struct Command {
    pub spec: &'static Spec,
    pub db: Db,
    words: Vec<Bytes>,
}

impl Command {
    /// `words` starts with the command's name.
    pub fn new(db: Db, mut words: Vec<Bytes>) -> Result<Self, Refusal> {
        if let [get, key, at, time] = &words[..]
            && get.eq_ignore_ascii_case(b"get")
            && at.eq_ignore_ascii_case(b"at")
        {
            words = vec![Bytes::from_static(b"asof"), time.clone(), get.clone(), key.clone()];
        }
        let spec = checked_spec(&words, Audience::Clients)?;
        if spec.name == "asof" {
            checked_spec(&words[2..], Audience::Clients)?;
        }
        Self::with_spec(spec, db, words)
    }

    /// Like [`Command::new`], with the commands that only gateways can name.
    pub fn internal(db: Db, words: Vec<Bytes>) -> Result<Self, Refusal> {
        Self::with_spec(checked_spec(&words, Audience::Gateways)?, db, words)
    }

    fn with_spec(spec: &'static Spec, db: Db, words: Vec<Bytes>) -> Result<Self, Refusal> {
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
        let inner = self.words.get(2..).filter(|_| self.spec.name == "asof");
        match inner.and_then(|words| Some((checked_spec(words, Audience::Gateways).ok()?, words))) {
            Some((spec, words)) => spec.keys.of(words),
            None => self.spec.keys.of(&self.words),
        }
    }

    /// Refuses the command if it needs a feature that the cluster has not finalized.
    pub(crate) fn check_feature(&self, finalized: Features) -> Result<(), Refusal> {
        match self.spec.gate {
            Some(FeatureGate { feature, applies })
                if !finalized.has(feature) && applies(self.args()) =>
            {
                Err(Refusal::new(format!(
                    "ERR this use of '{}' needs cluster version {} (the feature {}); upgrade every \
                     node, then run `asofkv upgrade finalize`",
                    self.spec.name,
                    feature.version(),
                    feature.name()
                )))
            }
            _ => Ok(()),
        }
    }

    pub fn bytes(&self) -> usize {
        self.words.iter().map(Bytes::len).sum()
    }
}

pub(crate) fn wrapped_spec(words: &[Bytes]) -> Result<&'static Spec, Refusal> {
    checked_spec(words, Audience::Gateways)
}

/// The spec of the command that an `ASOF` wraps.
pub(crate) fn spec_for_the_past(words: &[Bytes]) -> Result<&'static Spec, Refusal> {
    let spec = checked_spec(words, Audience::Gateways)?;
    match spec.access {
        Access::Read if spec.name == "asof" => Err(Refusal::fixed("ERR ASOF can not be nested")),
        Access::Read => Ok(spec),
        _ => Err(Refusal::new(format!(
            "ERR ASOF runs only commands that read keys, and '{}' is not one",
            spec.name
        ))),
    }
}

#[derive(PartialEq)]
enum Audience {
    Clients,
    Gateways,
}

fn checked_spec(words: &[Bytes], audience: Audience) -> Result<&'static Spec, Refusal> {
    let (name, args) = words.split_first().ok_or(Refusal::SYNTAX)?;
    let spec = table::find(name, None).filter(|spec| !spec.is_subcommand());
    let spec =
        spec.or_else(|| table::find_internal(name).filter(|_| audience == Audience::Gateways));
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
    if spec.keys.of(words).any(|key| key.len() > limits::KEY_BYTES) {
        return Err(Refusal::fixed("ERR key is longer than the limit of 64 KiB"));
    }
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
