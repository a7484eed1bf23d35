//! Tests of the Helm chart and the plain manifests. They need Helm, kubectl and what `make test`
//! installs, so `.ci/run` runs them and `make test` does not.

use std::fs;
use std::process::Command;

use serde::Deserialize;
use serde_json::Value;

const PROJECT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const HELM: &str = "helm template asofkv deploy/helm/asofkv --kube-version 1.34.0";
const EVERYTHING: &str = "--set tls.enabled=true,sentinel.enabled=true,cluster.enabled=true \
    --set archive.url=s3://b/a,backup.url=gs://b/c,objectStorage.secret=s3,encryption.secret=keys \
    --set networkPolicy.enabled=true,antiAffinity=required,storage.className=fast,image.tag=20270102 \
    --set nodeSelector.disk=ssd,podAnnotations.a=b,extraEnv[0].name=A,extraEnv[0].value=b";

fn shell(line: &str) -> Result<String, String> {
    let mut command = Command::new("bash");
    let script = format!(
        r#"set -fo pipefail; PATH=$PWD/target/helm/bin:$PWD/target/python/bin:$PATH; {line}"#
    );
    let output = command.args(["-c", &script]).current_dir(PROJECT).output().unwrap();
    let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    if output.status.success() { Ok(text) } else { Err(text) }
}

/// Returns the objects that a command prints, in an order that does not depend on the tool.
fn objects(line: &str) -> Vec<Value> {
    fn sort(value: &mut Value) {
        match value {
            Value::Object(fields) => fields.values_mut().for_each(sort),
            Value::Array(items) => {
                items.iter_mut().for_each(sort);
                items.sort_by_key(|item| {
                    format!("{}{}{}", item["kind"], item["metadata"]["name"], item["name"])
                });
            }
            _ => {}
        }
    }
    let text = shell(line).unwrap();
    let documents = serde_yaml_ng::Deserializer::from_str(&text).map(Value::deserialize);
    let mut objects = documents.map(Result::unwrap).collect();
    sort(&mut objects);
    serde_json::from_value(objects).unwrap()
}

#[test]
#[ignore = "needs Helm and kubectl"]
fn the_plain_manifests_are_what_the_chart_renders() {
    let dir = tempfile::tempdir().unwrap();
    shell(&format!("deploy/helm/render.sh {}", dir.path().display())).unwrap();
    for file in ["kubernetes/asofkv.yaml", "kubernetes/restore-pod.yaml", "helm/asofkv/alerts.yaml"]
    {
        let committed = fs::read(format!("{PROJECT}/deploy/{file}")).unwrap();
        assert!(fs::read(dir.path().join(file)).unwrap() == committed, "run `make manifests`");
    }
    for (overlay, values) in [("kubernetes", ""), ("kubernetes-tls", "--set tls.enabled=true")] {
        let kustomized = objects(&format!("kubectl kustomize deploy/{overlay}"));
        assert_eq!(kustomized, objects(&format!("{HELM} {values}")), "{overlay}");
    }
    let chart = fs::read_to_string(format!("{PROJECT}/deploy/helm/asofkv/Chart.yaml")).unwrap();
    assert!(chart.contains(concat!("appVersion: ", env!("CARGO_PKG_VERSION"))));
}

#[test]
#[ignore = "needs Helm"]
fn the_chart_fits_the_schemas_of_the_oldest_kubernetes_that_it_needs_and_the_latest() {
    let dir = tempfile::tempdir().unwrap();
    let file = dir.path().join("rendered.yaml").display().to_string();
    let restore = format!("{EVERYTHING},restore.enabled=true");
    for (values, count) in [("", 8), (EVERYTHING, 9), (&restore, 6)] {
        shell(&format!("{HELM} {values} >{file}")).unwrap();
        for version in ["--kubernetes-version 1.32", ""] {
            let report = shell(&format!("kubernetes-validate --strict {version} {file}")).unwrap();
            assert_eq!(report.matches(" passed ").count(), count, "{report}");
        }
    }
    shell(&format!("helm lint --strict --kube-version 1.34.0 deploy/helm/asofkv {EVERYTHING}"))
        .unwrap();
}

#[test]
#[ignore = "needs Helm"]
fn the_objects_for_other_operators_refer_to_what_the_pods_use() {
    let objects = objects(&format!(
        "{HELM} --namespace shop --set podMonitor.enabled=true,prometheusRule.enabled=true,tls.enabled=true \
         --set tls.certManager.enabled=true,tls.certManager.issuerRef.name=ours,podMonitor.labels.release=p"
    ));
    let of_kind = |kind: &'static str| objects.iter().filter(move |it| it["kind"] == kind);
    let pod = &of_kind("StatefulSet").next().unwrap()["spec"]["template"];
    for volume in
        pod["spec"]["volumes"].as_array().unwrap().iter().filter(|it| it["name"] != "secrets")
    {
        let mut certificates = of_kind("Certificate").map(|it| &it["spec"]);
        let written = certificates.find(|it| it["secretName"] == volume["secret"]["secretName"]);
        assert_eq!(written.unwrap()["dnsNames"][0], "*.asofkv-peers.shop.svc");
    }
    let monitor = of_kind("PodMonitor").next().unwrap();
    assert_eq!(monitor["spec"]["selector"]["matchLabels"], pod["metadata"]["labels"]);
    assert_eq!(monitor["metadata"]["labels"]["release"], "p");

    let rules = tempfile::NamedTempFile::new().unwrap();
    let spec = of_kind("PrometheusRule").next().unwrap()["spec"].to_string();
    assert!(spec.contains(r#"up{job=\"asofkv\",namespace=\"shop\"} == 0"#), "{spec}");
    fs::write(&rules, spec).unwrap();
    shell(&format!("promtool check rules {}", rules.path().display())).unwrap();
}

#[test]
#[ignore = "needs Helm"]
fn wrong_values_are_refused() {
    for (values, cause) in [
        ("--set replicas=2", "replicas"),
        ("--set resources.limts.memory=1Gi", "limts"),
        ("--set image.tag=", "tag"),
        ("--set memoryBudget=200%", "memoryBudget"),
        ("--set memoryBudget=...", "memoryBudget"),
        ("--set backup.uri=s3://b", "uri"),
        ("--set backup.url=bucket/prefix", "url"),
        ("--set tls.enabled=true,tls.certManager.enabled=true", "issuerRef needs a name"),
        ("--set restore.enabled=true --is-upgrade", "only for `helm install`"),
    ] {
        let error = shell(&format!("{HELM} {values}")).unwrap_err();
        assert!(error.contains(cause), "{values}: {error}");
    }
}
