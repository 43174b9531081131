"""Writes a very small random Gemma 3 as a Hugging Face folder and as GGUF, and what transformers computes with it.

Usage: gemma.py OUT_FOLDER      (pip install torch transformers gguf)
"""

import json
import sys
from pathlib import Path

import gguf
import numpy as np
import torch
from safetensors.numpy import save_file
from tokenizers import AddedToken, Tokenizer, decoders, models, normalizers
from transformers import Gemma3ForCausalLM, Gemma3TextConfig

SPECIAL = ["<pad>", "<eos>", "<bos>", "<unk>"]
BYTES = [f"<0x{byte:02X}>" for byte in range(256)]
MERGES = [("▁", "i"), ("▁i", "s"), ("u", "s"), ("p", "l"), ("pl", "us"), ("▁", "plus"), ("#", "#"), ("##", "##")]
TOKENS = [*SPECIAL, "\n", *BYTES, *(left + right for left, right in MERGES), *"▁isupl#0123456789"]
PAIRS = [(f"What is {a} plus {a % 4}?", f"It is {a + a % 4} €.\n#### {a + a % 4}") for a in range(12)]
QUANTISED = ["F16", "BF16", "Q4_0", "Q4_1", "Q5_0", "Q5_1", "Q8_0", "Q2_K", "Q3_K", "Q4_K", "Q5_K", "Q6_K"]
# Six layers and a query scale of the head size are what GGUF takes for granted.
CONFIG = Gemma3TextConfig(
    vocab_size=len(TOKENS),
    hidden_size=20,
    intermediate_size=18,
    num_hidden_layers=6,
    num_attention_heads=4,
    num_key_value_heads=2,
    head_dim=6,
    query_pre_attn_scalar=6,
    sliding_window=7,
    max_position_embeddings=256,
    rope_parameters={
        "full_attention": {"rope_type": "linear", "factor": 8.0, "rope_theta": 1e6},
        "sliding_attention": {"rope_type": "default", "rope_theta": 1e4},
    },
)


def make_tokenizer() -> Tokenizer:
    ids = {token: place for place, token in enumerate(TOKENS)}
    tokenizer = Tokenizer(models.BPE(ids, MERGES, unk_token="<unk>", fuse_unk=True, byte_fallback=True))
    tokenizer.normalizer = normalizers.Replace(" ", "▁")
    tokenizer.decoder = decoders.Sequence([decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()])
    tokenizer.add_special_tokens(SPECIAL)
    tokenizer.add_tokens([AddedToken("\n", normalized=False)])
    return tokenizer


def write_gguf(model: Gemma3ForCausalLM, path: Path) -> None:
    writer = gguf.GGUFWriter(path, "gemma3")
    writer.add_context_length(CONFIG.max_position_embeddings)
    writer.add_embedding_length(CONFIG.hidden_size)
    writer.add_block_count(CONFIG.num_hidden_layers)
    writer.add_feed_forward_length(CONFIG.intermediate_size)
    writer.add_head_count(CONFIG.num_attention_heads)
    writer.add_head_count_kv(CONFIG.num_key_value_heads)
    writer.add_key_length(CONFIG.head_dim)
    writer.add_sliding_window(CONFIG.sliding_window)
    writer.add_layer_norm_rms_eps(CONFIG.rms_norm_eps)
    writer.add_rope_scaling_type(gguf.RopeScalingType.LINEAR)
    writer.add_rope_scaling_factor(8.0)
    writer.add_tokenizer_model("llama")
    writer.add_token_list(TOKENS)
    writer.add_token_types([3 if t in SPECIAL else 4 if t == "\n" else 6 if t in BYTES else 1 for t in TOKENS])
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.GEMMA3, CONFIG.num_hidden_layers)
    for name, weight in model.named_parameters():
        values, own_name = weight.detach().float().numpy(), names.get_name(name, try_suffixes=[".weight"])
        if values.ndim == 1:
            writer.add_tensor(own_name, values + 1)
        else:
            kind = gguf.GGMLQuantizationType.BF16
            writer.add_tensor(own_name, gguf.quantize(values, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def quantised_blocks() -> dict[str, np.ndarray]:
    """Random bytes, which use every bit of each layout, and the gguf package's reading of them."""
    rng = np.random.default_rng(0)
    tensors: dict[str, np.ndarray] = {}
    for kind in (gguf.GGMLQuantizationType[name] for name in QUANTISED):
        elements, size = gguf.GGML_QUANT_SIZES[kind]
        values = np.array([np.nan])
        while not np.isfinite(values).all():
            stored = rng.integers(256, size=size * (2 if elements > 1 else 16), dtype=np.uint8)
            values = gguf.dequantize(stored, kind)
        tensors |= {f"stored.{kind.value}": stored, f"decoded.{kind.value}": values}
    return tensors


def computed(model: Gemma3ForCausalLM, tokenizer: Tokenizer) -> dict[str, np.ndarray]:
    """The first example's logits and gradients, and the loss over all the answers."""
    tensors: dict[str, np.ndarray] = {}
    total, count = 0.0, 0
    for question, answer in PAIRS:
        prompt = [SPECIAL.index("<bos>"), *tokenizer.encode(f"Problem: {question}\nSolution: ").ids]
        targets = [*tokenizer.encode(answer).ids, SPECIAL.index("<eos>")]
        logits = model(torch.tensor([prompt + targets[:-1]])).logits[0]
        loss = torch.nn.functional.cross_entropy(logits[-len(targets) :], torch.tensor(targets))
        total, count = total + loss.item() * len(targets), count + len(targets)
        if not tensors:
            loss.backward()
            tensors = {f"gradient.{name}": weight.grad.float().numpy() for name, weight in model.named_parameters()}
            tensors |= {"prompt": np.array(prompt, np.int32), "targets": np.array(targets, np.int32)}
            tensors["logits"] = logits[-len(targets) :].detach().float().numpy()
    return tensors | {"loss": np.array([total / count, count])}


def main(out: Path) -> None:
    torch.manual_seed(0)
    model, tokenizer = Gemma3ForCausalLM(CONFIG), make_tokenizer()
    with torch.no_grad():
        for weight in model.parameters():
            weight.copy_(weight.normal_(0, 0.25).bfloat16())
    write_gguf(model, out / "model.gguf")
    save_file(computed(model.double(), tokenizer) | quantised_blocks(), out / "vectors.safetensors")
    model.bfloat16().save_pretrained(out / "folder", max_shard_size="30KB")
    (out / "folder/generation_config.json").unlink()
    tokenizer.save(str(out / "folder/tokenizer.json"), pretty=False)
    lines = (json.dumps({"question": question, "answer": answer}, ensure_ascii=False) for question, answer in PAIRS)
    (out / "examples.jsonl").write_text("".join(line + "\n" for line in lines), encoding="utf-8")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
