#!/usr/bin/env bash
# Runs the experiments of the paper's section 4 into sweeps/paper, prints their tables, and redraws
# docs/figures. Finished runs are skipped, so it can be stopped and started again.
set -euo pipefail
cd "$(dirname "$0")/.."

readonly mvbsde=${MVBSDE:-target/release/mvbsde} seeds=${SEEDS:-5} out=sweeps/paper
readonly methods=solver.method=deep-bsde,dbdp betas=beta=0,0.1,0.2,0.3

# Usage: sweep NAME PROBLEM OPTION...
sweep() {
    echo "== $1"
    "$mvbsde" sweep "${@:2}" --out "$out/$1"
}

# Usage: figures NAME FIGURE...
figures() {
    "$mvbsde" report "$out/$1" --figures "$out/$1/figures" >/dev/null
    for figure in "${@:2}"; do
        cp "$out/$1/figures/$figure.svg" "docs/figures/$1-$figure.svg"
    done
}

mkdir -p docs/figures

# DBDP's iterations count once for each of the 20 time steps.
sweep sine configs/paper/sine.json --over d=5,10 --over "$methods" --with solver.iterations=100,25 \
    --seeds "$seeds" --track-errors
figures sine errors-y-initial-by-stage errors-y-mean-by-stage
sweep sine-defaults sine --over d=5,10 --over "$methods" --seeds "$seeds"

sweep dimension configs/paper/sine-by-dimension.json --over d=5,8,10,12,15 \
    --with 'solver.hidden=[12,12],[18,18],[24,24],[30,30],[36,36]' --seeds "$seeds" --track-errors
figures dimension errors-y-initial-by-value errors-y-initial-by-stage
sweep dimension-defaults sine --over d=5,8,10,12,15 --seeds "$seeds"

sweep flocking configs/paper/flocking.json --over "$betas"
figures flocking density-x-1T density-v-1T spread-v density-u-0T density-u-0.3T density-u-0.6T
sweep flocking-defaults flocking --over "$betas"
