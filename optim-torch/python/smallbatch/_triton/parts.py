"""What the kernels share. Each piece does what the CPU's kernel does, operation for operation.

bf16 is loaded and stored as integers, since Triton's interpreter does not round it rightly.
"""

import triton
import triton.language as tl

from .columns import (
    CAUTIOUS,
    COUPLED,
    DECAY_FORM,
    GRADIENT_SCALE,
    LAST_STAMP,
    LEARNING_RATE,
    LEDGER,
    LEDGER_PAGE,
    NO_DECAY,
    PAGE,
    SKIP_STAMP,
    SKIPPED,
    SKIPPED_IN_A_ROW,
    WEIGHT_DECAY,
    WEIGHT_NOISE,
)

#: The types of weights and gradients.
F32, BF16, F16 = map(tl.constexpr, range(3))
GREATEST = tl.constexpr(3.4028234663852886e38)


@triton.jit
def find_row(table: tl.tensor, count: tl.tensor, width: tl.tensor, column: tl.constexpr) -> tuple[tl.tensor, tl.tensor]:
    """This program's row, by binary search in `column`, and its number within that tensor."""
    program = tl.program_id(0)
    low, high = 0 * program, 0 * program + count
    while high - low > 1:
        middle = (low + high) // 2
        is_earlier = tl.load(table + middle * width + column) <= program
        low, high = tl.where(is_earlier, middle, low), tl.where(is_earlier, high, middle)
    row = table + low * width
    return row, program - tl.load(row + column)


@triton.jit
def real(row: tl.tensor, column: tl.constexpr) -> tl.tensor:
    return tl.load(row + column).to(tl.uint32).to(tl.float32, bitcast=True)


@triton.jit
def spread(number: tl.tensor, like: tl.tensor) -> tl.tensor:
    return tl.broadcast_to(number, like.shape)


@triton.jit
def size(row: tl.tensor, column: tl.constexpr, aligned: tl.constexpr) -> tl.tensor:
    """With the hint here and in `pointer`, loads and stores are of 128 bits."""
    value = tl.load(row + column)
    if aligned:
        value = tl.multiple_of(value, 8)
    return value


@triton.jit
def pointer(row: tl.tensor, column: tl.constexpr, dtype: tl.constexpr, aligned: tl.constexpr) -> tl.tensor:
    address = tl.load(row + column).to(tl.pointer_type(tl.float32 if dtype == F32 else tl.uint16))
    if aligned:
        address = tl.multiple_of(address, 16)
    return address


@triton.jit
def widened(stored: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    if dtype == BF16:
        value = (stored.to(tl.uint32) << 16).to(tl.float32, bitcast=True)
    elif dtype == F16:
        value = stored.to(tl.float16, bitcast=True).to(tl.float32)
    else:
        value = stored
    return value


@triton.jit
def largest(dtype: tl.constexpr) -> tl.tensor:
    return tl.full((), 3.3895313892515355e38 if dtype == BF16 else 65504.0 if dtype == F16 else GREATEST, tl.float32)


@triton.jit
def noise_word(noise: tl.tensor, index: tl.tensor) -> tl.tensor:
    """optim-core's `Noise::bits`, before its shift."""
    x = index.to(tl.uint32) * 0x9E3779B9 + tl.load(noise + 1).to(tl.uint32)
    x = ((x ^ (x >> 16)) * 0x7FEB352D) ^ tl.load(noise + 2).to(tl.uint32)
    return (x ^ (x >> 15)) * 0x846CA68B


@triton.jit
def rounded(row: tl.tensor, index: tl.tensor, value: tl.tensor, dtype: tl.constexpr) -> tl.tensor:
    """A finite weight as it is stored."""
    if dtype == F32:
        stored = value
    else:
        bits, is_stochastic = value.to(tl.uint32, bitcast=True), tl.load(row + WEIGHT_NOISE) != 0
        word = noise_word(row + WEIGHT_NOISE, index)
        if dtype == BF16:
            stored = ((bits + tl.where(is_stochastic, word >> 16, ((bits >> 16) & 1) + 0x7FFF)) >> 16).to(tl.uint16)
        else:
            # Normal or not, an f16 pattern with 13 bits of fraction behind it. Adding 2²³ rounds to a whole number.
            magnitude = tl.abs(value)
            subnormal = (magnitude * 137438953472.0 + 8388608.0).to(tl.uint32, bitcast=True) - 0x4B000000
            pattern = tl.where(magnitude < 0.00006103515625, subnormal, (bits & 0x7FFFFFFF) - 0x38000000)
            stochastic = (((pattern + (word >> 19)) >> 13) | ((bits >> 16) & 0x8000)).to(tl.uint16)
            stored = tl.where(is_stochastic, stochastic, value.to(tl.float16).to(tl.uint16, bitcast=True))
    return stored


@triton.jit
def flushed(value: tl.tensor) -> tl.tensor:
    return tl.where(tl.abs(value) < 1.1754943508222875e-38, 0.0, value)


@triton.jit
def clipped(value: tl.tensor, limit: tl.tensor) -> tl.tensor:
    """NaN stays NaN."""
    return tl.where(value > limit, limit, tl.where(value < -limit, -limit, value))


@triton.jit
def add_stochastically(total: tl.tensor, change: tl.tensor, word: tl.tensor) -> tl.tensor:
    """`total + change`, with the change rounded stochastically to the last place, so that a slow average moves."""
    larger = tl.maximum(total.to(tl.int32, bitcast=True) & 0x7F800000, change.to(tl.int32, bitcast=True) & 0x7F800000)
    power = tl.minimum(tl.maximum(larger, 0x00800000), 0x7E800000)
    inverse = (0x7F000000 - power).to(tl.float32, bitcast=True)
    units = change * inverse * 8388608.0
    below = tl.floor(units)
    whole = tl.where((word >> 8).to(tl.float32) < (units - below) * 16777216.0, below + 1.0, below)
    return (total * inverse + whole * 1.1920928955078125e-07) * power.to(tl.float32, bitcast=True)


@triton.jit
def decayed_plus(ema: tl.tensor, index: tl.tensor, average: tl.tensor, gained: tl.tensor) -> tl.tensor:
    """`ema` points at its noise, whether its rate is β and not 1 − β, and that rate."""
    part = average * real(ema, 4)
    if tl.load(ema) != 0:
        new = add_stochastically(average, gained - part, noise_word(ema, index))
    else:
        new = tl.where(tl.load(ema + 3) != 0, part + gained, average + (gained - part))
    return new


@triton.jit
def seen_gradient(row: tl.tensor, gradient: tl.tensor, old: tl.tensor) -> tl.tensor:
    """Scaled, and with any coupled weight decay. It is finite exactly where the gradient is."""
    seen = gradient * real(row, GRADIENT_SCALE)
    if tl.load(row + DECAY_FORM) == COUPLED:
        seen = tl.where(tl.abs(seen) <= GREATEST, clipped(seen + old * real(row, WEIGHT_DECAY), largest(F32)), seen)
    return seen


@triton.jit
def moved(row: tl.tensor, old: tl.tensor, direction: tl.tensor, saturates: tl.constexpr) -> tl.tensor:
    """`old − lr·(direction + weight_decay·old)`."""
    form = tl.load(row + DECAY_FORM)
    if (form != NO_DECAY) & (form != COUPLED):
        is_against = tl.where(old < 0, -direction, direction) < 0
        direction += tl.where((form == CAUTIOUS) & is_against, 0.0, old) * real(row, WEIGHT_DECAY)
    if saturates:
        direction = clipped(direction, largest(F32))
    return old - direction * real(row, LEARNING_RATE)


@triton.jit
def ledger_pages(row: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The last step's, which is only read, and this step's."""
    ledger, page = pointer(row, LEDGER, F32, False), tl.load(row + LEDGER_PAGE)
    return ledger + (1 - page) * PAGE, ledger + page * PAGE


@triton.jit
def carry_skips(row: tl.tensor) -> None:
    """Counts the last step, in this step's page. One program of each tensor calls it."""
    last, page = ledger_pages(row)
    had_skipped = (tl.load(last + SKIP_STAMP) == real(row, LAST_STAMP)).to(tl.float32)
    tl.store(page + SKIPPED, tl.load(last + SKIPPED) + had_skipped)
    tl.store(page + SKIPPED_IN_A_ROW, (tl.load(last + SKIPPED_IN_A_ROW) + 1.0) * had_skipped)
