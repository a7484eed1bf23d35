//! The protocols that clients speak: RESP, gRPC and HTTP.
//!
//! Each protocol turns what it receives into a [`Request`](asofkv_commands::Request) and hands that
//! to the node. What a request means, and who may make it, is decided in `asofkv_commands`.
//!
//! - `resp` serves Redis clients. Its requests hold Redis commands.
//! - `grpc` and `http` serve the typed API. Both go through `api`, which converts a call into a
//!   typed operation, and its result into a response.
//! - `console` is the web console, which `http` serves.
//! - `server` has what all of them share: listeners, TLS, logins and telemetry.

mod api;
mod console;
pub mod grpc;
pub mod http;
pub mod resp;
mod server;

pub use server::proxy::Proxies;
pub use server::security::ClientSecurity;
pub use server::tls::Tls;
pub use server::{Gateway, Options};
