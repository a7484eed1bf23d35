#!/usr/bin/env bash
# Builds the fuzz targets and runs each for a bounded time. It fails if any of them has a finding.
#
#   fuzz/run.sh                                       every target, for a minute each
#   TARGETS="resp acl" SECONDS_EACH=600 fuzz/run.sh   only these, for longer
#   fuzz/run.sh replay TARGET FILE                    one input again, with a backtrace
#   fuzz/run.sh lint                                  formatting and lints
set -euo pipefail

if [[ ${1:-} == replay && $# == 3 ]]; then
    TARGETS=$2
    input=$(realpath --canonicalize-existing "$3")
elif [[ $# != 0 && $* != lint ]]; then
    echo "Usage: $0 [lint | replay TARGET FILE]" >&2
    exit 2
fi
cd "$(dirname "$0")/.."

seconds=${SECONDS_EACH:-60}
if [[ ! $seconds =~ ^[1-9][0-9]*$ ]]; then
    echo "SECONDS_EACH must be a whole number of seconds, and at least 1." >&2
    exit 2
fi
read -ra targets <<<"${TARGETS:-$(basename --suffix=.rs fuzz/src/bin/* | xargs)}"

[[ -f .cargo/config.toml ]] || make rocksdb
# This gives the fuzzers the server's versions of all dependencies. Cargo adds the few others.
[[ fuzz/Cargo.lock -nt Cargo.lock ]] || cp Cargo.lock fuzz/Cargo.lock

if [[ ${1:-} == lint ]]; then
    cargo fmt --manifest-path fuzz/Cargo.toml --check
    exec cargo clippy --manifest-path fuzz/Cargo.toml --target-dir target -- -D warnings
fi

out=target/fuzz
RUSTC_WRAPPER=$PWD/fuzz/instrument.sh cargo build --manifest-path fuzz/Cargo.toml --target-dir $out \
    --features libfuzzer "${targets[@]/#/--bin=}"

# A restore syncs many files, which is quicker in RAM. A target that crashes leaves its files behind.
TMPDIR=$(mktemp --directory --tmpdir=/dev/shm 2>/dev/null || mktemp --directory)
trap 'rm -rf "$TMPDIR"' EXIT
export TMPDIR RUST_BACKTRACE=1
limits=(-timeout=20 -rss_limit_mb=2048)

if [[ ${1:-} == replay ]]; then
    "$out/debug/$TARGETS" "${limits[@]}" "$input"
    exit
fi

status=0
for target in "${targets[@]}"; do
    corpus=$out/corpus/$target findings=$out/findings/$target log=$out/$target.log
    mkdir -p "$corpus" "$findings"
    echo "Fuzzing $target for $seconds s ..."
    if SEEDS_DIR=$corpus "$out/debug/$target" "${limits[@]}" -max_total_time="$seconds" \
        -entropic_scale_per_exec_time=1 -artifact_prefix="$findings/" "$corpus" >"$log" 2>&1; then
        awk '$2 == "DONE" { print "  No finding in " substr($1, 2) " inputs, which covered " $4 " edges." }' "$log"
        continue
    fi
    status=1
    grep --text --after-context=1 -E 'panicked at|ERROR: libFuzzer|memory allocation of' "$log" |
        cut -c -300 || true
    echo "  FAILED. The full output is in $log."
    sed -n "s|.*Test unit written to \(.*\)|  To replay it: fuzz/run.sh replay $target \1|p" "$log"
done
exit $status
