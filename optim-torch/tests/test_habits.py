"""What PyTorch's users expect of any optimizer."""

import itertools
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import smallbatch
from support import (
    assert_close,
    assert_same,
    both_routes,
    every_kind,
    give_gradients,
    make,
    parameters,
    random,
    run,
)


def test_a_closure_runs_with_gradients_and_its_loss_is_returned():
    weight = torch.tensor([3.0], requires_grad=True)
    optimizer = smallbatch.SGD([weight], lr=0.25)

    def closure():
        (loss := weight.square().sum()).backward()
        return loss

    with torch.no_grad():
        assert optimizer.step(closure) == 9
    assert weight == 1.5


@both_routes
@every_kind
def test_no_gradient_and_no_elements_are_no_step(kind, route):
    params = parameters((5, 7), (0, 3))
    optimizer = make(kind, params, implementation=route)
    params[1].grad = torch.zeros_like(params[1])
    optimizer.step()
    assert_same(params, parameters((5, 7), (0, 3)))
    assert params[0] not in optimizer.state


@both_routes
@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("indices", [[[3, 0, 3]], [[3, 0, 3], [1, 2, 1]], [[]]], ids=["rows", "elements", "none"])
def test_a_sparse_gradient_gives_the_step_of_its_dense_form(kind, indices, dtype, route):
    indices = torch.tensor(indices, dtype=torch.int64)
    # Eighths, whose sums are exact.
    values = (8 * random((indices.shape[1], 7)[: 3 - len(indices)], 9, dtype)).round() / 8
    sparse, results = torch.sparse_coo_tensor(indices, values, (5, 7), check_invariants=True), []
    for gradient in (sparse, sparse.to_dense()):
        params = parameters((5, 7), dtype=dtype)
        run(optimizer := make(kind, params, implementation=route), params, [0])
        params[0].grad = gradient
        optimizer.step()
        results.append(params)
    assert_same(*results)


@both_routes
@every_kind
@pytest.mark.parametrize(
    "layout",
    [
        lambda tensor: tensor.contiguous(memory_format=torch.channels_last),
        lambda tensor: tensor.mT.contiguous().mT,
        lambda tensor: tensor.repeat_interleave(2, -1)[..., ::2],
        lambda tensor: torch.cat([tensor.flatten()[:1], tensor.flatten()])[1:].view(tensor.shape),
        lambda tensor: torch.frombuffer(bytearray(b"0" + tensor.numpy().tobytes()), dtype=tensor.dtype, offset=1).view(
            tensor.shape
        ),
    ],
    ids=["channels_last", "transposed", "with_gaps", "offset", "at_an_odd_address"],
)
def test_the_layout_in_memory_changes_nothing(kind, layout, route):
    plain = parameters((4, 3, 2, 5))
    laid_out = layout(plain[0].detach().clone())
    options = dict(implementation=route, **({"axes": "convolution"} if kind == "Muon" else {}))
    strides, optimizer, reference = laid_out.stride(), make(kind, [laid_out], **options), make(kind, plain, **options)
    for step in range(3):
        run(reference, plain, [step])
        laid_out.grad = layout(plain[0].grad)
        optimizer.step()
    assert_close([laid_out], plain)
    assert laid_out.stride() == strides


@every_kind
def test_a_tied_weight_takes_one_step(kind):
    tied, alone = parameters((5, 7)), parameters((5, 7))
    with pytest.warns(UserWarning, match="duplicate"):
        optimizer = make(kind, tied * 2)
    assert_same(run(optimizer, tied, range(2)), run(make(kind, alone), alone, range(2)))


@both_routes
def test_a_gradient_may_be_its_own_parameter(route):
    weight = torch.arange(100.0)
    weight.grad = weight.detach()
    smallbatch.SGD([weight], lr=0.5, implementation=route).step()
    assert_same(weight, torch.arange(100.0) / 2)


@both_routes
def test_autograd_notices_a_step_between_forward_and_backward(route):
    params = parameters()
    loss = params[0].square().sum()
    run(make("AdamW", params, implementation=route), params, [0])
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


def test_grad_scaler_unscales_and_skips_an_overflow():
    scaled, plain = parameters(dtype=torch.float32), parameters(dtype=torch.float32)
    optimizer, scaler = make("SGD", scaled), torch.amp.GradScaler("cpu")
    for factor in (float("inf"), 1.0):
        optimizer.zero_grad()
        give_gradients(plain, 0)
        scaler.scale(factor * sum((a * b.grad).sum() for a, b in zip(scaled, plain, strict=True))).backward()
        scaler.step(optimizer)
        scaler.update()
    assert_same(scaled, run(make("SGD", plain), plain, [0]))


@both_routes
def test_autocast_does_not_reach_the_step(route):
    inside, outside = parameters(dtype=torch.float32), parameters(dtype=torch.float32)
    with torch.autocast("cpu"):
        run(make("Muon", inside, implementation=route), inside, range(2))
    assert_same(inside, run(make("Muon", outside, implementation=route), outside, range(2)))


def test_step_hooks_run_once():
    params, calls = parameters(), []
    optimizer = make("AdamW", params)
    optimizer.register_step_pre_hook(lambda *_: calls.append("before"))
    optimizer.register_step_post_hook(lambda *_: calls.append("after"))
    run(optimizer, params, [0])
    assert calls == ["before", "after"]


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_small_tensors_step_on_another_device_reads_nothing_back(kind, dtype):
    """A meta tensor has no values, so any copy to the host raises."""
    weight = torch.empty(5, 7, device="meta", dtype=dtype)
    weight.grad, optimizer = torch.empty_like(weight), make(kind, [weight])
    optimizer.step()
    optimizer.step()
    state = dict(optimizer.state[weight])
    assert state.pop("step") == 2
    assert {(each.device.type, each.dtype) for each in state.values() if torch.is_tensor(each)} == {
        ("meta", torch.float32)
    }


def test_a_device_tensor_may_have_more_than_a_billion_weights():
    weight = torch.empty(1, 2**30 + 1, device="meta", dtype=torch.bfloat16)
    weight.grad = torch.empty_like(weight)
    (optimizer := make("SGD", [weight])).step()
    assert optimizer.state[weight]["step"] == 1


@both_routes
def test_a_gradient_may_be_its_own_state(route):
    results = []
    for copied in (torch.clone, torch.detach):
        run(optimizer := make("AdamW", params := parameters(), implementation=route), params, [0])
        params[1].grad = copied(optimizer.state[params[1]]["exp_avg"])
        optimizer.step()
        results.append(params)
    assert_same(*results)


def test_two_threads_may_share_a_gradient():
    gradient = random((300, 300), 7)

    def stepped(_):
        (weight,) = parameters((300, 300))
        weight.grad, optimizer = gradient, make("AdamW", [weight])
        for _ in range(20):
            optimizer.step()
        return weight

    assert_same(list(ThreadPoolExecutor(2).map(stepped, range(2))), [stepped(0)] * 2)


@both_routes
def test_an_interrupt_at_any_line_leaves_each_tensor_a_whole_step_or_none(route):
    def started():
        params = [each.detach().mT for each in parameters((2, 3), (3, 2))]
        run(optimizer := make("AdamW", params, implementation=route), params, [0])
        return optimizer, params

    def seen(optimizer, params):
        states = optimizer.state_dict()["state"].values()
        return repr([(each.tolist(), state) for each, state in zip(params, states, strict=True)]).split("}), ")

    def interrupted_at(line):
        lines = itertools.count()

        def trace(frame, event, _):
            if event == "line" and next(lines) == line:
                raise KeyboardInterrupt
            # The other files only check, or compute what has not been written yet.
            return trace if frame.f_code.co_filename.endswith(("_step.py", "_tensors.py", "_state.py")) else None

        optimizer, params = started()
        sys.settrace(trace)
        try:
            optimizer.step()
            return None
        except KeyboardInterrupt:
            return seen(optimizer, params)
        finally:
            sys.settrace(None)

    before, (optimizer, params) = seen(*started()), started()
    optimizer.step()
    after = seen(optimizer, params)
    found = {tuple(each) for each in itertools.takewhile(bool, map(interrupted_at, itertools.count()))}
    assert found == {tuple(before), (after[0], before[1]), tuple(after)}
