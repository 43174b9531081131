"""One parameter's entry in `optimizer.state`.

It has PyTorch's keys and two of ours, which are words of the record in the rustdoc of `optim_core::model`. `bound` is
word 10. `filled` is one integer of eight little-endian words: 6, 7, 11, 12, 15 and 16, the `step` at which it was
written, and the optimizer's `tokens_seen` then. In version 1 it is a list of the first two. A packed buffer is a flat
int32 tensor. The version is each group's `smallbatch_format`.
"""

import math
import struct
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from . import _native, _sharding
from ._arguments import number, whole
from ._tensors import Counters, as_real, capsule, check_memory, for_kernel, state_dtype

State = dict[str, Any]


class Buffer(NamedTuple):
    """One average, under PyTorch's name and in its shape."""

    name: str
    sizes: tuple[int, ...]
    #: Whether it may be absent after the first step, since it is not kept while its rate is 0.
    may_join: bool = False


#: In the order of a rule's slots.
Buffers = tuple[Buffer | None, ...]


class Shielded:
    """Carries saved state through `torch.optim.Optimizer.load_state_dict`, which would cast it to bf16."""

    def __init__(self, state: State) -> None:
        self.state = state


@dataclass
class Ledger:
    """What a device has noted of a parameter's skips since the host last asked, up to so many steps."""

    steps: int
    numbers: torch.Tensor
    #: The counters when it was empty.
    began: Counters


class _Filled(NamedTuple):
    """The state's `filled`, which holds all our counters but `bound`.

    A distributed checkpoint loads only if it has exactly the keys of fresh state, and can be flattened only if each
    value is a tensor or a number. So these share one key, as the bytes of one integer.
    """

    first_correction: float
    second_correction: float
    momentum_scale: float = 0.0
    rms_floor: float = 0.0
    skipped: int = 0
    skipped_in_a_row: int = 0
    #: The `step` at which this was written, or 0 if that is not known.
    steps: int = 0
    tokens_seen: int = 0


_WORDS = struct.Struct("<4d4Q")


def _filled_of(state: State) -> _Filled | None:
    filled = state.get("filled")
    if filled is None:
        return None
    if type(filled) is int and 0 <= filled < 1 << 8 * _WORDS.size:
        return _Filled(*_WORDS.unpack(filled.to_bytes(_WORDS.size, "little")))
    if not isinstance(filled, list | tuple) or len(filled) != 2:
        raise ValueError(f"the state's `filled` must be an integer of 64 bytes or two numbers, but is {filled!r}")
    return _Filled(number("filled", filled[0], most=1.0), number("filled", filled[1], most=1.0))


def tokens_seen_of(state: State) -> int:
    return filled.tokens_seen if (filled := _filled_of(state)) else 0


def counters_of(state: State, betas: list[float | None]) -> Counters:
    steps, filled = whole("step", state.get("step", 0), least=0), _filled_of(state)
    # `step` has been reset by hand, or counted on by PyTorch's optimizer, whose own state has no `filled`.
    if not filled or (steps != filled.steps if type(state["filled"]) is int else steps == 0):
        first, second = (1.0 - (beta or 0.0) ** steps for beta in betas or (None, None))
        filled = _Filled(first, second, 0.0, *(filled[3:5] if filled else ()))
    bound = math.inf if state.get("bound") == math.inf else number("bound", state.get("bound", 0.0))
    return Counters(steps, list(filled[:2]), bound, *filled[2:6])


def packed(counters: Counters, tokens_seen: int) -> int:
    """The state's `filled`."""
    steps = min(counters.steps, 2**63 - 1)
    words = _WORDS.pack(*counters.bias_correction, *counters[3:], steps, min(tokens_seen, 2**64 - 1))
    return int.from_bytes(words, "little")


def record(state: State, counters: Counters, tokens_seen: int) -> None:
    step = torch.tensor(min(counters.steps, 2**63 - 1), device="cpu")
    state.update(step=step, filled=packed(counters, tokens_seen), bound=counters.bound)


def settle(state: State, ledger: Ledger) -> None:
    """Waits for a ledger and adds it to the state, unless that has been replaced since."""
    if "filled" in state and not ledger.numbers.is_meta and (counters := counters_of(state, [])).steps == ledger.steps:
        counters = Counters(*_native.settled(counters, ledger.numbers.flatten().tolist()))
        # If all its steps were skipped, they go on from the skips before them.
        if counters.skipped_in_a_row == counters.steps - ledger.began.steps:
            in_a_row = counters.skipped_in_a_row + ledger.began.skipped_in_a_row
            counters = counters._replace(skipped_in_a_row=min(in_a_row, _native.MOST_SKIPS_IN_A_ROW))
        record(state, counters, tokens_seen_of(state))


def _brought(
    found: Any,
    buffer: Buffer,
    packed_len: int | None,
    slot: tuple[_native.Rule, _native.Shape, int],
    weights: torch.Tensor,
) -> torch.Tensor:
    """`found` as the step needs it, which is nearly always as it is."""
    if not isinstance(found, torch.Tensor) or found.layout != torch.strided:
        raise ValueError(f"the state's `{buffer.name}` is not a dense tensor")
    check_memory(f"state `{buffer.name}`", found)
    if _sharding.is_sharded(found) and not _sharding.is_sharded(weights):
        raise ValueError(f"the state's `{buffer.name}` is a DTensor, and the parameter is not")
    found = as_real(found.detach()).resolve_neg()
    was_packed = found.dtype == torch.int32
    if not was_packed and (found.shape != buffer.sizes or not found.is_floating_point()):
        raise ValueError(
            f"the state's `{buffer.name}` is {found.dtype} {tuple(found.shape)}, but must be floats {buffer.sizes}"
        )
    if was_packed != (packed_len is not None):
        source = for_kernel(found.to("cpu", torch.int32 if was_packed else torch.float32))
        if packed_len is None:
            found = source.new_empty(buffer.sizes, dtype=torch.float32)
        else:
            found = source.new_empty(packed_len, dtype=torch.int32)
        _native.convert(*slot, not was_packed, capsule(source), capsule(found))
    elif was_packed and found.numel() != packed_len:
        raise ValueError(f"the state's `{buffer.name}` has {found.numel()} words, but must have {packed_len}")
    found = found.to(weights.device, state_dtype(weights) if packed_len is None else torch.int32)
    return _sharding.placed_like(weights, found).contiguous() if _sharding.is_sharded(weights) else for_kernel(found)


def _zeros(weights: torch.Tensor, sizes: tuple[int, ...], dtype: torch.dtype) -> torch.Tensor:
    if sizes == weights.shape:
        return torch.zeros_like(weights, dtype=dtype, memory_format=torch.contiguous_format)
    return _sharding.placed_like(weights, torch.zeros(sizes, dtype=dtype, device=weights.device))


def ready(
    state: State,
    wanted: Buffers,
    rule: _native.Rule,
    shape: _native.Shape,
    weights: torch.Tensor,
    tokens: int,
) -> tuple[State, list[torch.Tensor | None], Counters]:
    """The state as this rule needs it, with its buffers and its counters. `state` itself is left as it is."""
    lens, packs = rule.buffer_lens(shape), rule.packs_state(shape)
    if packs and weights.dtype == torch.float64:
        raise ValueError('`state="q8"` is not for float64 parameters')
    counted, new = counters_of(state, rule.betas(tokens)), dict(state)
    buffers: list[torch.Tensor | None] = [None] * _native.MOST_SLOTS
    for moment, buffer in enumerate(wanted):
        if buffer is None:
            continue
        found = new.pop(buffer.name, None)
        if not lens[moment]:
            continue
        if found is not None:
            found = _brought(found, buffer, lens[moment] if packs else None, (rule, shape, moment), weights)
        elif counted.steps and not buffer.may_join:
            raise ValueError(f"the state has taken {counted.steps} steps, but has no `{buffer.name}`")
        else:
            sizes, dtype = ((lens[moment],), torch.int32) if packs else (buffer.sizes, state_dtype(weights))
            found, counted = _zeros(weights, sizes, dtype), counted._replace(momentum_scale=0.0)
            if moment < len(counted.bias_correction):
                counted.bias_correction[moment] = 0.0
        new[buffer.name] = buffers[moment] = found
    return new, buffers, counted
