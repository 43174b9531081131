//! The model that fine-tuning starts from, and the folder that it ends in.

mod config;
mod export;
mod folder;
mod gguf_model;
mod gguf_tokenizer;

use std::fs::File;
use std::path::{self, Path};

use anyhow::{Context, Result, ensure};
pub use config::from_json as config_from_json;
pub use export::{EXPORTED_FILES, export};
pub use gguf_model::describe as describe_gguf;
pub use gguf_tokenizer::tokenizer_json;

use crate::data::TokenizerChoice;
use crate::device::Device;
use crate::model::{ModelConfig, Role, initialize_weight, merge_adapter};
use crate::run::{self, Checkpoint};
use crate::tensors::{Tensor, TensorFile, gguf};

pub struct Pretrained {
    /// Its context is the longest that it was made for, and it has no adapters.
    pub config: ModelConfig,
    pub tokenizer: TokenizerChoice,
    source: Source,
}

enum Source {
    /// Each weight, after its file's place in the list.
    Folder(Vec<TensorFile>, Vec<(usize, Tensor)>),
    Gguf(TensorFile, Vec<Tensor>),
    Own(Box<Checkpoint>),
}

impl Pretrained {
    /// Checks every tensor's name and shape, and reads none of them.
    pub fn open(path: &Path) -> Result<Self> {
        Self::open_any(path).with_context(|| format!("cannot use {} as a model", path.display()))
    }

    fn open_any(path: &Path) -> Result<Self> {
        let is_folder = path.metadata()?.is_dir();
        if gguf::is_gguf(path) || (!is_folder && path.extension().is_some_and(|kind| kind == "gguf")) {
            let (file, keys) = gguf::open(File::open(path)?, path)?;
            let (config, tensors) = describe_gguf(&file, &keys)?;
            let tokenizer = TokenizerChoice::File(path::absolute(path)?);
            return Ok(Self { config, tokenizer, source: Source::Gguf(file, tensors) });
        }
        if is_folder && !run::has_checkpoint(path) {
            return folder::open(path);
        }
        let checkpoint = run::open_checkpoint(path);
        ensure!(
            is_folder || checkpoint.is_ok() || !path.with_file_name(folder::CONFIG).exists(),
            "it is one file of a Hugging Face folder: give the folder itself"
        );
        let checkpoint = Box::new(checkpoint?);
        let settings = &checkpoint.description.settings;
        let context = settings.model.gemma.map_or(settings.model.context, |gemma| gemma.positions);
        let config = ModelConfig { lora_rank: None, context, ..settings.model };
        Ok(Self { config, tokenizer: settings.tokenizer.clone(), source: Source::Own(checkpoint) })
    }

    /// Fills a device that was opened for `config`. Any adapters start as no change at all.
    pub fn load(&self, device: &mut dyn Device, config: &ModelConfig, seed: u64) -> Result<()> {
        let own_specs = match &self.source {
            Source::Own(checkpoint) => checkpoint.description.settings.model.weights()?,
            _ => Vec::new(),
        };
        config.weights()?.iter().enumerate().try_for_each(|(id, spec)| match &self.source {
            _ if spec.role == Role::Adapter => initialize_weight(device, id, spec, seed),
            Source::Folder(files, tensors) => {
                let (file, tensor) = &tensors[id];
                device.fill_weights(id, &|offset, values| files[*file].read_values(tensor, offset, values))
            }
            Source::Gguf(file, tensors) => device.fill_weights(id, &|offset, values| {
                file.read_values(&tensors[id], offset, values)?;
                if spec.role == Role::Gain {
                    // GGUF stores the whole factor, and not its distance from one.
                    values.iter_mut().for_each(|value| *value -= 1.0);
                }
                Ok(())
            }),
            Source::Own(checkpoint) => {
                let whole = |id: usize| {
                    let mut values = vec![0.0; own_specs[id].shape.len()];
                    checkpoint.read_weights(id, 0, &mut values).map(|()| values)
                };
                let factors = own_specs[id]
                    .adapter
                    .map(|[first, second]| anyhow::Ok([whole(first)?, whole(second)?]))
                    .transpose()?;
                device.fill_weights(id, &|offset, values| {
                    checkpoint.read_weights(id, offset, values)?;
                    factors.iter().for_each(|factors| merge_adapter(spec, factors, offset, values));
                    Ok(())
                })
            }
        })
    }
}
