//! Reads the `AWS_*` and `GOOGLE_*` variables that configure the object store's client.
//!
//! `object_store` can read them itself, but it takes each value as it is, and panics at the first
//! request if a value does not fit in a URL or a header.

use std::ffi::OsString;
use std::str::FromStr;

use object_store::ClientConfigKey;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey};
use object_store::gcp::{GoogleCloudStorageBuilder, GoogleConfigKey};
use tonic::transport::Uri;
use url::Url;

/// What the value of a variable must look like.
enum Form {
    Url,
    /// It is sent in a header, or is part of a host name.
    Token,
    Path,
    Json,
    OneLine,
    Pem,
}

pub fn s3_builder(
    variables: impl Iterator<Item = (OsString, OsString)>,
) -> Result<AmazonS3Builder, String> {
    use AmazonS3ConfigKey::*;
    let form_of = |key: &AmazonS3ConfigKey| match key {
        Endpoint | S3Endpoint | StsEndpoint | MetadataEndpoint | ContainerCredentialsFullUri => {
            Form::Url
        }
        AccessKeyId | Token | Region | DefaultRegion => Form::Token,
        Client(ClientConfigKey::ProxyCaCertificate) => Form::Pem,
        _ => Form::OneLine,
    };
    let settings = read(variables, |name| name.starts_with("AWS_"), form_of)?.into_iter();
    Ok(settings.fold(AmazonS3Builder::new(), |s3, (key, value)| s3.with_config(key, value)))
}

pub fn gcs_builder(
    variables: impl Iterator<Item = (OsString, OsString)>,
) -> Result<GoogleCloudStorageBuilder, String> {
    use GoogleConfigKey::*;
    let form_of = |key: &GoogleConfigKey| match key {
        BaseUrl => Form::Url,
        BearerToken => Form::Token,
        ServiceAccount | ApplicationCredentials => Form::Path,
        ServiceAccountKey => Form::Json,
        Client(ClientConfigKey::ProxyCaCertificate) => Form::Pem,
        _ => Form::OneLine,
    };
    let is_relevant = |name: &str| name.starts_with("GOOGLE_") || name == "SERVICE_ACCOUNT";
    // `SERVICE_ACCOUNT` goes first, so that `GOOGLE_SERVICE_ACCOUNT` overrides it.
    let mut variables: Vec<_> = variables.collect();
    variables.sort_by_key(|(name, _)| name != "SERVICE_ACCOUNT");
    let settings = read(variables.into_iter(), is_relevant, form_of)?.into_iter();
    let gcs = GoogleCloudStorageBuilder::new();
    Ok(settings.fold(gcs, |gcs, (key, value)| gcs.with_config(key, value)))
}

/// Trims each value, and treats an empty one as unset. An error names the variable but never
/// quotes its value, which may be a secret.
fn read<Key: FromStr>(
    variables: impl Iterator<Item = (OsString, OsString)>,
    is_relevant: impl Fn(&str) -> bool,
    form_of: impl Fn(&Key) -> Form,
) -> Result<Vec<(Key, String)>, String> {
    let mut settings = Vec::new();
    for (name, value) in variables {
        let Some(name) = name.to_str().filter(|name| is_relevant(name)) else { continue };
        let Ok(key) = name.to_ascii_lowercase().parse() else { continue };
        let value = value.to_str().ok_or_else(|| format!("{name} is not valid UTF-8"))?;
        let value = value.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if !value.is_empty() {
            let value =
                form_of(&key).check(value).map_err(|problem| format!("{name} {problem}"))?;
            settings.push((key, value));
        }
    }
    Ok(settings)
}

impl Form {
    fn check(self, value: &str) -> Result<String, &'static str> {
        match self {
            Self::Url => check_url(value),
            Self::Token if !value.bytes().all(|byte| byte.is_ascii_graphic()) => {
                Err("contains a space, a line break or a character that is not ASCII")
            }
            Self::Path if value.contains('{') => {
                Err("must be the path of a key file; JSON goes in GOOGLE_SERVICE_ACCOUNT_KEY")
            }
            Self::Json if !value.starts_with('{') => {
                Err("must be a JSON object; the path of a key file goes in GOOGLE_SERVICE_ACCOUNT")
            }
            Self::Path | Self::OneLine if value.contains(char::is_control) => {
                Err("contains a line break or another control character")
            }
            _ => Ok(value.to_owned()),
        }
    }
}

/// Returns the URL with its scheme in lower case.
fn check_url(value: &str) -> Result<String, &'static str> {
    let (scheme, rest) = value.split_once("://").unwrap_or_default();
    let scheme = scheme.to_ascii_lowercase();
    if scheme != "http" && scheme != "https" {
        return Err("must start with https:// or http://");
    }
    let text = format!("{scheme}://{rest}");
    // The client parses it with both libraries, and each accepts some text that the other refuses.
    match (Url::parse(&text), text.parse::<Uri>()) {
        (Ok(url), Ok(_)) if url.username().is_empty() && url.password().is_none() => Ok(text),
        (Ok(_), Ok(_)) => Err("must not contain a user name or a password"),
        _ => Err("is not a valid URL, like https://storage.example.com:9000"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(pairs: &[(&str, &str)]) -> impl Iterator<Item = (OsString, OsString)> {
        pairs.iter().map(|(name, value)| (name.into(), value.into()))
    }

    #[test]
    fn values_are_trimmed_and_empty_ones_are_unset() {
        let s3 = s3_builder(variables(&[
            ("AWS_ENDPOINT_URL", " HTTP://127.0.0.1:9000\r\n"),
            ("AWS_ACCESS_KEY_ID", "\u{feff}key\n"),
            ("AWS_SESSION_TOKEN", ""),
            ("AWS_PAGER", "not\nours"),
        ]));
        let value = |key| s3.as_ref().unwrap().get_config_value(&key);
        assert_eq!(value(AmazonS3ConfigKey::Endpoint).unwrap(), "http://127.0.0.1:9000");
        assert_eq!(value(AmazonS3ConfigKey::AccessKeyId).unwrap(), "key");
        assert_eq!(value(AmazonS3ConfigKey::Token), None);

        let paths = [("GOOGLE_SERVICE_ACCOUNT", "/a.json\n"), ("SERVICE_ACCOUNT", "/b.json")];
        let gcs = gcs_builder(variables(&paths)).unwrap();
        assert_eq!(gcs.get_config_value(&GoogleConfigKey::ServiceAccount).unwrap(), "/a.json");
    }
}
