"""What a step costs in PyTorch's operators, on which a device without Triton depends."""

import copy
import math
from collections import Counter

import pytest
import torch
from torch._dynamo.testing import CompileCounter
from torch.multiprocessing.reductions import StorageWeakRef
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from smallbatch import _bounds, _step, _tensors, check
from support import assert_close, assert_same, every_kind, give_gradients, make, parameters, random, run


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("least_measured", [1, math.inf])
@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        ("AdamW", dict(maximize=True)),
        ("Adafactor", {}),
        ("Adafactor", dict(axes="convolution", min_dim_to_factor=6)),
        ("Adafactor", dict(axes="stack", min_dim_to_factor=5)),
        ("Muon", dict(axes="stack")),
    ],
)
def test_pieces_give_the_whole_tensors_step(monkeypatch, kind, arguments, least_measured, dtype):
    results, shapes = [], [(43, 7), (7, 6, 5), (50, 5), (2, 30, 8)] + [(230,)] * (kind != "Muon")
    monkeypatch.setattr(_bounds, "LEAST_ELEMENTS", least_measured)
    for most in (_tensors.PIECE_LEN, 100):
        monkeypatch.setattr(_tensors, "PIECE_LEN", most)
        params = parameters(*shapes, dtype=dtype)
        params[0].detach().zero_()
        params[2] = params[2].detach().mT.requires_grad_()
        optimizer = make(kind, params, implementation="operators", tokens_per_step=8, **arguments)
        give_gradients(run(optimizer, params, range(2)), 2)
        params[0].grad[20, 3], params[2].grad = torch.nan, params[2].grad.to_sparse()
        optimizer.step()
        results.append((run(optimizer, params, [3]), optimizer.skipped_steps()))
    assert_close(*results)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_bounds_drop_no_guard_that_has_work_to_do(monkeypatch, kind, dtype):
    """Gradients and weights of every size, with one element or one row far from the others."""
    sizes = [0, 1e-30, 1e-20, 1e-6, 1, 6e4, 1e12, 1e19, 3e38] if dtype == torch.float32 else [0, 1e-6, 1, 6e4]
    outliers = [0, 1e-25, 1e21, math.inf, math.nan]
    cases = [(1, usual, odd) for usual in sizes for odd in outliers] + [(size, 1, 1) for size in sizes + outliers]
    arguments = {"Adafactor": dict(min_dim_to_factor=4), "Adam": dict(eps=0, amsgrad=True)}.get(kind, {})
    results = []
    for least_measured in (1, math.inf):
        monkeypatch.setattr(_bounds, "LEAST_ELEMENTS", least_measured)
        params = [(random((5, 7), 0).sin() * size).to(dtype) for size, _, _ in cases]
        optimizer = make(kind, params, implementation="operators", stochastic_rounding=False, lr=2.0, **arguments)
        for step in range(4):
            for parameter, (_, usual, odd) in zip(params, cases, strict=True):
                parameter.grad = (random((5, 7), step + 1).sin() * usual).to(dtype)
                if step in (1, 2):
                    parameter.grad[(1, 2) if step == 1 else 3] = torch.tensor(odd).to(dtype)
            optimizer.step()
            # Measuring settles a skip at once, and so must the run beside it.
            skipped = optimizer.skipped_steps()
        results.append((params, skipped))
    assert results[0][1] == results[1][1] > 0
    for case, bounded, guarded in zip(cases, results[0][0], results[1][0], strict=True):
        # Only Adafactor's sums are taken another way.
        share = 0 if kind != "Adafactor" else 2e-3 if dtype == torch.float16 else 2e-5
        tolerance = share * float(guarded.nan_to_num(0, 0, 0).abs().max())
        torch.testing.assert_close(bounded, guarded, rtol=0, atol=tolerance, equal_nan=True, msg=str(case))


@pytest.mark.parametrize("kind", ["Adafactor", "AdamW", "Muon"])
@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("odd", [1.0, math.nan])
def test_a_large_tensor_that_starts_at_zero_or_meets_nan_resumes_to_the_same_bits(kind, is_sparse, odd):
    results = []
    for resumed_at in (None, 3):
        params = [torch.zeros(200, 150)]
        optimizer = make(kind, params, implementation="operators", tokens_per_step=512)
        for step in range(6):
            if step == resumed_at:
                saved = copy.deepcopy(optimizer.state_dict())
                optimizer = make(kind, params, implementation="operators", tokens_per_step=512)
                optimizer.load_state_dict(saved)
            give_gradients(params, step)
            params[0].grad[0, 0] = odd if step == 1 else 1.0
            params[0].grad = params[0].grad.to_sparse() if is_sparse else params[0].grad
            optimizer.step()
        results.append((params, optimizer.skipped_steps()))
    assert_same(*results)


def test_a_large_tensor_is_refused_after_100_skipped_steps():
    optimizer = make("SGD", params := [torch.zeros(200, 150)], implementation="operators")
    run(optimizer, params, range(3))
    params[0].grad.fill_(math.nan)
    for _ in range(100):
        optimizer.step()
    with pytest.raises(ValueError, match=r"parameter 0 .* has diverged"):
        optimizer.step()


class Costs(TorchDispatchMode):
    """The operators that run, the bytes that they read and write, and the most bytes of their results at once."""

    def __init__(self):
        super().__init__()
        self.calls, self.moved, self.live, self.most = Counter(), 0, {}, 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        inputs, outputs = ([each for each in tree_leaves(tree) if torch.is_tensor(each)] for tree in (args, result))
        given = {StorageWeakRef(each.untyped_storage()) for each in inputs}
        self.live = {storage: size for storage, size in self.live.items() if not storage.expired()}
        for each in outputs:
            if (storage := StorageWeakRef(each.untyped_storage())) not in given:
                self.live[storage] = each.untyped_storage().nbytes()
        self.most = max(self.most, sum(self.live.values()))
        if not operator.is_view and operator is not torch.ops.aten._unsafe_view.default:
            self.calls[operator.overloadpacket.__name__] += 1
            # A copy does not read its target.
            self.moved += sum(each.nbytes for each in inputs[operator is torch.ops.aten.copy_.default :] + outputs)
        return result


def costs_of(kind, shapes, spoil=False):
    params = [torch.randn(sizes).mul_(0.02).bfloat16() for sizes in shapes]
    optimizer = make(kind, params, implementation="operators", tokens_per_step=512)
    for each in params:
        each.grad = torch.randn_like(each).mul_(1e-3)
        each.grad.view(-1)[0] = math.nan if spoil else 0
    optimizer.step()
    with Costs() as costs:
        optimizer.step()
    return costs


@pytest.mark.parametrize("spoil", [False, True], ids=["ordinary", "with NaN"])
@pytest.mark.parametrize(
    ("kind", "shapes"),
    [
        ("AdamW", [(6000, 576)]),
        ("AdamW", [(1, 3_500_000)]),
        ("Adafactor", [(6000, 576)]),
        ("Muon", [(64, 2048)] * 40),
    ],
)
def test_temporaries_stay_under_100_mb(kind, shapes, spoil):
    assert 10e6 < costs_of(kind, shapes, spoil).most < 100e6


@pytest.mark.parametrize(("kind", "most"), [("AdamW", 24e9), ("Adafactor", 18e9)])
def test_the_bytes_moved_for_smollm2(kind, most):
    counts = Counter(map(tuple, check.smollm2_shapes()))
    assert 2e9 < sum(count * costs_of(kind, [sizes]).moved for sizes, count in counts.items()) < most


def test_a_step_reads_the_bounds_of_all_tensors_before_it_steps_any(monkeypatch):
    events, measure, take = [], _bounds.measure, _step.ParameterStep.take
    monkeypatch.setattr(_bounds, "measure", lambda rows: events.append(sum(map(bool, rows))) or measure(rows))
    monkeypatch.setattr(_step.ParameterStep, "take", lambda *given: events.append("take") or take(*given))
    params = parameters((128, 128), (200, 100), (3, 4))
    run(make("AdamW", params, implementation="operators"), params, [0])
    assert events == [2, "take", "take", "take"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_muon_shares_its_matmuls_between_matrices_of_one_shape(monkeypatch, dtype):
    shapes, results = [(6, 9), (9, 6), (6, 9), (6, 9), (9, 6)], []
    for is_batched, matmuls in [(True, 2 * 15), (False, 5 * 15)]:
        if not is_batched:
            monkeypatch.setattr(_step.ParameterStep, "muon_key", lambda _: None)
        optimizer = make("Muon", params := parameters(*shapes, dtype=dtype), implementation="operators")
        give_gradients(run(optimizer, params, range(2)), 2)
        params[2].grad[1, 1], before = math.nan, params[2].clone()
        with Costs() as costs:
            optimizer.step()
        assert_same(params[2], before)
        assert costs.calls["bmm"] == matmuls
        results.append((run(optimizer, params, [3]), optimizer.skipped_steps()))
    assert_close(*results, tolerance=1e-6)


@pytest.mark.parametrize("weight", [1.0, -1.5])
@pytest.mark.parametrize("share", [0.01, 0.3])
def test_stochastic_rounding_to_bf16_is_right_on_average(weight, share):
    weights, ulp = torch.full((400_000,), weight, dtype=torch.bfloat16), math.copysign(2**-7, weight)
    weights.grad = torch.full_like(weights, -ulp)
    make("SGD", [weights], lr=share, momentum=0, weight_decay=0, implementation="operators").step()
    assert set(weights.unique().tolist()) == {weight, weight + ulp}
    moved = (weights != weight).double()
    assert abs(moved.mean() - share) < 5 * math.sqrt(share / len(weights))
    assert abs(torch.corrcoef(torch.stack([moved[1:], moved[:-1]]))[0, 1]) < 0.02


def test_a_compiled_step_is_one_opaque_call():
    plain, compiled, compiler = parameters(), parameters(), CompileCounter()
    optimizer = make("AdamW", compiled, implementation="operators")
    optimizer.step = torch.compile(optimizer.step, backend=compiler)
    assert_same(
        run(optimizer, compiled, range(3)), run(make("AdamW", plain, implementation="operators"), plain, range(3))
    )
    assert compiler.frame_count == 0
