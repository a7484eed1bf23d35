# The first node's RESP port for `make run` and `make demo`.
PORT ?= 6379

BUILD_PACKAGES := g++ libclang-dev
# For etcd's client, in the benchmark.
PROTOC := protobuf-compiler libprotobuf-dev
TEST_PACKAGES := redis-server redis-tools python3-redis libfaketime openssl prometheus chromium
TEST_PACKAGES += iproute2 qemu-user ruby-sidekiq prometheus-redis-exporter haproxy dpkg-dev curl
JEPSEN_PACKAGES := libfaketime nftables iproute2 procps e2fsprogs vde-switch vde-wirefilter
KUBERNETES_PACKAGES := containernetworking-plugins conntrack nftables iproute2 openssl curl
BENCH_PACKAGES := redis-server redis-tools etcd-server $(PROTOC)

AS_ROOT := $(if $(filter 0,$(shell id -u)),,sudo)
JEPSEN := $(AS_ROOT) target/release/asofkv-jepsen
DEV_JEPSEN := $(AS_ROOT) target/debug/asofkv-jepsen
# Building the examples too gives dependencies the same features as in `make test`, so that its
# build is reused.
DEV_BUILD := cargo build --locked --workspace --bin asofkv --bin asofkv-jepsen --examples
DEV_SIM := --locked --workspace --features asofkv-sim/simulator --bin asofkv-sim
SIM_BUG := ASOFKV_PLANTED_BUG=$(BUG)
ONE_SEED := run $(SEED) $(if $(LOG),--log $(LOG)) $(if $(HISTORIES),--histories $(HISTORIES))
MANY_SEEDS := many $(if $(SEEDS),--count $(SEEDS)) $(if $(FIRST_SEED),--first $(FIRST_SEED))

.PHONY: build server run demo test lint dist image jepsen jepsen-dev jepsen-full jepsen-planted bench bench-store capacity rocksdb
.PHONY: simulator sim sim-planted sim-dev fuzz manifests test-kubernetes

# The harness is built separately, so that its dependencies enable no features in the server.
build: server
	cargo build --release --locked -p asofkv-jepsen

server: rocksdb
	@echo "Compiling AsofKV. The first time, this takes 5 to 10 minutes on two cores."
	cargo build --release --locked -p asofkv

run demo: server
	@.build/packages.sh redis-tools || true
	@exec target/release/asofkv dev --port $(PORT) $(if $(filter demo,$@),--demo)

test: rocksdb
	@.build/packages.sh $(TEST_PACKAGES)
	@.build/python.sh
	@.build/peers.sh
	@.build/previous-release.sh
	cargo test --locked --workspace
	RUSTFLAGS="--cfg crossbeam_loom" cargo test --locked -p asofkv-chain-loom --target-dir target/loom

dist: server
	@.build/packages.sh dpkg-dev || true
	@deploy/package/build.sh target/release/asofkv target/dist

image: server
	@deploy/image/build.sh target/release/asofkv asofkv:latest

# Renders the plain manifests from the Helm chart.
manifests:
	@.build/peers.sh
	@PATH="$(CURDIR)/target/helm/bin:$$PATH" deploy/helm/render.sh deploy

# Runs docs/kubernetes.md on a Kubernetes of its own. SCENARIOS="helm kustomize" selects some.
test-kubernetes: rocksdb
	@.build/packages.sh $(KUBERNETES_PACKAGES)
	@.build/python.sh
	@.build/peers.sh kubernetes
	@.build/previous-release.sh
	$(DEV_BUILD)
	$(AS_ROOT) tests/kubernetes/run.sh target/debug/asofkv $(SCENARIOS)

jepsen: build image
	@.build/packages.sh $(JEPSEN_PACKAGES)
	@.build/previous-release.sh
	$(JEPSEN) quick

# This reuses the debug build of `make test`, which saves CI a release build. That build is
# slower, so its background load is lighter.
jepsen-dev: rocksdb
	@.build/packages.sh $(JEPSEN_PACKAGES)
	@.build/previous-release.sh
	$(DEV_BUILD)
	@deploy/image/build.sh target/debug/asofkv asofkv:latest
	$(DEV_JEPSEN) quick --load 1000 --seed 1

# RUNS=3,7-9 makes only those runs, and RUNS=20- resumes at that one. SEED repeats a suite.
jepsen-full: build image
	@.build/packages.sh $(JEPSEN_PACKAGES)
	@.build/previous-release.sh
	$(JEPSEN) full $(if $(RUNS),--runs $(RUNS)) $(if $(SEED),--seed $(SEED))

# openraft's debug assertions are off. They would stop a node that has lost committed entries, and
# leave the checkers with no history to read.
jepsen-planted: rocksdb
	@.build/packages.sh $(JEPSEN_PACKAGES)
	$(DEV_BUILD) --features asofkv/planted-bugs \
		--config profile.dev.package.openraft.debug-assertions=false \
		--config profile.dev.package.validit.debug-assertions=false
	@deploy/image/build.sh target/debug/asofkv asofkv:planted
	$(DEV_JEPSEN) planted --image asofkv:planted

simulator: rocksdb
	@cargo build --locked --profile sim -p asofkv-sim --features simulator

# SEED=n runs one seed, for which LOG=info prints the faults and the nodes' logs, and HISTORIES=dir
# saves what the clients saw. Otherwise SEEDS seeds run, from FIRST_SEED or from a random one.
# BUG=name switches a planted bug on.
sim: simulator
	@$(SIM_BUG) target/sim/asofkv-sim $(if $(SEED),$(ONE_SEED),$(MANY_SEEDS))

sim-planted: simulator
	@$(SIM_BUG) target/sim/asofkv-sim planted --first 1 --count 1000

# The debug build shares many dependencies with `make test`, and has openraft's assertions.
sim-dev: rocksdb
	cargo test $(DEV_SIM)
	cargo build $(DEV_SIM) --examples
	$(SIM_BUG) target/debug/asofkv-sim $(if $(SEED),$(ONE_SEED),many --first 1 --count 40)

# Each target runs for SECONDS_EACH, which is 60 by default. TARGETS="resp acl" selects some.
fuzz: rocksdb
	@fuzz/run.sh

# BASELINE=path/to/another/asofkv adds a comparison with that build. ROUNDS is 3 by default.
bench: server
	@.build/packages.sh $(BENCH_PACKAGES)
	@.build/peers.sh
	cargo run --release --locked -p asofkv-speed -- $(PARTS)

bench-store: rocksdb
	cargo bench --locked -p asofkv-store --bench store

capacity: rocksdb
	cargo bench --locked --bench capacity -- $(PARTS)

lint: rocksdb
	@.build/packages.sh $(PROTOC)
	cargo fmt --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	fuzz/run.sh lint
	@.build/python.sh
	target/python/bin/ruff check --no-cache tests examples
	target/python/bin/ruff format --no-cache --check tests examples
	target/python/bin/mypy --cache-dir target/mypy --disallow-untyped-defs examples

# After this, plain cargo commands use the cached RocksDB too.
rocksdb:
	@.build/packages.sh $(BUILD_PACKAGES)
	@.build/rocksdb.sh
