#!/usr/bin/env bash
# Runs the linters and the type checkers. `.ci/run` installs them.
set -euxo pipefail
cd "$(dirname "$0")/.."

cargo fmt --check
cargo clippy --all-targets -- -D warnings
cargo clippy --no-default-features -- -D warnings
RUSTDOCFLAGS="-D warnings" cargo doc --no-deps --lib
.ci/node_modules/.bin/eslint --config .ci/eslint.config.mjs --max-warnings 0 src tests benches .ci
.ci/node_modules/.bin/tsc --project .ci/tsconfig.console.json
.ci/node_modules/.bin/tsc --project .ci/tsconfig.node.json
node .ci/kusto.mjs
shellcheck .ci/run scripts/*.sh
