"""The one kernel of all elementwise rules: a single pass over the weights, the gradient and the state."""

import functools
import linecache
from typing import Any

import triton
import triton.language as tl

from . import parts
from .columns import FIRST_PROGRAM, GRADIENT, LEN, RULE_NUMBERS, SKIP_STAMP, SLOT0, STAMP, WEIGHTS
from .parts import (
    F32,
    carry_skips,
    find_row,
    flushed,
    largest,
    ledger_pages,
    moved,
    pointer,
    real,
    rounded,
    seen_gradient,
    size,
    widened,
)

#: The elements of one program.
BLOCK = tl.constexpr(2048)


@functools.cache
def compiled_rule(source: str) -> Any:
    """The function that `_native.triton_source` prints. Triton reads its text back through `linecache`."""
    name, scope = f"<smallbatch rule {hash(source):x}>", dict(vars(parts))
    linecache.cache[name] = len(source), None, source.splitlines(keepends=True), name
    exec(compile(source, name, "exec"), scope)
    return triton.jit(scope["rule"])


@triton.jit
def load_slot(
    row: tl.tensor, index: tl.tensor, inside: tl.tensor, slot: tl.constexpr, stored: tl.constexpr, aligned: tl.constexpr
) -> tl.tensor:
    if (stored >> slot) & 1:
        value = tl.load(pointer(row + slot, SLOT0, F32, aligned) + index, inside, 0.0)
    else:
        value = tl.zeros(index.shape, tl.float32)
    return value


@triton.jit(do_not_specialize=["count", "width"])
def step(
    table: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    rule: tl.constexpr,
    stored: tl.constexpr,
    weight_dtype: tl.constexpr,
    gradient_dtype: tl.constexpr,
    aligned: tl.constexpr,
) -> None:
    """`stored` has a bit for each slot with a buffer. An element that would not stay finite is left alone."""
    row, program = find_row(table, count, width, FIRST_PROGRAM)
    index = program * BLOCK + tl.arange(0, BLOCK)
    inside = index < size(row, LEN, aligned)
    weights = pointer(row, WEIGHTS, weight_dtype, aligned) + index
    old_stored = tl.load(weights, inside, 0)
    old = widened(old_stored, weight_dtype)
    given = tl.load(pointer(row, GRADIENT, gradient_dtype, aligned) + index, inside, 0)
    gradient = seen_gradient(row, widened(given, gradient_dtype), old)
    slots = (
        load_slot(row, index, inside, 0, stored, aligned),
        load_slot(row, index, inside, 1, stored, aligned),
        load_slot(row, index, inside, 2, stored, aligned),
        load_slot(row, index, inside, 3, stored, aligned),
    )
    results = rule(row + RULE_NUMBERS, index, old, gradient, slots[0], slots[1], slots[2], slots[3])
    new = moved(row, old, results[0], False)

    # Zero times a number is NaN unless it is finite.
    probe = gradient * 0.0 + new
    for slot in tl.static_range(4):
        if (stored >> slot) & 1:
            probe += results[slot + 1] * 0.0
    is_finite = tl.abs(probe) <= largest(weight_dtype)
    tl.store(weights, tl.where(is_finite, rounded(row, index, new, weight_dtype), old_stored), inside)
    for slot in tl.static_range(4):
        if (stored >> slot) & 1:
            kept = flushed(tl.where(is_finite, results[slot + 1], slots[slot]))
            tl.store(pointer(row + slot, SLOT0, F32, aligned) + index, kept, inside)

    # A weight that came in infinite, such as an attention mask's, is no fault of the step.
    is_excused = (gradient * 0.0 == 0.0) & (old * 0.0 != 0.0)
    if tl.max((inside & ~is_finite & ~is_excused).to(tl.int32)) != 0:
        tl.store(ledger_pages(row)[1] + SKIP_STAMP, real(row, STAMP))
    if program == 0:
        carry_skips(row)
