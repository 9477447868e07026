#!/usr/bin/env bash
# Installs what the tests call and this machine lacks: GNU parallel, Chromium and Python's packages.
set -euo pipefail
cd "$(dirname "$0")/.."

# The moreutils package has another program of the same name.
if [[ $(parallel --version 2>/dev/null) != *"GNU parallel"* ]]; then
    bash scripts/apt-install.sh "The tests need GNU parallel." parallel
fi
if [ -z "${MVBSDE_CHROMIUM:-}" ] && ! command -v chromium >/dev/null && ! command -v google-chrome >/dev/null; then
    bash scripts/apt-install.sh "The tests open reports in Chromium, or in \$MVBSDE_CHROMIUM." chromium
fi
bash scripts/ensure-python-tools.sh
