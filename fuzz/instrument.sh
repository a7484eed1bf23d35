#!/usr/bin/env bash
# A RUSTC_WRAPPER that adds libFuzzer's coverage instrumentation to the crates that parse input.
# RUSTFLAGS would add it to every dependency, which slows both the build and each run.
case ${CARGO_PKG_NAME:-} in
asofkv-fuzz | asofkv-cluster | asofkv-commands | asofkv-rdb | asofkv-replication | asofkv-store | jiff | lz4_flex)
    exec "$@" -Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-{level=4,inline-8bit-counters,pc-table,trace-compares}
    ;;
*) exec "$@" ;;
esac
