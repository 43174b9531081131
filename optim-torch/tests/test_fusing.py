"""The step in the backward pass."""

import gc
import weakref

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import smallbatch
from support import assert_same, both_routes, every_kind, make, parameters, random

SHAPES = (5, 7), (7, 7)


def loss_of(params, step):
    """The first parameter is used twice, as a tied one is."""
    first, second = params
    return ((random((3, 5), step, first.dtype) @ first).tanh() @ second @ first.T).square().mean()


@both_routes
@every_kind
def test_a_fused_step_is_the_same_step_and_leaves_no_gradient(kind, route):
    plain, fused = (parameters((5, 7), (7, 7), dtype=torch.bfloat16) for _ in range(2))
    reference, optimizer = (make(kind, params, implementation=route) for params in (plain, fused))
    with optimizer.fuse_into_backward():
        for step in range(3):
            loss_of(plain, step).backward()
            reference.step()
            reference.zero_grad()
            loss_of(fused, step).backward()
            assert [parameter.grad for parameter in fused] == [None, None]
            optimizer.step()
    loss_of(fused, 3).backward()
    assert_same(fused, plain)


def test_each_backward_is_one_step_of_the_tokens_counted():
    optimizer = smallbatch.Adafactor(params := parameters(*SHAPES), half_life=100)
    optimizer.fuse_into_backward()
    for tokens in (3, 0, 4):
        optimizer.count_tokens(tokens)
        loss_of(params, tokens).backward()
    assert [optimizer.tokens_seen, *(optimizer.state[each]["step"] for each in params)] == [7, 2, 2]
    with pytest.raises(ValueError, match="count_tokens"):
        loss_of(params, 0).backward()


@pytest.mark.parametrize("keeps_the_old_one", [False, True])
def test_the_newest_optimizer_alone_steps(keeps_the_old_one):
    params = parameters(*SHAPES)
    (old := make("SGD", params)).fuse_into_backward()
    if not keeps_the_old_one:
        del old
    (new := make("SGD", params, lr=0.0)).fuse_into_backward()
    loss_of(params, 0).backward()
    assert_same(params, parameters(*SHAPES))
    assert len(new.state) == 2


def test_an_unfused_optimizer_notices_a_fused_one():
    (old := make("SGD", params := parameters(*SHAPES))).fuse_into_backward()
    with pytest.raises(ValueError, match="by another optimizer"):
        make("SGD", params).step()
    del old
    loss_of(params, 0).backward()
    assert_same(params, parameters(*SHAPES))


def test_the_model_and_the_optimizer_are_freed():
    (optimizer := make("AdamW", params := parameters(*SHAPES))).fuse_into_backward()
    loss_of(params, 0).backward()
    references = [weakref.ref(each) for each in (optimizer, *params)]
    del optimizer, params
    gc.collect()
    assert [reference() for reference in references] == [None] * 3


def through_checkpoints(weights, is_reentrant, is_parallel=False):
    start = outputs = random((3, 7), 0).requires_grad_()
    for weight in weights:
        made = checkpoint(
            lambda x, w=weight: (x @ w).tanh(), start if is_parallel else outputs, use_reentrant=is_reentrant
        )
        outputs = outputs + made
    return outputs.sum()


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_checkpoints_take_one_step_for_each_backward(is_reentrant):
    plain, fused = (parameters((7, 7), (7, 7)) for _ in range(2))
    reference, optimizer = make("AdamW", plain, tokens_per_step=5), make("AdamW", fused, tokens_per_step=5)
    optimizer.fuse_into_backward()
    for _ in range(3):
        for params in (plain, fused):
            through_checkpoints(params, is_reentrant).backward()
        reference.step()
        reference.zero_grad()
    assert_same(fused, plain)
    assert optimizer.tokens_seen == 15


@pytest.mark.parametrize("is_parallel", [False, True])
def test_a_layer_in_two_reentrant_checkpoints_is_refused(is_parallel):
    (optimizer := make("AdamW", params := parameters((7, 7)))).fuse_into_backward()
    with pytest.raises(ValueError, match="use_reentrant=False"):
        through_checkpoints(params * 2, True, is_parallel).backward()
    through_checkpoints(params * 2, False, is_parallel).backward()
    assert optimizer.state[params[0]]["step"] == 2


def test_loss_scaling_is_refused_before_any_weight_moves():
    scaler, params = torch.amp.GradScaler("cpu"), parameters(*SHAPES, dtype=torch.float32)
    (optimizer := make("SGD", params)).fuse_into_backward()
    with pytest.raises(ValueError, match="GradScaler"):
        (scaler.scale(loss_of(params, 0)) / 2).backward()
    assert_same(params, parameters(*SHAPES, dtype=torch.float32))
    torch.amp.GradScaler("cpu", enabled=False).scale(loss_of(params, 0)).backward()
    assert len(optimizer.state) == 2


@every_kind
def test_a_nan_loss_moves_nothing(kind):
    (optimizer := make(kind, params := parameters(*SHAPES))).fuse_into_backward()
    (loss_of(params, 0) * torch.nan).backward()
    assert_same(params, parameters(*SHAPES))
    assert optimizer.skipped_steps() == 1


def test_a_parameter_that_is_unfrozen_or_added_is_stepped():
    params = parameters(*SHAPES)
    (optimizer := make("SGD", [params[0].requires_grad_(False)])).fuse_into_backward()
    assert not params[0].requires_grad
    params[0].requires_grad_()
    optimizer.add_param_group({"params": params[1]})
    loss_of(params, 0).backward()
    assert [(each.grad, optimizer.state[each]["step"]) for each in params] == [(None, 1)] * 2


def test_the_work_of_fusing_grows_in_line_with_the_groups():
    class Counting(dict):
        reads = 0

        def __getitem__(self, key):
            Counting.reads += 1
            return super().__getitem__(key)

    def reads(count):
        params = [torch.ones(1, requires_grad=True) for _ in range(count)]
        optimizer, Counting.reads = make("SGD", [Counting(params=[each]) for each in params]), 0
        optimizer.fuse_into_backward()
        torch.cat(params).sum().backward()
        return Counting.reads

    assert 0 < reads(200) <= 4 * reads(50)
