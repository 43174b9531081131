"""Writes a very small random model of each family, as a Hugging Face folder and as GGUF, and what transformers
computes with it. Gemma 3 has a script of its own.

Usage: families.py OUT_FOLDER      (pip install torch transformers gguf)
"""

import json
import sys
from pathlib import Path
from typing import Any

import gguf
import numpy as np
import torch
import transformers
from safetensors.numpy import save_file
from tokenizers import Regex, Tokenizer, decoders, models, normalizers, pre_tokenizers, processors

SPECIAL = ["<|start|>", "<|end|>", "<|turn|>", "<|done|>"]
PAIRS = [(f"What is {a} plus {a % 4}?", f"It is {a + a % 4} €.\n#### {a + a % 4}") for a in range(12)]
MERGES = [("i", "s"), ("_", "is"), ("u", "s"), ("p", "l"), ("pl", "us"), ("1", "1"), ("#", "#"), ("##", "##")]
WORDS = (
    r"(?i:'s|'t|'re|'ve|'m|'ll|'d)|[^\r\n\p{L}\p{N}]?\p{L}+|DIGITS| ?[^\s\p{L}\p{N}]+[\r\n]*|\s*[\r\n]+|\s+(?!\S)|\s+"
)
SIZES: dict[str, Any] = {
    "hidden_size": 16,
    "intermediate_size": 22,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": 256,
    "rms_norm_eps": 1e-3,
}
LLAMA3 = {
    "rope_type": "llama3",
    "rope_theta": 500.0,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}
# Each family's settings, its architecture in GGUF, and llama.cpp's name for how its tokenizer finds words.
FAMILIES: dict[str, tuple[dict[str, Any], str, str]] = {
    "llama": (
        SIZES | {"head_dim": 8, "rope_parameters": LLAMA3, "attention_bias": True, "mlp_bias": True},
        "llama",
        "llama-bpe",
    ),
    "mistral": (SIZES | {"sliding_window": 7, "tie_word_embeddings": True}, "llama", "default"),
    "qwen2": (
        SIZES | {"use_sliding_window": True, "sliding_window": 5, "max_window_layers": 1, "tie_word_embeddings": True},
        "qwen2",
        "qwen2",
    ),
    "qwen3": (SIZES | {"head_dim": 6, "rope_parameters": {"rope_theta": 1e6}}, "qwen3", "qwen2"),
    "gpt2": ({"n_embd": 18, "n_layer": 2, "n_head": 2, "n_inner": 22, "n_positions": 128}, "", "gpt-2"),
}


def make_tokenizer(words: str) -> Tokenizer:
    """SentencePiece for `default`, and otherwise one over bytes."""
    space = "▁" if words == "default" else "Ġ"
    merges = [(left.replace("_", space), right) for left, right in MERGES]
    learnt = [left + right for left, right in merges]
    if words == "default":
        tokens = [*SPECIAL, *(f"<0x{byte:02X}>" for byte in range(256)), *learnt, *"▁isupl#1"]
        tokenizer = Tokenizer(models.BPE({t: i for i, t in enumerate(tokens)}, merges, byte_fallback=True))
        tokenizer.normalizer = normalizers.Sequence([normalizers.Prepend("▁"), normalizers.Replace(" ", "▁")])
        steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse(), decoders.Strip(" ", 1, 0)]
        tokenizer.decoder = decoders.Sequence(steps)
    else:
        tokens = [*SPECIAL, *sorted(pre_tokenizers.ByteLevel.alphabet()), *learnt]
        tokenizer = Tokenizer(models.BPE({t: i for i, t in enumerate(tokens)}, merges))
        pattern = Regex(WORDS.replace("DIGITS", r"\p{N}{1,3}" if words == "llama-bpe" else r"\p{N}"))
        split = [] if words == "gpt-2" else [pre_tokenizers.Split(pattern, "isolated")]
        as_bytes = pre_tokenizers.ByteLevel(add_prefix_space=False, use_regex=not split)
        tokenizer.pre_tokenizer, tokenizer.decoder = pre_tokenizers.Sequence([*split, as_bytes]), decoders.ByteLevel()
    tokenizer.add_special_tokens(SPECIAL)
    if words in ("default", "llama-bpe"):
        tokenizer.post_processor = processors.TemplateProcessing(f"{SPECIAL[0]} $A", special_tokens=[(SPECIAL[0], 0)])
    return tokenizer


def write_vocabulary(writer: gguf.GGUFWriter, tokenizer: Tokenizer, words: str) -> None:
    tokens = [str(tokenizer.id_to_token(place)) for place in range(tokenizer.get_vocab_size())]
    writer.add_tokenizer_model("llama" if words == "default" else "gpt2")
    writer.add_tokenizer_pre(words)
    writer.add_token_list(tokens)
    writer.add_token_types([3 if token in SPECIAL else 6 if token.startswith("<0x") else 1 for token in tokens])
    if words == "default":
        writer.add_token_scores([-float(place) for place in range(len(tokens))])
    else:
        writer.add_token_merges([" ".join(pair) for pair in json.loads(tokenizer.to_str())["model"]["merges"]])
    writer.add_bos_token_id(0)
    writer.add_eos_token_id(1)


def write_gguf(model: Any, tokenizer: Tokenizer, architecture: str, words: str, path: Path) -> None:
    config, writer = model.config, gguf.GGUFWriter(path, architecture)
    head_size, base = model.model.layers[0].self_attn.head_dim, config.rope_parameters["rope_theta"]
    writer.add_context_length(config.max_position_embeddings)
    writer.add_embedding_length(config.hidden_size)
    writer.add_block_count(config.num_hidden_layers)
    writer.add_feed_forward_length(config.intermediate_size)
    writer.add_head_count(config.num_attention_heads)
    writer.add_head_count_kv(config.num_key_value_heads)
    writer.add_key_length(head_size)
    writer.add_rope_freq_base(base)
    writer.add_layer_norm_rms_eps(config.rms_norm_eps)
    if getattr(config, "sliding_window", None):
        writer.add_sliding_window(config.sliding_window)
        if architecture != "llama":
            writer.add_sliding_window_pattern([kind == "sliding_attention" for kind in config.layer_types])
    write_vocabulary(writer, tokenizer, words)
    if config.rope_parameters["rope_type"] == "llama3":
        plain = base ** -(np.arange(0, head_size, 2) / head_size)
        writer.add_tensor("rope_freqs.weight", (plain / model.model.rotary_emb.inv_freq.numpy()).astype(np.float32))
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[architecture.upper()], config.num_hidden_layers)
    for name, weight in model.named_parameters():
        values = weight.detach().numpy()
        if architecture == "llama" and ("q_proj" in name or "k_proj" in name):
            halves = values.reshape(len(values) // head_size, 2, head_size // 2, -1)
            values = halves.transpose(0, 2, 1, 3).reshape(values.shape)
        kind = gguf.GGMLQuantizationType.BF16 if values.ndim == 2 else gguf.GGMLQuantizationType.F32
        own_name = names.get_name(name, try_suffixes=[".weight", ".bias"])
        writer.add_tensor(own_name, gguf.quantize(values, kind), raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def computed(model: Any, tokenizer: Tokenizer) -> dict[str, np.ndarray]:
    """The first example's logits and gradients, and the loss over all the answers."""
    tensors: dict[str, np.ndarray] = {}
    total, count = 0.0, 0
    for question, answer in PAIRS:
        prompt = tokenizer.encode(f"Problem: {question}\nSolution: ").ids
        targets = [*tokenizer.encode(answer, add_special_tokens=False).ids, 1]
        logits = model(torch.tensor([prompt + targets[:-1]])).logits[0, -len(targets) :]
        loss = torch.nn.functional.cross_entropy(logits, torch.tensor(targets))
        total, count = total + loss.item() * len(targets), count + len(targets)
        if not tensors:
            loss.backward()
            tensors = {f"gradient.{name}": weight.grad.float().numpy() for name, weight in model.named_parameters()}
            tensors |= {"prompt": np.array(prompt, np.int32), "targets": np.array(targets, np.int32)}
            tensors["logits"] = logits.detach().float().numpy()
    return tensors | {"loss": np.array([total / count, count])}


def uneven_blocks() -> dict[str, np.ndarray]:
    """Random bytes in the IQ4 types, and the gguf package's reading of them."""
    rng = np.random.default_rng(0)
    tensors: dict[str, np.ndarray] = {}
    for kind in (gguf.GGMLQuantizationType.IQ4_NL, gguf.GGMLQuantizationType.IQ4_XS):
        stored = rng.integers(256, size=(2, gguf.GGML_QUANT_SIZES[kind][1]), dtype=np.uint8)
        stored[:, 1] &= 0xBF  # A finite scale.
        tensors |= {f"stored.{kind.value}": stored, f"decoded.{kind.value}": gguf.dequantize(stored, kind)}
    return tensors


def main(out: Path) -> None:
    torch.manual_seed(0)
    for family, (settings, architecture, words) in FAMILIES.items():
        tokenizer, folder = make_tokenizer(words), out / family
        marks = {"vocab_size": tokenizer.get_vocab_size(), "bos_token_id": 0, "eos_token_id": 1}
        config = transformers.AutoConfig.for_model(family, **settings, **marks)
        model = transformers.AutoModelForCausalLM.from_config(config).eval()
        with torch.no_grad():
            for name, weight in model.named_parameters():
                is_gain = weight.ndim == 1 and name.endswith("weight")
                weight.copy_(weight.normal_(float(is_gain), 0.25).bfloat16())
        folder.mkdir(parents=True, exist_ok=True)
        if architecture:
            write_gguf(model, tokenizer, architecture, words, folder / "model.gguf")
        save_file(computed(model.double(), tokenizer), folder / "vectors.safetensors")
        model.bfloat16().save_pretrained(folder / "folder")
        tokenizer.save(str(folder / "folder/tokenizer.json"), pretty=False)
    save_file(uneven_blocks(), out / "iq4.safetensors")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
