"""Runs the commands and the Python that the manual shows, on small stand-ins. Its Rust runs as doctests."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "demo-gpt/tests/fixtures"
PAGES = [ROOT / "README.md", ROOT / "optim-torch/README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These build or install something, or need another machine's data or programs.
NOT_RUN = ("cargo ", "pip ", "apt-get ", "rustup ", "hf ", "ollama ", "mpirun ", "python3 -m http", "find ", "bench/")
NOT_RUN += ("demo-gpt/web/build.sh",)
SMALL = {
    "train": "--width 16 --head-size 8 --layers 1 --context 16 --tokens 256 --val-tokens 32 --sample-tokens 4",
    "finetune": "--examples 4 --val-examples 2 --answer-tokens 4 --max-bad-rows 1",
    "predict": "--answer-tokens 4",
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.S | re.M)


def pages_with(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=[str(page.relative_to(ROOT)) for page in pages])


@pytest.fixture
def folder(tmp_path):
    """Has every file and model that the manual names. A path that exists wins over a name on the hub."""
    text = (ROOT / "LICENSE-APACHE").read_text()
    (tmp_path / "corpus").mkdir()
    for name in ["notes.txt", "other.txt", "corpus/a.txt"]:
        (tmp_path / name).write_text(text)
    for name in ["test.csv", "banking77-train.csv", "banking77-test.csv"]:
        (tmp_path / name).write_text("text,category\n" + "".join(f"{name} {row},c{row % 3}\n" for row in range(20)))
    for name in ["HuggingFaceTB/SmolLM2-135M-Instruct", "MODEL", "GEMMA"]:
        shutil.copytree(FIXTURES / "qwen3/folder", tmp_path / name)
        config = json.loads((tmp_path / name / "config.json").read_text())
        (tmp_path / name / "config.json").write_text(json.dumps(config | {"max_position_embeddings": 2048}))
    shutil.copytree(FIXTURES / "gpt2/folder", tmp_path / "distilbert/distilgpt2")
    for name in ["examples", "experiments"]:
        shutil.copytree(ROOT / "demo-gpt" / name, tmp_path / "demo-gpt" / name)
    return tmp_path


def shell(script, folder):
    environment = os.environ | {"PATH": f"{ROOT / 'target/debug'}:{os.environ['PATH']}", "HF_HUB_OFFLINE": "1"}
    done = subprocess.run(["bash", "-euc", script], cwd=folder, env=environment, input=b"Hi\n", capture_output=True)
    assert done.returncode == 0, f"{script}\n{done.stderr.decode()}"


def shrunk(line):
    words = line.split()
    line = re.sub(r"--tokens (\d)M", r"--tokens \g<1>k", line)
    if words[0] != "demo-gpt" or "--resume" in words:
        return line
    if words[1] == "sweep":
        return line if words[2] == "grid.toml" else f"demo-gpt report {Path(words[2]).parent} --out redrawn"
    flags = SMALL.get(words[1], "")
    return f"{line} {flags.replace('--tokens 256', '') if words[1] == 'train' and '--tokens' in words else flags}"


@pages_with("sh")
def test_commands(page, folder):
    for toml in blocks(page, "toml"):
        small = "tokens = 2048\nwidth = 16\nhead-size = 8\ncontext = 16\nval-tokens = 32"
        (folder / "grid.toml").write_text(toml.replace('tokens = "500k"', small))
    lines = "".join(blocks(page, "sh")).replace("\\\n", " ").splitlines()
    lines = [re.sub(r"\s+# .*", "", line) for line in lines if not line.startswith(NOT_RUN)]
    if not lines:
        pytest.skip("its commands only build or install")
    if page.name == "models.md":
        lines.insert(0, "demo-gpt finetune --model MODEL --data test.csv --out tuned")
    shell("\n".join(map(shrunk, lines)), folder)


@pytest.fixture
def names(folder):
    """What the manual's Python takes as given."""
    import torch
    from datasets import Dataset
    from transformers import AutoModelForCausalLM
    from trl import SFTConfig, SFTTrainer

    import smallbatch

    model = AutoModelForCausalLM.from_pretrained(folder / "MODEL")
    # transformers gives this family's tokenizer a token of its own, which the stand-in lacks.
    model.resize_token_embeddings(model.config.vocab_size + 1, mean_resizing=False)
    batch = {"input_ids": torch.arange(8)[None], "labels": torch.arange(8)[None]}
    return {
        "smallbatch": smallbatch,
        "SFTTrainer": SFTTrainer,
        "model": model,
        "args": SFTConfig(folder / "out", max_steps=2, use_cpu=True, bf16=False, report_to=[]),
        "rows": Dataset.from_dict({"text": ["One two three.", "Four five."] * 8}),
        "batches": [batch],
        "batch": batch,
    }


@pages_with("python")
def test_python(page, folder, names, monkeypatch):
    monkeypatch.chdir(folder)
    shell("demo-gpt finetune --model MODEL --data test.csv --out tuned", folder)
    for code in blocks(page, "python"):
        if "sys.stdin" in code:
            adam = (Path(__file__).parent / "my_adam.py").read_text()
            (folder / "my_adam.py").write_text(adam + code)
            shell(f"replay --dtype f64 --against '{sys.executable} my_adam.py'", folder)
        else:
            exec(code, names)


def test_links():
    folders = [path for path in ROOT.iterdir() if path.name != "target" and not path.name.startswith(".")]
    pages = [page for folder in folders for page in folder.rglob("*.md") if "node_modules" not in page.parts]
    for page in [*ROOT.glob("*.md"), *pages]:
        for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), f"{page}: {link}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
                slugs = [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
                assert anchor in slugs, f"{page}: {link}"


def test_the_gpu_readme_shows_the_example_that_is_run():
    example = (ROOT / "optim-wgpu/examples/gpu_step.rs").read_text()
    assert blocks(ROOT / "optim-wgpu/README.md", "rust,no_run") == [example]
