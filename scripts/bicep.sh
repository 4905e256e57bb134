#!/usr/bin/env bash
# Compiles and lints a Bicep file, and fails on a warning too. `.ci/run` installs Bicep.
set -euo pipefail
conda=$(cd "$(dirname "$0")/.." && pwd)/.ci/conda

# conda-forge's Bicep asks for an older .NET than the one that it comes with.
export DOTNET_ROLL_FORWARD=Major

# The compiler also runs the linter.
if ! findings=$(micromamba run --prefix "$conda" bicep build --no-restore --stdout "$1" 2>&1 >/dev/null) ||
  [[ -n $findings ]]; then
  echo "$findings" >&2
  exit 1
fi
