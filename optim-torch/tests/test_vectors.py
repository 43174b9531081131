"""The trajectories of Optax and PyTorch that the Rust crates are held to."""

import pytest
import torch

from smallbatch import _vectors


@pytest.mark.parametrize("implementation", ["native", "operators"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 5e-6)], ids=["f64", "f32"])
@pytest.mark.parametrize("case", _vectors.cases(), ids=lambda case: case["optimizer"]["kind"])
def test_a_trajectory(case, dtype, tolerance, implementation):
    assert _vectors.error_on(case, dtype, "cpu", implementation) <= tolerance
