//! One user, and the rules of `ACL SETUSER` that change it.

use std::fmt;

use bytes::Bytes;
use ring::digest::{SHA256, digest};

use super::{Action, CATEGORIES, IsCommand, Login, Rights, Scope, redis_names};
use crate::{Refusal, Topic, glob_matches, limits, printable};

/// The SHA-256 hash of a password. Redis uses the same, so its `#hash` rules work here.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PasswordHash(pub [u8; 32]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> Self {
        let mut hash = [0; 32];
        hash.copy_from_slice(digest(&SHA256, password).as_ref());
        Self(hash)
    }

    fn parse(hex: &[u8]) -> Result<Self, &'static str> {
        let digit = |&byte: &u8| char::from(byte).to_digit(16);
        let byte = |pair: &[u8]| Some((digit(pair.first()?)? * 16 + digit(pair.get(1)?)?) as u8);
        let bytes: Option<Vec<_>> = hex.chunks(2).map(byte).collect();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or(
            "The password hash must be exactly 64 characters and contain only lowercase \
             hexadecimal characters",
        )
    }

    pub(crate) fn hex(&self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

impl fmt::Debug for PasswordHash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(a password)")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct User {
    pub is_enabled: bool,
    pub needs_no_password: bool,
    pub passwords: Vec<PasswordHash>,
    pub patterns: Vec<(Bytes, Rights)>,
    pub channels: Vec<Bytes>,
    /// Whether the user starts from `+@all` or from `-@all`. The rules in `commands` override it.
    pub has_all_commands: bool,
    /// Rules that allow (`true`) or forbid commands. The last rule that matches a command decides.
    pub commands: Vec<(bool, Commands)>,
}

/// The commands that a rule such as `+get` or `-@write` allows or forbids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Commands {
    Category(String),
    /// A command, including its subcommands.
    Named(String),
}

impl User {
    pub(super) fn unrestricted() -> Self {
        Self {
            is_enabled: true,
            needs_no_password: true,
            patterns: vec![("*".into(), Rights::ALL)],
            channels: vec!["*".into()],
            has_all_commands: true,
            ..Self::default()
        }
    }

    pub(super) fn may_do_anything(&self) -> bool {
        self.has_all_commands
            && self.commands.is_empty()
            && matches!(&self.patterns[..], [(pattern, Rights::ALL)] if pattern[..] == *b"*")
            && matches!(&self.channels[..], [pattern] if pattern[..] == *b"*")
    }

    pub(super) fn can_log_in(&self) -> bool {
        self.is_enabled && (self.needs_no_password || !self.passwords.is_empty())
    }

    pub(super) fn accepts(&self, login: Login) -> bool {
        self.is_enabled
            && match login {
                Login::Node | Login::PasswordFile => true,
                Login::Missing => false,
                Login::Open => self.needs_no_password,
                Login::Password(hash) => self.needs_no_password || self.passwords.contains(&hash),
            }
    }

    /// A read of the past also counts as a member of `@history`.
    pub(super) fn may_run(&self, action: &impl Action, is_past: bool) -> bool {
        let fits = |(_, commands): &&(bool, Commands)| match commands {
            Commands::Category(name) => action.is_in(name) || (is_past && name == "history"),
            Commands::Named(name) => {
                action.name() == name || action.name().split('|').next() == Some(name)
            }
        };
        let decisive = self.commands.iter().rfind(fits);
        decisive
            .map_or_else(|| self.has_all_commands || action.is_harmless(), |&(allows, _)| allows)
    }

    pub(super) fn has(&self, needed: Rights, scope: Scope<'_>) -> bool {
        let covers = |pattern: &[u8]| match scope {
            _ if pattern == b"*" => true,
            Scope::Key(key) => glob_matches(pattern, key),
            // In a pattern with a character class or an escape, the final star might be a literal
            // character.
            Scope::Under(prefix) => {
                pattern.ends_with(b"*")
                    && !pattern.iter().any(|byte| br"[\".contains(byte))
                    && glob_matches(pattern, prefix)
            }
        };
        needed == Rights::NONE
            || self
                .patterns
                .iter()
                .any(|(pattern, rights)| rights.include(needed) && covers(pattern))
    }

    /// A subscription pattern must equal one of the user's patterns. Any other could match channels
    /// that the user may not read.
    pub(crate) fn may_use(&self, topic: Topic, name: &[u8]) -> bool {
        self.channels.iter().any(|allowed| match topic {
            Topic::Channel | Topic::Shard => glob_matches(allowed, name),
            Topic::Pattern => allowed == "*" || allowed == name,
        })
    }

    pub(super) fn with(mut self, rules: &[Bytes], is_command: IsCommand) -> Result<Self, Refusal> {
        for rule in rules {
            self.apply(rule, is_command).map_err(|problem| {
                // The reply to a write is stored in the Raft log, so it must not quote a password.
                let is_secret = rule.first().is_some_and(|first| b"><#!".contains(first));
                let rule = printable(if is_secret { &rule[..1] } else { rule });
                Refusal::new(format!("ERR Error in ACL SETUSER modifier '{rule}': {problem}"))
            })?;
        }
        Ok(self)
    }

    fn apply(&mut self, rule: &[u8], is_command: IsCommand) -> Result<(), &'static str> {
        match (&rule.to_ascii_lowercase()[..], rule) {
            (b"on", _) => self.is_enabled = true,
            (b"off", _) => self.is_enabled = false,
            (b"nopass", _) => (self.needs_no_password, self.passwords) = (true, Vec::new()),
            (b"resetpass", _) => (self.needs_no_password, self.passwords) = (false, Vec::new()),
            (b"allkeys", _) => self.add_pattern(b"*", Rights::ALL)?,
            (b"resetkeys", _) => self.patterns.clear(),
            (b"allchannels" | b"&*", _) => self.channels = vec!["*".into()],
            (b"resetchannels", _) => self.channels.clear(),
            (b"allcommands" | b"+@all", _) => {
                (self.has_all_commands, self.commands) = (true, Vec::new())
            }
            (b"nocommands" | b"-@all", _) => {
                (self.has_all_commands, self.commands) = (false, Vec::new())
            }
            (b"reset", _) => *self = Self::default(),
            (b"" | b"clearselectors" | b"sanitize-payload" | b"skip-sanitize-payload", _) => {}
            // Every user can use every database, so this rule changes nothing.
            (b"alldbs", _) => {}
            (b"resetdbs" | [b'd', b'b', b'=', ..], _) => return Err(NO_DATABASE_RULES),
            (_, [b'>', password @ ..]) => self.add_password(PasswordHash::of(password)),
            (_, [b'#', hex @ ..]) => self.add_password(PasswordHash::parse(hex)?),
            (_, [b'<', password @ ..]) => self.remove_password(PasswordHash::of(password))?,
            (_, [b'!', hex @ ..]) => self.remove_password(PasswordHash::parse(hex)?)?,
            (_, [b'~', pattern @ ..]) => self.add_pattern(pattern, Rights::ALL)?,
            (_, [b'%', rest @ ..]) => {
                let tilde = rest.iter().position(|&byte| byte == b'~').ok_or(SYNTAX)?;
                self.add_pattern(&rest[tilde + 1..], parse_rights(&rest[..tilde]).ok_or(SYNTAX)?)?;
            }
            (_, [b'&', channel @ ..]) if self.channels.iter().any(|known| known == channel) => {}
            (_, [b'&', channel @ ..]) => self.channels.push(checked_pattern(channel)?),
            ([sign @ (b'+' | b'-'), name @ ..], _) => {
                let named = Commands::parse(name, is_command)?;
                self.commands.retain(|(_, earlier)| *earlier != named);
                self.commands.push((*sign == b'+', named));
            }
            ([b'(', ..], _) => return Err("selectors are not supported; use %R~ and %W~ patterns"),
            _ => return Err(SYNTAX),
        }
        let longest = self.passwords.len().max(self.patterns.len()).max(self.channels.len());
        let too_many = "a user is limited to 1,000 passwords, and as many patterns";
        if longest > limits::USER_RULES { Err(too_many) } else { Ok(()) }
    }

    fn add_password(&mut self, hash: PasswordHash) {
        self.passwords.retain(|&known| known != hash);
        self.passwords.push(hash);
        self.needs_no_password = false;
    }

    fn remove_password(&mut self, hash: PasswordHash) -> Result<(), &'static str> {
        let found = self.passwords.iter().position(|&known| known == hash);
        let missing = "The password you are trying to remove from the user does not exist";
        self.passwords.remove(found.ok_or(missing)?);
        Ok(())
    }

    fn add_pattern(&mut self, pattern: &[u8], rights: Rights) -> Result<(), &'static str> {
        let known = self.patterns.iter_mut().find(|(known, _)| known == pattern);
        let had = known.as_ref().map_or(Rights::NONE, |(_, had)| *had);
        // `~*` replaces the earlier patterns, also when several rules add up to it.
        let completes =
            rights == Rights::ALL || (had != Rights::ALL && had | rights == Rights::ALL);
        match known {
            _ if pattern == b"*" && completes => self.patterns = vec![("*".into(), Rights::ALL)],
            Some((_, known)) => *known = *known | rights,
            None => self.patterns.push((checked_pattern(pattern)?, rights)),
        }
        Ok(())
    }

    pub fn flag_rules(&self) -> Vec<Bytes> {
        let flags = [
            Some(if self.is_enabled { "on" } else { "off" }),
            self.needs_no_password.then_some("nopass"),
        ];
        flags.into_iter().flatten().map(Bytes::from).collect()
    }

    pub fn key_rules(&self) -> Vec<Bytes> {
        let rule = |(pattern, rights): &(Bytes, Rights)| {
            let granted = Rights::LETTERS.into_iter().filter(|&(_, right)| rights.include(right));
            let letters = [b'%'].into_iter().chain(granted.map(|(letter, _)| letter));
            let letters = letters.filter(|_| *rights != Rights::ALL);
            letters.chain([b'~']).chain(pattern.iter().copied()).collect()
        };
        self.patterns.iter().map(rule).collect()
    }

    pub fn channel_rules(&self) -> Vec<Bytes> {
        self.channels.iter().map(|channel| [b"&", &channel[..]].concat().into()).collect()
    }

    pub fn command_rules(&self) -> Vec<Bytes> {
        let base = (self.has_all_commands, Commands::Category("all".to_owned()));
        let rule = |(allows, commands)| {
            let sign = if allows { '+' } else { '-' };
            match commands {
                Commands::Category(name) => format!("{sign}@{name}").into(),
                Commands::Named(name) => format!("{sign}{name}").into(),
            }
        };
        [base].into_iter().chain(self.commands.iter().cloned()).map(rule).collect()
    }

    pub(super) fn rules(&self) -> Vec<Bytes> {
        let passwords = self.passwords.iter().map(|hash| format!("#{}", hash.hex()).into());
        let reset = (self.channels != ["*"]).then(|| "resetchannels".into());
        let rules = self.flag_rules().into_iter().chain(passwords).chain(self.key_rules());
        rules.chain(reset).chain(self.channel_rules()).chain(self.command_rules()).collect()
    }
}

const SYNTAX: &str = "Syntax error";
const NO_DATABASE_RULES: &str = "a user cannot be limited to some databases; use key patterns";

impl Commands {
    /// `name` is in lower case.
    fn parse(name: &[u8], is_command: IsCommand) -> Result<Self, &'static str> {
        let is_redis_name = redis_names::is_listed(name);
        let text = String::from_utf8_lossy(name);
        match (text.strip_prefix('@'), text.split_once('|')) {
            (Some(category), _) if is_redis_name || CATEGORIES.contains(&category) => {
                Ok(Self::Category(category.to_owned()))
            }
            _ if is_redis_name || is_command(name) => Ok(Self::Named(text.into())),
            (_, Some(("select", _))) => Err(NO_DATABASE_RULES),
            _ => Err("Unknown command or category name in ACL"),
        }
    }
}

fn parse_rights(letters: &[u8]) -> Option<Rights> {
    let right = |letter: &u8| {
        Rights::LETTERS.into_iter().find(|(known, _)| known.eq_ignore_ascii_case(letter))
    };
    let rights = letters.iter().try_fold(Rights::NONE, |all, letter| Some(all | right(letter)?.1));
    rights.filter(|&rights| rights != Rights::NONE)
}

/// Refuses spaces and control characters, because `ACL LIST` separates rules by spaces and users by
/// lines.
fn checked_pattern(pattern: &[u8]) -> Result<Bytes, &'static str> {
    if pattern.len() > limits::NAME_BYTES {
        return Err("a pattern is limited to 1 KiB");
    }
    let is_plain = pattern.iter().all(|byte| *byte != b' ' && !byte.is_ascii_control());
    is_plain.then(|| Bytes::copy_from_slice(pattern)).ok_or(SYNTAX)
}
