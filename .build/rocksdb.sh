#!/usr/bin/env bash
# Builds RocksDB once into the user's cache and points cargo at it through .cargo/config.toml.
#
# Cargo would compile RocksDB's 350 files one by one, fully optimised, and again for each profile.
# This script joins them into four translation units, so the headers are parsed only four times, and
# optimises each unit according to how heavily AsofKV uses it.
set -euo pipefail
cd "$(dirname "$0")/.."

if [[ $(uname -s) != Linux ]]; then
    echo "The quick RocksDB build is for Linux; cargo will build it the slow way." >&2
    exit 0
fi

# Code that runs for every key or block gets -O2.
hot='^(memtable/skiplistrep|memory/(concurrent_)?arena|db/(memtable|write_batch|dbformat|db_iter|log_writer)'
hot+='|db/compaction/compaction_iterator|table/(compaction_)?merging_iterator|table/format'
hot+='|table/block_based/(block|block_builder|block_based_table_(builder|iterator|reader)|filter_policy)'
hot+='|table/block_based/(full_filter_block|partitioned_index_iterator)|cache/lru_cache'
hot+='|util/(coding|comparator|crc32c|hash|xxhash))\.cc'
# Add-ons that AsofKV does not use are left out, so using one causes a link error.
unused='^(tools/|test_util/transaction|utilities/(agg_merge|backup|blob_db|cache_dump|cassandra|checkpoint'
unused+='|convenience|copy_engine|debug|env_mirror|fault_inj|leveldb|memory|option_change|persistent_cache'
unused+='|secondary_index|simulator|sorted_run|types_util))'
unused+='|^utilities/transactions/(lock|optimistic|pessimistic|transaction_|write_)'
unused+='|^db/repair|^table/(sst_file_dumper|adaptive)|^util/build_version'
# Option parsing, and features that AsofKV leaves off, get -Og. Everything else gets -O1.
cold='^(utilities|test_util|trace_replay|options|db/wide|table/(plain|cuckoo))/'
cold+='|^db/db_impl/(compacted|.*_(debug|experimental|follower|readonly|secondary))'
cold+='|^db/(c\.|experimental|forward_iterator|external_sst|import_column|transaction_log|multi_scan|compaction/compaction_(service_job|picker_(fifo|universal)))'
cold+='|^cache/(clock_cache|.*secondary_cache)|^memtable/(hash_|vectorrep|wbwi)|^table/(external_table|sst_file)'
cold+='|^env/(env_chroot|env_encryption|mock_env|fs_on_demand|fs_remap|file_system_tracer)|^util/io_dispatcher'

cxx=${CXX:-g++}
flags=(
    -std=c++20 -fPIC -fno-semantic-interposition -ffunction-sections -fdata-sections
    -w -pipe -include cstdint --param=ggc-min-heapsize=786432
    -DNDEBUG=1 -DNPERF_CONTEXT -DNIOSTATS_CONTEXT -DLZ4=1 -DHAVE_ALIGNED_NEW -DHAVE_UINT128_EXTENSION -DOS_LINUX
    -DROCKSDB_PLATFORM_POSIX -DROCKSDB_LIB_IO_POSIX -DROCKSDB_SCHED_GETCPU_PRESENT
    -DROCKSDB_AUXV_GETAUXVAL_PRESENT -DROCKSDB_FALLOCATE_PRESENT -DROCKSDB_RANGESYNC_PRESENT
)
if [[ $(uname -m) == x86_64 ]]; then
    flags+=(-msse4.2 -mpclmul) # hardware CRC32C
fi

locked_version() {
    grep -A1 -x "name = \"$1\"" Cargo.lock | sed -n 's/^version = "\(.*\)"$/\1/p'
}

source_dir() {
    cargo metadata --locked --format-version 1 |
        grep -o "\"manifest_path\":\"[^\"]*/$1-[0-9][^/\"]*/Cargo.toml\"" |
        sed 's/^"manifest_path":"//; s|/Cargo.toml"$||'
}

includes() {
    sed 's/.*/#include "&"/'
}

build() {
    local crate lz4
    crate=$(source_dir librocksdb-sys)
    lz4=$(source_dir lz4-sys)
    work=$(mktemp -d "$cache.XXXXXX")
    trap 'rm -rf "$work"' EXIT

    local sources=$work/sources
    grep -v -E -e "$unused" -e '^$' "$crate/rocksdb_lib_sources.txt" >"$sources"
    grep -E "$hot" "$sources" | includes >"$work/hot.cc"
    { grep -E "$cold" "$sources"; echo "$crate/build_version.cc"; } | includes >"$work/cold.cc"
    grep -v -E -e "$hot" -e "$cold" "$sources" | grep '^db/' | includes >"$work/db.cc"
    grep -v -E -e "$hot" -e "$cold" -e '^db/' "$sources" | includes >"$work/rest.cc"

    echo "Building RocksDB into $cache. This happens once, and takes 2 to 4 minutes on two cores."
    (
        cd "$work"
        echo "-O1 db.cc -O1 rest.cc -Og cold.cc -O2 hot.cc" | xargs -n 2 -P "$(nproc)" \
            "$cxx" "${flags[@]}" -I"$crate/rocksdb" -I"$crate/rocksdb/include" \
            -I"$crate/rocksdb/third-party/gtest-1.8.1/fused-src" -I"$lz4/liblz4/lib" -c
        # The linker keeps the first copy of an inline function, so the most optimised units go
        # first.
        ld -r hot.o db.o rest.o cold.o -o rocksdb.o
        ar rcs librocksdb.a rocksdb.o
    )
    mv "$work/librocksdb.a" "$cache/"
}

fingerprint=$({ "$cxx" -dumpfullversion -dumpmachine; echo "${flags[@]}" "$hot" "$unused" "$cold"; } | sha256sum | cut -c1-12)
cache=${XDG_CACHE_HOME:-$HOME/.cache}/asofkv/rocksdb-$(locked_version librocksdb-sys)-$fingerprint
mkdir -p "$cache" .cargo
[[ -f $cache/librocksdb.a ]] || build

cat >.cargo/config.toml <<END
# Written by .build/rocksdb.sh, so that plain cargo commands use the cached RocksDB.
[env]
ROCKSDB_LIB_DIR = "$cache"
ROCKSDB_STATIC = "1"
END
