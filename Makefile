.PHONY: run build test lint setup

run: build
	exec target/release/tierkv serve --dir data --listen 127.0.0.1:7420 $(ARGS)

build: setup
	cargo build --release --locked

test: setup
	cargo test --workspace --locked

lint: setup
	cargo fmt --all --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo check --workspace --locked

setup:
	@scripts/install-deps.sh
	@scripts/build-rocksdb.sh
