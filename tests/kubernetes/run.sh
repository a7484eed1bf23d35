#!/usr/bin/env bash
# Builds the images, and runs the scenarios in new network, mount and process namespaces, which end with
# them. The arguments are the binary and, optionally, the names of scenarios.
set -euo pipefail
cd "$(dirname "$0")/../.."
binary=$1
shift

work=$(mktemp -d "$PWD/target/kubernetes-test.XXXXXX")
cgroup=asofkv-test-$$
tag=kubernetes-test-$$
clean_up() {
    docker rmi "$tag:"{new,old,pause} >/dev/null 2>&1 || true
    find /sys/fs/cgroup -depth -type d -path "*/$cgroup*" -delete 2>/dev/null || true
    rm -rf "$work"
}
trap clean_up EXIT

deploy/image/build.sh "$binary" "$tag:new"
deploy/image/build.sh target/previous-release/asofkv "$tag:old"
echo 'int pause(void); int main(void) { for (;;) pause(); }' | cc -static -x c -o "$work/pause" -
tar -c -C "$work" pause | docker import --change 'ENTRYPOINT ["/pause"]' - "$tag:pause" >/dev/null
docker save --output "$work/images.tar" "$tag:"{new,old,pause}

export PATH=$PWD/target/kubernetes/bin:$PWD/target/helm/bin:$PWD/target/seaweedfs/bin:$PATH:/usr/sbin
unshare --net --mount --pid --fork --mount-proc --kill-child \
    env --ignore-environment PATH="$PATH" HOME="$work" \
    target/python/bin/python -B -u tests/kubernetes/scenarios.py "$work" "$cgroup" "$tag" "$@"
