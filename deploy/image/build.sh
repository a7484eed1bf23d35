#!/usr/bin/env bash
# Builds an image, given a binary and a tag: the binary and this machine's libraries for it.
set -euo pipefail
binary=$1 tag=$2

context=$(mktemp -d)
trap 'rm -rf "$context"' EXIT
mkdir "$context/data"
install -D --strip "$binary" "$context/root/usr/bin/asofkv"
for library in $(ldd "$binary" | grep -o '/[^ ]*'); do
    install -D "$library" "$context/root$library"
done
# For an archive in S3 or GCS.
roots=/etc/ssl/certs/ca-certificates.crt
[[ ! -f $roots ]] || install -D --mode 644 "$roots" "$context/root$roots"

cp "$(dirname "$0")/Dockerfile" "$context"
docker build --quiet --network none --tag "$tag" "$context" >/dev/null
echo "Built the image $tag."
