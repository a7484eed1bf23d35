#!/usr/bin/env bash
# Installs moto, the S3 server that the tests of the archive start, into target/moto.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=("moto[s3]==5.2.7" "flask==3.1.3" "flask-cors==6.0.5")
[[ $(cat target/moto/installed 2>/dev/null) != "$PWD ${packages[*]}" ]] || exit 0

echo "Installing moto into target/moto ..."
python3 -m venv --clear target/moto
target/moto/bin/pip install --quiet --disable-pip-version-check "${packages[@]}"
echo "$PWD ${packages[*]}" >target/moto/installed
