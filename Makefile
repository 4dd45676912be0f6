.PHONY: static dist test-image run test test-clients lint conformance differential soak fuzz bench

# Runs the server on port 5432, with its data in ./cottle-data.
run:
	cargo run --release -- serve

test:
	cargo test --workspace

# Installs psql, pg_dump, drivers and ORMs under target/, and tests them against the server.
test-clients:
	cargo build --workspace --bins --exclude cottle-bench
	tests/clients/run

lint:
	cargo fmt --all --check
	cargo clippy --workspace --all-targets -- -D warnings

# Runs a folder of SQLite's sqllogictest files: make conformance CORPUS=DIR
conformance:
	@test -n "$(CORPUS)" || { echo "usage: make conformance CORPUS=DIR"; exit 2; }
	cargo run --release -p cottle-sqllogic --bin cottle-sqllogic -- "$(CORPUS)"

# Compares random queries and scripts, also under other planner settings, with the PostgreSQL 18 on a loopback port.
POSTGRES_PORT ?= 5432
QUERIES ?= 100000
SCRIPTS ?= 20000
differential:
	cargo run --release -p cottle-sqllogic --bin differential -- --postgres $(POSTGRES_PORT) --vary \
		--queries $(QUERIES) --scripts $(SCRIPTS) --programs "$$(tests/clients/find-postgresql)"

# Measures Cottle beside PostgreSQL 18. ARGS may name workloads: make bench ARGS="debit --rounds 3"
bench:
	cargo build --release -p cottle -p cottle-bench
	target/release/cottle-bench $(if $(ARGS),$(ARGS),--chart docs/performance.svg)

# A binary that needs no libraries, among the other files of the container's image.
static:
	cargo rustc --locked --release --bin cottle -- -C target-feature=+crt-static -C strip=symbols
	rm -rf dist/root
	mkdir -p dist/root/bin dist/root/tmp dist/root/var/lib/postgresql/data dist/root/var/run/postgresql
	cp target/release/cottle dist/root/bin/

dist: static
	name=cottle-$$(dist/root/bin/cottle --version | cut -d' ' -f2)-$$(uname -m)-linux; \
	tar -czf dist/$$name.tar.gz --transform "s,^,$$name/," README.md CONTRIBUTING.md LICENSE docs -C dist/root/bin cottle

# Needs root, buildah and psql.
test-image: static
	docker/test-image

# Runs the fuzz tests, which `make test` runs briefly, for longer. Overflow checks stay on.
CASES ?= 200000
fuzz:
	COTTLE_FUZZ_CASES=$(CASES) cargo test --workspace --config profile.dev.package.cottle-types.opt-level=2 \
		--config profile.dev.package.cottle-functions.opt-level=2 fuzz

# Takes the storage engine, and then the whole server, through many simulated crashes.
CRASHES ?= 100000
SERVER_CRASHES ?= 20000
soak:
	COTTLE_CRASHES=$(CRASHES) cargo test --profile quick -p cottle-storage --test storage commits_survive_crashes
	COTTLE_CRASHES=$(SERVER_CRASHES) cargo test --profile quick --test simulation
