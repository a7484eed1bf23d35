//! Turns credentials into a [`Login`]. What a login allows is decided when each request is
//! evaluated.

use std::sync::Arc;

use asofkv_cluster::Consistency;
use asofkv_commands::acl::{DEFAULT_USER, Login, PasswordHash};
use asofkv_commands::operations::{Permission, Query};
use asofkv_commands::{Author, Refusal, RefusalKind, Request};
use asofkv_store::Db;
use bytes::Bytes;

use super::Gateway;

const WRONG_PASSWORD: Refusal = Refusal::fixed_with_kind(
    RefusalKind::Unauthenticated,
    "WRONGPASS invalid username-password pair or user is disabled.",
);

impl Gateway {
    /// The login of a caller who has shown no credentials.
    pub(crate) fn anonymous(&self) -> Login {
        if self.options.security.password().is_some() { Login::Missing } else { Login::Open }
    }

    /// Returns `caller` logged in as `user`. The password is checked against the users that this
    /// node has applied.
    pub(crate) fn log_in(
        &self,
        caller: &Author,
        user: &[u8],
        password: &[u8],
    ) -> Result<Author, Refusal> {
        let (users, hash) = (self.node.users(), PasswordHash::of(password));
        let user = if user == DEFAULT_USER { Bytes::new() } else { Bytes::copy_from_slice(user) };
        let login = match self.options.security.password().filter(|_| user.is_empty()) {
            Some(own) if own == hash => Login::PasswordFile,
            // A password file overrides the default user's `nopass`.
            Some(_) if !users.has_password(DEFAULT_USER, hash) => Login::Missing,
            _ => Login::Password(hash),
        };
        let author = Author { user, login, ..caller.clone() };
        if users.is_logged_in(&author) { Ok(author) } else { Err(WRONG_PASSWORD) }
    }

    /// Whether the author gave a real password. A user with `nopass` is let in with any password,
    /// which proves nothing.
    pub(crate) fn knows_a_password(&self, author: &Author) -> bool {
        match author.login {
            Login::Password(hash) => self.node.users().has_password(author.user_name(), hash),
            login => login == Login::PasswordFile,
        }
    }

    /// Checks the author's right to do something that is not a request, such as making a backup.
    pub(crate) async fn require(&self, right: Right, author: &Arc<Author>) -> Result<(), Refusal> {
        let (permission, consistency) = match right {
            Right::Inspect => (Permission::Inspect, Consistency::Linearizable),
            Right::Audit(prefix) => (Permission::Audit(prefix), Consistency::Linearizable),
            Right::Administer => (Permission::Administer, Consistency::Linearizable),
            Right::AdministerLocally => (Permission::Administer, Consistency::Local),
        };
        let request = Request::query(author.clone(), Db::default(), Query::Check(permission));
        let mut pipeline = self.node.run(vec![request], consistency, None).await;
        pipeline.next().await.into_result().map(drop)
    }
}

pub enum Right {
    /// The right to see a node's status, as `INFO` does.
    Inspect,
    /// The right to read the history under a prefix.
    Audit(Bytes),
    /// `@admin`, with the admin right on every key.
    Administer,
    /// Like `Administer`, but checked against this node's own state, so that it works without a
    /// quorum.
    AdministerLocally,
}
