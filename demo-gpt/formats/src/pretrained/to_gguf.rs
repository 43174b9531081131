//! A model as llama.cpp runs it.

use std::io::Write;

use anyhow::{Context, Result, ensure};
use gpt_engine::device::fill_rows;
use gpt_engine::model::{ModelConfig, Part, Reach, Scaling, Storage, WeightId, WeightSpec};
use optim_core::Q8Block;

use super::catalogue::Form;
use super::gguf_model::{DIVISORS, form};
use super::source::{WeightSource, transposed};
use crate::chat::{Conversation, Format};
use crate::families::{self, Family, GGUF_NAMING};
use crate::tensors::Encoding;
use crate::tensors::gguf_writer::{ALIGNMENT, Header};
use crate::tokenizer::{Tokenizer, add_vocabulary};

pub struct Written {
    /// What llama.cpp will put before any text.
    pub start: String,
    pub notes: Vec<String>,
}

/// `format` is that of the tokenizer's chat template, if it has one.
pub fn write_gguf(
    file: &mut dyn Write,
    config: &ModelConfig,
    source: &dyn WeightSource,
    encoding: Encoding,
    tokenizer: &Tokenizer,
    format: Option<&Format>,
) -> Result<Written> {
    let family = families::of(config).context("llama.cpp has no architecture for the paper's model")?;
    let (mut header, specs) = (Header::default(), ModelConfig { lora_rank: None, ..*config }.weights()?);
    header.text("general.architecture", family.gguf.architecture).size("general.quantization_version", 2);
    let file_types = [(Encoding::F16, 1), (Encoding::Q8_0, 7), (Encoding::Bf16, 32)];
    header.size(
        "general.file_type",
        file_types.iter().find(|(known, _)| *known == encoding).map_or(0, |(_, number)| *number),
    );
    let (divisors, notes) = add_sizes(&mut header, family, config)?;
    add_vocabulary(&mut header, tokenizer, config.vocabulary)?;
    let start = add_manners(&mut header, tokenizer, format)?;

    let mut stored = Vec::new();
    for spec in &specs {
        let mut axes = spec.axes.clone();
        if spec.storage == Storage::InOut {
            axes.reverse();
        }
        let encoding = match axes[..] {
            [_, row] if spec.part != Part::Positions => {
                Some(encoding).filter(|own| row.is_multiple_of(own.block().0)).unwrap_or(Encoding::F16)
            }
            _ => Encoding::F32,
        };
        stored.push((
            encoding,
            header.tensor(&GGUF_NAMING.name(spec.part, spec.layer, spec.role)?, &axes, encoding),
        ));
    }
    let last_padding =
        if divisors.is_empty() { 0 } else { header.tensor(DIVISORS, &[divisors.len()], Encoding::F32) };
    header.write(file)?;
    for (id, (spec, (encoding, padding))) in specs.iter().zip(stored).enumerate() {
        let form = form(family, config, spec);
        if encoding == Encoding::Q8_0 && spec.storage == Storage::OutIn && source.has_blocks(id) {
            copy_blocks(file, source, id, spec, form)?;
        } else {
            arranged(source, id, spec, form, &mut |values| {
                let mut bytes = Vec::new();
                encoding.encode(values, &mut bytes).with_context(|| spec.name.clone())?;
                Ok(file.write_all(&bytes)?)
            })?;
        }
        file.write_all(&[0; ALIGNMENT][..padding])?;
    }
    file.write_all(&[bytemuck::cast_slice(&divisors), &[0; ALIGNMENT][..last_padding]].concat())?;
    Ok(Written { start, notes })
}

/// Writes blocks without rounding them again.
fn copy_blocks(
    file: &mut dyn Write,
    source: &dyn WeightSource,
    id: WeightId,
    spec: &WeightSpec,
    form: Form,
) -> Result<()> {
    let (rows, in_row) = (spec.shape.total_rows(), spec.row_blocks());
    let at_once = if let Form::Interleaved { head_size, .. } = form { head_size } else { fill_rows(spec) };
    (0..rows).step_by(at_once).try_for_each(|first| {
        let mut blocks = vec![Q8Block::default(); at_once.min(rows - first) * in_row];
        source.read_blocks(id, first, &mut blocks)?;
        if let Form::Interleaved { head_size, .. } = form {
            blocks = interleaved(&blocks, head_size, in_row);
        }
        Ok(file.write_all(bytemuck::cast_slice(&blocks))?)
    })
}

fn interleaved<T: Copy>(rows: &[T], head_size: usize, row_len: usize) -> Vec<T> {
    let mut moved = rows.to_vec();
    for (row, values) in rows.chunks(row_len).enumerate() {
        moved[Form::interleaved_row(row, head_size) * row_len..][..row_len].copy_from_slice(values);
    }
    moved
}

/// Passes on a weight's rows as the file has them.
fn arranged(
    source: &dyn WeightSource,
    id: WeightId,
    spec: &WeightSpec,
    form: Form,
    sink: &mut dyn FnMut(&[f32]) -> Result<()>,
) -> Result<()> {
    match form {
        _ if spec.storage == Storage::InOut => {
            sink(&transposed(&source.read_whole(id, spec)?, spec.shape.columns()))
        }
        Form::Same => source.for_rows(id, spec, sink),
        Form::Shifted(shift) => {
            sink(&source.read_whole(id, spec)?.iter().map(|value| value + shift).collect::<Vec<_>>())
        }
        Form::Interleaved { head_size, row_len } => {
            sink(&interleaved(&source.read_whole(id, spec)?, head_size, row_len))
        }
    }
}

/// Returns the rotation's divisors if they need a tensor, and notes.
fn add_sizes(header: &mut Header, family: &Family, config: &ModelConfig) -> Result<(Vec<f32>, Vec<String>)> {
    let (gguf, design, key) =
        (&family.gguf, &config.design, |name: &str| format!("{}.{name}", family.gguf.architecture));
    ensure!(
        design.activation == gguf.activation && config.query_scalar() == (gguf.query_scalar)(config) as f64,
        "GGUF cannot hold this model's activation or the scale of its queries, so llama.cpp would compute something else"
    );
    let sizes = [
        ("context_length", config.positions()),
        ("embedding_length", config.width),
        ("block_count", config.layers),
        ("feed_forward_length", config.mlp_width()),
        ("attention.head_count", config.heads),
        ("attention.head_count_kv", config.kv_heads()),
        ("attention.key_length", config.head_size),
        ("attention.value_length", config.head_size),
    ];
    sizes.into_iter().for_each(|(name, size)| _ = header.size(&key(name), size));
    let epsilon =
        if design.norm.centres { "attention.layer_norm_epsilon" } else { "attention.layer_norm_rms_epsilon" };
    header.float(&key(epsilon), design.norm.epsilon.into());

    let (local, mut notes) =
        ((0..config.layers).map(|layer| config.reach(layer) == Reach::Local).collect::<Vec<_>>(), Vec::new());
    if let Some(window) = design.window.filter(|_| local.contains(&true)) {
        header.size(&key("attention.sliding_window"), window);
        // Older versions of llama.cpp take no pattern, and every sixth layer for a global one.
        if !gguf.has_windows
            || local.iter().enumerate().any(|(layer, &is_local)| is_local == (layer % 6 == 5))
        {
            header.flags(&key("attention.sliding_window_pattern"), &local);
        }
        if !gguf.has_windows && window < config.positions() {
            notes.push(format!("llama.cpp has no sliding window for this family, so it computes something else past {window} tokens"));
        }
    }
    let Some([global, local]) = design.rotations else { return Ok((Vec::new(), notes)) };
    header.float(&key("rope.freq_base"), global.base).size(&key("rope.dimension_count"), config.head_size);
    if gguf.has_windows {
        header.float(&key("rope.freq_base_swa"), local.base);
    }
    match global.scaling {
        Scaling::Linear(1.0) => header.text(&key("rope.scaling.type"), "none"),
        Scaling::Linear(factor) => {
            header.text(&key("rope.scaling.type"), "linear").float(&key("rope.scaling.factor"), factor)
        }
        Scaling::ByTurns { .. } => {
            return Ok((global.pairs(config.head_size).map(|(_, divisor)| divisor as f32).collect(), notes));
        }
    };
    Ok((Vec::new(), notes))
}

/// Returns the start token, if llama.cpp is to add one.
fn add_manners(header: &mut Header, tokenizer: &Tokenizer, format: Option<&Format>) -> Result<String> {
    let manners = tokenizer.manners().context("the tokenizer is not that of a pretrained model")?;
    for (name, template) in &manners.templates {
        header.text(
            &if name == "default" {
                "tokenizer.chat_template".into()
            } else {
                format!("tokenizer.chat_template.{name}")
            },
            template,
        );
    }
    let mut stops = format.map_or(tokenizer.stops(), |format| format.stops.clone());
    stops.dedup();
    for (kind, &id) in ["eos", "eot", "eom"].iter().zip(&stops) {
        header.size(&format!("tokenizer.ggml.{kind}_token_id"), id as usize);
    }
    header.integers("tokenizer.ggml.eos_token_ids", &stops.iter().map(|&id| id as i32).collect::<Vec<_>>());
    let usual = tokenizer.start_tokens().first().copied();
    for (kind, id) in [("bos", usual.or(manners.id("bos"))), ("padding", manners.id("pad"))] {
        id.into_iter()
            .for_each(|id| _ = header.size(&format!("tokenizer.ggml.{kind}_token_id"), id as usize));
    }
    // A model that was trained on a template without the start token must not get one.
    let first = format.map(|format| format.prompt(&Conversation::of(None, &["0"]), tokenizer)).transpose()?;
    let start = usual.filter(|start| first.is_none_or(|tokens| tokens.first() == Some(start)));
    header.flag("tokenizer.ggml.add_bos_token", start.is_some());
    tokenizer.decode(start.as_slice())
}
