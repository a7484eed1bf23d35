//! Access control: the users, and what each of them may do.
//!
//! A gateway only turns credentials into a [`Login`]. Each time a request is evaluated, that login
//! is checked against the current users. So every protocol gets the same checks, and removing a
//! user takes effect at once.

mod author;
mod categories;
pub(crate) mod redis_names;
mod rights;
mod user;

use std::collections::BTreeMap;

use bytes::Bytes;

pub use self::author::{Author, Login};
pub(crate) use self::categories::Action;
pub use self::categories::{CATEGORIES, IsCommand};
pub use self::rights::Rights;
pub(crate) use self::rights::Scope;
pub use self::user::{Commands, PasswordHash, User};
use crate::{Refusal, Topic, limits};

pub const DEFAULT_USER: &[u8] = b"default";

/// Returns the name that clients see. Requests and versions have an empty one for the default user.
pub fn user_name(stored: &[u8]) -> &[u8] {
    if stored.is_empty() { DEFAULT_USER } else { stored }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Users {
    by_name: BTreeMap<Bytes, User>,
    /// Whether the default user needs no password and may do anything. It is cached because each
    /// request asks three times.
    is_open: bool,
}

impl Default for Users {
    fn default() -> Self {
        let by_name = [(Bytes::from_static(DEFAULT_USER), User::unrestricted())].into();
        Self { by_name, is_open: true }
    }
}

impl Users {
    /// Each user's name, with the `ACL SETUSER` rules that would recreate the user.
    pub fn describe(&self) -> impl Iterator<Item = (&Bytes, Vec<Bytes>)> {
        self.by_name.iter().map(|(name, user)| (name, user.rules()))
    }

    /// Rebuilds the users from the output of [`Users::describe`].
    pub fn with(
        described: impl IntoIterator<Item = (Bytes, Vec<Bytes>)>,
        is_command: IsCommand,
    ) -> Result<Self, Refusal> {
        let mut users = Self::default();
        for (name, rules) in described {
            users.insert(&name, User::default().with(&rules, is_command)?);
        }
        Ok(users)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Bytes, &User)> {
        self.by_name.iter()
    }

    pub fn contains(&self, name: &[u8]) -> bool {
        self.by_name.contains_key(name)
    }

    pub(crate) fn get(&self, name: &[u8]) -> Option<&User> {
        self.by_name.get(name)
    }

    pub(crate) fn set(
        &mut self,
        name: &[u8],
        rules: &[Bytes],
        is_command: IsCommand,
    ) -> Result<(), Refusal> {
        let is_odd = |c: char| c.is_whitespace() || c.is_control();
        if str::from_utf8(name).is_ok_and(|name| name.contains(is_odd)) {
            return Err(Refusal::fixed("ERR Usernames can't contain spaces or null characters"));
        } else if !(1..=limits::NAME_BYTES).contains(&name.len()) || str::from_utf8(name).is_err() {
            return Err(Refusal::fixed("ERR a user's name is from 1 byte to 1 KiB of text"));
        }
        let user = self.by_name.get(name).cloned().unwrap_or_default().with(rules, is_command)?;
        self.insert(name, user);
        Ok(())
    }

    pub fn insert(&mut self, name: &[u8], user: User) {
        if name == DEFAULT_USER {
            self.is_open = user.accepts(Login::Open) && user.may_do_anything();
        }
        self.by_name.insert(Bytes::copy_from_slice(name), user);
    }

    pub(crate) fn remove(&mut self, name: &[u8]) -> Result<bool, Refusal> {
        if name == DEFAULT_USER {
            return Err(Refusal::fixed("ERR The 'default' user cannot be removed"));
        }
        Ok(self.by_name.remove(name).is_some())
    }

    /// Refuses users that are too large, or among whom nobody can run `set_user` (`ACL SETUSER`).
    /// Users survive a restart here, unlike in Redis, so such a lockout would be permanent.
    pub(crate) fn check(&self, set_user: &impl Action) -> Result<(), Refusal> {
        let bytes = |(name, rules): (&Bytes, Vec<Bytes>)| name.len() + rules.concat().len();
        if self.describe().map(bytes).sum::<usize>() > limits::USERS_BYTES {
            return Err(Refusal::fixed("ERR all users and their rules are limited to 1 MiB"));
        }
        let manages = |user: &User| {
            user.can_log_in()
                && user.may_run(set_user, false)
                && user.has(Rights::ADMIN, Scope::Under(b""))
        };
        self.by_name.values().any(manages).then_some(()).ok_or(Refusal::fixed(
            "ERR that would leave no user who can manage users; first make one with \
             ACL SETUSER name on >password ~* +@all",
        ))
    }

    /// Returns the user whose rules restrict the author, or `None` if the author may do anything.
    /// Fails if the author's login is no longer valid.
    pub(crate) fn of(&self, author: &Author) -> Result<Option<&User>, Refusal> {
        let is_anonymous = author.login == Login::Open && author.user.is_empty();
        if author.login == Login::Node || (is_anonymous && self.is_open) {
            return Ok(None);
        }
        let user = self.by_name.get(author.user_name()).filter(|user| user.accepts(author.login));
        Ok(Some(user.ok_or(Refusal::NO_LOGIN)?).filter(|user| !user.may_do_anything()))
    }

    /// Whether the author is logged in, and may run any command on any key.
    pub fn is_unrestricted(&self, author: &Author) -> bool {
        matches!(self.of(author), Ok(None))
    }

    pub fn is_logged_in(&self, author: &Author) -> bool {
        self.of(author).is_ok()
    }

    /// Whether this is one of the user's passwords. It is false for a user who merely accepts any
    /// password.
    pub fn has_password(&self, name: &[u8], password: PasswordHash) -> bool {
        self.get(name).is_some_and(|user| user.passwords.contains(&password))
    }

    pub fn may_read(&self, author: &Author, key: &[u8]) -> bool {
        self.of(author)
            .is_ok_and(|user| user.is_none_or(|it| it.has(Rights::READ, Scope::Key(key))))
    }

    /// Checks an existing subscription again, after the users have changed.
    pub fn may_listen(&self, author: &Author, topic: Topic, name: &[u8]) -> bool {
        self.of(author).is_ok_and(|user| user.is_none_or(|user| user.may_use(topic, name)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn user(rules: &[Bytes]) -> User {
        User::default().with(rules, |_| false).unwrap()
    }

    #[test]
    fn rights_that_add_up_to_all_keys_replace_the_earlier_patterns() {
        for (rules, expected) in [
            ("~a %RW~* %HA~* ~b", "~* ~b"),
            ("~a %RW~* %H~*", "~a %RWH~*"),
            ("~* ~b %R~*", "~* ~b"),
            ("~* ~b ~*", "~*"),
        ] {
            let parsed = user(&Vec::from_iter(rules.split(' ').map(Bytes::from)));
            assert_eq!(parsed.key_rules().join(&b' '), expected.as_bytes());
            assert_eq!(user(&parsed.rules()), parsed);
        }
    }
}
