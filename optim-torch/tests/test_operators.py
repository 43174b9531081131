"""What a step costs in PyTorch's operators, on which a device without Triton depends."""

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from smallbatch import _pieces
from support import assert_close, assert_same, give_gradients, make, parameters, run


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [("AdamW", dict(maximize=True)), ("Adafactor", {}), ("Adafactor", dict(axes="convolution", min_dim_to_factor=6))],
)
def test_pieces_give_the_whole_tensors_step(monkeypatch, kind, arguments, dtype):
    results = []
    for most in (_pieces.MOST_ELEMENTS, 100):
        monkeypatch.setattr(_pieces, "MOST_ELEMENTS", most)
        params = parameters((43, 7), (7, 6, 5), (50, 5), (230,), dtype=dtype)
        params[0].detach().zero_()
        optimizer = make(kind, params, implementation="operators", tokens_per_step=8, **arguments)
        give_gradients(run(optimizer, params, range(2)), 2)
        params[0].grad[20, 3], params[2].grad = torch.nan, params[2].grad.to_sparse()
        optimizer.step()
        results.append((run(optimizer, params, [3]), optimizer.skipped_steps()))
    assert_close(*results)


class Temporaries(TorchDispatchMode):
    """The most bytes that are alive at once, of the tensors that operators have made."""

    def __init__(self):
        super().__init__()
        self.live, self.most = {}, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        given = {StorageWeakRef(each.untyped_storage()) for each in tree_leaves(args) if torch.is_tensor(each)}
        self.live = {storage: size for storage, size in self.live.items() if not storage.expired()}
        if torch.is_tensor(result) and (storage := StorageWeakRef(result.untyped_storage())) not in given:
            self.live[storage] = result.untyped_storage().nbytes()
        self.most = max(self.most, sum(self.live.values()))
        return result


@pytest.mark.parametrize("kind", ["AdamW", "Adafactor"])
def test_temporaries_stay_under_100_mb(kind):
    weight = torch.zeros(6000, 576, dtype=torch.bfloat16)
    weight.grad, optimizer = (
        torch.ones_like(weight),
        make(kind, [weight], implementation="operators", tokens_per_step=8),
    )
    optimizer.step()
    with Temporaries() as temporaries:
        optimizer.step()
    assert 10e6 < temporaries.most < 100e6


def test_a_compiled_step_is_one_opaque_call():
    plain, compiled, compiler = parameters(), parameters(), CompileCounter()
    optimizer = make("AdamW", compiled, implementation="operators")
    optimizer.step = torch.compile(optimizer.step, backend=compiler)
    assert_same(
        run(optimizer, compiled, range(3)), run(make("AdamW", plain, implementation="operators"), plain, range(3))
    )
    assert compiler.frame_count == 0
