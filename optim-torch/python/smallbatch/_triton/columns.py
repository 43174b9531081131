"""A launch steps many tensors, and finds each in a row of one table of 64-bit words. These are its columns.

A real number is the bits of an f32. Noise takes three words: whether there is any, and its two seeds.
"""

import triton.language as tl

(
    # `launch.py` fills these. The first two count the programs and the matrices of all earlier rows.
    FIRST_PROGRAM,
    FIRST_MATRIX,
    WEIGHTS,
    LEDGER,
    SLOT0,
    SLOT1,
    SLOT2,
    SLOT3,
    LEN,
    ROWS,
    COLUMNS,
    # Of all shards together.
    WHOLE_LEN,
    WHOLE_ROWS,
    # The tensor's place in Adafactor's scratch memory, and how many partial sums of squares it has.
    SCRATCH,
    PARTIALS,
    # `optim-torch/src/table.rs` fills the rest.
    GRADIENT,
    LEDGER_PAGE,
    DECAY_FORM,
    STAMP,
    LAST_STAMP,
    LEARNING_RATE,
    WEIGHT_DECAY,
    GRADIENT_SCALE,
    WEIGHT_NOISE,
) = map(tl.constexpr, range(24))

#: The rule's own numbers start here. The names after it are Adafactor's.
RULE_NUMBERS = EMA_NOISE = tl.constexpr(26)
GAIN, GRADIENT_LIMIT, EPSILON, CLIPPING_THRESHOLD, LEAST_WEIGHT_RMS, ZERO_FLOOR, IF_TAKEN, IF_SKIPPED = map(
    tl.constexpr, range(29, 37)
)

NO_DECAY, DECOUPLED, COUPLED, CAUTIOUS = map(tl.constexpr, range(4))

#: A ledger has two pages, which odd and even steps write in turn. optim-core's `backend::ledger` describes one.
LOST, SKIPPED, SKIPPED_IN_A_ROW, RMS_FLOOR, SKIP_STAMP, PAGE = map(tl.constexpr, (1, 4, 5, 6, 7, 8))
