"""transformers' Trainer, TRL, accelerate and Lightning, on tiny models."""

import itertools
import subprocess
import sys

import pytest
import torch

import smallbatch
from support import assert_close, assert_same, launch

transformers, trl, accelerate, lightning, datasets, tokenizers = map(
    pytest.importorskip, ["transformers", "trl", "accelerate", "lightning", "datasets", "tokenizers"]
)

LENGTHS = [3, 9, 4, 12, 5, 7, 2, 6]
ROWS = [{"input_ids": [2 + (row + place) % 9 for place in range(length)]} for row, length in enumerate(LENGTHS)]
WORDS = {word: place for place, word in enumerate(["<pad>", "<end>", *"abcdefghi"])}


def tokenizer():
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel(WORDS, "<pad>"))
    return transformers.PreTrainedTokenizerFast(tokenizer_object=words, pad_token="<pad>", eos_token="<end>")


collate = transformers.DataCollatorForLanguageModeling(tokenizer(), mlm=False)


def model_of(dtype=torch.float32):
    torch.manual_seed(0)
    sizes = dict(
        vocab_size=len(WORDS), hidden_size=16, intermediate_size=24, num_hidden_layers=2, num_attention_heads=2
    )
    return transformers.LlamaForCausalLM(transformers.LlamaConfig(tie_word_embeddings=True, **sizes)).to(dtype)


def arguments_of(folder, kind=transformers.TrainingArguments, **given):
    usual = dict(per_device_train_batch_size=2, num_train_epochs=1, learning_rate=0.01, weight_decay=0.1)
    quiet = dict(use_cpu=True, save_strategy="no", report_to="none", disable_tqdm=True, dataloader_pin_memory=False)
    return kind(str(folder), **{**usual, **quiet, **given})


def trainer_of(folder, dtype=torch.float32, rows=ROWS, **given):
    return transformers.Trainer(model_of(dtype), arguments_of(folder, **given), collate, rows)


def test_importing_the_package_imports_no_trainer():
    code = "import smallbatch, sys; assert not {'transformers', 'lightning', 'accelerate'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({}, "not fused into the backward pass because of clipping: use max_grad_norm=0 to free"),
        (dict(max_grad_norm=0), "is fused into"),
        (dict(max_grad_norm=0, gradient_accumulation_steps=3), "accumulation: use gradient_accumulation_steps=1"),
    ],
)
def test_one_line_says_what_was_chosen_and_real_tokens_are_counted(tmp_path, capsys, given, words):
    optimizer = smallbatch.integrate(trainer := trainer_of(tmp_path, **given))
    (line,) = capsys.readouterr().out.splitlines()
    assert words in line and "Adafactor, lr 0.01 (absolute" in line and "216 examples (1,296 tokens)" in line
    has_gradients = []
    optimizer.register_step_pre_hook(lambda *_: has_gradients.append(trainer.model.lm_head.weight.grad is not None))
    trainer.train()
    assert (optimizer.tokens_seen, set(has_gradients)) == (sum(LENGTHS), {"not fused" in line})


def test_the_rate_the_decay_and_the_schedule_are_the_trainers(tmp_path):
    given = dict(adam_beta2=0.95, adam_epsilon=1e-4, max_grad_norm=0, lr_scheduler_type="cosine", warmup_steps=1)
    ours, theirs = (trainer_of(tmp_path, torch.float64, optim="adamw_torch", **given) for _ in range(2))
    smallbatch.integrate(ours, "adamw")
    ours.train()
    theirs.train()
    assert_close(ours.model.state_dict(), theirs.model.state_dict(), 1e-8)


@pytest.mark.parametrize("name", ["adafactor", "muon"])
@pytest.mark.parametrize("max_grad_norm", [0, 1])
def test_a_checkpoint_resumes_to_the_same_bits(tmp_path, name, max_grad_norm):
    results = []
    for checkpoint in (None, str(tmp_path / "checkpoint-3")):
        given = dict(max_grad_norm=max_grad_norm, num_train_epochs=2, save_strategy="steps", save_steps=3)
        optimizer = smallbatch.integrate(trainer := trainer_of(tmp_path, torch.bfloat16, **given), name)
        trainer.train(checkpoint)
        results.append((trainer.model.state_dict(), optimizer.tokens_seen))
    assert_same(*results)


def test_a_stream_gets_its_half_life_from_the_first_batch(tmp_path):
    rows = datasets.Dataset.from_list(ROWS).to_iterable_dataset()
    optimizer = smallbatch.integrate(trainer := trainer_of(tmp_path, rows=rows, max_steps=3))
    trainer.train()
    assert {group["half_life"] for group in optimizer.param_groups} == {216 * (3 + 9) / 2}


def test_the_latest_call_alone_counts_and_no_other_backward_pass_steps(tmp_path):
    trainer = trainer_of(tmp_path, max_grad_norm=0)
    first, second = smallbatch.integrate(trainer), smallbatch.integrate(trainer, "adamw")
    trainer.train()
    trainer.model(**collate(ROWS)).loss.backward()
    assert (first.tokens_seen, second.tokens_seen, len(first.state)) == (0, sum(LENGTHS), 0)
    assert trainer.model.lm_head.weight.grad is not None


def test_an_optimizer_that_is_put_in_its_place_takes_over(tmp_path):
    smallbatch.integrate(trainer := trainer_of(tmp_path, max_grad_norm=0))
    trainer.optimizer = torch.optim.SGD(trainer.model.parameters(), lr=0.0)
    trainer.train()
    assert_same(trainer.model.state_dict(), model_of().state_dict())


def test_a_tied_embedding_never_has_a_third_gradient(tmp_path):
    trainer = trainer_of(tmp_path, max_grad_norm=0, max_steps=1)
    trainer.model.resize_token_embeddings(1009, mean_resizing=False)
    smallbatch.integrate(trainer)
    with torch.profiler.profile(profile_memory=True) as profiler:
        trainer.train()
    events = sorted(profiler.profiler.kineto_results.events(), key=lambda event: event.start_ns())
    size = trainer.model.lm_head.weight.nbytes
    assert max(itertools.accumulate(each.nbytes() // size for each in events if abs(each.nbytes()) == size)) == 2


def test_a_tied_embedding_is_stepped_when_its_head_is_not_used(tmp_path):
    optimizer = smallbatch.integrate(trainer := trainer_of(tmp_path, max_grad_norm=0))
    trainer.compute_loss = lambda model, inputs, **_: model.model(inputs["input_ids"]).last_hidden_state.mean()
    trainer.train()
    assert (optimizer.state[trainer.model.lm_head.weight]["step"], optimizer.tokens_seen) == (4, sum(LENGTHS))


def test_trl_learns(tmp_path):
    given = dict(bf16=False, max_grad_norm=0, num_train_epochs=8)
    rows, arguments = datasets.Dataset.from_list(ROWS), arguments_of(tmp_path, trl.SFTConfig, **given)
    trainer = trl.SFTTrainer(model_of(), args=arguments, train_dataset=rows, processing_class=tokenizer())
    optimizer = smallbatch.integrate(trainer)
    trainer.train()
    assert optimizer.tokens_seen == 8 * sum(LENGTHS) and trainer.model(**collate(ROWS)).loss < 1


@pytest.mark.parametrize("given", [{}, dict(max_grad_norm=0, gradient_accumulation_steps=2)])
def test_fusing_by_hand_is_refused_under_a_trainer_that_needs_the_gradients(tmp_path, given):
    trainer = trainer_of(tmp_path, **given)
    trainer.optimizer = smallbatch.for_model(trainer.model)
    trainer.optimizer.fuse_into_backward()
    with pytest.raises(ValueError, match="set gradient_accumulation_steps=1" if given else "set max_grad_norm=0"):
        trainer.train()
    assert_same(trainer.model.state_dict(), model_of().state_dict())


def loader(**given):
    return torch.utils.data.DataLoader(ROWS, 2, collate_fn=collate, **given)


def optimizer_of(model):
    return smallbatch.for_model(model, half_life=100)


def in_a_plain_loop(accumulates):
    optimizer = optimizer_of(model := model_of())
    for number, batch in enumerate(loader(), 1):
        optimizer.count_tokens(batch)
        (model(**batch).loss / accumulates).backward()
        if number % accumulates == 0:
            optimizer.step()
            optimizer.zero_grad()
    return model.state_dict(), sum(LENGTHS)


def under_accelerate(_, accumulates, fuses):
    accelerator, model = accelerate.Accelerator(cpu=True, gradient_accumulation_steps=accumulates), model_of()
    wrapped, optimizer, batches = accelerator.prepare(model, optimizer_of(model), loader())
    if fuses:
        smallbatch.fuse_into_backward(optimizer)
    for batch in batches:
        with accelerator.accumulate(wrapped):
            smallbatch.count_tokens(optimizer, batch)
            accelerator.backward(wrapped(**batch).loss)
            optimizer.step()
            optimizer.zero_grad()
    return model.state_dict(), optimizer.optimizer.tokens_seen


class Module(lightning.LightningModule):
    def __init__(self, fuses):
        super().__init__()
        self.model, self.fuses = model_of(), fuses

    def training_step(self, batch):
        smallbatch.count_tokens(self.optimizers(), batch)
        return self.model(**batch).loss

    def configure_optimizers(self):
        optimizer = optimizer_of(self.model)
        if self.fuses:
            optimizer.fuse_into_backward()
        return optimizer


def under_lightning(folder, accumulates, fuses, **given):
    given.update(accelerator="cpu", max_epochs=1, accumulate_grad_batches=accumulates, default_root_dir=folder)
    trainer = lightning.Trainer(barebones=True, **given)
    trainer.fit(module := Module(fuses), loader())
    return module.model.state_dict(), trainer.optimizers[0].tokens_seen


@pytest.mark.parametrize("train", [under_accelerate, under_lightning])
@pytest.mark.parametrize(("accumulates", "fuses"), [(1, False), (1, True), (2, False)])
def test_a_wrapped_optimizer_counts_and_fuses(tmp_path, train, accumulates, fuses):
    assert_same(train(tmp_path, accumulates, fuses), in_a_plain_loop(accumulates))


@pytest.mark.parametrize("train", [under_accelerate, under_lightning])
def test_fusing_is_refused_under_accumulation(tmp_path, train):
    with pytest.raises(ValueError, match="set (gradient_accumulation_steps|accumulate_grad_batches)=1"):
        train(tmp_path, 2, True)


def test_fusing_is_refused_under_lightnings_clipping(tmp_path):
    with pytest.raises(ValueError, match="set gradient_clip_val=0"):
        under_lightning(tmp_path, 1, True, gradient_clip_val=1.0)


def under_each_trainer(folder):
    trainer = trainer_of(folder, torch.bfloat16, max_grad_norm=0, ddp_backend="gloo")
    optimizer = smallbatch.integrate(trainer)
    trainer.train()
    ddp = lightning.pytorch.strategies.DDPStrategy(
        cluster_environment=lightning.fabric.plugins.environments.TorchElasticEnvironment()
    )
    return [
        (trainer.model.state_dict(), optimizer.tokens_seen),
        under_accelerate(folder, 2, False),
        under_lightning(folder, 1, False, strategy=ddp, devices=2),
    ]


def test_two_ranks_count_their_tokens_together_and_stay_identical(tmp_path):
    first, second = launch(2, under_each_trainer, tmp_path)
    assert_same(first, second)
    assert [tokens for _, tokens in first] == [sum(LENGTHS)] * 3
