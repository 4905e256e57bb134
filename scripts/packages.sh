#!/usr/bin/env bash
# Builds the wheel and the npm packages, installs each outside the checkout and without cargo, and
# takes it from an empty folder to a zip that retries a message. It runs on Linux x86-64.
#
# --quick packages a debug build, linked statically, instead of the release build. PYTHON_RUNTIME and
# NODE_RUNTIME name the folders for `package --runtime`, which are otherwise this machine's own.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

options=()
[[ ${1:-} != --quick ]] || options=(-- --strip -- -C target-feature=+crt-static)
python3 "$checkout/packaging/build.py" --out packages "${options[@]}"

# The packages of other platforms have a second binary. This one differs from the first by a byte.
{ unzip -p packages/*.whl '*.data/scripts/requeue' && echo; } >azure-binary
python3 "$checkout/packaging/build.py" --out other-packages --azure-binary azure-binary "${options[@]}"

python=$(python3 -c "import sys; print(sys.executable)")
: "${PYTHON_RUNTIME:=$(python3 -c "import sys; print(sys.base_prefix)")}"
: "${NODE_RUNTIME:=$(node -p "path.resolve(process.execPath, '../..')")}"
whole_path=$PATH
PATH=$(dirname "$python"):$(dirname "$(command -v node)"):$(dirname "$(command -v npm)"):/usr/bin:/bin
# A machine can have cargo in those folders too.
export CARGO=/nowhere

# Runs `dev` until it has handled a message, on the three ports from $1.
develop() {
  local -x AzureWebJobsStorage="UseDevelopmentStorage=true"
  local port=$1 service dev
  for service in Blob Queue Table; do
    AzureWebJobsStorage+=";${service}Endpoint=http://127.0.0.1:$((port++))/devstoreaccount1"
  done
  requeue dev >../dev.log 2>&1 </dev/null &
  dev=$!
  if ! { logs "working function=" && requeue send '{"cents": 100}' && logs "done function="; }; then
    cat ../dev.log
    kill $dev
    return 1
  fi
  kill $dev
  wait $dev
}

logs() {
  local deadline=$((SECONDS + 120))
  until grep --quiet "$1" ../dev.log; do
    ((SECONDS < deadline)) || return 1
    sleep 0.2
  done
}

# Packages the app with the runtime $1, and has the tests' host deliver a message to the zip.
deploy() {
  requeue package --runtime "$1"
  REQUEUE_ZIP=$PWD/dist.zip PATH=$whole_path env --unset CARGO --chdir "$checkout" \
    cargo test --quiet --test it -- --ignored the_packaged_app_retries_a_message
}

from_wheel() {
  mkdir wheel && cd wheel
  "$python" -m venv tool
  tool/bin/pip install --quiet --no-index ../packages/*.whl
  mkdir bin && ln -s "$PWD"/tool/bin/requeue* bin
  PATH=$PWD/bin:$PATH
  requeue demo | grep "3 succeeded, and 2 are parked"
  # This is the command that uvx runs.
  requeue-functions init orders --step python
  cd orders
  ../tool/bin/python -m unittest
  develop 19100
  PATH=$whole_path "$checkout/scripts/bicep.sh" infra/main.bicep

  echo orjson >>requirements.txt
  cp "$checkout/tests/programs/packaged.py" steps.py
  deploy "$PYTHON_RUNTIME"
}

from_npm() {
  mkdir npm && cd npm
  npm install --global --offline --no-audit --no-fund --prefix tool ../packages/*.tgz
  PATH=$PWD/tool/bin:$PATH
  requeue demo | grep "3 succeeded, and 2 are parked"
  requeue init orders --step node
  cd orders
  npm install --offline --no-audit --no-fund
  npm test
  develop 19200
  requeue init ../with-settings --step http --service-bus >/dev/null
  PATH=$whole_path "$checkout/scripts/bicep.sh" ../with-settings/infra/main.bicep

  cp "$checkout/tests/programs/packaged.mjs" steps.mjs
  deploy "$NODE_RUNTIME"
}

from_other_platform() {
  mkdir other && cd other
  "$python" -m venv wheel
  wheel/bin/pip install --quiet --no-index ../other-packages/*.whl
  npm install --global --offline --no-audit --no-fund --prefix npm ../other-packages/*.tgz
  for tool in wheel npm; do
    $tool/bin/requeue init $tool-app --step http >/dev/null
    $tool/bin/requeue package --app $tool-app >/dev/null
    cmp ../azure-binary $tool-app/dist/handler
  done
}

from_wheel &
wheel=$!
from_npm &
npm=$!
from_other_platform &
status=0
for job in $! $wheel $npm; do
  wait "$job" || status=$?
done
((status == 0)) || exit $status
du --apparent-size --si packages/* ./*/orders/dist.zip other/wheel-app/dist.zip
echo "Both packages went from an empty folder to a zip that retries a message."
