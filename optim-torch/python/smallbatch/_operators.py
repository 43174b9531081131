"""What the native rules ask of PyTorch beyond a tensor's own methods."""

import torch

# In the order of the native module's formats.
DTYPES = (torch.float64, torch.float32, torch.bfloat16, torch.float16)


class Library:
    def __init__(self, device: torch.device) -> None:
        self.device = device

    def describe(self, tensor: torch.Tensor) -> tuple[int, int]:
        return tensor.numel(), DTYPES.index(tensor.dtype)

    def zeros(self, sizes: list[int], code: int) -> torch.Tensor:
        return torch.zeros(sizes, dtype=DTYPES[code], device=self.device)

    def cast(self, tensor: torch.Tensor, code: int) -> torch.Tensor:
        return tensor.to(DTYPES[code])

    def where(self, condition: torch.Tensor, then: torch.Tensor | float, otherwise: torch.Tensor) -> torch.Tensor:
        return torch.where(condition, then, otherwise)

    def matmul(self, left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
        # With `out`, autocast leaves the types alone.
        return torch.bmm(left, right, out=left.new_empty((*left.shape[:2], right.shape[2])))

    def concatenate(self, parts: list[torch.Tensor]) -> torch.Tensor:
        return torch.cat(parts, 2)

    def upload(self, values: list[float], code: int) -> torch.Tensor:
        return torch.tensor(values, dtype=DTYPES[code], device="cpu").to(self.device).view(1, 1, -1)
