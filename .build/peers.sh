#!/usr/bin/env bash
# Installs the servers that AsofKV is compared with, imports from and backs up to, and Helm, under
# target/. If that fails, the benchmark uses the system's Redis in place of Valkey and leaves Kvrocks
# out, and the tests that need one of them are skipped. With the argument `kubernetes`, it also
# installs Kubernetes.
set -euo pipefail
cd "$(dirname "$0")/.."

# Each needs a directory of its own, because their programs have the same names.
install() {
    local prefix=target/$1 program=$2
    shift 2
    [[ ! -e $prefix/bin/$program ]] || return 0
    for installer in micromamba mamba conda; do
        command -v "$installer" >/dev/null || continue
        echo "Installing $* into $prefix ..."
        if "$installer" create --yes --quiet --prefix "$PWD/$prefix" --channel conda-forge "$@" >/dev/null; then
            return 0
        fi
    done
    echo "$* could not be installed, which needs micromamba, mamba or conda." >&2
}

install peers redis-server valkey-server=9.1 kvrocks
install redis-8 redis-server redis-server=8.8
install redis-6 redis-server redis-server=6.2
install seaweedfs weed seaweedfs=4
install helm helm kubernetes-helm=4
[[ ${1-} != kubernetes ]] || install kubernetes kubelet kubernetes-{server,node,client}=1.34 coredns etcd
