//! The weights that follow from a model's description: their order, names and shapes.

use std::ops::Range;

use anyhow::Result;
use optim_core::model::Parameter;
use optim_core::{Q8Block, Shape};
use serde::{Deserialize, Serialize};

use super::naming::{Part, Role};
use super::{ModelConfig, Projections};

/// A weight's place in [`ModelConfig::weights`].
pub type WeightId = usize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WeightType {
    F32,
    Bf16,
    Q8,
}

impl WeightType {
    pub const ALL: [Self; 3] = [Self::F32, Self::Bf16, Self::Q8];

    pub fn name(self) -> &'static str {
        ["f32", "bf16", "q8"][self as usize]
    }

    /// The type of this weight, in a model of this type.
    pub fn of(self, spec: &WeightSpec) -> Self {
        // As in a GGUF file.
        let is_spared = self == Self::Q8 && (spec.shape.is_vector() || spec.part == Part::Positions);
        if spec.role == Role::Adapter || is_spared { Self::F32 } else { self }
    }

    /// What this weight takes, in a model of this type.
    pub fn bytes_of(self, spec: &WeightSpec) -> usize {
        match self.of(spec) {
            Self::F32 => 4 * spec.shape.len(),
            Self::Bf16 => 2 * spec.shape.len(),
            Self::Q8 => size_of::<Q8Block>() * Q8Block::count(spec.shape),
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

#[derive(Clone, Debug)]
pub struct WeightSpec {
    pub name: String,
    pub part: Part,
    /// 0 outside the blocks.
    pub layer: usize,
    pub axes: Vec<usize>,
    pub shape: Shape,
    pub storage: Storage,
    pub role: Role,
    /// The columns that it writes, of a buffer that others may write too. A norm weight repeats to fill them.
    pub outputs: Range<usize>,
    pub is_frozen: bool,
    pub bias: Option<WeightId>,
    /// Its adapter's factors, `[inputs, rank]` and `[outputs, rank]`.
    pub adapter: Option<[WeightId; 2]>,
}

impl WeightSpec {
    pub fn inputs(&self) -> usize {
        self.shape.len() / self.outputs.len()
    }

    /// The blocks of each row, if it is stored in blocks.
    pub fn row_blocks(&self) -> usize {
        self.shape.columns().div_ceil(Q8Block::LEN)
    }

    pub fn parameter(&self) -> Parameter {
        match self.role {
            Role::Embedding => Parameter::embedding(&self.name, self.shape),
            _ => Parameter::new(&self.name, self.shape),
        }
    }

    fn factor(
        &self,
        letter: char,
        axes: [usize; 2],
        storage: Storage,
        outputs: Range<usize>,
    ) -> Result<Self> {
        Ok(Self {
            name: format!("{}.lora_{letter}", self.name),
            axes: axes.into(),
            shape: Shape::new(&axes)?,
            storage,
            role: Role::Adapter,
            outputs,
            is_frozen: false,
            bias: None,
            adapter: None,
            ..*self
        })
    }
}

/// The list so far.
struct Lister<'a> {
    config: &'a ModelConfig,
    layer: usize,
    specs: Vec<WeightSpec>,
}

impl Lister<'_> {
    fn add(
        &mut self,
        part: Part,
        role: Role,
        axes: &[usize],
        storage: Storage,
        outputs: Range<usize>,
    ) -> Result<()> {
        self.specs.push(WeightSpec {
            name: self.config.naming.name(part, self.layer, role)?,
            part,
            layer: self.layer,
            axes: axes.into(),
            shape: Shape::new(axes)?,
            storage,
            role,
            outputs,
            is_frozen: self.config.lora_rank.is_some(),
            bias: None,
            adapter: None,
        });
        Ok(())
    }

    /// For the weight before it.
    fn bias(&mut self, is_wanted: bool) -> Result<()> {
        let id = self.specs.len();
        let Some(owner) = self.specs.last_mut().filter(|_| is_wanted) else { return Ok(()) };
        owner.bias = Some(id);
        let (part, outputs) = (owner.part, owner.outputs.clone());
        self.add(part, Role::Bias, &[outputs.len()], Storage::OutIn, outputs)
    }

    fn table(&mut self, part: Part, rows: usize) -> Result<()> {
        self.add(part, Role::Embedding, &[rows, self.config.width], Storage::OutIn, 0..rows)
    }

    fn norm(&mut self, part: Part, is_wanted: bool) -> Result<()> {
        let ModelConfig { width, design, .. } = *self.config;
        if !is_wanted || !design.has_norm_weights() {
            return Ok(());
        }
        self.add(part, Role::NormWeight, &[width], Storage::OutIn, 0..width)?;
        self.bias(design.norm.is_layer_norm)
    }

    fn matrix(&mut self, part: Part, inputs: usize, outputs: Range<usize>, has_bias: bool) -> Result<()> {
        let (size, len) = (self.config.head_size, outputs.len());
        let (axes, storage) = match (self.config.design.projections, part) {
            (Projections::Separate, _) => (vec![len, inputs], Storage::OutIn),
            (Projections::ByHead, Part::Qkv) => (vec![len / size, inputs, size], Storage::Heads),
            (Projections::ByHead, Part::Out) => (vec![inputs / size, size, len], Storage::InOut),
            _ => (vec![inputs, len], Storage::InOut),
        };
        self.add(part, Role::Hidden, &axes, storage, outputs)?;
        self.bias(has_bias)
    }

    fn block(&mut self) -> Result<()> {
        let (config, ModelConfig { width, head_size, design, .. }) = (self.config, *self.config);
        let (keys, values) = (config.attention_width(), config.rope_heads() * head_size);
        self.norm(Part::AttentionNorm, true)?;
        if design.projections == Projections::Separate {
            self.matrix(Part::Query, width, 0..keys, design.biases.qkv)?;
            self.matrix(Part::Key, width, keys..values, design.biases.qkv)?;
            self.matrix(Part::Value, width, values..config.qkv_width(), design.biases.qkv)?;
        } else {
            self.matrix(Part::Qkv, width, 0..config.qkv_width(), design.biases.qkv)?;
        }
        if design.has_qk_norm_weights() {
            self.add(Part::QueryNorm, Role::NormWeight, &[head_size], Storage::OutIn, 0..keys)?;
            self.add(Part::KeyNorm, Role::NormWeight, &[head_size], Storage::OutIn, keys..values)?;
        }
        self.matrix(Part::Out, keys, 0..width, design.biases.out)?;
        self.norm(Part::AttendedNorm, design.norms_branches)?;

        let mlp_width = config.mlp_width();
        self.norm(Part::MlpNorm, true)?;
        if design.is_gated {
            self.matrix(Part::Gate, width, 0..mlp_width, design.biases.mlp)?;
        }
        let first = if design.is_gated { mlp_width } else { 0 };
        self.matrix(Part::Up, width, first..first + mlp_width, design.biases.mlp)?;
        self.matrix(Part::Down, mlp_width, 0..width, design.biases.mlp)?;
        self.norm(Part::MlpOutputNorm, design.norms_branches)
    }
}

impl ModelConfig {
    /// Any adapters come last.
    pub fn weights(&self) -> Result<Vec<WeightSpec>> {
        let mut lister = Lister { config: self, layer: 0, specs: Vec::new() };
        lister.table(Part::Embedding, self.vocabulary)?;
        if self.design.ropes.is_none() {
            lister.table(Part::Positions, self.positions())?;
        }
        if !self.design.is_tied {
            lister.table(Part::Head, self.vocabulary)?;
        }
        lister.norm(Part::FinalNorm, true)?;
        for layer in 0..self.layers {
            lister.layer = layer;
            lister.block()?;
        }
        let mut specs = lister.specs;
        let Some(rank) = self.lora_rank else { return Ok(specs) };
        for id in 0..specs.len() {
            let (next, spec) = (specs.len(), &mut specs[id]);
            if spec.role == Role::Hidden {
                spec.adapter = Some([next, next + 1]);
                let first = spec.factor('a', [spec.inputs(), rank], Storage::InOut, 0..rank)?;
                let second =
                    spec.factor('b', [spec.outputs.len(), rank], Storage::OutIn, spec.outputs.clone())?;
                specs.extend([first, second]);
            }
        }
        Ok(specs)
    }

    fn count(&self, counts: fn(&WeightSpec) -> bool) -> u64 {
        self.weights().iter().flatten().filter(|spec| counts(spec)).map(|spec| spec.shape.len() as u64).sum()
    }

    /// Without any adapters.
    pub fn parameters(&self) -> u64 {
        self.count(|spec| spec.role != Role::Adapter)
    }

    pub fn trained_parameters(&self) -> u64 {
        self.count(|spec| !spec.is_frozen)
    }
}
