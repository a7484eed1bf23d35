#!/usr/bin/env bash
# Installs the servers that AsofKV is compared with, and imports from, under target/. If that fails,
# the benchmark uses the system's Redis in place of Valkey and leaves Kvrocks out, and the tests that
# need one of them are skipped.
set -euo pipefail
cd "$(dirname "$0")/.."

# Each needs a directory of its own, because their programs have the same names.
install() {
    local prefix=target/$1
    shift
    [[ ! -e $prefix/bin/redis-server ]] || return 0
    for installer in micromamba mamba conda; do
        command -v "$installer" >/dev/null || continue
        echo "Installing $* into $prefix ..."
        if "$installer" create --yes --quiet --prefix "$PWD/$prefix" --channel conda-forge "$@" >/dev/null; then
            return 0
        fi
    done
    echo "$* could not be installed, which needs micromamba, mamba or conda." >&2
}

install peers valkey-server=9.1 kvrocks
install redis-8 redis-server=8.8
install redis-6 redis-server=6.2
