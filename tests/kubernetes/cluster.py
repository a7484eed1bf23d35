"""A one-machine Kubernetes, made of plain processes. It must run in namespaces of its own."""

import json
import os
import subprocess
import time
from pathlib import Path

HOST = "10.244.0.1"
TOKEN = "test-admin"
VOLUMES = 30

# The kubelet would set these for the whole machine, so it is shown files that have them already.
SYSCTLS = {
    "vm/overcommit_memory": 1,
    "vm/panic_on_oom": 0,
    "kernel/panic": 10,
    "kernel/panic_on_oops": 1,
    "kernel/keys/root_maxkeys": 1000000,
    "kernel/keys/root_maxbytes": 25000000,
}


def sh(script, check=True, stdin=None):
    """Runs a shell script, and returns its output, or None if it may fail and does."""
    done = subprocess.run(
        ["bash", "-eo", "pipefail", "-c", script],
        input=stdin or "",
        capture_output=True,
        text=True,
        timeout=900,
        check=False,
    )
    assert done.returncode == 0 or not check, f"{script}\n{done.stdout}{done.stderr}"
    return done.stdout if done.returncode == 0 else None


def wait_for(what, probe, seconds=180):
    deadline = time.monotonic() + seconds
    while not (found := probe()):
        assert time.monotonic() < deadline, f"timed out waiting for {what}"
        time.sleep(0.3)
    return found


def get(what):
    return json.loads(sh(f"kubectl get {what} --output json"))


def certify(name, names="", authority=None):
    """Writes NAME.crt and NAME.key. Without an authority, the certificate is a self-signed CA."""
    signed = (
        f"-CA {authority}.crt -CAkey {authority}.key -addext basicConstraints=CA:false"
        f" -addext 'subjectAltName={names}'"
    )
    sh(
        f"openssl req -x509 -newkey rsa:2048 -noenc -subj /CN={name}"
        f" -out {name}.crt -keyout {name}.key {signed if authority else ''}"
    )


def spawn(command):
    with open(f"logs/{command.split()[0]}.log", "w") as log:
        subprocess.Popen(
            command.split(), stdin=subprocess.DEVNULL, stdout=log, stderr=log
        )


def write_json(path, value):
    Path(path).write_text(json.dumps(value))


def start(work, cgroup, tag):
    os.environ["KUBECONFIG"] = f"{work}/kubeconfig"
    sh("mkdir logs cni")
    prepare_the_namespaces(cgroup)
    start_the_control_plane()
    start_the_runtime(work, tag)
    start_the_node(work, cgroup)
    add_volumes(work)
    start_s3()
    ready = "kubectl wait --for=condition=Ready node/test --timeout=5s"
    wait_for("the node", lambda: sh(ready, check=False))


def prepare_the_namespaces(cgroup):
    # The default route leads only to the pods' bridge, so nothing can leave the namespace.
    sh(f"""
        for dir in /run /var/lib /var/log; do mount -t tmpfs tmpfs $dir; done
        ip link set lo up
        ip link add cni0 address 02:00:00:00:00:01 type bridge
        ip link add name port0 master cni0 up type veth peer name port1
        ip link set port1 up
        ip address add {HOST}/24 dev cni0
        ip link set cni0 up
        ip route add default dev cni0
        sysctl net.ipv4.ip_forward=1 net.bridge.bridge-nf-call-iptables=1
    """)
    for name, value in SYSCTLS.items():
        shown = f"/run/{name.replace('/', '.')}"
        sh(f"echo {value} >{shown} && mount --bind {shown} /proc/sys/{name}")
    root = Path("/sys/fs/cgroup")
    is_v2 = (root / "cgroup.controllers").exists()
    for hierarchy in [root] if is_v2 else root.iterdir():
        (hierarchy / cgroup).mkdir(exist_ok=True)
        for file in [] if is_v2 else hierarchy.glob("cpuset.[cm][pe][um]s"):
            (hierarchy / cgroup / file.name).write_text(file.read_text())


def start_the_control_plane():
    certify("ca")
    certify("apiserver", f"IP:{HOST},IP:10.96.0.1", "ca")
    sh(f"""
        echo {TOKEN},admin,admin,system:masters >tokens.csv
        kubectl config set-cluster test --server https://{HOST}:6443 --certificate-authority ca.crt
        kubectl config set-credentials admin --token {TOKEN}
        kubectl config set-context test --cluster test --user admin
        kubectl config use-context test
        cp kubeconfig system.kubeconfig
    """)
    spawn("etcd --data-dir etcd --unsafe-no-fsync")
    spawn(f"""kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address {HOST}
        --service-cluster-ip-range 10.96.0.0/16 --token-auth-file tokens.csv
        --authorization-mode RBAC --kubelet-preferred-address-types InternalIP
        --tls-cert-file apiserver.crt --tls-private-key-file apiserver.key
        --service-account-issuer test --service-account-key-file apiserver.key
        --service-account-signing-key-file apiserver.key""")
    wait_for("the API", lambda: sh("kubectl get --raw /readyz", check=False))
    client = "--kubeconfig system.kubeconfig --leader-elect=false --secure-port 0"
    # With the pods' long grace period, only the periodic sync finishes deleting a namespace.
    sync = "--namespace-sync-period 5s"
    spawn(f"kube-controller-manager {client} --root-ca-file ca.crt {sync}")
    spawn(f"kube-scheduler {client}")


def start_the_runtime(work, tag):
    ipam = {
        "type": "host-local",
        "subnet": "10.244.0.0/24",
        "routes": [{"dst": "0.0.0.0/0", "gw": HOST}],
    }
    bridge = {"type": "bridge", "bridge": "cni0", "hairpinMode": True, "ipam": ipam}
    write_json(
        "cni/pods.conflist",
        {"cniVersion": "1.0.0", "name": "pods", "plugins": [bridge]},
    )
    Path("containerd.toml").write_text(f"""
        version = 2
        root = "{work}/containerd"
        disabled_plugins = ["io.containerd.internal.v1.opt"]
        [plugins."io.containerd.grpc.v1.cri"]
        sandbox_image = "{tag}:pause"
        restrict_oom_score_adj = true
        disable_apparmor = true
        cni = {{ bin_dir = "/usr/lib/cni", conf_dir = "{work}/cni" }}
    """)
    spawn("containerd --config containerd.toml")
    images = "ctr --namespace k8s.io images"
    wait_for("containerd", lambda: sh(f"{images} list", check=False))
    sh(f"""
        {images} import images.tar
        {images} tag docker.io/library/{tag}:new docker.io/library/asofkv:latest
        {images} tag docker.io/library/{tag}:old docker.io/library/asofkv:0.1.0
    """)


def start_the_node(work, cgroup):
    kubelet = {
        "apiVersion": "kubelet.config.k8s.io/v1beta1",
        "kind": "KubeletConfiguration",
        "authentication": {
            "anonymous": {"enabled": True},
            "webhook": {"enabled": False},
        },
        "authorization": {"mode": "AlwaysAllow"},
        "cgroupRoot": f"/{cgroup}",
        "clusterDNS": [HOST],
        "clusterDomain": "cluster.local",
        "resolvConf": "",
        "failSwapOn": False,
        "evictionHard": {"memory.available": "100Mi"},
        "imageGCHighThresholdPercent": 100,
        "syncFrequency": "10s",
        "featureGates": {"KubeletInUserNamespace": True},
    }
    write_json("kubelet.json", kubelet)
    node = "--kubeconfig system.kubeconfig --hostname-override test"
    spawn(
        f"kubelet {node} --config kubelet.json --root-dir {work}/kubelet --node-ip {HOST}"
    )
    spawn(f"""kube-proxy {node} --proxy-mode nftables --conntrack-max-per-core 0
        --conntrack-tcp-timeout-established 0 --conntrack-tcp-timeout-close-wait 0""")
    # It caches for as long as kubeadm's configuration does.
    Path("Corefile").write_text(""".:53 {
        kubernetes cluster.local {
            kubeconfig system.kubeconfig
            ttl 30
        }
        cache 30
    }""")
    spawn("coredns")


def add_volumes(work):
    default = {"storageclass.kubernetes.io/is-default-class": "true"}
    objects = [
        {
            "apiVersion": "storage.k8s.io/v1",
            "kind": "StorageClass",
            "metadata": {"name": "local", "annotations": default},
            "provisioner": "kubernetes.io/no-provisioner",
            "volumeBindingMode": "WaitForFirstConsumer",
        }
    ]
    here = {"key": "kubernetes.io/hostname", "operator": "Exists"}
    for number in range(VOLUMES):
        path = Path(f"{work}/volumes/{number}")
        path.mkdir(parents=True)
        spec = {
            "capacity": {"storage": "20Gi"},
            "accessModes": ["ReadWriteOnce"],
            "storageClassName": "local",
            "local": {"path": str(path)},
            "nodeAffinity": {
                "required": {"nodeSelectorTerms": [{"matchExpressions": [here]}]}
            },
        }
        kind = {"apiVersion": "v1", "kind": "PersistentVolume"}
        objects.append({**kind, "metadata": {"name": f"local-{number}"}, "spec": spec})
    sh("kubectl create -f -", stdin="\n".join(map(json.dumps, objects)))


def start_s3():
    keys = {"accessKey": "test-key", "secretKey": "test-secret"}
    identity = {"name": "test", "actions": ["Admin"], "credentials": [keys]}
    write_json("s3.json", {"identities": [identity]})
    sh("mkdir s3")
    spawn(f"""weed server -dir=s3 -ip={HOST} -master.telemetry=false -master.volumeSizeLimitMB=256
        -volume.max=32 -s3 -s3.config=s3.json -s3.port.iceberg=0 -s3.localSocket=s3.sock
        -filer.localSocket=filer.sock""")
    create = (
        "curl --fail --silent --max-time 5 --request PUT --user test-key:test-secret"
        f" --aws-sigv4 aws:amz:us-east-1:s3 http://{HOST}:8333/backups"
    )
    wait_for("the S3 server", lambda: sh(create, check=False) is not None)
    Path("storage.env").write_text(
        f"AWS_ENDPOINT_URL=http://{HOST}:8333\n"
        "AWS_ACCESS_KEY_ID=test-key\nAWS_SECRET_ACCESS_KEY=test-secret\n"
    )
