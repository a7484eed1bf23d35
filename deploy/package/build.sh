#!/usr/bin/env bash
# Builds a tarball and a Debian package. The arguments are the binary and the output directory.
set -euo pipefail
umask 022
binary=$(realpath "$1") output=$(realpath -m "$2")
cd "$(dirname "$0")"

version=$("$binary" --version | cut -d ' ' -f 2)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir -p "$output"

# Fills a directory with the files that belong under a prefix such as /usr or /usr/local.
install_under() {
    local share=$1/share
    install -D --strip "$binary" "$1/bin/asofkv"
    mkdir -p "$share"/{bash-completion/completions,zsh/site-functions,fish/vendor_completions.d}
    "$binary" completions bash >"$share/bash-completion/completions/asofkv"
    "$binary" completions zsh >"$share/zsh/site-functions/_asofkv"
    "$binary" completions fish >"$share/fish/vendor_completions.d/asofkv.fish"
    mkdir -p "$share/man/man1"
    "$binary" manual-pages "$share/man/man1"
    gzip --no-name "$share"/man/man1/*
    install -D --mode 644 ../../LICENSE "$share/doc/asofkv/copyright"
    install -D --mode 644 --target-directory "$share/doc/asofkv/docs" ../../docs/*
    install --mode 644 ../../README.md "$share/doc/asofkv"
    # The README and the manual link to these.
    ln --symbolic copyright "$share/doc/asofkv/LICENSE"
    (cd ../.. && cp --recursive --parents --no-preserve=mode --target-directory "$share/doc/asofkv" \
        deploy/{compose.yaml,haproxy,helm/asofkv,monitoring} examples/*.py proto)
}

build_tarball() {
    local name
    name=asofkv-$version-linux-$(uname -m)
    install_under "$work/$name"
    install -D --mode 644 --target-directory "$work/$name/share/doc/asofkv/examples" \
        asofkv.service asofkv.toml
    tar --create --gzip --sort name --owner 0 --group 0 --numeric-owner \
        --file "$output/$name.tar.gz" --directory "$work" "$name"
    echo "Built $output/$name.tar.gz."
}

# Prints the packages, with their lowest versions, that have the binary's shared libraries.
library_packages() (
    # dpkg-shlibdeps runs only in a directory that has this file.
    install -D /dev/null "$work/debian/control"
    cd "$work"
    dpkg-shlibdeps -O "$1" | sed 's/^shlibs:Depends=//'
)

build_debian_package() {
    local root=$work/root architecture libraries
    install_under "$root/usr"
    # Debian's zsh looks for the completions of packages here.
    mv "$root/usr/share/zsh/site-functions" "$root/usr/share/zsh/vendor-completions"
    install -D --mode 644 asofkv.service "$root/lib/systemd/system/asofkv.service"
    install -D --mode 644 asofkv.toml "$root/etc/asofkv/asofkv.toml"
    install -D --target-directory "$root/DEBIAN" debian/{postinst,prerm,postrm}
    echo /etc/asofkv/asofkv.toml >"$root/DEBIAN/conffiles"
    architecture=$(dpkg --print-architecture)
    libraries=$(library_packages "$root/usr/bin/asofkv")
    cat >"$root/DEBIAN/control" <<END
Package: asofkv
Version: $version
Architecture: $architecture
Maintainer: The AsofKV project
Installed-Size: $(du --summarize --block-size 1K "$root" | cut -f 1)
Depends: adduser, $libraries
Suggests: ca-certificates, redis-tools
Section: database
Priority: optional
Description: Redis-compatible key-value cluster that keeps every key's history
 AsofKV replicates every write with Raft. It can read any key as of an earlier
 time, and say who wrote it.
END
    local package=$output/asofkv_${version}_$architecture.deb
    dpkg-deb --root-owner-group -Zgzip --build "$root" "$package" >/dev/null
    echo "Built $package."
}

build_tarball
if command -v dpkg-shlibdeps >/dev/null; then
    build_debian_package
else
    echo "No Debian package was built, because dpkg-dev is not installed." >&2
fi
