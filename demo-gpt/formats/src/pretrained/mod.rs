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
pub use folder::{CONFIG, INDEX, WEIGHTS, shards};
pub use gguf_model::from_gguf;
pub use source::{Merged, WeightSource, load};
pub use to_folder::write_folder;
pub use to_gguf::write_gguf;
pub use to_peft::write_peft;

use crate::tensors::gguf;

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
