#!/usr/bin/env bash
# Installs the Python packages that the tests and the linter use into target/python.
set -euo pipefail
cd "$(dirname "$0")/.."

packages=(
    "moto[s3]==5.2.7" "flask==3.1.3" "flask-cors==6.0.5" # an S3 server
    "grpcio-tools==1.86.0" "grpcio-reflection==1.86.0" "grpcio-health-checking==1.86.0"
    "openapi-spec-validator==0.9.0"
    "opentelemetry-proto==1.46.2" "kubernetes-validate==1.37.0"
    "django==5.2.20" "flask-session==0.8.0" "redis==8.2.1" "limits==5.8.0" "rq==3.1.0" "celery==5.7.0"
    "taskiq==0.13.0" "taskiq-redis==1.2.4" "faststream==0.7.8" "bullmq==3.4.4"
    "valkey-glide-sync==2.6.0"
    "playwright==1.66.1" # drives Debian's Chromium
    "ruff==0.17.8" "mypy==2.5.0"
)
[[ $(cat target/python/installed 2>/dev/null) != "$PWD ${packages[*]}" ]] || exit 0

.build/packages.sh python3-venv
echo "Installing Python packages into target/python ..."
python3 -m venv --clear target/python
target/python/bin/pip install --quiet --disable-pip-version-check "${packages[@]}"
echo "$PWD ${packages[*]}" >target/python/installed
