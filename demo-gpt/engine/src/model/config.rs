//! A model's sizes.

use anyhow::{Result, ensure};

use super::design::{Design, LayerSet, MOST_LAYERS, Projections, Reach};
use super::naming::Naming;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ModelConfig {
    pub width: usize,
    pub layers: usize,
    pub heads: usize,
    pub head_size: usize,
    pub context: usize,
    pub vocabulary: usize,
    pub design: Design,
    pub naming: &'static Naming,
    /// With this, every weight is frozen, and each hidden matrix has a trainable adapter of this rank.
    pub lora_rank: Option<usize>,
}

impl ModelConfig {
    /// The paper's model, with heads that fill its width.
    pub const fn paper(
        width: usize,
        layers: usize,
        head_size: usize,
        context: usize,
        vocabulary: usize,
    ) -> Self {
        let (heads, design, naming) = (width / head_size, Design::PAPER, &Naming::PAPER);
        Self { width, layers, heads, head_size, context, vocabulary, design, naming, lora_rank: None }
    }

    pub fn check(&self) -> Result<()> {
        self.check_calling(&|size| format!("the {size}"))
    }

    /// The limits keep every product of sizes far from overflow. `called` gives a size's name for an error.
    pub fn check_calling(&self, called: &dyn Fn(&str) -> String) -> Result<()> {
        let design = &self.design;
        let sizes = [
            ("width", Some(self.width), 1 << 16),
            ("number of layers", Some(self.layers), MOST_LAYERS),
            ("number of heads", Some(self.heads), 1 << 15),
            ("head size", Some(self.head_size), 1 << 12),
            ("context", Some(self.context), self.most_context()),
            ("vocabulary", Some(self.vocabulary), 1 << 24),
            ("rank", self.lora_rank, 1 << 10),
            ("number of key-value heads", design.kv_heads, self.heads),
            ("MLP's width", design.mlp_width, 1 << 18),
            ("sliding window", design.window, 1 << 30),
            ("number of positions", design.positions, 1 << 20),
        ];
        for (name, size, most) in sizes {
            let size = size.unwrap_or(1);
            ensure!(
                (1..=most).contains(&size),
                "{} must be between 1 and {most}, but is {size}",
                called(name)
            );
        }
        ensure!(
            self.head_size.is_multiple_of(2) || design.rotations.is_none(),
            "{} must be even, as rotary embeddings turn pairs, but is {}",
            called("head size"),
            self.head_size
        );
        ensure!(self.attention_width() <= 1 << 16, "the heads times their size can be at most 65536");
        let (heads, kv_heads) = (self.heads, self.kv_heads());
        ensure!(
            heads.is_multiple_of(kv_heads),
            "{heads} heads cannot share {kv_heads} key-value heads evenly"
        );
        ensure!(
            design.rotations.iter().flatten().all(|rotation| rotation.is_in_range())
                && design.query_scalar.is_none_or(|scalar| (1e-6..1e12).contains(&scalar)),
            "the scale of the queries or of a rotation is out of range"
        );
        ensure!((1e-30..=1.0).contains(&design.norm.epsilon), "its norms have ε = {:e}", design.norm.epsilon);
        let has_kernels = (!design.norms_heads || (design.rotations.is_some() && !design.norm.centres))
            && (!design.gains_heads() || design.projections == Projections::Separate)
            && (design.has_gains() || !(design.norms_branches || design.norm.centres))
            && (design.has_gains() || design.local_layers == LayerSet::EMPTY)
            && (design.rotations.is_some() || design.positions.is_some());
        ensure!(has_kernels, "its design is not one that the decoder has");
        Ok(())
    }

    /// Learned positions end where their table does.
    pub fn most_context(&self) -> usize {
        self.design.positions.filter(|_| self.design.rotations.is_none()).unwrap_or(1 << 20)
    }

    /// All heads side by side. It need not equal the width.
    pub fn attention_width(&self) -> usize {
        self.heads * self.head_size
    }

    pub fn kv_heads(&self) -> usize {
        self.design.kv_heads.unwrap_or(self.heads)
    }

    /// The heads of q and of k, which come first in a row of qkv.
    pub fn rotated_heads(&self) -> usize {
        self.heads + self.kv_heads()
    }

    pub fn qkv_width(&self) -> usize {
        (self.heads + 2 * self.kv_heads()) * self.head_size
    }

    pub fn mlp_width(&self) -> usize {
        self.design.mlp_width.unwrap_or(4 * self.width)
    }

    /// The context that the model was made for.
    pub fn positions(&self) -> usize {
        self.design.positions.unwrap_or(self.context)
    }

    pub fn query_scalar(&self) -> f64 {
        self.design.query_scalar.unwrap_or(self.head_size as f64)
    }

    pub fn score_scale(&self) -> f32 {
        1.0 / (self.query_scalar() as f32).sqrt()
    }

    pub fn reach(&self, layer: usize) -> Reach {
        if self.design.local_layers.contains(layer) { Reach::Local } else { Reach::Global }
    }

    /// The most positions that a query sees.
    pub fn window(&self, reach: Reach) -> usize {
        self.design.window.filter(|_| reach == Reach::Local).unwrap_or(self.context)
    }

    /// The rotations that differ, in the order of [`Reach`].
    fn rotations(&self) -> &[super::Rotation] {
        self.design.rotations.as_ref().map_or(&[], |both| &both[..if both[0] == both[1] { 1 } else { 2 }])
    }

    pub fn rotation_table(&self) -> Vec<f32> {
        let mut table = Vec::with_capacity(self.rotation_table_len());
        self.rotations()
            .iter()
            .for_each(|rotation| rotation.append_table(self.head_size, self.context, &mut table));
        table
    }

    pub fn rotation_table_len(&self) -> usize {
        self.rotations().len() * self.context * self.head_size
    }

    /// One reach's part of the rotation table.
    pub fn rotations_of(&self, reach: Reach) -> std::ops::Range<usize> {
        let (len, place) = (self.context * self.head_size, (reach as usize).min(self.rotations().len() - 1));
        place * len..(place + 1) * len
    }
}
