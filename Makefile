.PHONY: run cluster cluster-test cluster-drills build test loom crash-test lint lint-scripts soak bench overload library tools stress examples memcheck test-confined setup

run: build
	exec target/release/tierkv serve --dir data --listen 127.0.0.1:7420 $(ARGS)

cluster: build
	exec scripts/cluster.sh $(ARGS)

build: setup
	cargo build --release --locked

# The binaries are built along with the tests, so that they share every dependency.
test: setup loom
	@scripts/install-deps.sh test
	cargo build --workspace --locked --bins --tests
	cargo test --workspace --locked

# A target folder of its own, because the flag would rebuild everything in the usual one.
loom:
	RUSTFLAGS="--cfg loom" cargo test -p tierkv-fs --lib --locked --target-dir target/loom loom

# The long forms of the crash tests. SEED moves the simulated ones on to other runs.
crash-test: setup
	TIERKV_POWER_LOSSES=10000 TIERKV_DB_POWER_LOSSES=500 TIERKV_KILLS=100 TIERKV_FIRST_SEED=$(or $(SEED),0) \
	cargo test --workspace --locked --test power_loss --test faults --test crashes -- --nocapture
	TIERKV_DB_POWER_LOSSES=500 cargo test --workspace --locked --lib -- --nocapture store::tests::power_loss store::tests::shards

lint: setup lint-scripts
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked --features tierkv-ycsb/peers -- -D warnings
	cargo check --workspace --locked
	RUSTDOCFLAGS='-D warnings' cargo doc --workspace --no-deps --locked

# The direction of imports in Rust, and the Python itself. This compiles nothing.
lint-scripts:
	@scripts/install-deps.sh lint
	python3 scripts/check_imports.py
	python3 -m unittest discover --quiet --start-directory scripts
	python=$$(scripts/python-env.sh scripts/requirements.txt) && \
		"$$python" -m ruff check && "$$python" -m ruff format --check && "$$python" -m mypy

bench: setup
	cargo build --release --locked --features tierkv-ycsb/peers
	target/release/tierkv-bench compare --dir target/bench --out target/bench $(ARGS)

examples: setup
	cargo build --workspace --examples --locked
	target/debug/examples/embedded
	target/debug/examples/rocksdb_env

# rustix's own way to find the vDSO gets valgrind's, which is not mapped. Nor can it map a terabyte.
memcheck:
	@scripts/install-deps.sh valgrind
	TIERKV_TEST_IO=sync TIERKV_SEEDS=2 cargo test -p tierkv-fs --lib --test files --locked \
		--features rustix/use-libc-auxv \
		--config 'target."cfg(unix)".runner = "valgrind -q --error-exitcode=1 --fair-sched=yes"' \
		-- --skip terabyte --test-threads 2

# The other languages' clients live in the cache of the user who installed them, which another cannot read.
confined := cargo test --workspace --locked --lib --bins --tests --no-fail-fast \
	--config 'target."cfg(unix)".runner = "$(CURDIR)/scripts/confine.py"' -- --skip python --skip languages
test-confined: setup
	cargo build --workspace --locked --bins --tests
	chmod 1777 target/tmp
	TIERKV_TEST_BINARIES=$(CURDIR)/target/debug $(confined)
	TIERKV_TEST_BINARIES=$(CURDIR)/target/debug TIERKV_REFUSE_IO_URING=1 $(confined)

# The memory test at full size, with 5 GB of data.
overload: build
	TIERKV_TEST_FULL=1 TIERKV_TEST_BINARIES=target/release \
		cargo test --workspace --locked --test server memory -- --nocapture

# For release binaries: make build soak DURATION=1800 TIERKV_TEST_BINARIES=target/release
soak: setup
	cargo build --workspace --locked --bin tierkv --test soak
	TIERKV_SOAK_SECONDS=$(or $(DURATION),300) TIERKV_SOAK_SEED=$(or $(SEED),0) \
		cargo test --workspace --locked --test soak -- --ignored --nocapture

# Real nodes under seeded faults. Every kind of fault comes up once, however short DURATION is.
# DURATION applies to the run with shards and to the one without. ARGS picks, such as chaos::shards.
cluster-test: setup
	cargo build --workspace --locked --bin tierkv --test cluster
	TIERKV_CLUSTER_SECONDS=$(or $(DURATION),1800) TIERKV_CLUSTER_SEED=$(or $(SEED),0) \
		cargo test --workspace --locked --test cluster -- --ignored --nocapture --test-threads 1 $(or $(ARGS),chaos)

# These print figures. ARGS names some of them, such as drills::leader_kills.
cluster-drills: build
	TIERKV_CLUSTER_SECONDS=$(or $(DURATION),300) TIERKV_TEST_BINARIES=target/release \
		cargo test --workspace --locked --test cluster -- --ignored --nocapture --test-threads 1 $(or $(ARGS),drills)

library: setup
	cargo build --release --locked -p tierkv-cxx

tools: library
	@scripts/install-deps.sh stress
	$(MAKE) --no-print-directory -j$$(nproc) -f scripts/rocksdb-tools.mk \
		target/release/db_bench target/release/ldb

# The debug profile is optimised too, and keeps the overflow checks.
stress: setup
	@scripts/install-deps.sh stress
	cargo build --locked -p tierkv-cxx
	$(MAKE) --no-print-directory -j$$(nproc) -f scripts/rocksdb-tools.mk target/debug/db_stress
	scripts/stress.py target/debug/db_stress --seconds $(or $(DURATION),300) $(ARGS)

setup:
	@scripts/install-deps.sh
	@scripts/build-rocksdb.sh
