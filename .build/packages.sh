#!/usr/bin/env bash
# Installs whichever of the given Debian packages are missing. If it cannot, it lists them.
set -euo pipefail

if ! command -v dpkg-query >/dev/null; then
    echo "This needs what Debian calls: $*. If the next step fails, install those first." >&2
    exit 0
fi

missing=()
for package in "$@"; do
    status=$(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null || true)
    [[ $status == installed ]] || missing+=("$package")
done
((${#missing[@]})) || exit 0

as_root=()
((EUID == 0)) || as_root=(sudo)

echo "Installing ${missing[*]} ..."
if ! "${as_root[@]}" apt-get update -qq ||
    ! "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -qq --yes --no-install-recommends "${missing[@]}" >/dev/null; then
    echo "Could not install them. As root, run: apt-get install ${missing[*]}" >&2
    exit 1
fi

# Debian starts the servers that it installs, and Redis would take the port that `make run` needs.
# Disable them, because the tests and benchmarks start their own.
for package in "${missing[@]}"; do
    if [[ $package =~ ^(redis-server|etcd-server|prometheus.*|haproxy)$ && -d /run/systemd/system ]]; then
        "${as_root[@]}" systemctl disable --quiet --now "${package/etcd-server/etcd}"
    fi
done
