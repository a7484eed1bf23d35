//! The protocols that clients speak. Each turns what it receives into the same
//! [`Command`](asofkv_commands::Command)s and hands them to the node; none has rules of its own.
//!
//! To follow a RESP request, read `resp/` in this order: `connection` (the socket), `parser`
//! (frames), `session` (commands and transactions), `encoder` (replies). gRPC and HTTP both go through `api/`.

mod api;
mod console;
pub mod grpc;
pub mod http;
pub mod resp;
mod server;

pub use server::tls::Tls;
pub use server::{Gateway, Options};
