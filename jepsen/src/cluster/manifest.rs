//! Renders the Kubernetes manifests, and parses the parts of them that describe a pod.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, ensure};
use serde::Deserialize;
use serde_json::{Value, from_value};

const NAMESPACE: &str = "jepsen";

pub struct Manifest {
    /// The name of the StatefulSet. Its pods are called `name-0`, `name-1` and so on.
    pub name: String,
    /// The DNS domain of the headless Service, under which each pod has a name.
    pub domain: String,
    pub claims: Vec<String>,
    pub pod: Pod,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Pod {
    pub termination_grace_period_seconds: i32,
    pub security_context: Identity,
    pub containers: (Container,),
    pub volumes: Vec<Volume>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Identity {
    pub run_as_user: u32,
    pub run_as_group: u32,
    pub fs_group: u32,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Container {
    pub image: String,
    pub args: Vec<String>,
    env: Vec<Value>,
    ports: Vec<Value>,
    pub startup_probe: Probe,
    pub liveness_probe: Probe,
    pub readiness_probe: Probe,
    pub security_context: Confinement,
    pub volume_mounts: Vec<VolumeMount>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Probe {
    pub http_get: HttpGet,
    pub timeout_seconds: u64,
}

#[derive(Deserialize)]
pub struct HttpGet {
    pub path: String,
    pub port: String,
    #[serde(default)]
    pub scheme: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Confinement {
    pub allow_privilege_escalation: bool,
    pub read_only_root_filesystem: bool,
    /// The capabilities to remove are under the key `drop`.
    pub capabilities: BTreeMap<String, Vec<String>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct VolumeMount {
    pub name: String,
    pub mount_path: String,
}

#[derive(Deserialize)]
pub struct Volume {
    pub name: String,
    pub secret: Secret,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Secret {
    pub secret_name: String,
    pub default_mode: u32,
}

impl Manifest {
    pub fn render(dir: &Path) -> anyhow::Result<Self> {
        let output = Command::new("kubectl").arg("kustomize").arg(dir).output();
        let output = output.context("cannot run kubectl, which renders the manifests")?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let documents = serde_yaml_ng::Deserializer::from_slice(&output.stdout);
        let objects = documents.map(Value::deserialize).collect::<Result<Vec<_>, _>>()?;
        Self::of(&objects).with_context(|| format!("the manifests in {dir:?}"))
    }

    fn of(objects: &[Value]) -> anyhow::Result<Self> {
        let set = objects
            .iter()
            .find(|object| object["kind"] == "StatefulSet")
            .context("no StatefulSet")?;
        let (spec, name_of) =
            (&set["spec"], |object: &Value| from_value(object["metadata"]["name"].clone()));
        let governs = |object: &&Value| {
            object["kind"] == "Service" && object["metadata"]["name"] == spec["serviceName"]
        };
        let service = objects.iter().find(governs).context("no Service for the pods' names")?;

        // The harness imitates how Kubernetes starts and names pods only for these settings.
        ensure!(
            spec["podManagementPolicy"] == "Parallel",
            "each pod would wait for the one before"
        );
        ensure!(
            service["spec"]["clusterIP"] == "None"
                && service["spec"]["publishNotReadyAddresses"] == true
                && service["spec"]["selector"] == spec["template"]["metadata"]["labels"],
            "the pods would have no names until they are ready"
        );
        let claims = spec["volumeClaimTemplates"].as_array().into_iter().flatten().map(name_of);
        Ok(Self {
            name: name_of(set)?,
            domain: format!("{}.{NAMESPACE}.svc", name_of(service)?),
            claims: claims.collect::<Result<_, _>>()?,
            pod: from_value(spec["template"]["spec"].clone())?,
        })
    }

    pub fn container(&self) -> &Container {
        &self.pod.containers.0
    }
}

impl Container {
    /// Returns the container's environment. As in Kubernetes, a value may refer only to the
    /// variables that come before it.
    pub fn environment(&self, pod: &str) -> anyhow::Result<BTreeMap<String, String>> {
        let mut variables = BTreeMap::new();
        for variable in &self.env {
            let name: String = from_value(variable["name"].clone())?;
            let value = match variable["valueFrom"]["fieldRef"]["fieldPath"].as_str() {
                Some("metadata.name") => pod,
                Some("metadata.namespace") => NAMESPACE,
                _ => variable["value"].as_str().with_context(|| format!("{name} has no value"))?,
            };
            variables.insert(name, expand(value, &variables));
        }
        Ok(variables)
    }

    pub fn port(&self, name: &str) -> Option<u16> {
        let port = self.ports.iter().find(|port| port["name"] == name)?;
        from_value(port["containerPort"].clone()).ok()
    }
}

pub fn expand(text: &str, variables: &BTreeMap<String, String>) -> String {
    variables
        .iter()
        .fold(text.to_owned(), |text, (name, value)| text.replace(&format!("$({name})"), value))
}
