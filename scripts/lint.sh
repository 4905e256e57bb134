#!/usr/bin/env bash
# Runs the linters and the type checkers. `.ci/run` installs them.
set -euxo pipefail
cd "$(dirname "$0")/.."

cargo fmt --check
cargo clippy --all-targets -- -D warnings
cargo clippy --no-default-features -- -D warnings
RUSTDOCFLAGS="-D warnings" cargo doc --no-deps --lib
.ci/node_modules/.bin/eslint --config .ci/eslint.config.mjs --max-warnings 0 src tests benches examples libraries packaging .ci
.ci/node_modules/.bin/tsc --project .ci/tsconfig.console.json
.ci/node_modules/.bin/tsc --project .ci/tsconfig.node.json
.ci/node_modules/.bin/tsc --project .ci/tsconfig.library.json
.ci/venv/bin/ruff check --config .ci/ruff.toml --no-cache .
.ci/venv/bin/ruff format --config .ci/ruff.toml --no-cache --check .
.ci/venv/bin/mypy --strict --python-version 3.10 --cache-dir /dev/null libraries/python/src examples/python benches/python packaging
test -z "$(gofmt -l examples/go)"
CGO_ENABLED=0 go vet examples/go/main.go
node .ci/kusto.mjs
scripts/bicep.sh infra/main.bicep
.ci/conda/bin/actionlint
shellcheck .ci/run scripts/*.sh
