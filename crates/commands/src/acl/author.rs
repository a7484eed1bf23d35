//! The identity behind a request.

use bytes::Bytes;

use super::{DEFAULT_USER, PasswordHash};

/// Who a request is from, and so who its versions are credited to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Author {
    pub writer: Bytes,
    /// Empty for the default user.
    pub user: Bytes,
    /// Its versions have the operation `CDC`.
    pub is_feed: bool,
    pub login: Login,
    /// The ids of a trace and of a span in it, if the request is being followed.
    pub trace: Option<[u8; 24]>,
}

impl Author {
    pub fn user_name(&self) -> &[u8] {
        if self.user.is_empty() { DEFAULT_USER } else { &self.user }
    }
}

/// How a caller has shown who it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Login {
    /// The node's own request, which may do anything.
    #[default]
    Node,
    /// No password, where the node's password file demands one.
    Missing,
    /// No password, which will do for as long as the user needs none.
    Open,
    /// For as long as the user has this password.
    Password(PasswordHash),
    /// The default user, by the node's password file.
    PasswordFile,
}
