//! The password and the certificate of the client ports.

use asofkv_commands::acl::PasswordHash;
use parking_lot::RwLock;

use super::tls::Tls;

/// The credentials of the client ports, which may be replaced while the node serves. A change
/// applies to later logins and handshakes, and leaves open connections as they are.
#[derive(Default)]
pub struct ClientSecurity {
    password: RwLock<Option<PasswordHash>>,
    tls: RwLock<Option<Tls>>,
}

impl ClientSecurity {
    pub fn set_password(&self, password: PasswordHash) {
        *self.password.write() = Some(password);
    }

    pub fn set_tls(&self, tls: Tls) {
        *self.tls.write() = Some(tls);
    }

    /// The default user's password on this node, from its password file.
    pub fn password(&self) -> Option<PasswordHash> {
        *self.password.read()
    }

    pub(super) fn tls(&self) -> Option<Tls> {
        self.tls.read().clone()
    }
}
