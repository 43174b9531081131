#!/usr/bin/env bash
# Builds the firmware, runs it on an emulated Cortex-M4, and prints the flash and RAM that it uses.
# Needs qemu-system-arm, and what .ci/cross-cargo needs.
set -euo pipefail
cd "$(dirname "$0")"

if [ "${1:-}" = --emulate ]; then
    size "$2" | awk 'NR == 2 { print "flash used: " $1 + $2 " bytes" }'
    exec timeout 120 qemu-system-arm -machine mps2-an386 -cpu cortex-m4 -nic none -display none -monitor none \
        -serial none -semihosting-config enable=on,target=native -kernel "$2"
fi
export CARGO_TARGET_THUMBV7EM_NONE_EABIHF_RUNNER="./run.sh --emulate"
exec ../../.ci/cross-cargo thumbv7em-none-eabihf run --release --locked
