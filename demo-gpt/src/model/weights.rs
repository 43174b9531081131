//! The weights that follow from a model's sizes: their order, names and shapes.

use std::ops::Range;

use anyhow::Result;
use optim_core::Shape;
use optim_core::model::Parameter;

use super::ModelConfig;

/// A weight's place in [`ModelConfig::weights`].
pub type WeightId = usize;

pub const EMBED_IN: WeightId = 0;
/// Gemma has no output embedding of its own, and has its last norm in that place.
pub(super) const FINAL_NORM: WeightId = 1;

pub(super) struct GptWeights {
    pub qkv: WeightId,
    pub out: WeightId,
    pub up: WeightId,
    pub down: WeightId,
}

impl GptWeights {
    pub fn of(layer: usize) -> Self {
        let [qkv, out, up, down] = std::array::from_fn(|place| 2 + 4 * layer + place);
        Self { qkv, out, up, down }
    }
}

pub(super) struct GemmaWeights {
    pub attention_norm: WeightId,
    pub q: WeightId,
    pub k: WeightId,
    pub v: WeightId,
    pub q_norm: WeightId,
    pub k_norm: WeightId,
    pub out: WeightId,
    pub attended_norm: WeightId,
    pub mlp_norm: WeightId,
    pub gate: WeightId,
    pub up: WeightId,
    pub down: WeightId,
    pub mlp_output_norm: WeightId,
}

impl GemmaWeights {
    pub fn of(layer: usize) -> Self {
        let [
            attention_norm,
            q,
            k,
            v,
            q_norm,
            k_norm,
            out,
            attended_norm,
            mlp_norm,
            gate,
            up,
            down,
            mlp_output_norm,
        ] = std::array::from_fn(|place| 2 + 13 * layer + place);
        Self {
            attention_norm,
            q,
            k,
            v,
            q_norm,
            k_norm,
            out,
            attended_norm,
            mlp_norm,
            gate,
            up,
            down,
            mlp_output_norm,
        }
    }
}

/// How a weight's elements stand to the linear map that it is used as.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Storage {
    /// `[inputs, outputs]`. A stack is read as one tall matrix.
    InOut,
    /// `[outputs, inputs]`, as an embedding with one row for each token.
    OutIn,
    /// `[heads, inputs, outputs of a head]`: the matrices stand side by side.
    Heads,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Embedding,
    Hidden,
    /// A vector w, by whose `1 + w` a norm's output is multiplied.
    Gain,
    /// One of the two factors that LoRA adds to a hidden matrix. It is f32 whatever the others are.
    Adapter,
}

#[derive(Clone, Debug)]
pub struct WeightSpec {
    pub name: String,
    pub axes: Vec<usize>,
    pub shape: Shape,
    pub storage: Storage,
    pub role: Role,
    /// The columns that it writes, of a buffer that others may write too. A gain repeats to fill them.
    pub outputs: Range<usize>,
    pub initial_variance: f64,
    pub is_frozen: bool,
    /// Its adapter's factors, `[inputs, rank]` and `[outputs, rank]`.
    pub adapter: Option<[WeightId; 2]>,
}

impl WeightSpec {
    fn new(name: String, axes: &[usize], storage: Storage, role: Role) -> Result<Self> {
        let shape = Shape::new(axes)?;
        let outputs = match storage {
            Storage::InOut => shape.columns(),
            Storage::OutIn => shape.total_rows(),
            Storage::Heads => shape.matrices() * shape.columns(),
        };
        // The paper's fans count a stack's rows and columns once for each of its matrices.
        let initial_variance = match role {
            Role::Embedding => 1.0 / shape.columns() as f64,
            Role::Hidden => 2.0 / (shape.matrices() * (shape.rows() + shape.columns())) as f64,
            Role::Adapter if storage == Storage::InOut => 1.0 / shape.rows() as f64,
            Role::Adapter | Role::Gain => 0.0,
        };
        let (axes, outputs) = (axes.into(), 0..outputs);
        Ok(Self {
            name,
            axes,
            shape,
            storage,
            role,
            outputs,
            initial_variance,
            is_frozen: false,
            adapter: None,
        })
    }

    pub fn inputs(&self) -> usize {
        self.shape.len() / self.outputs.len()
    }

    pub fn parameter(&self) -> Parameter {
        match self.role {
            Role::Embedding => Parameter::embedding(&self.name, self.shape),
            _ => Parameter::new(&self.name, self.shape),
        }
    }
}

impl ModelConfig {
    pub fn embed_out(&self) -> WeightId {
        if self.gemma.is_some() { EMBED_IN } else { 1 }
    }

    /// Any adapters come last.
    pub fn weights(&self) -> Result<Vec<WeightSpec>> {
        let mut specs = if self.gemma.is_some() { self.gemma_weights()? } else { self.gpt_weights()? };
        let Some(rank) = self.lora_rank else { return Ok(specs) };
        for id in 0..specs.len() {
            let (next, spec) = (specs.len(), &mut specs[id]);
            spec.is_frozen = true;
            if spec.role == Role::Hidden {
                spec.adapter = Some([next, next + 1]);
                let factor = |letter, rows, storage| {
                    WeightSpec::new(
                        format!("{}.lora_{letter}", spec.name),
                        &[rows, rank],
                        storage,
                        Role::Adapter,
                    )
                };
                let first = factor('a', spec.inputs(), Storage::InOut)?;
                let second = WeightSpec {
                    outputs: spec.outputs.clone(),
                    ..factor('b', spec.outputs.len(), Storage::OutIn)?
                };
                specs.extend([first, second]);
            }
        }
        Ok(specs)
    }

    /// The elements of the weights that are not frozen.
    pub fn trained_parameters(&self) -> Result<u64> {
        Ok(self.weights()?.iter().filter(|spec| !spec.is_frozen).map(|spec| spec.shape.len() as u64).sum())
    }

    fn gpt_weights(&self) -> Result<Vec<WeightSpec>> {
        let Self { width, heads, head_size, vocabulary, .. } = *self;
        let embeddings = ["embed_in", "embed_out"]
            .map(|name| WeightSpec::new(name.into(), &[vocabulary, width], Storage::OutIn, Role::Embedding));
        let blocks = (0..self.layers).flat_map(|layer| {
            let hidden = |name, axes: &[usize], storage| {
                WeightSpec::new(format!("{layer}.{name}"), axes, storage, Role::Hidden)
            };
            [
                hidden("qkv", &[3 * heads, width, head_size], Storage::Heads),
                hidden("out", &[heads, head_size, width], Storage::InOut),
                hidden("up", &[width, 4 * width], Storage::InOut),
                hidden("down", &[4 * width, width], Storage::InOut),
            ]
        });
        embeddings.into_iter().chain(blocks).collect()
    }

    /// Names and shapes are those of transformers.
    fn gemma_weights(&self) -> Result<Vec<WeightSpec>> {
        let (width, mlp_width, head_size) = (self.width, self.mlp_width(), self.head_size);
        let (keys, values) = (self.attention_width(), self.rotated_heads() * head_size);
        let spec = |name: &str, axes: &[usize], role, outputs| {
            Ok(WeightSpec {
                outputs,
                ..WeightSpec::new(format!("model.{name}.weight"), axes, Storage::OutIn, role)?
            })
        };
        let outside = [
            spec("embed_tokens", &[self.vocabulary, width], Role::Embedding, 0..self.vocabulary),
            spec("norm", &[width], Role::Gain, 0..width),
        ];
        let blocks = (0..self.layers).flat_map(|layer| {
            let gain =
                |name, len, outputs| spec(&format!("layers.{layer}.{name}"), &[len], Role::Gain, outputs);
            let hidden = |name, inputs, outputs: Range<usize>| {
                spec(&format!("layers.{layer}.{name}"), &[outputs.len(), inputs], Role::Hidden, outputs)
            };
            [
                gain("input_layernorm", width, 0..width),
                hidden("self_attn.q_proj", width, 0..keys),
                hidden("self_attn.k_proj", width, keys..values),
                hidden("self_attn.v_proj", width, values..self.qkv_width()),
                gain("self_attn.q_norm", head_size, 0..keys),
                gain("self_attn.k_norm", head_size, keys..values),
                hidden("self_attn.o_proj", keys, 0..width),
                gain("post_attention_layernorm", width, 0..width),
                gain("pre_feedforward_layernorm", width, 0..width),
                hidden("mlp.gate_proj", width, 0..mlp_width),
                hidden("mlp.up_proj", width, mlp_width..2 * mlp_width),
                hidden("mlp.down_proj", mlp_width, 0..width),
                gain("post_feedforward_layernorm", width, 0..width),
            ]
        });
        outside.into_iter().chain(blocks).collect()
    }
}
