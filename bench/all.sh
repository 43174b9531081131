#!/usr/bin/env bash
# Prints every table of docs/performance.md. The arguments are finetune.py's.
set -euo pipefail
root="$(cd "$(dirname "$0")/.." && pwd)"
python="$root/target/peers/bin/python"

[ -x "$python" ] || python3 -m venv "$root/target/peers"
"$python" -m pip install --quiet -r "$root/bench/requirements-all.txt" "$root/optim-torch" >&2
cargo build --release --locked --manifest-path "$root/Cargo.toml" --target-dir "$root/target" \
    -p demo-gpt -p bench --features bench/candle,bench/burn

# The models are folders, and bitsandbytes would ask the hub for kernels.
export HF_HUB_OFFLINE=1

# First, so that a wrong argument shows at once.
"$python" "$root/bench/finetune.py" "$@"
echo
"$root/target/release/bench" --python "$python"
"$python" "$root/bench/low_memory.py"
"$python" "$root/bench/memory.py"
