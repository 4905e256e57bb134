#!/usr/bin/env bash
# Installs requeue outside the checkout, from `cargo package`'s archive and from git, and takes each
# from an empty folder to a packaged app that retries a message. The git install is of HEAD.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

# Every build here shares the checkout's compiled dependencies, so the apps get the same settings for
# them. The packages are only tested, and so are not optimized.
mkdir "$scratch/.cargo"
sed -n '/^\[profile\.dev/,/^$/p' "$checkout/Cargo.toml" >"$scratch/.cargo/config.toml"
export CARGO_BUILD_BUILD_DIR="$checkout/target"
export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off

# Installs a binary under $scratch/$1.
install_requeue() {
  # With its own setting, this copy of requeue is never mistaken for one that the checkout has built.
  cargo install --quiet --debug --locked --config profile.dev.package.requeue.codegen-units=4 \
    --target-dir "$1/target" --root "$@"
}

# Runs the demo and creates an app, as a new user would, with the binary under $scratch/$1.
create() {
  requeue="$scratch/$1/bin/requeue" app="$scratch/$1/empty/my-app"
  mkdir "$scratch/$1/empty"
  cd "$scratch/$1/empty"
  "$requeue" demo | grep "3 succeeded, and 2 are parked"
  "$requeue" init my-app >/dev/null
  cd "$app"
  grep -F "requeue = { $2" Cargo.toml
  "$requeue" check --offline
}

develop() {
  cd "$app"
  cp "$checkout/Cargo.lock" .
  cargo fmt --check
  cargo test --quiet
  # This is what `func start` runs after `cargo build`.
  cargo build --quiet
  "$(sed -n 's/.*defaultExecutablePath": "\(.*\)".*/\1/p' local.settings.json)" check --offline
}

deploy() {
  cd "$app"
  # This build can share nothing with the checkout, so it tests the latest dependencies, as users get them.
  rm -f Cargo.lock
  "$requeue" package
  unzip -q dist.zip -d unzipped
  diff -r dist unzipped
  test -x dist/handler
  test ! -e unzipped/local.settings.json

  # An ordinary build needs this machine's glibc, which `--binary` must notice if it is too new.
  if [[ $(getconf GNU_LIBC_VERSION | cut -d. -f2) -ge 34 ]]; then
    ("$requeue" package --binary "$requeue" --out refused 2>&1 || true) | grep "it needs glibc 2\."
  fi

  cd "$checkout"
  REQUEUE_PACKAGED="$app/unzipped/handler" REQUEUE_ZIP="$app/dist.zip" cargo test --test it -- --include-ignored \
    the_packaged_app_retries_a_message every_source_of_tokens
}

from_archive() {
  cd "$checkout"
  cargo package --quiet --allow-dirty --no-verify --target-dir "$scratch/package"
  cd "$scratch"
  tar -xzf package/package/requeue-*.crate
  install_requeue archive --path requeue-*
  create archive "path = \"$scratch/requeue-"
  deploy
  develop
}

from_git() {
  cd "$scratch"
  install_requeue git --git "file://$checkout"
  create git "git = \"file://$checkout\", rev = "
  develop
  deploy
}

# Cargo runs one debug and one release build at a time, so the two take their steps in opposite order.
from_archive &
archive=$!
from_git &
status=0
wait $! || status=$?
wait $archive || status=$?
((status == 0)) || exit $status
echo "Both installs went from an empty folder to a package."
