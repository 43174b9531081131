"""The trajectories of Optax and PyTorch that the Rust crates are held to."""

import math

import pytest
import torch

from smallbatch import _bounds, _vectors


@pytest.mark.parametrize(
    ("implementation", "least_measured"),
    [("native", 1), ("operators", 1), ("operators", math.inf)],
    ids=["native", "bounded operators", "guarded operators"],
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 5e-6)], ids=["f64", "f32"])
@pytest.mark.parametrize("case", _vectors.cases(), ids=lambda case: case["optimizer"]["kind"])
def test_a_trajectory(monkeypatch, case, dtype, tolerance, implementation, least_measured):
    monkeypatch.setattr(_bounds, "LEAST_ELEMENTS", least_measured)
    assert _vectors.error_on(case, dtype, "cpu", implementation) <= tolerance
