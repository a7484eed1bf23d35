//! Identifies and authenticates the caller of a gRPC or HTTP call from its headers.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use asofkv_cluster::Addresses;
use asofkv_cluster::telemetry::SpanIds;
use asofkv_commands::acl::{DEFAULT_USER, Login};
use asofkv_commands::{Author, Refusal, RefusalKind, limits};
use axum::http::HeaderMap;
use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT;

use crate::Gateway;

fn header<'a>(headers: &'a HeaderMap, name: &str) -> &'a [u8] {
    headers.get(name).map_or(b"", |value| value.as_bytes().trim_ascii())
}

impl Gateway {
    /// This reads only the headers, so a caller who is not logged in cannot make the node buffer a
    /// body.
    pub(crate) async fn author(
        &self,
        headers: &HeaderMap,
        addresses: Addresses,
    ) -> Result<Arc<Author>, Refusal> {
        let credentials = credentials(header(headers, "authorization"))?;
        refuse_other_origins(headers)?;
        let caller = Author {
            writer: writer(header(headers, "x-writer"), addresses.client)?.into(),
            user: Default::default(),
            is_feed: is_feed(header(headers, "x-origin"))?,
            login: self.anonymous(),
            trace: trace(header(headers, "traceparent"))
                .filter(|_| self.options.traces_per_second.is_some()),
        };
        let log_in = || match &credentials {
            Some((user, password)) => self.log_in(&caller, user, password),
            None if self.node.users().is_logged_in(&caller) => Ok(caller.clone()),
            None => Err(Refusal::NO_LOGIN),
        };
        let mut author = log_in();
        // The user may have been created a moment ago through another node.
        let may_be_new = credentials.is_some() || caller.login == Login::Open;
        if author.is_err() && may_be_new && self.node.catch_up().await {
            author = log_in();
        }
        let author = author?;
        if addresses.own.ip().to_canonical().is_loopback() && !self.knows_a_password(&author) {
            refuse_dns_rebinding(headers)?;
        }
        Ok(Arc::new(author))
    }
}

/// A user and a password.
type Credentials = (Vec<u8>, Vec<u8>);

fn credentials(authorization: &[u8]) -> Result<Option<Credentials>, Refusal> {
    let space = authorization.iter().position(|&byte| byte == b' ');
    let (scheme, rest) = authorization.split_at(space.unwrap_or(authorization.len()));
    let basic = || {
        let pair = STANDARD_PAD_INDIFFERENT.decode(rest.trim_ascii()).ok()?;
        let colon = pair.iter().position(|&byte| byte == b':')?;
        Some((pair[..colon].to_vec(), pair[colon + 1..].to_vec()))
    };
    let found = match &scheme.to_ascii_lowercase()[..] {
        b"" => return Ok(None),
        b"basic" => basic(),
        b"bearer" => Some((DEFAULT_USER.to_vec(), rest.trim_ascii().to_vec())),
        _ => None,
    };
    found.map(Some).ok_or(Refusal::fixed_with_kind(
        RefusalKind::Unauthenticated,
        "NOAUTH authorization is Basic and user:password in Base64, or Bearer and a password",
    ))
}

fn lowercase(headers: &HeaderMap, name: &str) -> String {
    String::from_utf8_lossy(header(headers, name)).to_ascii_lowercase()
}

/// Guards against cross-site requests. Any web page can make a browser call this node, and the
/// browser then names that page in `Origin`.
fn refuse_other_origins(headers: &HeaderMap) -> Result<(), Refusal> {
    let origin = lowercase(headers, "origin");
    let is_own = |(_, page)| page == lowercase(headers, "host");
    if !origin.is_empty() && !origin.split_once("://").is_some_and(is_own) {
        return Err(Refusal::fixed_with_kind(
            RefusalKind::PermissionDenied,
            "NOPERM a web page of another origin may not call this node",
        ));
    }
    Ok(())
}

/// Guards against DNS rebinding. A web page can point its own host name at the loopback address,
/// where a caller may need no password.
fn refuse_dns_rebinding(headers: &HeaderMap) -> Result<(), Refusal> {
    let host = lowercase(headers, "host");
    let name = host.rsplit_once(':').map_or(&*host, |(name, _)| name);
    let is_local =
        name.starts_with('[') || name.parse::<IpAddr>().is_ok() || name.ends_with(".localhost");
    if name.contains('.') && !is_local {
        return Err(Refusal::fixed_with_kind(
            RefusalKind::PermissionDenied,
            "NOPERM without a password, call a node on loopback by its address or as localhost",
        ));
    }
    Ok(())
}

fn writer(name: &[u8], client: SocketAddr) -> Result<String, Refusal> {
    match str::from_utf8(name) {
        Ok("") => Ok(client.ip().to_canonical().to_string()),
        Ok(name) if name.len() <= limits::NAME_BYTES && !name.contains(char::is_control) => {
            Ok(name.to_owned())
        }
        _ => Err(Refusal::fixed(
            "ERR x-writer must be up to 1 KiB of text without control characters",
        )),
    }
}

fn is_feed(origin: &[u8]) -> Result<bool, Refusal> {
    match &origin.to_ascii_lowercase()[..] {
        b"cdc" => Ok(true),
        b"app" | b"" => Ok(false),
        _ => Err(Refusal::fixed("ERR x-origin must be cdc or app")),
    }
}

/// The caller's span, if it is sampled. A malformed header is ignored, as the W3C specifies.
fn trace(traceparent: &[u8]) -> Option<SpanIds> {
    let mut fields = str::from_utf8(traceparent).ok()?.split('-').skip(1);
    let mut hex = |digits| {
        u128::from_str_radix(fields.next().filter(|field| field.len() == digits)?, 16).ok()
    };
    let (trace, span, flags) = (hex(32)?, hex(16)? as u64, hex(2)?);
    let ids = [&trace.to_be_bytes()[..], &span.to_be_bytes()].concat().try_into().ok();
    ids.filter(|_| trace != 0 && span != 0 && flags & 1 == 1)
}
