"""Operates AsofKV on a real Kubernetes as docs/kubernetes.md says to. `run.sh` starts it."""

import base64
import json
import os
import signal
import ssl
import subprocess
import sys
import time
from pathlib import Path

import cluster
import redis
from cluster import certify, get, sh, wait_for
from load import Load, address_of, connect, current_password
from manual import Manual

PROJECT = Path.cwd()
PODS = "pods --selector app.kubernetes.io/name=asofkv"
BACKUP_LAG = 10
# Far longer than an election, and shorter than the outages that a DNS cache or a lost quorum causes.
NO_OUTAGE = 15

manual = Manual("docs/kubernetes.md")


class Namespace:
    """The namespace that the commands act on, with a write load once it has a cluster."""

    def __init__(self, name):
        self.name, self.load, self.began = name, Load(), time.monotonic()
        self.create()

    def create(self):
        sh(f"kubectl create namespace {self.name}")
        sh(f"kubectl config set-context --current --namespace {self.name}")

    def delete(self):
        sh(f"kubectl delete namespace {self.name} --timeout=3m")
        self.load.stop()

    def passed(self, step, voters=3, longest_pause=NO_OUTAGE):
        wait_for(
            f"{voters} voters that are up", lambda: up_by_voter() == [True] * voters
        )
        pause, seconds = self.load.check(longest_pause), time.monotonic() - self.began
        print(
            f"ok: {step} ({seconds:.0f} s; {len(self.load.acknowledged)} writes checked,"
            f" longest pause {pause:.1f} s)"
        )
        self.began = time.monotonic()


def members(pod="asofkv-0"):
    rows = sh(f"kubectl exec {pod} -- asofkv member list --json", check=False) or ""
    return [json.loads(row) for row in rows.splitlines()]


def up_by_voter():
    return [member["up"] and member["role"] != "learner" for member in members()]


def wait_until_ready(count):
    def ready():
        return get("statefulset asofkv")["status"].get("readyReplicas") == count

    wait_for(f"{count} ready pods", ready)


def pod_ids():
    return {pod["metadata"]["uid"] for pod in get(PODS)["items"]}


def send(pod, number):
    name = f"ASOFKV_NAME={pod}".encode()
    for process in Path("/proc").glob("[0-9]*"):
        try:
            is_node = (process / "cmdline").read_bytes().endswith(b"asofkv\0serve\0")
            if is_node and name in (process / "environ").read_bytes().split(b"\0"):
                return os.kill(int(process.name), number)
        except OSError:
            continue
    raise AssertionError(f"{pod} has no process")


def create_the_secret():
    sh(manual.blocks["Install", 0].split("helm install")[0])


def helm():
    space = Namespace("helm")
    assert manual.run("Install").count(" yes ") == 3
    space.load.start()
    space.passed("install")

    send(next(it["name"] for it in members() if it["role"] == "leader"), signal.SIGKILL)
    space.passed("kill the leader's process")
    sh("kubectl delete pod asofkv-0 --grace-period=1")
    space.passed("kill a pod")

    scale(space)
    roll_out_while_a_pod_is_down(space)
    end_the_wait_of_a_pod(space)
    lose_the_quorum(space)
    rotate_the_credentials(space)

    ids = {member["id"] for member in members()}
    manual.run("Replace a lost volume")
    space.passed("replace a lost volume")
    assert len(ids & {member["id"] for member in members()}) == 2

    back_up_and_restore(space)
    space.delete()


def scale(space):
    for round_ in ["new", "retained"]:
        manual.run("Scale", 0)
        space.passed(f"scale to 5 on {round_} volumes", voters=5)
        sh("kubectl exec asofkv-0 -- asofkv leader transfer asofkv-4")
        manual.run("Scale", 1)
        assert len(members()) == 3 and len(get("pvc")["items"]) == 5
        space.passed("scale to 3")

    eviction = {
        "apiVersion": "policy/v1",
        "kind": "Eviction",
        "metadata": {"name": "asofkv-2"},
    }
    path, before = f"/api/v1/namespaces/{space.name}/pods/asofkv-2/eviction", pod_ids()
    evict = f"kubectl create --raw {path} -f -"
    wait_for("the eviction", lambda: sh(evict, check=False, stdin=json.dumps(eviction)))
    wait_for("the pod to be replaced", lambda: pod_ids() - before)
    space.passed("evict a pod after scaling down")


def roll_out_while_a_pod_is_down(space):
    wait_until_ready(3)
    send("asofkv-0", signal.SIGSTOP)
    sh("kubectl rollout restart statefulset asofkv")
    waits = "not stopping yet, because asofkv-0 must be back"
    wait_for("the pod to wait", lambda: waits in sh("kubectl logs asofkv-2"))
    assert connect(get("pod asofkv-1")["status"]["podIP"], current_password()).set(
        "quorum", "yes"
    )
    send("asofkv-0", signal.SIGCONT)
    sh("kubectl rollout status statefulset asofkv --timeout=5m")
    # The frozen pod holds its clients until they time out.
    space.passed("roll out while a pod is down", longest_pause=NO_OUTAGE + 10)


def end_the_wait_of_a_pod(space):
    sh("kubectl cordon test && kubectl delete pod asofkv-1")
    before = get("pod asofkv-2")["metadata"]["uid"]
    sh("kubectl delete pod asofkv-2 --wait=false")
    wait_for("the pod to wait", lambda: "not stopping" in sh("kubectl logs asofkv-2"))
    manual.run("Restarts and evictions", 0)
    wait_for("the pod to stop", lambda: before not in pod_ids())
    manual.run("Restarts and evictions", 1)
    sh("kubectl uncordon test")
    wait_until_ready(3)
    space.passed("end the wait of a pod", longest_pause=None)


def lose_the_quorum(space):
    client = space.load.client()
    client.set("price", "10")
    then = client.execute_command("TEMPORAL", "NOW")
    client.set("price", "12")
    assert (
        connect(get("pod asofkv-0")["status"]["podIP"], current_password()).get("price")
        == "12"
    )
    sh(
        "kubectl cordon test && kubectl delete pod asofkv-1 asofkv-2 --grace-period=1 --wait=false"
    )
    wait_for(
        "no pod to be ready",
        lambda: "true" not in sh(f"kubectl get {PODS} -o jsonpath='{{..ready}}'"),
    )
    any_pod = connect(address_of("asofkv-any"), current_password())
    assert any_pod.execute_command("ASOF", then, "GET", "price") == "10"
    sh("kubectl uncordon test")
    wait_until_ready(3)
    space.passed("read the past without a quorum", longest_pause=None)


def rotate_the_credentials(space):
    before, old = pod_ids(), current_password()
    manual.run("Rotate the credentials")
    space.load.passwords.append(current_password())
    for pod in get(PODS)["items"]:
        logs = f"kubectl logs {pod['metadata']['name']}"
        wait_for("the reload", lambda logs=logs: "reloaded the credentials" in sh(logs))
        try:
            connect(pod["status"]["podIP"], old).ping()
            raise AssertionError("the old password still works")
        except redis.AuthenticationError:
            pass
    assert pod_ids() == before
    # The new pod knows only the new peer secret.
    sh("kubectl delete pod asofkv-2")
    space.passed("rotate the password and the peer secret")


def back_up_and_restore(space):
    manual.run("Back up", 0)
    wait_for("the first full backup", lambda: manual.run("Back up", 1, check=False))
    in_the_file = set(space.load.acknowledged.copy())
    manual.run("Back up", 2)
    space.passed("turn the continuous backup on")

    sh("openssl rand -hex 32 >>backup.keys")
    manual.run("Back up", 3)
    stored = get("secret asofkv-keys")["data"]["keys"]
    assert base64.b64decode(stored) == Path("backup.keys").read_bytes()

    # No pod gets to ship its last changes.
    lost_at = time.monotonic()
    sh(f"kubectl delete namespace {space.name} --wait=false")
    for pod in range(3):
        send(f"asofkv-{pod}", signal.SIGKILL)
    space.delete()
    shipped = {
        n for n, at in space.load.acknowledged.items() if at < lost_at - BACKUP_LAG
    }
    restore(space, 1, shipped, "restore the continuous backup")

    space.delete()
    whole = Path("asofkv.backup").read_bytes()
    assert manual.run("Back up", 2, check=False) is None
    assert Path("asofkv.backup").read_bytes() == whole
    restore(space, 2, in_the_file, "restore a file")


def restore(space, block, promised, step):
    space.create()
    manual.run("Restore", 0)
    truncated = "head -c 2000 asofkv.backup | kubectl exec -i asofkv-restore -- asofkv restore -"
    assert sh(truncated, check=False) is None
    assert "Restored" in manual.run("Restore", block)
    manual.run("Restore", 3)
    assert up_by_voter() == [True] * 3
    space.load.acknowledged = dict.fromkeys(promised, 0)
    space.load.start()
    space.passed(step)


def install_the_previous_release(space):
    sh(
        f"rm -rf old && mkdir old && git -c safe.directory='*' -C {PROJECT} archive b5b15df deploy/kubernetes | tar -x -C old"
    )
    # With a whole CPU each, the third pod would not fit on a machine with two cores.
    sh(
        """sed -i -e 's/newTag: latest/newTag: 0.1.0/' -e 's/cpu: "1"/cpu: 250m/' old/deploy/kubernetes/*"""
    )
    create_the_secret()
    sh("kubectl apply -k old/deploy/kubernetes")
    wait_until_ready(3)
    space.load.start()
    space.passed("install release 0.1.0")


def finalize(space, step):
    manual.run("Upgrade", 1)
    assert [member["cluster_version"] for member in members()] == [2, 2, 2]
    space.passed(step)


def adoption():
    space = Namespace("adoption")
    install_the_previous_release(space)
    manual.run("Upgrade", 0)
    finalize(space, "upgrade release 0.1.0's manifests to the chart")

    manual.run("TLS")
    space.load.stop()
    write_certificates(space)
    sh(
        "helm upgrade asofkv deploy/helm/asofkv --reuse-values --force-conflicts --wait"
        " --set tls.enabled=true,sentinel.enabled=true,cluster.enabled=true,networkPolicy.enabled=true"
    )
    space.load.start(tls=True)
    space.passed("turn TLS on")
    sentinel = connect(address_of("asofkv"), current_password(), tls=True)
    sentinel.connection_pool.connection_kwargs["port"] = 26379
    host, _ = sentinel.execute_command(
        "SENTINEL", "GET-MASTER-ADDR-BY-NAME", "mymaster"
    )
    assert host.endswith(".asofkv-peers.adoption.svc"), host
    shard = connect(address_of("asofkv"), current_password(), tls=True)
    shard.connection_pool.connection_kwargs["port"] = 6380
    [[_, _, master, *_]] = shard.execute_command("CLUSTER", "SLOTS")
    assert master[:2] == [host, 6380], master

    before = pod_ids()
    write_certificates(space)
    for pod in get(PODS)["items"]:
        address, wanted = (pod["status"]["podIP"], 6379), Path("tls.crt").read_text()
        wait_for(
            "the new certificate",
            lambda a=address, w=wanted: ssl.get_server_certificate(a) == w,
        )
    assert pod_ids() == before
    space.passed("renew the certificates")
    space.delete()


def write_certificates(space):
    for name, authority in [("tls", "clients"), ("peer-tls", "peers")]:
        certify(name, f"DNS:*.asofkv-peers.{space.name}.svc", authority)
        sh(
            f"kubectl create secret generic asofkv-{name} --from-file=tls.crt={name}.crt"
            f" --from-file=tls.key={name}.key --from-file=ca.crt={authority}.crt"
            " --dry-run=client --output yaml | kubectl apply -f -"
        )


def kustomize():
    space = Namespace("kustomize")
    install_the_previous_release(space)
    manual.run("Without Helm", 0)
    finalize(space, "upgrade release 0.1.0's manifests with kubectl")
    space.delete()

    space = Namespace("kustomize-tls")
    create_the_secret()
    write_certificates(space)
    manual.run("Without Helm", 1)
    space.load.start(tls=True)
    space.passed("install the TLS overlay")
    space.delete()


def show_the_state():
    subprocess.run(
        "kubectl get pods,pvc,events --output wide | tail -n 40",
        shell=True,
        check=False,
    )
    subprocess.run(
        "kubectl logs --prefix --tail 25 -l app.kubernetes.io/name",
        shell=True,
        check=False,
    )
    subprocess.run("tail -n 5 logs/* | cut -c -300", shell=True, check=False)


def main():
    work, cgroup, tag, *chosen = sys.argv[1:]
    os.chdir(work)
    os.symlink(PROJECT / "deploy", "deploy")
    os.environ.update(IMAGE="asofkv", TAG="latest", BACKUP_URL="s3://backups/asofkv")
    scenarios = {it.__name__: it for it in [helm, adoption, kustomize]}
    try:
        cluster.start(work, cgroup, tag)
        certify("clients")
        certify("peers")
        for name in chosen or scenarios:
            scenarios[name]()
    except BaseException:
        show_the_state()
        raise
    assert chosen or not manual.unused, (
        f"these blocks of the manual were not run: {manual.unused}"
    )
    print(f"{len(chosen or scenarios)} passed, 0 failed")


main()
