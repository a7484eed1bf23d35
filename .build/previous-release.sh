#!/usr/bin/env bash
# Builds the previous release from git history into the user's cache, once, and links it as
# target/previous-release. The upgrade tests run its server, its command line and its SDK's examples.
set -euo pipefail
cd "$(dirname "$0")/.."

commit=b5b15df
programs=(asofkv examples/lock)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/asofkv/release-$commit

build() {
    if ! git cat-file -e "$commit^{commit}" 2>/dev/null; then
        echo "The upgrade tests need commit $commit, which this checkout lacks." \
            "In a shallow clone, run: git fetch --unshallow" >&2
        exit 1
    fi
    mkdir -p "$(dirname "$cache")"
    work=$(mktemp -d "$cache.XXXXXX")
    trap 'rm -rf "$work"' EXIT
    mkdir "$work/source" "$work/programs"
    # --touch gives the files new modification times, so that cargo does not reuse a stale build.
    git archive "$commit" | tar --extract --touch -C "$work/source"

    echo "Building the previous release into $cache. This happens once."
    # This checkout's target directory lets the two releases share their compiled dependencies.
    cargo build --locked --manifest-path "$work/source/Cargo.toml" --target-dir target \
        --workspace --bin asofkv --examples
    for program in "${programs[@]}"; do
        cp "target/debug/$program" "$work/programs/"
        # Remove it, or it could be mistaken for this release's program until the next build.
        rm "target/debug/$program"
    done
    mv --no-target-directory "$work/programs" "$cache"
}

[[ -d $cache ]] || build
mkdir -p target
ln --symbolic --force --no-target-directory "$cache" target/previous-release
