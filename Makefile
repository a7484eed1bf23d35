# The first node's RESP port for `make run`.
PORT ?= 6379

BUILD_PACKAGES := g++ libclang-dev
TEST_PACKAGES := redis-server redis-tools python3-redis libfaketime

.PHONY: build run test lint capacity rocksdb

build: rocksdb
	@echo "Compiling AsofKV. The first time, this takes 5 to 7 minutes on two cores."
	cargo build --release --locked

run: build
	@.build/packages.sh redis-tools || true
	@exec target/release/asofkv dev --port $(PORT)

test: rocksdb
	@.build/packages.sh $(TEST_PACKAGES)
	@.build/python.sh
	cargo test --locked
	RUSTFLAGS="--cfg crossbeam_loom" cargo test --locked -p asofkv-chain-loom --target-dir target/loom

capacity: rocksdb
	cargo bench --locked --bench capacity -- $(PARTS)

lint: rocksdb
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	@.build/python.sh
	target/python/bin/ruff check --no-cache tests
	target/python/bin/ruff format --no-cache --check tests

# After this, plain cargo commands use the cached RocksDB too.
rocksdb:
	@.build/packages.sh $(BUILD_PACKAGES)
	@.build/rocksdb.sh
