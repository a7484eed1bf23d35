//! Parses `--archive-url` and `--backup-url`, and builds the object store's client for them.

use std::env::vars_os;
use std::error::Error;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3ConfigKey;
use object_store::gcp::GoogleConfigKey;
use object_store::local::LocalFileSystem;
use object_store::path::Path;
use object_store::{ClientConfigKey, ObjectStore, RetryConfig};
use url::Url;

use super::variables::{gcs_builder, s3_builder};

/// The location of an archive, or of backups.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum StorageUrl {
    Directory(PathBuf),
    S3 { bucket: String, prefix: Path },
    Gcs { bucket: String, prefix: Path },
}

impl FromStr for StorageUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const FORMS: &str =
            "write it like file:///mnt/dir, s3://bucket/prefix or gs://bucket/prefix";
        let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}');
        if text.starts_with('/') {
            return Ok(Self::Directory(text.into()));
        }
        let url = Url::parse(text).map_err(|_| FORMS)?;
        if !url.username().is_empty()
            || url.password().is_some()
            || url.query().or(url.fragment()).is_some()
        {
            return Err(format!("keys and options go in AWS_* or GOOGLE_* variables; {FORMS}"));
        }
        let prefix = || Path::from_url_path(url.path()).map_err(|error| error.to_string());
        match (url.scheme(), url.host_str().map(str::to_owned)) {
            ("file", None) => url.to_file_path().map(Self::Directory).map_err(|()| FORMS.into()),
            ("file", Some(_)) => {
                Err(format!("the path must be absolute, after three slashes; {FORMS}"))
            }
            ("s3", Some(bucket)) => Ok(Self::S3 { bucket, prefix: prefix()? }),
            ("gs", Some(bucket)) => Ok(Self::Gcs { bucket, prefix: prefix()? }),
            _ => Err(FORMS.into()),
        }
    }
}

impl StorageUrl {
    /// Checks the `AWS_*` or `GOOGLE_*` variables that this URL would use, without any request.
    pub fn check_variables(&self) -> Result<(), String> {
        match self {
            Self::Directory(_) => Ok(()),
            Self::S3 { .. } => s3_builder(vars_os()).map(drop),
            Self::Gcs { .. } => gcs_builder(vars_os()).map(drop),
        }
    }

    /// Returns a client, and the URL's path within its store. It makes no request.
    pub(super) fn connect(&self) -> Result<(Arc<dyn ObjectStore>, Path), Box<dyn Error>> {
        install_crypto_provider();
        // The callers try again themselves, and a read should fail within seconds.
        let retry = RetryConfig {
            max_retries: 2,
            retry_timeout: Duration::from_secs(10),
            ..Default::default()
        };
        // An explicit http:// endpoint is taken as consent to plain HTTP, and needs no
        // certificates.
        let plain_http = |endpoint: Option<String>| {
            let options = [ClientConfigKey::AllowHttp, ClientConfigKey::NoSystemCertificates];
            endpoint.filter(|url| url.starts_with("http://")).into_iter().flat_map(move |_| options)
        };
        Ok(match self {
            Self::Directory(path) => {
                (Arc::new(LocalFileSystem::new().with_fsync(true)), Path::from_absolute_path(path)?)
            }
            Self::S3 { bucket, prefix } => {
                let mut s3 = s3_builder(vars_os())?.with_bucket_name(bucket).with_retry(retry);
                let endpoints = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint];
                for option in plain_http(endpoints.iter().find_map(|key| s3.get_config_value(key)))
                {
                    s3 = s3.with_config(AmazonS3ConfigKey::Client(option), "true");
                }
                // Not every S3-compatible server supports bulk deletes, and there are few deletes
                // anyway.
                (Arc::new(s3.with_disable_bulk_delete(true).build()?), prefix.clone())
            }
            Self::Gcs { bucket, prefix } => {
                let mut gcs = gcs_builder(vars_os())?.with_bucket_name(bucket).with_retry(retry);
                for option in plain_http(gcs.get_config_value(&GoogleConfigKey::BaseUrl)) {
                    gcs = gcs.with_config(GoogleConfigKey::Client(option), "true");
                }
                (Arc::new(gcs.build()?), prefix.clone())
            }
        })
    }
}

/// reqwest needs a default provider before it builds a client.
pub fn install_crypto_provider() {
    // This fails only if the process already has a provider, which is then used.
    #[expect(deprecated, reason = "ring lacks post-quantum key exchange, but builds in seconds")]
    let _ = rustls::crypto::ring::default_provider().install_default();
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls_are_read_in_their_usual_spellings() {
        for text in ["file:///mnt/old data", "FILE:///mnt/old%20data/", "/mnt/old data\r\n"] {
            assert_eq!(text.parse(), Ok(StorageUrl::Directory("/mnt/old data".into())), "{text:?}");
        }
        for text in ["s3://b/x/y", " S3://b/x/y/ "] {
            assert_eq!(
                text.parse(),
                Ok(StorageUrl::S3 { bucket: "b".into(), prefix: "x/y".into() })
            );
        }
        assert_eq!("gs://b".parse(), Ok(StorageUrl::Gcs { bucket: "b".into(), prefix: "".into() }));
        for text in [
            "archive",
            "file://archive/x",
            "s3://",
            "s3://key:secret@b",
            "s3://b?region=x",
            "https://b",
        ] {
            assert!(text.parse::<StorageUrl>().unwrap_err().contains("write it like"), "{text:?}");
        }
    }
}
