#!/usr/bin/env bash
# Everything that wants a real GPU: the Python package's check, optim-wgpu's tests and its benchmark.
# `bench/gpu.sh build` puts their binaries and the package in target/gpu-check. With no argument they run, and need no
# Rust and no network, so that folder can be built on one machine and copied to another that has PyTorch.
set -euo pipefail
cd "$(dirname "$0")/.."
folder=target/gpu-check

if [ "${1-}" = build ]; then
    mkdir -p "$folder"
    built() { cargo "$@" --release --locked --message-format json-render-diagnostics | sed -n 's/.*"executable":"\([^"]*\)".*/\1/p'; }
    cp "$(built build -p bench --bin bench)" "$folder/bench"
    cp "$(built test -p optim-conformance --features gpu --test gpu --no-run)" "$folder/tests"
    python3 -m pip install --quiet --no-deps --upgrade --target "$folder/python" ./optim-torch
    exit
fi
[ -x "$folder/tests" ] || { echo "run \`bench/gpu.sh build\` first" >&2; exit 2; }

status=0
# A failure does not stop the others, and the three limits add up to nine minutes.
run() { echo "== ${*:2}"; timeout "$@" || { echo "failed with status $?, where 124 is the time limit"; status=1; }; }
PYTHONPATH="$folder/python" run 180 python3 -m smallbatch.check
SMALLBATCH_REQUIRE_GPU=1 run 240 "$folder/tests"
run 120 "$folder/bench" --device gpu
exit "$status"
