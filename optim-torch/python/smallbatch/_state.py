"""One parameter's entry in `optimizer.state`. docs/formats.md in the repository describes it."""

import math
from typing import Any, NamedTuple

import torch

from . import _native
from ._arguments import number, whole
from ._tensors import Counters, as_real, capsule, check_memory, state_dtype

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


class Ledger(NamedTuple):
    """What a device has noted of a parameter's skips since the host last asked, up to so many steps."""

    steps: int
    numbers: torch.Tensor


def counters_of(state: State, betas: list[float | None]) -> Counters:
    steps = whole("step", state.get("step", 0), least=0)
    # Fresh state has no `filled`, and neither has that of PyTorch's own optimizer.
    filled = state.get("filled", [1.0 - (beta or 0.0) ** steps for beta in betas or (None, None)])
    if not isinstance(filled, list | tuple) or len(filled) not in (2, 6):
        raise ValueError(f"the state's `filled` must be two or six numbers, but is {filled!r}")
    momentum_scale, rms_floor, skipped, in_a_row = filled[2:] or (0.0, 0.0, 0, 0)
    return Counters(
        steps,
        [number("filled", share, most=1.0) for share in filled[:2]],
        math.inf if state.get("bound") == math.inf else number("bound", state.get("bound", 0.0)),
        number("filled", momentum_scale),
        number("filled", rms_floor),
        whole("filled", skipped, least=0),
        whole("filled", in_a_row, least=0),
    )


def record(state: State, counters: Counters) -> None:
    # A distributed checkpoint loads only if it has exactly the keys of fresh state. So later counters share a key.
    later = counters.momentum_scale, counters.rms_floor, counters.skipped, counters.skipped_in_a_row
    state.update(filled=[*counters.bias_correction, *later], bound=counters.bound)
    state["step"] = torch.tensor(min(counters.steps, 2**63 - 1), device="cpu")


def settle(state: State, ledger: Ledger) -> None:
    """Waits for a ledger and adds it to the state, unless that has been replaced since."""
    if "filled" in state and not ledger.numbers.is_meta and (counters := counters_of(state, [])).steps == ledger.steps:
        record(state, Counters(*_native.settled(counters, ledger.numbers.flatten().tolist())))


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
    found = as_real(found.detach()).resolve_neg()
    was_packed = found.dtype == torch.int32
    if not was_packed and (found.shape != buffer.sizes or not found.is_floating_point()):
        raise ValueError(
            f"the state's `{buffer.name}` is {found.dtype} {tuple(found.shape)}, but must be floats {buffer.sizes}"
        )
    if was_packed != (packed_len is not None):
        source = found.to("cpu", torch.int32 if was_packed else torch.float32).contiguous()
        if packed_len is None:
            found = source.new_empty(buffer.sizes, dtype=torch.float32)
        else:
            found = source.new_empty(packed_len, dtype=torch.int32)
        _native.convert(*slot, not was_packed, capsule(source), capsule(found))
    elif was_packed and found.numel() != packed_len:
        raise ValueError(f"the state's `{buffer.name}` has {found.numel()} words, but must have {packed_len}")
    return found.to(weights.device, state_dtype(weights) if packed_len is None else torch.int32).contiguous()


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
            found, counted = weights.new_zeros(sizes, dtype=dtype), counted._replace(momentum_scale=0.0)
            if moment < len(counted.bias_correction):
                counted.bias_correction[moment] = 0.0
        new[buffer.name] = buffers[moment] = found
    return new, buffers, counted
