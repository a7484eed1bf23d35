//! Parses an HTTP request: the key in its path, its query string and its body.

use std::sync::Arc;
use std::time::Duration;

use asofkv_commands::time::{TimeSpec, parse_duration};
use asofkv_commands::{Author, Refusal, limits, printable};
use axum::extract::{FromRequest, Request};
use axum::http::header::CONTENT_LENGTH;
use axum::http::{StatusCode, Uri};
use base64::Engine;
use base64::engine::general_purpose::{STANDARD_PAD_INDIFFERENT, URL_SAFE_PAD_INDIFFERENT};
use bytes::Bytes;
use futures_util::StreamExt;
use percent_encoding::percent_decode_str;
use serde::de::{DeserializeOwned, Deserializer, Error, Visitor};

use super::Failure;
use crate::Gateway;
use crate::api::{self, Call, pb};

/// The timeout applies to each chunk of a body, so a slow client is served but a silent one is not
/// waited for.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);

/// The parameters for which an empty value has a meaning: every key, the key whose name is empty,
/// and the first page.
const MAY_BE_EMPTY: [&str; 3] = ["prefix", "key", "cursor"];

pub struct Input {
    pub gateway: Arc<Gateway>,
    pub uri: Uri,
    pub author: Arc<Author>,
    body: Vec<u8>,
}

impl FromRequest<Arc<Gateway>> for Input {
    type Rejection = Failure;

    async fn from_request(request: Request, gateway: &Arc<Gateway>) -> Result<Self, Failure> {
        let (head, body) = request.into_parts();
        let addresses = *head.extensions.get().ok_or(Refusal::BUG)?;
        let author = gateway.author(&head.headers, addresses).await?;
        let too_large =
            || Failure::new(StatusCode::PAYLOAD_TOO_LARGE, "a request is limited to 64 MiB");
        let announced =
            head.headers.get(CONTENT_LENGTH).and_then(|len| len.to_str().ok()?.parse().ok());
        if announced > Some(limits::REQUEST_BYTES) {
            return Err(too_large());
        }
        let (mut parts, mut body) = (body.into_data_stream(), Vec::new());
        let stalled = |_| Failure::new(StatusCode::REQUEST_TIMEOUT, "the body stopped arriving");
        while let Some(part) =
            tokio::time::timeout(BODY_TIMEOUT, parts.next()).await.map_err(stalled)?
        {
            body.extend_from_slice(&part.map_err(|_| Failure::bad("the body ends too early"))?);
            if body.len() > limits::REQUEST_BYTES {
                return Err(too_large());
            }
        }
        Ok(Self { gateway: gateway.clone(), uri: head.uri, author, body })
    }
}

impl Input {
    pub async fn call<T: TryFrom<api::Response>>(
        &self,
        call: impl Into<Call>,
    ) -> Result<T, Failure> {
        Ok(self.gateway.call("http", &self.author, &call.into()).await?)
    }

    /// The key between two fixed parts of the path.
    pub fn key(&self, before: &str, after: &str) -> Result<Bytes, Failure> {
        let key = self.uri.path().strip_prefix(before).and_then(|rest| rest.strip_suffix(after));
        Ok(percent_decode_str(key.ok_or_else(Failure::method_not_allowed)?).collect())
    }

    /// Refuses a parameter that is unknown, empty or given two values. A misspelt `at`, or one that
    /// was filled in from an unset shell variable, must not read the present.
    pub fn query(&self, known: &[&str]) -> Result<Query<'_>, Failure> {
        let pairs = self.uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        let pairs: Vec<_> = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
        let known = [&["db"], known].concat();
        let query = Query(pairs);
        for &(given, value) in &query.0 {
            let Some(name) = known.iter().find(|known| known.eq_ignore_ascii_case(given)) else {
                let (given, known) = (printable(given.as_bytes()), known.join(", "));
                let problem = format!("there is no parameter '{given}' here, only: {known}");
                return Err(Failure::bad(problem));
            };
            if value.is_empty() && !MAY_BE_EMPTY.contains(name) {
                let problem = format!("the parameter '{name}' is empty; give a value or omit it");
                return Err(Failure::bad(problem));
            } else if query.raw(name) != Some(value) {
                return Err(Failure::bad(format!("the parameter '{name}' is given two values")));
            }
        }
        Ok(query)
    }

    /// Parses the body as JSON, whatever its `Content-Type`. An empty body counts as an empty
    /// object.
    pub fn json<T: DeserializeOwned>(&self) -> Result<T, Failure> {
        let text = self.body.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&self.body).trim_ascii();
        if !text.is_empty() && !text.starts_with(b"{") {
            return Err(Failure::bad(
                r#"the body must be a JSON object in UTF-8, like {"value": "…"}"#,
            ));
        }
        serde_json::from_slice(if text.is_empty() { b"{}" } else { text }).map_err(|error| {
            let problem: String = error.to_string().chars().take(300).collect();
            Failure::bad(format!("the body is not what this route takes: {problem}"))
        })
    }
}

pub struct Query<'a>(Vec<(&'a str, &'a str)>);

impl Query<'_> {
    pub fn has(&self, name: &str) -> bool {
        self.raw(name).is_some()
    }

    fn raw(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(given, _)| given.eq_ignore_ascii_case(name)).map(|(_, value)| *value)
    }

    pub fn bytes(&self, name: &str) -> Bytes {
        percent_decode_str(&self.raw(name).unwrap_or_default().replace('+', " ")).collect()
    }

    /// Returns the parameter `key` or `prefix`, and whether it is the key.
    pub fn key_or_prefix(&self) -> Result<(Bytes, bool), Failure> {
        match (self.has("key"), self.has("prefix")) {
            (true, true) => Err(Failure::bad("give a key or a prefix, not both")),
            (true, false) => Ok((self.bytes("key"), true)),
            (false, _) => Ok((self.bytes("prefix"), false)),
        }
    }

    pub fn flag(&self, name: &str) -> Result<bool, Failure> {
        match &*self.text(name).to_ascii_lowercase() {
            "true" | "1" => Ok(true),
            "false" | "0" | "" => Ok(false),
            _ => Err(Failure::bad(format!("{name} must be true or false"))),
        }
    }

    /// Returns `None` if the parameter is not given.
    pub fn optional(&self, name: &str) -> Option<Bytes> {
        self.raw(name).map(|_| self.bytes(name))
    }

    pub fn duration(&self, name: &str) -> Result<Option<Duration>, Failure> {
        let parsed = self.optional(name).map(|text| parse_duration(&text));
        parsed.transpose().map_err(|problem| Failure::bad(format!("{name}: {problem}")))
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8_lossy(&self.bytes(name)).into_owned()
    }

    /// Returns 0 if the parameter is not given.
    pub fn number(&self, name: &str) -> Result<u32, Failure> {
        let parse = |_| {
            self.text(name)
                .trim()
                .parse()
                .map_err(|_| Failure::bad(format!("{name} must be a whole number")))
        };
        self.raw(name).map_or(Ok(0), parse)
    }

    /// A `+` means a space, as in a form. If the time does not parse that way, the last `+` is
    /// taken as the sign of a UTC offset.
    pub fn time(&self, name: &str) -> Option<pb::Time> {
        let raw = self.raw(name)?;
        let spaced = self.text(name);
        let zoned =
            raw.rsplit_once('+').map(|(time, zone)| format!("{}+{zone}", time.replace('+', " ")));
        let zoned = zoned.map(|text| percent_decode_str(&text).decode_utf8_lossy().into_owned());
        let text = zoned.filter(|_| TimeSpec::parse(spaced.as_bytes()).is_err()).unwrap_or(spaced);
        Some(pb::Time { time: Some(pb::time::Time::Text(text)) })
    }
}

/// Decodes a value from whichever of its two fields was given.
pub fn value(text: Option<String>, base64: Option<String>) -> Result<Bytes, Failure> {
    match (text, base64) {
        (Some(text), None) => Ok(text.into()),
        (None, Some(mut encoded)) => {
            encoded.retain(|c| !c.is_ascii_whitespace());
            let decoded = STANDARD_PAD_INDIFFERENT
                .decode(&encoded)
                .or_else(|_| URL_SAFE_PAD_INDIFFERENT.decode(&encoded));
            decoded.map(Bytes::from).map_err(|_| Failure::bad("valueBase64 is not Base64"))
        }
        (None, None) => Err(Failure::bad("the body needs a value, or a valueBase64")),
        (Some(_), Some(_)) => Err(Failure::bad("give a value or a valueBase64, not both")),
    }
}

/// A time in a body. It is a string in any accepted spelling, or a number for Unix time.
pub struct TimeField(pub String);

impl<'de> serde::Deserialize<'de> for TimeField {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(Self(String::new()))
    }
}

impl Visitor<'_> for TimeField {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("a time")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self, E> {
        Ok(Self(text.to_owned()))
    }

    fn visit_u64<E: Error>(self, number: u64) -> Result<Self, E> {
        Ok(Self(number.to_string()))
    }

    fn visit_f64<E: Error>(self, number: f64) -> Result<Self, E> {
        Ok(Self(number.to_string()))
    }
}

impl Input {
    /// For routes that change many keys. If a parameter in the body were silently ignored, they would
    /// change more than was meant.
    pub fn refuse_a_body(&self) -> Result<(), Failure> {
        match self.json::<serde_json::Map<_, _>>()?.is_empty() {
            true => Ok(()),
            false => Err(Failure::bad("this route takes its parameters in the query, and no body")),
        }
    }
}
