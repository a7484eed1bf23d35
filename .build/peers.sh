#!/usr/bin/env bash
# Installs the servers that AsofKV is compared with into target/peers. If that fails, the benchmark
# uses the system's Redis in place of Valkey and leaves Kvrocks out, and the tests that need Valkey
# are skipped.
set -euo pipefail
cd "$(dirname "$0")/.."

[[ ! -x target/peers/bin/valkey-server ]] || exit 0
for installer in micromamba mamba conda; do
    command -v "$installer" >/dev/null || continue
    echo "Installing Valkey and Kvrocks into target/peers ..."
    if "$installer" create --yes --quiet --prefix "$PWD/target/peers" --channel conda-forge \
        "valkey-server=9.1" kvrocks >/dev/null; then
        exit 0
    fi
done
echo "Valkey and Kvrocks could not be installed, which needs micromamba, mamba or conda." >&2
