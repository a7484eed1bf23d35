//! The identity behind a request.

use bytes::Bytes;

use super::{PasswordHash, user_name};

/// The sender of a request. The versions that the request writes record its writer and user.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Author {
    pub writer: Bytes,
    /// The user's name. It is empty for the default user.
    pub user: Bytes,
    /// Whether the sender is a change-data-capture feed. Its versions then have the operation
    /// `CDC`.
    pub is_feed: bool,
    pub login: Login,
    /// The trace id and span id, if the request is being traced.
    pub trace: Option<[u8; 24]>,
}

impl Author {
    pub fn user_name(&self) -> &[u8] {
        user_name(&self.user)
    }
}

/// How a caller has authenticated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Login {
    /// The node's own request, which may do anything.
    #[default]
    Node,
    /// The caller gave no password, although the node's password file requires one.
    Missing,
    /// The caller gave no password. This is valid for as long as the user needs none.
    Open,
    /// The caller gave this password. It is valid for as long as the user has it.
    Password(PasswordHash),
    /// The caller gave the password in the node's password file, and is the default user.
    PasswordFile,
}
