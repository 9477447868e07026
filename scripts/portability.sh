#!/usr/bin/env bash
# The checks that need more than one driver, or are too slow for `make test`: the kernels and short
# solves under the Vulkan validation layers and through OpenGL, the kernels on SwiftShader,
# the HLSL under glslang, the WGSL under Tint, and tuning.
set -euo pipefail
cd "$(dirname "$0")/.."

missing=()
for package in vulkan-validationlayers libegl1 libgl1-mesa-dri glslang-tools spirv-tools chromium; do
    if [[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) != *"ok installed" ]]; then
        missing+=("$package")
    fi
done
if [ ${#missing[@]} -gt 0 ]; then
    bash scripts/apt-install.sh "The portability checks need more drivers and tools." "${missing[@]}"
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export MVBSDE_CONFIG_DIR=$scratch/config
cargo=${CARGO:-cargo}
"$cargo" build --locked
mvbsde=${CARGO_TARGET_DIR:-target}/debug/mvbsde

short_solve() {
    "$mvbsde" solve flocking --set beta=0.2 --set n=2 --set 'solver.hidden=[8]' \
        --set solver.stages=2 --set solver.steps=3 --set solver.particles=256 \
        --set solver.iterations=5 --set solver.fit_iterations=5 --set solver.tolerance=0.5 \
        --out "$scratch/run" --force "$@"
}

# Runs a command with the layer on. The layer announces itself in its log, which proves that its
# messages arrive there; any warning or error fails the check.
validated() {
    local log=$scratch/validation.log
    rm -f "$log"
    cat >"$scratch/vk_layer_settings.txt" <<SETTINGS
khronos_validation.debug_action = VK_DBG_LAYER_ACTION_LOG_MSG
khronos_validation.log_filename = $log
khronos_validation.report_flags = error,warn,info
khronos_validation.enables = VK_VALIDATION_FEATURE_ENABLE_SYNCHRONIZATION_VALIDATION_EXT
SETTINGS
    WGPU_BACKEND=vulkan VK_INSTANCE_LAYERS=VK_LAYER_KHRONOS_validation \
        VK_LAYER_SETTINGS_PATH=$scratch/vk_layer_settings.txt "$@"
    if ! grep -q 'Khronos Validation Layer Active' "$log"; then
        echo "The validation layer did not run." >&2
        exit 1
    fi
    if grep -E 'Validation (Error|Warning)' "$log" >&2; then
        exit 1
    fi
}

echo "== Vulkan validation layers"
validated "$cargo" test --locked --workspace --lib every_kernel_agrees
validated short_solve

echo "== OpenGL"
WGPU_BACKEND=gl "$cargo" test --locked --workspace --lib every_kernel_agrees
short_solve --adapter gl

echo "== SwiftShader, from Chromium's package"
for tiles in cpu gpu; do
    VK_ICD_FILENAMES=/usr/lib/chromium/vk_swiftshader_icd.json \
        "$mvbsde" devices --test --adapter swiftshader --tiles "$tiles"
done

echo "== WGSL under Tint, HLSL under glslang, SPIR-V under spirv-val, and tuning"
"$cargo" test --locked --workspace --lib --test cli -- --ignored outside_tools tuned_shapes

echo "All portability checks passed."
