//! Certificates for the tests that use TLS.

use super::{Cluster, isolated, outcome};

/// Writes `NAME.crt` and `NAME.key`. Without an `authority`, the certificate is a self-signed CA.
pub fn certify(cluster: &Cluster, name: &str, authority: Option<&str>) -> [String; 2] {
    let files = |name: &str| ["crt", "key"].map(|end| cluster.path(&format!("{name}.{end}")));
    let ([certificate, key], mut openssl) = (files(name), isolated("openssl"));
    openssl.args([
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-noenc",
        "-subj",
        &format!("/CN={name}"),
    ]);
    if let Some([certificate, key]) = authority.map(files) {
        let hosts = cluster.nodes.iter().map(|node| &*node.host).chain(["127.0.0.1"]);
        let hosts = Vec::from_iter(hosts.map(|host| format!("IP:{host}")));
        openssl.args(["-CA", &certificate, "-CAkey", &key, "-addext", "basicConstraints=CA:false"]);
        openssl.args(["-addext", &format!("subjectAltName={}", hosts.join(","))]);
    }
    outcome(openssl.args(["-out", &certificate, "-keyout", &key])).unwrap();
    [certificate, key]
}
