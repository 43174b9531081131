#!/usr/bin/env bash
# Builds the firmware with all four optimizers and with Adam alone, runs each on an emulated Cortex-M4, and
# prints the flash and RAM that it uses. More flash than its budget is a failure.
# Needs qemu-system-arm, and what .ci/cross-cargo needs.
set -euo pipefail
cd "$(dirname "$0")"

if [ "${1:-}" = --emulate ]; then
    size "$2" | awk -v most="$MOST_FLASH" 'NR == 2 { print "flash used: " $1 + $2 " bytes"; exit $1 + $2 > most }'
    exec timeout 120 qemu-system-arm -machine mps2-an386 -cpu cortex-m4 -nic none -display none -monitor none \
        -serial none -semihosting-config enable=on,target=native -kernel "$2"
fi
export CARGO_TARGET_THUMBV7EM_NONE_EABIHF_RUNNER="./run.sh --emulate"
MOST_FLASH=131072 ../../.ci/cross-cargo thumbv7em-none-eabihf run --release --locked
MOST_FLASH=24000 ../../.ci/cross-cargo thumbv7em-none-eabihf run --release --locked --features adam-only
