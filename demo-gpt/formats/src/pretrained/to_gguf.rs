//! A model as llama.cpp runs it.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use gpt_engine::device::fill_rows;
use gpt_engine::model::{AttentionWindow, ModelConfig, Part, RopeScaling, Storage, WeightId, WeightSpec};
use optim_core::Q8Block;

use super::catalogue::Form;
use super::gguf_model::{DIVISORS, WHOLE_CONTEXT, form};
use super::source::{WeightSource, transposed};
use crate::chat::{Conversation, Format};
use crate::families::{self, Family, GGUF_NAMING};
use crate::tensors::Encoding;
use crate::tensors::gguf_writer::{ALIGNMENT, Header};
use crate::tokenizer::{Tokenizer, TokenizerChoice, add_vocabulary};

/// `format` is that of the tokenizer's chat template, if it has one. Returns notes.
pub fn write_gguf(
    file: &mut dyn Write,
    config: &ModelConfig,
    source: &dyn WeightSource,
    encoding: Encoding,
    tokenizer: &Tokenizer,
    format: Option<&Format>,
) -> Result<Vec<String>> {
    let family = families::of(config).context("llama.cpp has no architecture for the paper's model")?;
    let (mut header, specs) = (Header::default(), ModelConfig { lora_rank: None, ..*config }.weights()?);
    header.text("general.architecture", family.gguf.architecture).size("general.quantization_version", 2);
    let file_types = [(Encoding::F16, 1), (Encoding::Q8_0, 7), (Encoding::Bf16, 32)];
    header.size(
        "general.file_type",
        file_types.iter().find(|(known, _)| *known == encoding).map_or(0, |(_, number)| *number),
    );
    let (divisors, notes) = add_sizes(&mut header, family, config)?;
    add_vocabulary(&mut header, tokenizer, config.vocabulary, format.is_some())?;
    add_chat_keys(&mut header, tokenizer, format)?;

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
    Ok(notes)
}

/// Refuses a written file whose vocabulary, read as llama.cpp reads it, gives a sample other tokens than `tokenizer` does.
pub fn check_tokens(gguf: &Path, tokenizer: &Tokenizer, format: Option<&Format>) -> Result<()> {
    const SAMPLE: &str =
        "Zoë's 12345 CamelCase words cost €6.50, I'M told:\n\n\tdef f(x):\n        return x/2 # 日本語 🙂";
    let conversation = Conversation::of(None, &[SAMPLE, SAMPLE, SAMPLE]);
    let text = format.map_or(Ok(SAMPLE.into()), |format| format.render(&conversation, true))?;
    let served = Tokenizer::open(&TokenizerChoice::File(gguf.into()), None)?;
    let (trained, found) = (tokenizer.encode(&text)?, served.encode(&text)?);
    let same = trained.iter().zip(&found).take_while(|(one, other)| one == other).count();
    let near = |tokens: &[u32]| {
        tokens[same..]
            .iter()
            .take(4)
            .map(|&id| tokenizer.decode(&[id]).unwrap_or_default())
            .collect::<Vec<_>>()
    };
    ensure!(
        trained == found,
        "GGUF cannot hold this tokenizer: llama.cpp would see {:?} where training saw {:?}. Use --to hf",
        near(&found),
        near(&trained)
    );
    Ok(())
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

/// Returns RoPE's divisors if they need a tensor, and notes.
fn add_sizes(header: &mut Header, family: &Family, config: &ModelConfig) -> Result<(Vec<f32>, Vec<String>)> {
    let (gguf, design, key) =
        (&family.gguf, &config.design, |name: &str| format!("{}.{name}", family.gguf.architecture));
    ensure!(
        design.activation == gguf.activation && config.query_scalar() == (gguf.query_scalar)(config) as f64,
        "GGUF cannot hold this model's activation or the scale of its queries, so llama.cpp would compute something else"
    );
    let local: Vec<_> =
        (0..config.layers).map(|layer| config.attention_window(layer) == AttentionWindow::Local).collect();
    let (window, mut notes) = (design.window.filter(|_| local.contains(&true)), Vec::new());
    let context = window.filter(|_| !gguf.has_windows).unwrap_or(usize::MAX).min(config.positions());
    if context < config.positions() {
        header.size(WHOLE_CONTEXT, config.positions());
        notes.push(format!("llama.cpp has no sliding window for this family, so the file's context is the window, {context} tokens"));
    }
    let sizes = [
        ("context_length", context),
        ("embedding_length", config.width),
        ("block_count", config.layers),
        ("feed_forward_length", config.mlp_width()),
        ("attention.head_count", config.heads),
        ("attention.head_count_kv", config.kv_heads()),
        ("attention.key_length", config.head_size),
        ("attention.value_length", config.head_size),
    ];
    sizes.into_iter().for_each(|(name, size)| _ = header.size(&key(name), size));
    let epsilon = if design.norm.is_layer_norm {
        "attention.layer_norm_epsilon"
    } else {
        "attention.layer_norm_rms_epsilon"
    };
    header.float(&key(epsilon), design.norm.epsilon.into());

    if let Some(window) = window {
        header.size(&key("attention.sliding_window"), window);
        // Older versions of llama.cpp take no pattern, and every sixth layer for a global one.
        if !gguf.has_windows
            || local.iter().enumerate().any(|(layer, &is_local)| is_local == (layer % 6 == 5))
        {
            header.flags(&key("attention.sliding_window_pattern"), &local);
        }
    }
    let Some([global, local]) = design.ropes else { return Ok((Vec::new(), notes)) };
    header.float(&key("rope.freq_base"), global.base).size(&key("rope.dimension_count"), config.head_size);
    if gguf.has_windows {
        header.float(&key("rope.freq_base_swa"), local.base);
    }
    match global.scaling {
        RopeScaling::Linear(1.0) => header.text(&key("rope.scaling.type"), "none"),
        RopeScaling::Linear(factor) => {
            header.text(&key("rope.scaling.type"), "linear").float(&key("rope.scaling.factor"), factor)
        }
        RopeScaling::Llama3 { .. } => {
            return Ok((global.pairs(config.head_size).map(|(_, divisor)| divisor as f32).collect(), notes));
        }
    };
    Ok((Vec::new(), notes))
}

fn add_chat_keys(header: &mut Header, tokenizer: &Tokenizer, format: Option<&Format>) -> Result<()> {
    let chat = tokenizer.config().context("the tokenizer is not that of a pretrained model")?;
    for (name, template) in &chat.templates {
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
    for (kind, id) in [("bos", usual.or(chat.id("bos"))), ("padding", chat.id("pad"))] {
        id.into_iter()
            .for_each(|id| _ = header.size(&format!("tokenizer.ggml.{kind}_token_id"), id as usize));
    }
    header.flag("tokenizer.ggml.add_bos_token", added_start(tokenizer, format)?.is_some());
    Ok(())
}

/// The token that llama.cpp is to put before any text. A model whose template has no start token must not get one.
pub fn added_start(tokenizer: &Tokenizer, format: Option<&Format>) -> Result<Option<u32>> {
    let first = format
        .map(|format| format.prompt(&Conversation::of(None, &["0"]), tokenizer, usize::MAX))
        .transpose()?
        .flatten();
    Ok(tokenizer
        .start_tokens()
        .first()
        .copied()
        .filter(|start| first.is_none_or(|tokens| tokens.first() == Some(start))))
}
