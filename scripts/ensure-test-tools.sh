#!/usr/bin/env bash
# Installs what the tests call and this machine lacks: GNU parallel, and a Python with numpy and
# safetensors. The tests take $MVBSDE_PYTHON, or else target/python/bin/python, or else python3.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly environment=target/python

install() {
    bash scripts/apt-install.sh "$@"
}

has_modules() {
    "$1" -c 'import numpy, safetensors' 2>/dev/null
}

# The moreutils package has another program of the same name.
if [[ $(parallel --version 2>/dev/null) != *"GNU parallel"* ]]; then
    install "The tests need GNU parallel." parallel
fi

if [ -n "${MVBSDE_PYTHON:-}" ]; then
    has_modules "$MVBSDE_PYTHON" && exit 0
    echo "MVBSDE_PYTHON is $MVBSDE_PYTHON, which lacks numpy or safetensors." \
        "Install them there, or unset it." >&2
    exit 1
fi

python=python3
if [ -e "$environment/bin/python" ]; then
    python=$environment/bin/python
fi
has_modules "$python" && exit 0

if ! python3 -c 'import ensurepip, venv' 2>/dev/null; then
    install "The tests need Python." python3 python3-venv
fi
echo "The tests need numpy and safetensors. Installing them with pip into $environment." >&2
python3 -m venv --clear "$environment"
"$environment/bin/python" -m pip install --quiet --disable-pip-version-check numpy safetensors
