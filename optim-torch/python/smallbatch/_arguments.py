"""Reads a parameter group's values, which anyone may have changed since the last step."""

import math
from collections.abc import Sequence
from typing import Any

from ._native import Decay

Group = dict[str, Any]

DEFAULT_HALF_LIFE = 10e6


def number(name: str, value: Any, least: float = 0.0, most: float = math.inf) -> float:
    """A finite float, also from a tensor of one element."""
    try:
        result = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, RuntimeError, OverflowError):
        result = math.nan
    if not (least <= result <= most and math.isfinite(result)):
        allowed = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"`{name}` must be a finite number {allowed}, but is {value!r}")
    return result


def whole(name: str, value: Any, least: int = 1) -> int:
    result = value if type(value) is int else number(name, value, least)
    if not least <= result < 2**64 or result != int(result):
        raise ValueError(f"`{name}` must be a whole number from {least} to 2**64 - 1, but is {value!r}")
    return int(result)


def pair(name: str, value: Any) -> tuple[Any, Any]:
    if not isinstance(value, Sequence) or len(value) != 2:
        raise ValueError(f"`{name}` must be a pair, but is {value!r}")
    return value[0], value[1]


def one_of(group: Group, name: str, *allowed: object) -> Any:
    """Also for those of PyTorch's arguments of which only the default is implemented."""
    value = group[name]
    if (tuple(value) if isinstance(value, list) else value) not in allowed:
        raise ValueError(f"`{name}` must be {' or '.join(map(repr, allowed))} here, but is {value!r}")
    return value


def require_one(names: tuple[str, str], rate: Any, half_life: Any) -> None:
    if (rate is None) == (half_life is None):
        is_cycled = rate is not None and names[0] in ("momentum", "betas[0]")
        raise ValueError(
            f"exactly one of `{names[0]}` and `{names[1]}` must be None, but they are {rate!r} and {half_life!r}"
            + (". If a scheduler has set the first, pass it `cycle_momentum=False`" if is_cycled else "")
        )


def decay(names: tuple[str, str], rate: Any, half_life: Any) -> Decay:
    """How one average forgets: at a rate, or with a half-life in tokens."""
    require_one(names, rate, half_life)
    if half_life is not None:
        return Decay.half_life(number(names[1], half_life, most=1e24))
    if number(names[0], rate, most=1.0) == 1.0:
        raise ValueError(f"`{names[0]}` must be below 1, but is {rate!r}")
    return Decay.rate(float(rate))
