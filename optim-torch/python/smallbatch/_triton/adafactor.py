"""Adafactor in four kernels, of which a tensor that is not factored needs only the last two.

1. `sum_tiles` reads the gradient, for each tile's sums of squares by row and by column.
2. `blend_means` adds those up, and works out the new row and column means.
3. `measure` reads the gradient and the weights, for each tile's `Σ u²` and `Σ w²`.
4. `apply` reads both again, and alone writes the weights and the state, unless `Σ u²` is NaN.

No sum uses atomics, so a result does not depend on timing and replicas stay identical.

In scratch memory a matrix has its rows' sums for each column of tiles, one number for the mean of the row means, and
its columns' sums for each row of tiles. The new means replace the first of each.
"""

import triton
import triton.language as tl

from .columns import (
    CLIPPING_THRESHOLD,
    COLUMNS,
    COUPLED,
    DECAY_FORM,
    EMA_NOISE,
    EPSILON,
    FIRST_MATRIX,
    FIRST_PROGRAM,
    GAIN,
    GRADIENT,
    GRADIENT_LIMIT,
    IF_SKIPPED,
    IF_TAKEN,
    LEAST_WEIGHT_RMS,
    LEN,
    LOST,
    PARTIALS,
    RMS_FLOOR,
    ROWS,
    SCRATCH,
    SKIP_STAMP,
    SLOT0,
    SLOT1,
    SLOT2,
    STAMP,
    WEIGHTS,
    WHOLE_LEN,
    WHOLE_ROWS,
    ZERO_FLOOR,
)
from .parts import (
    F32,
    GREATEST,
    add_stochastically,
    carry_skips,
    clipped,
    find_row,
    largest,
    ledger_pages,
    moved,
    noise_word,
    pointer,
    real,
    rounded,
    seen_gradient,
    size,
    widened,
)

#: One program takes a square of this side, a strip of rows at a time. A smaller one would need more scratch memory.
TILE, STRIP = tl.constexpr(256), tl.constexpr(8)
#: The numbers that a loop over means or partial sums takes at a time.
RUN = tl.constexpr(1024)
#: Squares that overflow f32 are summed a second time, of values this much smaller.
SHRINK = tl.constexpr(2.0**-80)

kernel = triton.jit(do_not_specialize=["count", "width"])


@triton.jit
def locate(row: tl.tensor, program: tl.tensor) -> tuple[tl.tensor, ...]:
    """A tile's matrix, its first row, the end of its rows, and its columns. An unfactored tensor has rows of `TILE`."""
    rows, across = tl.load(row + ROWS), tl.cdiv(tl.load(row + COLUMNS), TILE)
    down = tl.cdiv(rows, TILE)
    top = program // across % down * TILE
    return program // across // down, top, tl.minimum(top + TILE, rows), program % across * TILE + tl.arange(0, TILE)


@triton.jit
def elements(
    row: tl.tensor, matrix: tl.tensor, rows: tl.tensor, columns: tl.tensor, aligned: tl.constexpr
) -> tuple[tl.tensor, tl.tensor]:
    """The row-major indices of a strip, and which of them exist."""
    height, width = tl.load(row + ROWS), size(row, COLUMNS, aligned)
    index = ((matrix * height + rows) * width)[:, None] + columns[None, :]
    return index, (rows < height)[:, None] & (columns < width)[None, :] & (index < size(row, LEN, aligned))


@triton.jit
def own_scratch(row: tl.tensor, scratch: tl.tensor, matrix: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Where a matrix's row sums start, and its column sums. The mean of the row means stands just before those."""
    rows, columns = tl.load(row + ROWS), tl.load(row + COLUMNS)
    of_rows, of_columns = tl.cdiv(columns, TILE) * rows + 1, tl.cdiv(rows, TILE) * columns
    start = scratch + tl.load(row + SCRATCH) + matrix * (of_rows + of_columns)
    return start, start + of_rows


@triton.jit
def read_gradient(
    row: tl.tensor, index: tl.tensor, inside: tl.tensor, old: tl.tensor, dtype: tl.constexpr, aligned: tl.constexpr
) -> tl.tensor:
    """As the rule sees it, and held to a size at which no sum of squares overflows. Infinity becomes NaN."""
    seen = seen_gradient(row, widened(tl.load(pointer(row, GRADIENT, dtype, aligned) + index, inside, 0), dtype), old)
    return clipped(seen, real(row, GRADIENT_LIMIT)) + seen * 0.0


@triton.jit
def blended(row: tl.tensor, old: tl.tensor, squares: tl.tensor, index: tl.tensor) -> tl.tensor:
    """The new average. Its weight holds the bias correction, and so makes up for the steps that were skipped."""
    earned = 1.0 + tl.load(ledger_pages(row)[0] + LOST) * (real(row, IF_TAKEN) - 1.0)
    weight, epsilon = tl.minimum(tl.div_rn(real(row, GAIN), earned), 1.0), real(row, EPSILON)
    gained = (squares + epsilon) * weight
    if tl.load(row + EMA_NOISE) != 0:
        new = add_stochastically(old, gained - old * weight, noise_word(row + EMA_NOISE, index))
    else:
        new = tl.where(weight >= 0.5, old * (1.0 - weight) + gained, old + (gained - old * weight))
    return tl.where(new < epsilon, epsilon, new)


@kernel
def sum_tiles(
    table: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    scratch: tl.tensor,
    weight_dtype: tl.constexpr,
    gradient_dtype: tl.constexpr,
    aligned: tl.constexpr,
) -> None:
    row, program = find_row(table, count, width, FIRST_PROGRAM)
    matrix, top, bottom, columns = locate(row, program)
    row_sums, column_sums = own_scratch(row, scratch, matrix)
    row_sums += tl.min(columns) // TILE * tl.load(row + ROWS)
    by_column, first = tl.zeros((STRIP, TILE), tl.float32), top
    while first < bottom:
        rows = first + tl.arange(0, STRIP)
        index, inside = elements(row, matrix, rows, columns, aligned)
        old = tl.zeros((STRIP, TILE), tl.float32)
        if tl.load(row + DECAY_FORM) == COUPLED:
            old = widened(tl.load(pointer(row, WEIGHTS, weight_dtype, aligned) + index, inside, 0), weight_dtype)
        gradient = read_gradient(row, index, inside, old, gradient_dtype, aligned)
        by_column += gradient * gradient
        tl.store(row_sums + rows, tl.sum(gradient * gradient, 1), rows < bottom)
        first += STRIP
    all_columns = tl.load(row + COLUMNS)
    tl.store(column_sums + top // TILE * all_columns + columns, tl.sum(by_column, 0), columns < all_columns)


@triton.jit
def total_of(sums: tl.tensor, places: tl.tensor, length: tl.tensor, parts: tl.tensor) -> tl.tensor:
    total, part = tl.zeros((RUN,), tl.float32), 0 * parts
    while part < parts:
        total += tl.load(sums + part * length + places, places < length, 0.0)
        part += 1
    return total


@kernel
def blend_means(
    table: tl.tensor, count: tl.tensor, width: tl.tensor, scratch: tl.tensor, sums: tl.constexpr, blends: tl.constexpr
) -> None:
    """One program for each matrix. Shards add up their columns between a launch that `sums` and one that `blends`."""
    row, matrix = find_row(table, count, width, FIRST_MATRIX)
    rows, columns, whole_rows = tl.load(row + ROWS), tl.load(row + COLUMNS), tl.load(row + WHOLE_ROWS)
    row_sums, column_sums = own_scratch(row, scratch, matrix)
    if sums:
        total, first = tl.zeros((RUN,), tl.float32), 0 * rows
        while first < rows:
            places = first + tl.arange(0, RUN)
            squares = total_of(row_sums, places, rows, tl.cdiv(columns, TILE)) / columns.to(tl.float32)
            old = tl.load(pointer(row, SLOT0, F32, False) + matrix * rows + places, places < rows, 0.0)
            means = blended(row, old, squares, matrix * rows + places)
            tl.store(row_sums + places, means, places < rows)
            total += tl.where(places < rows, means, 0.0)
            first += RUN
        tl.store(column_sums - 1, tl.sum(total) / whole_rows.to(tl.float32))
    first = 0 * columns
    while first < columns:
        places = first + tl.arange(0, RUN)
        squares = total_of(column_sums, places, columns, tl.cdiv(rows, TILE) if sums else 1 + 0 * rows)
        if blends:
            index = matrix * columns + places
            old = tl.load(pointer(row, SLOT1, F32, False) + index, places < columns, 0.0)
            squares = blended(
                row, old, squares / whole_rows.to(tl.float32), tl.load(row + WHOLE_LEN) // columns + index
            )
        tl.store(column_sums + places, squares, places < columns)
        first += RUN


@triton.jit
def column_factors(row: tl.tensor, scratch: tl.tensor, matrix: tl.tensor, columns: tl.tensor) -> tl.tensor:
    """`√(mean r) / √c`."""
    means = own_scratch(row, scratch, matrix)[1]
    return tl.sqrt_rn(tl.load(means - 1)) / tl.sqrt_rn(tl.load(means + columns, columns < tl.load(row + COLUMNS), 1.0))


@triton.jit
def direction_of(
    row: tl.tensor,
    row_means: tl.tensor,
    rows: tl.tensor,
    by_column: tl.tensor,
    index: tl.tensor,
    inside: tl.tensor,
    gradient: tl.tensor,
    factored: tl.constexpr,
    aligned: tl.constexpr,
) -> tuple[tl.tensor, tl.tensor]:
    """u before its clipping, and the strip's new row means or its whole new second moment."""
    if factored:
        average = tl.load(row_means + rows, rows < tl.load(row + ROWS), 1.0)
        direction = clipped(gradient * (1.0 / tl.sqrt_rn(average))[:, None] * by_column[None, :], largest(F32))
    else:
        old = tl.load(pointer(row, SLOT2, F32, aligned) + index, inside, 0.0)
        average = blended(row, old, gradient * gradient, index)
        direction = tl.div_rn(gradient, tl.sqrt_rn(average))
    return direction, average


@triton.jit
def sum_in_range(plain: tl.tensor, shrunk: tl.tensor) -> tl.tensor:
    total = tl.sum(plain)
    return tl.where(total <= GREATEST, total.to(tl.float64), tl.sum(shrunk).to(tl.float64) / SHRINK / SHRINK)


@kernel
def measure(
    table: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    scratch: tl.tensor,
    partials: tl.tensor,
    factored: tl.constexpr,
    weight_dtype: tl.constexpr,
    gradient_dtype: tl.constexpr,
    aligned: tl.constexpr,
) -> None:
    row, program = find_row(table, count, width, FIRST_PROGRAM)
    matrix, first, bottom, columns = locate(row, program)
    by_column = column_factors(row, scratch, matrix, columns) if factored else columns
    row_means = own_scratch(row, scratch, matrix)[0]
    u_squares = tl.zeros((STRIP, TILE), tl.float32)
    u_shrunk, w_squares, w_shrunk = u_squares, u_squares, u_squares
    needs_weights = (real(row, LEAST_WEIGHT_RMS) > 0) | (tl.load(row + DECAY_FORM) == COUPLED)
    while first < bottom:
        rows = first + tl.arange(0, STRIP)
        index, inside = elements(row, matrix, rows, columns, aligned)
        old = tl.zeros((STRIP, TILE), tl.float32)
        if needs_weights:
            old = widened(tl.load(pointer(row, WEIGHTS, weight_dtype, aligned) + index, inside, 0), weight_dtype)
        gradient = read_gradient(row, index, inside, old, gradient_dtype, aligned)
        u = direction_of(row, row_means, rows, by_column, index, inside, gradient, factored, aligned)[0]
        u_squares += u * u
        u_shrunk += (u * SHRINK) * (u * SHRINK)
        w_squares += old * old
        w_shrunk += (old * SHRINK) * (old * SHRINK)
        first += STRIP
    tl.store(partials + 2 * tl.program_id(0), sum_in_range(u_squares, u_shrunk))
    tl.store(partials + 2 * tl.program_id(0) + 1, sum_in_range(w_squares, w_shrunk))


@triton.jit
def whole_rms(row: tl.tensor, partials: tl.tensor) -> tl.tensor:
    partials, count = partials + 2 * tl.load(row + FIRST_PROGRAM), tl.load(row + PARTIALS)
    total, first = tl.zeros((TILE,), tl.float64), 0 * count
    while first < count:
        places = first + tl.arange(0, TILE)
        total += tl.load(partials + 2 * places, places < count, 0.0)
        first += TILE
    return tl.sqrt(tl.sum(total) / tl.load(row + WHOLE_LEN).to(tl.float64))


@kernel
def apply(
    table: tl.tensor,
    count: tl.tensor,
    width: tl.tensor,
    scratch: tl.tensor,
    partials: tl.tensor,
    factored: tl.constexpr,
    weight_dtype: tl.constexpr,
    gradient_dtype: tl.constexpr,
    aligned: tl.constexpr,
) -> None:
    row, program = find_row(table, count, width, FIRST_PROGRAM)
    u_rms, w_rms = whole_rms(row, partials), whole_rms(row, partials + 1)
    is_taken = u_rms == u_rms
    last, page = ledger_pages(row)
    is_zero = is_taken & (w_rms == 0) & (real(row, LEAST_WEIGHT_RMS) > 0)
    floor = tl.maximum(tl.load(last + RMS_FLOOR), tl.where(is_zero, real(row, ZERO_FLOOR), 0.0))
    if program == 0:
        carry_skips(row)
        lost = tl.load(last + LOST)
        lost = tl.where(is_taken, lost - lost * real(row, IF_TAKEN), lost + (1.0 - lost) * real(row, IF_SKIPPED))
        tl.store(page + LOST, lost)
        tl.store(page + RMS_FLOOR, floor)
        tl.store(page + SKIP_STAMP, tl.where(is_taken, 0.0, real(row, STAMP)))
    if is_taken:
        least, threshold = real(row, LEAST_WEIGHT_RMS), real(row, CLIPPING_THRESHOLD).to(tl.float64)
        scale = tl.where(least > 0, tl.maximum(w_rms, tl.maximum(least, floor).to(tl.float64)), 1.0)
        scale /= tl.where((threshold > 0) & (u_rms > threshold), u_rms / threshold, 1.0)
        # The scale may be outside the range of f32, and is then applied in two halves.
        is_moderate = (scale > 1e-30) & (scale < 1e30)
        one = tl.where(is_moderate, scale, tl.sqrt(scale)).to(tl.float32)
        other = tl.where(is_moderate, 1.0, one)

        matrix, first, bottom, columns = locate(row, program)
        by_column = column_factors(row, scratch, matrix, columns) if factored else columns
        row_means, column_means = own_scratch(row, scratch, matrix)
        # The tiles at the top write the column means, and those on the left the row means.
        if factored:
            all_columns = tl.load(row + COLUMNS)
            is_own = columns < tl.where(first == 0, all_columns, 0)
            state = pointer(row, SLOT1, F32, False) + matrix * all_columns
            tl.store(state + columns, tl.load(column_means + columns, is_own), is_own)
        own_bottom = tl.where(tl.min(columns) == 0, bottom, 0)
        while first < bottom:
            rows = first + tl.arange(0, STRIP)
            index, inside = elements(row, matrix, rows, columns, aligned)
            weights = pointer(row, WEIGHTS, weight_dtype, aligned) + index
            old_stored = tl.load(weights, inside, 0)
            old = widened(old_stored, weight_dtype)
            gradient = read_gradient(row, index, inside, old, gradient_dtype, aligned)
            u, average = direction_of(row, row_means, rows, by_column, index, inside, gradient, factored, aligned)
            if factored:
                own_rows = pointer(row, SLOT0, F32, False) + matrix * tl.load(row + ROWS) + rows
                tl.store(own_rows, average, rows < own_bottom)
            else:
                tl.store(pointer(row, SLOT2, F32, aligned) + index, average, inside)
            new = clipped(moved(row, old, clipped(u * one * other, largest(F32)), True), largest(weight_dtype))
            # A weight that came in infinite is not passed off as a number.
            is_finite = old * 0.0 + new * 0.0 == 0.0
            tl.store(weights, tl.where(is_finite, rounded(row, index, new, weight_dtype), old_stored), inside)
            first += STRIP
