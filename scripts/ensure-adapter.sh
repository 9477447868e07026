#!/usr/bin/env bash
# Usage: ensure-adapter.sh COMMAND...   (how to run mvbsde)
# Installs lavapipe, a Vulkan driver that runs on the CPU, if mvbsde finds no adapter, or only
# OpenGL on the CPU, which is several times slower.
set -euo pipefail

readonly no_adapter=3

status=0
message=$("$@" devices 2>&1) || status=$?
if [ "$status" -eq 0 ]; then
    if tail -n +2 <<<"$message" | grep -qvE ' gl +CPU '; then
        exit 0
    fi
elif [ "$status" -ne "$no_adapter" ]; then
    echo "$message" >&2
    exit "$status"
fi

bash "$(dirname "$0")/apt-install.sh" \
    "There is no GPU adapter, so lavapipe will run the shaders on the CPU." \
    mesa-vulkan-drivers libvulkan1
"$@" devices
