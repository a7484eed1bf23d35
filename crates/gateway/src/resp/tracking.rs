//! `CLIENT TRACKING` and the commands that go with it, for clients that cache what they read.

use std::sync::Arc;

use asofkv_cluster::{Invalidation, Tracker};
use asofkv_commands::{Access, Args, Author, Command, Group, Refusal, Reply, limits, printable};
use asofkv_store::Timestamp;

use super::Server;
use super::clients::Client;
use super::encoder::Protocol;
use super::pushes::Push;
use super::state::ConnectionState;

/// Which keys are tracked.
#[derive(Clone, Copy, Default, PartialEq)]
enum Mode {
    /// Those that the connection reads.
    #[default]
    Reads,
    /// Those that it reads straight after `CLIENT CACHING YES`.
    OptIn,
    /// Those that it reads, except straight after `CLIENT CACHING NO`.
    OptOut,
    /// All keys under its prefixes.
    Broadcast,
}

pub struct Tracking<'a> {
    pub tracker: Tracker<'a>,
    mode: Mode,
    /// The id of the connection that gets the invalidations, or 0 for this one.
    redirect: i64,
    is_redirect_broken: bool,
    /// Whether the connection's own writes cause no invalidations for it (`NOLOOP`).
    ignores_own_writes: bool,
    /// Whether `CLIENT CACHING` applies to the next command or transaction.
    pub has_exception: bool,
    /// The timestamps of the connection's writes since invalidations were last sent.
    pub own_writes: Vec<Timestamp>,
}

impl Tracking<'_> {
    /// Tracks the keys of commands that are about to run. A script is taken to read the keys that it
    /// declares.
    pub fn before_running(&self, commands: &[Command]) {
        let is_tracked = match self.mode {
            Mode::Reads => true,
            Mode::OptIn => self.has_exception,
            Mode::OptOut => !self.has_exception,
            Mode::Broadcast => false,
        };
        let reads =
            |it: &&Command| it.spec.access == Access::Read || it.spec.group == Group::Scripting;
        if is_tracked {
            self.tracker.track(commands.iter().filter(reads).flat_map(Command::keys));
        }
    }

    pub fn redirect(&self) -> i64 {
        self.redirect
    }

    pub fn is_broadcasting(&self) -> bool {
        self.mode == Mode::Broadcast
    }
}

/// Finds only a connection of the same user, because others must not learn this one's keys.
fn redirect_target(server: &Server, author: &Author, id: i64) -> Option<Arc<Client>> {
    server.clients.get(id).filter(|target| target.activity.lock().user_name() == author.user_name())
}

#[derive(Default)]
struct Options<'a> {
    redirect: i64,
    prefixes: Vec<&'a [u8]>,
    broadcasts: bool,
    opts_in: bool,
    opts_out: bool,
    ignores_own_writes: bool,
}

impl<'a> Options<'a> {
    fn parse(state: &ConnectionState<'_>, mut args: Args<'a>) -> Result<Self, Refusal> {
        let mut options = Self::default();
        while !args.is_empty() {
            let has_value = args.0.len() > 1;
            match () {
                () if has_value && args.keyword("redirect") => {
                    if options.redirect != 0 {
                        return Err(Refusal::fixed(
                            "ERR A client can only redirect to a single other client",
                        ));
                    }
                    options.redirect = args.integer()?;
                    if redirect_target(state.server, &state.author, options.redirect).is_none() {
                        return Err(Refusal::fixed(
                            "ERR The client ID you want redirect to does not exist",
                        ));
                    }
                }
                () if has_value && args.keyword("prefix") => options.prefixes.push(args.bytes()?),
                () if args.keyword("bcast") => options.broadcasts = true,
                () if args.keyword("optin") => options.opts_in = true,
                () if args.keyword("optout") => options.opts_out = true,
                () if args.keyword("noloop") => options.ignores_own_writes = true,
                () => return Err(Refusal::SYNTAX),
            }
        }
        Ok(options)
    }

    /// Returns the mode, given the one that tracking is already in.
    fn mode(&self, old: Option<Mode>) -> Result<Mode, Refusal> {
        let cannot_switch = |what| {
            Err(Refusal::new(format!(
                "ERR You can't switch {what} before disabling tracking for this client, and then \
                 re-enabling it with a different mode."
            )))
        };
        let Self { broadcasts, opts_in, opts_out, .. } = *self;
        let refuse = |message| Err(Refusal::fixed(message));
        match old {
            _ if !broadcasts && !self.prefixes.is_empty() => {
                refuse("ERR PREFIX option requires BCAST mode to be enabled")
            }
            Some(old) if (old == Mode::Broadcast) != broadcasts => {
                cannot_switch("BCAST mode on/off")
            }
            _ if broadcasts && (opts_in || opts_out) => {
                refuse("ERR OPTIN and OPTOUT are not compatible with BCAST")
            }
            _ if opts_in && opts_out => {
                refuse("ERR You can't specify both OPTIN mode and OPTOUT mode")
            }
            Some(Mode::OptOut) if opts_in => cannot_switch("OPTIN/OPTOUT mode"),
            Some(Mode::OptIn) if opts_out => cannot_switch("OPTIN/OPTOUT mode"),
            _ if broadcasts => Ok(Mode::Broadcast),
            _ if opts_in => Ok(Mode::OptIn),
            _ if opts_out => Ok(Mode::OptOut),
            _ => Ok(Mode::Reads),
        }
    }

    fn check_prefixes(&self, existing: &[bytes::Bytes]) -> Result<(), Refusal> {
        const MAX_PREFIXES: usize = 1000;
        if self.prefixes.len() > MAX_PREFIXES
            || self.prefixes.iter().any(|it| it.len() > limits::NAME_BYTES)
        {
            return Err(Refusal::fixed(
                "ERR CLIENT TRACKING is limited to 1,000 prefixes of 1 KiB each",
            ));
        }
        for (index, prefix) in self.prefixes.iter().enumerate() {
            let existing = existing.iter().map(|other| ("an existing", &other[..]));
            let later = self.prefixes[index + 1..].iter().map(|&other| ("another provided", other));
            let overlaps =
                |(_, other): &(_, &[u8])| other.starts_with(prefix) || prefix.starts_with(other);
            if let Some((which, other)) = existing.chain(later).find(overlaps) {
                let [prefix, other] = [prefix, other].map(printable);
                return Err(Refusal::new(format!(
                    "ERR Prefix '{prefix}' overlaps with {which} prefix '{other}'. Prefixes for a \
                     single client must not overlap."
                )));
            }
        }
        Ok(())
    }
}

impl ConnectionState<'_> {
    pub fn set_tracking(&mut self, mut args: Args<'_>) -> Result<(), Refusal> {
        let mut options = Options::parse(self, Args(&args.0[1..]))?;
        if !args.choice(&[("on", true), ("off", false)]).ok_or(Refusal::SYNTAX)? {
            self.tracking = None;
            return Ok(());
        }
        let mode = options.mode(self.tracking.as_ref().map(|old| old.mode))?;
        options.check_prefixes(self.tracking.as_ref().map_or(&[], |old| old.tracker.prefixes()))?;
        if mode == Mode::Broadcast && options.prefixes.is_empty() {
            options.prefixes.push(b"");
        }
        let mut new = self.tracking.is_none().then(|| self.server.gateway.node.tracker());
        let tracker = new.as_mut().or(self.tracking.as_mut().map(|old| &mut old.tracker));
        tracker.ok_or(Refusal::BUG)?.add_prefixes(&options.prefixes)?;
        self.tracking = new.or(self.tracking.take().map(|old| old.tracker)).map(|tracker| {
            Box::new(Tracking {
                tracker,
                mode,
                redirect: options.redirect,
                is_redirect_broken: false,
                ignores_own_writes: options.ignores_own_writes,
                has_exception: false,
                own_writes: Vec::new(),
            })
        });
        Ok(())
    }

    pub fn set_caching(&mut self, mut args: Args<'_>) -> Result<(), Refusal> {
        let tracking = self.tracking.as_mut().ok_or(Refusal::fixed(
            "ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or \
             OPTOUT mode enabled",
        ))?;
        let choices =
            [("yes", ("YES", Mode::OptIn, "OPTIN")), ("no", ("NO", Mode::OptOut, "OPTOUT"))];
        let (word, needed, name) = args.choice(&choices).ok_or(Refusal::SYNTAX)?;
        if tracking.mode != needed {
            let message = format!(
                "ERR CLIENT CACHING {word} is only valid when tracking is enabled in {name} mode."
            );
            return Err(Refusal::new(message));
        }
        tracking.has_exception = true;
        Ok(())
    }

    pub fn tracking_info(&self) -> Reply {
        let flags = self.tracking.as_ref().map_or(vec!["off"], |tracking| {
            let is = |mode| tracking.mode == mode;
            let flags = [
                ("on", true),
                ("bcast", is(Mode::Broadcast)),
                ("optin", is(Mode::OptIn)),
                ("caching-yes", is(Mode::OptIn) && tracking.has_exception),
                ("optout", is(Mode::OptOut)),
                ("caching-no", is(Mode::OptOut) && tracking.has_exception),
                ("noloop", tracking.ignores_own_writes),
                ("broken_redirect", tracking.is_redirect_broken),
            ];
            flags.into_iter().filter(|(_, is_set)| *is_set).map(|(flag, _)| flag).collect()
        });
        let mut prefixes =
            self.tracking.as_ref().map_or(Vec::new(), |it| it.tracker.prefixes().to_vec());
        prefixes.sort_unstable();
        Reply::fields([
            ("flags", Reply::Set(flags.into_iter().map(Reply::bulk).collect())),
            ("redirect", Reply::Integer(self.tracking.as_ref().map_or(-1, |it| it.redirect))),
            ("prefixes", Reply::Array(prefixes.into_iter().map(Reply::Bulk).collect())),
        ])
    }

    /// Takes the waiting invalidations, and returns what has to be sent on this connection.
    ///
    /// It first waits until this node has applied the connection's own writes. Their invalidations
    /// then leave with their replies, so the client does not read its old value back from its cache.
    pub async fn take_invalidations(&mut self) -> Option<Reply> {
        let (node, tracking) = (&self.server.gateway.node, self.tracking.as_mut()?);
        let own_writes = std::mem::take(&mut tracking.own_writes);
        if let Some(&last) = own_writes.last() {
            node.apply_through(last).await;
        }
        let mut invalidation =
            tracking.tracker.take(if tracking.ignores_own_writes { &own_writes } else { &[] })?;
        if let (Invalidation::Keys(names), Mode::Broadcast) = (&mut invalidation, tracking.mode) {
            let users = node.users();
            names.retain(|name| users.may_read(&self.author, name));
            names.first()?;
        }
        if tracking.redirect == 0 {
            return self
                .invalidation_reply(invalidation)
                .filter(|_| self.protocol == Protocol::Resp3);
        }
        let Some(target) = redirect_target(self.server, &self.author, tracking.redirect) else {
            tracking.is_redirect_broken = true;
            let words =
                vec![Reply::bulk("tracking-redir-broken"), Reply::Integer(tracking.redirect)];
            return (self.protocol == Protocol::Resp3).then_some(Reply::Push(words));
        };
        if !target.pushes.put(Push::Invalidation(invalidation)) {
            target.kill();
        }
        None
    }

    /// In RESP2 an invalidation is a pub/sub message, so only a subscriber can get one.
    pub fn invalidation_reply(&self, invalidation: Invalidation) -> Option<Reply> {
        let keys = match invalidation {
            Invalidation::Everything => Reply::Nil,
            Invalidation::Keys(names) => Reply::Array(names.into_iter().map(Reply::Bulk).collect()),
        };
        let start: &[_] = match self.protocol {
            Protocol::Resp3 => &["invalidate"],
            Protocol::Resp2 => {
                self.subscriber.as_ref().map(|_| &["message", "__redis__:invalidate"])?
            }
        };
        Some(Reply::Push(start.iter().map(|&word| Reply::bulk(word)).chain([keys]).collect()))
    }
}
