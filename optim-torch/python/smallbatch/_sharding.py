"""Parameters that lie over several ranks as `DTensor`s, as under FSDP2."""

import math
import sys
from typing import Any, NamedTuple

import torch
from torch import distributed


def _module() -> Any:
    """Importing it takes a second, and whoever holds a `DTensor` has done so."""
    return sys.modules.get("torch.distributed.tensor")


def is_sharded(tensor: torch.Tensor) -> bool:
    return isinstance(tensor, getattr(_module(), "DTensor", ()))


def local(tensor: Any) -> torch.Tensor:
    """This rank's part, in the tensor's own memory."""
    return tensor.to_local() if is_sharded(tensor) else tensor


def has_own_layout(parameter: Any) -> bool:
    """Whether the gradient is cut as the parameter is."""
    return bool(getattr(parameter.grad, "placements", None) == parameter.placements)


def placed_like(parameter: Any, tensor: Any) -> torch.Tensor:
    """A gradient or a buffer of state, cut along the parameter's sharded axes as far as it has them."""
    if not is_sharded(parameter):
        return tensor
    module, placements = _module(), parameter.placements
    if tensor.shape != parameter.shape:
        placements = tuple(
            each
            if type(each) is module.Shard and tensor.shape[each.dim : each.dim + 1] == (parameter.shape[each.dim],)
            else module.Replicate()
            for each in placements
        )
    if not is_sharded(tensor):
        tensor = module.DTensor.from_local(tensor, parameter.device_mesh, [module.Replicate()] * len(placements))
    return tensor if tensor.placements == placements else tensor.redistribute(placements=placements)


class Rows(NamedTuple):
    """This rank's part of a parameter that is cut along its first axis alone."""

    #: The row-major index of its first element in the parameter.
    offset: int
    is_empty: bool
    mesh: Any
    mesh_axis: int

    def own(self, tensor: torch.Tensor) -> torch.Tensor:
        """A rank with no rows steps one of zeros, so that its counters and column means keep up with the others'."""
        part = local(tensor)
        return part.new_zeros((1, *part.shape[1:])) if self.is_empty and not len(part) else part

    def all_reduce(self, numbers: torch.Tensor) -> torch.Tensor:
        sums = (torch.zeros_like(numbers) if self.is_empty else numbers).to(self.mesh.device_type, copy=True)
        distributed.all_reduce(sums, group=self.mesh.get_group(self.mesh_axis))
        return sums.to(numbers.device)


def rows_of(parameter: Any) -> Rows | None:
    """`None` for any other layout, in which the parameter has to be gathered."""
    cuts = [(axis, each) for axis, each in enumerate(parameter.placements) if not each.is_replicate()]
    if len(cuts) != 1 or type(cuts[0][1]) is not _module().Shard or cuts[0][1].dim != 0 or not parameter.numel():
        return None
    mesh, axis = parameter.device_mesh, cuts[0][0]
    first = mesh.get_local_rank(axis) * math.ceil(len(parameter) / mesh.size(axis))
    return Rows(first * math.prod(parameter.shape[1:]), first >= len(parameter), mesh, axis)


def world_size(group: "distributed.ProcessGroup | None" = None) -> int:
    """0 if there is no process group."""
    return distributed.get_world_size(group) if distributed.is_available() and distributed.is_initialized() else 0


def of_all_ranks(value: Any, group: "distributed.ProcessGroup | None" = None) -> list[Any]:
    values = [value] * max(1, world_size(group))
    if len(values) > 1:
        distributed.all_gather_object(values, value, group)
    return values
