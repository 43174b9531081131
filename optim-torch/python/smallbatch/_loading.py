"""From a saved group and its parameters' state, ours or PyTorch's, to those of today."""

from typing import Any

from . import _sharding, _state, _tensors
from ._arguments import Group
from ._rules import Kind
from ._state import State
from ._step import ready_state

#: Of what `state_dict` returns. Each group carries it, since some tools keep nothing else.
FORMAT_KEY, FORMAT = "smallbatch_format", 2


def load_group(kind: type[Kind], group: Group, present: Group, defaults: Group, states: dict[Any, State]) -> None:
    """Checks and completes `group`, which is to replace `present`, and its entries in `states`."""
    is_ours = FORMAT_KEY in group
    if group.get(FORMAT_KEY, FORMAT) not in (1, FORMAT):
        raise ValueError(f"the state has format {group[FORMAT_KEY]!r}, which needs a newer smallbatch")
    group[FORMAT_KEY] = FORMAT
    if kind._MARK not in group:
        raise ValueError(f"the state is not {kind.__name__}'s: its groups have no `{kind._MARK}`")
    kind._fill_decays(group, defaults)
    # PyTorch's own groups lack our keys.
    group.update({key: value for key, value in present.items() if key in defaults and key not in group})
    if present["tokens_per_step"] is not None:
        group["tokens_per_step"] = present["tokens_per_step"]
    if group.pop("force_operators", False):
        group["implementation"] = "operators"
    if "implementation" in present:
        group["implementation"] = present["implementation"]
    kind._adopt(group)
    settings = kind._settings(group)
    for parameter in filter(states.get, group["params"]):
        weights, tokens_seen = _tensors.as_real(parameter.detach()), _state.tokens_seen_of(states[parameter])
        states[parameter], buffers, counted = ready_state(kind, group, settings, weights, states[parameter])
        for buffer, values in zip(kind._buffers(group, tuple(weights.shape)), buffers, strict=False):
            if buffer and values is not None and not values.is_meta and not _sharding.local(values).isfinite().all():
                raise ValueError(f"the state's `{buffer.name}` holds NaN or infinity")
        _state.record(states[parameter], counted, tokens_seen)
    # Last, since the bias correction so far is that of PyTorch's rates.
    if not is_ours:
        kind._keep_half_lives(group, present)
