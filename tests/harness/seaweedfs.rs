//! A real S3 server, SeaweedFS, which checks signatures and conditional writes.

use std::fs;
use std::path::Path;
use std::process::Stdio;

use tempfile::TempDir;

use super::s3::storage_variables;
use super::{PROJECT, Process, isolated, outcome, private_host, wait_until};

pub struct SeaweedFs {
    address: String,
    _server: Process,
    pub dir: TempDir,
}

impl SeaweedFs {
    /// Starts a server with an empty bucket named `backups`. Returns `None` if it is not installed.
    pub fn start() -> Option<Self> {
        let program = format!("{PROJECT}/target/seaweedfs/bin/weed");
        if !Path::new(&program).exists() {
            eprintln!("skipped: `make test` installs {program} if it finds conda");
            return None;
        }
        let (host, dir) = (private_host(), TempDir::new().unwrap());
        let identities = r#"{"identities": [{"name": "test", "actions": ["Admin"],
            "credentials": [{"accessKey": "test-key", "secretKey": "test-secret"}]}]}"#;
        fs::write(dir.path().join("s3.json"), identities).unwrap();
        let flags = format!(
            "server -dir=. -ip={host} -ip.bind={host} -master.telemetry=false -master.volumeSizeLimitMB=256 \
             -volume.max=32 -s3 -s3.config=s3.json -s3.port.iceberg=0 -s3.localSocket=s3.sock \
             -filer.localSocket=filer.sock"
        );
        let mut server = isolated(&program);
        server.args(flags.split(' ')).current_dir(&dir).stdout(Stdio::null()).stderr(Stdio::null());
        let (_server, address) = (Process(server.spawn().unwrap()), format!("{host}:8333"));

        let mut curl = isolated("curl");
        curl.args([
            "--fail",
            "--silent",
            "--max-time",
            "5",
            "--request",
            "PUT",
            "--user",
            "test-key:test-secret",
        ]);
        curl.args(["--aws-sigv4", "aws:amz:us-east-1:s3", &format!("http://{address}/backups")]);
        wait_until("SeaweedFS", || outcome(&mut curl).is_ok());
        Some(Self { address, _server, dir })
    }

    pub fn variables(&self) -> Vec<(String, String)> {
        storage_variables(&self.address)
    }
}
