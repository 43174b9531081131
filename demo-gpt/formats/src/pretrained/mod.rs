//! The model that fine-tuning starts from, and the files that it ends in.

mod catalogue;
mod folder;
mod gguf_model;
mod source;
mod to_folder;
mod to_gguf;
mod to_peft;

use std::fs::File;
use std::path::{self, Path};

use anyhow::{Context, Result, ensure};
pub use catalogue::Pretrained;
pub use folder::{ADAPTER, CONFIG, INDEX, WEIGHTS, shards};
pub use gguf_model::from_gguf;
pub use source::{Merged, WeightSource, load};
pub use to_folder::write_folder;
pub use to_gguf::{added_start, check_tokens, write_gguf};
pub use to_peft::write_peft;

use crate::tensors::gguf;
use crate::tokenizer::{NAMED_TEMPLATES, TOKENIZER_FILES};

/// Whether a file of this name holds a model's weights, or an adapter's.
pub fn is_weights(name: &str) -> bool {
    ["model", "pytorch_model", "adapter_model"].iter().filter_map(|stem| name.strip_prefix(stem)).any(
        |rest| {
            let kind = rest.trim_start_matches(|own: char| own.is_ascii_digit() || "-of".contains(own));
            [".safetensors", ".bin"].contains(&kind.trim_end_matches(".index.json"))
        },
    )
}

/// Whether transformers reads a file of this name, which must therefore not outlive its model.
pub fn is_model_file(name: &str) -> bool {
    is_weights(name)
        || [CONFIG, ADAPTER, NAMED_TEMPLATES, "added_tokens.json"].contains(&name)
        || TOKENIZER_FILES.contains(&name)
}

/// Whether `path` is meant as a GGUF file, which it may fail to be.
pub fn is_named_gguf(path: &Path) -> bool {
    gguf::is_gguf(path) || (!path.is_dir() && path.extension().is_some_and(|kind| kind == "gguf"))
}

/// Checks every tensor's name and shape, and reads no more of them than it takes to compare two embeddings.
pub fn open(path: &Path) -> Result<Pretrained> {
    let open = || {
        if is_named_gguf(path) {
            let (file, keys) = gguf::open(File::open(path)?, path)?;
            return from_gguf(file, &keys, path::absolute(path)?);
        }
        ensure!(path.metadata()?.is_dir(), "it is one file of a Hugging Face folder: give the folder itself");
        folder::open(path)
    };
    open().with_context(|| format!("cannot use {} as a model", path.display()))
}
