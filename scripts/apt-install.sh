#!/usr/bin/env bash
# Usage: apt-install.sh REASON PACKAGE...
# Says why, then installs Debian or Ubuntu packages, with sudo unless run as root.
set -euo pipefail

reason=$1
shift

if ! command -v apt-get >/dev/null; then
    echo "$reason Install your system's equivalent of these Debian packages: $*" >&2
    exit 1
fi

as_root=()
if [ "$(id -u)" -ne 0 ]; then
    if ! command -v sudo >/dev/null; then
        echo "$reason Run as root: apt-get install $*" >&2
        exit 1
    fi
    as_root=(sudo)
fi

echo "$reason Installing with ${as_root[*]:+sudo }apt-get: $*" >&2
# One unreachable third-party source must not stop an install from the others.
"${as_root[@]}" apt-get update -qq || echo "apt-get update failed; trying the lists at hand." >&2
"${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
    apt-get install -y -qq --no-install-recommends "$@"
