.PHONY: run test lint conformance differential soak fuzz bench

# Runs the server on port 5432, with its data in ./cottle-data.
run:
	cargo run --release -- serve

test:
	cargo test --workspace

lint:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings

# Runs a folder of SQLite's sqllogictest files: make conformance CORPUS=DIR
conformance:
	@test -n "$(CORPUS)" || { echo "usage: make conformance CORPUS=DIR"; exit 2; }
	cargo run --release -p cottle-sqllogic --bin cottle-sqllogic -- "$(CORPUS)"

# Compares random queries, also under other planner settings, with the PostgreSQL 18 on a loopback port.
POSTGRES_PORT ?= 5432
QUERIES ?= 100000
differential:
	cargo run --release -p cottle-sqllogic --bin differential -- --postgres $(POSTGRES_PORT) --queries $(QUERIES) --vary

# Measures Cottle beside PostgreSQL 18. ARGS may name workloads: make bench ARGS="debit --rounds 3"
bench:
	cargo build --release -p cottle -p cottle-bench
	target/release/cottle-bench $(if $(ARGS),$(ARGS),--chart docs/performance.svg)

# Runs the fuzz tests, which `make test` runs briefly, for longer.
CASES ?= 200000
fuzz:
	COTTLE_FUZZ_CASES=$(CASES) cargo test --workspace fuzz

# Takes the storage engine through many simulated crashes.
CRASHES ?= 100000
soak:
	COTTLE_CRASHES=$(CRASHES) cargo test --release -p cottle-storage --test storage commits_survive_crashes
