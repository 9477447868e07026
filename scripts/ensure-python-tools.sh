#!/usr/bin/env bash
# Makes target/python: an environment with what the tests and the lints need.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly environment=target/python wanted=python/tests/requirements.txt

cmp --silent "$wanted" "$environment/requirements.txt" && exit 0
if ! python3 -c 'import ensurepip, venv' 2>/dev/null; then
    bash scripts/apt-install.sh "The tests and lints need Python." python3 python3-venv
fi
echo "Installing $wanted with pip into $environment." >&2
python3 -m venv --clear "$environment"
"$environment/bin/python" -m pip install --quiet --disable-pip-version-check --no-compile -r "$wanted"
cp "$wanted" "$environment/requirements.txt"
