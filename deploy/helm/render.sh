#!/usr/bin/env bash
# Writes the files that are derived from the chart, and the chart's copy of the alerts, under the given
# directory. `make manifests` gives it deploy/, and a test compares the result with what is there.
set -euo pipefail
out=$(realpath "$1")
cd "$(dirname "$0")"
mkdir -p "$out/kubernetes" "$out/helm/asofkv"

generate() {
    local file=$1 source=$2
    shift 2
    { echo "# Generated from $source by \`make manifests\`." && "$@"; } >"$out/$file"
}
render() {
    helm template asofkv asofkv --kube-version 1.34.0 "$@" | grep --invert-match -e '^# Source: ' -e '^$'
}

generate helm/asofkv/alerts.yaml deploy/monitoring/alerts.yaml cat ../monitoring/alerts.yaml
generate kubernetes/asofkv.yaml deploy/helm/asofkv render
generate kubernetes/restore-pod.yaml deploy/helm/asofkv render --set restore.enabled=true
