"""Runs the programs that the scripts here measure, and prints their tables."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

RELEASE = Path(__file__).resolve().parents[1] / "target/release"


def measure(command: list[Any]) -> dict[str, Any]:
    """Its last line of JSON, with the whole process's peak resident gigabytes."""
    words = list(map(str, command))
    with tempfile.TemporaryFile("w+", errors="replace") as messages:
        child = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=messages, text=True, errors="replace")
        lines = list(child.stdout or [])
        _, status, usage = os.wait4(child.pid, 0)
        if status:
            messages.seek(0)
            sys.exit(f"{messages.read()}{' '.join(words)} failed")
    return {**json.loads(lines[-1]), "gigabytes": usage.ru_maxrss * 1024 / 1e9}


def row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def heading(*columns: str) -> None:
    print(f"\n| {' | '.join(columns)} |\n|{'---|' * len(columns)}")
