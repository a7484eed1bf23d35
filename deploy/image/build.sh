#!/usr/bin/env bash
# Builds a container image with the binary and the shared libraries that it needs, copied from this
# machine. The arguments are the binary and the tag.
set -euo pipefail
binary=$1 tag=$2

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
mkdir "$context/data"
install -D --strip "$binary" "$context/root/usr/bin/asofkv"
for library in $(ldd "$binary" | grep -o '/[^ ]*'); do
    install -D "$library" "$context/root$library"
done
# An archive in S3 or GCS needs the root certificates.
roots=/etc/ssl/certs/ca-certificates.crt
[[ ! -f $roots ]] || install -D --mode 644 "$roots" "$context/root$roots"

cp "$(dirname "$0")/Dockerfile" "$context"
docker build --quiet --network none --tag "$tag" "$context" >/dev/null
echo "Built the image $tag."
