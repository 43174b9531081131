//! A model's sizes.

use anyhow::{Result, ensure};

use super::design::{AttentionWindow, Design, LayerSet, MOST_LAYERS, Projections};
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
            self.head_size.is_multiple_of(2) || design.ropes.is_none(),
            "{} must be even, as rotary embeddings direction pairs, but is {}",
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
            design.ropes.iter().flatten().all(|rope| rope.is_in_range())
                && design.query_scalar.is_none_or(|scalar| (1e-6..1e12).contains(&scalar)),
            "the scale of the queries or of a rope is out of range"
        );
        ensure!((1e-30..=1.0).contains(&design.norm.epsilon), "its norms have ε = {:e}", design.norm.epsilon);
        let has_kernels = (!design.norms_heads || (design.ropes.is_some() && !design.norm.is_layer_norm))
            && (!design.has_qk_norm_weights() || design.projections == Projections::Separate)
            && (design.has_norm_weights() || !(design.norms_branches || design.norm.is_layer_norm))
            && (design.has_norm_weights() || design.local_layers == LayerSet::EMPTY)
            && (design.ropes.is_some() || design.positions.is_some());
        ensure!(has_kernels, "its design is not one that the decoder has");
        Ok(())
    }

    /// Learned positions end where their table does.
    pub fn most_context(&self) -> usize {
        self.design.positions.filter(|_| self.design.ropes.is_none()).unwrap_or(1 << 20)
    }

    /// All heads side by side. It need not equal the width.
    pub fn attention_width(&self) -> usize {
        self.heads * self.head_size
    }

    pub fn kv_heads(&self) -> usize {
        self.design.kv_heads.unwrap_or(self.heads)
    }

    /// The heads of q and of k, which come first in a row of qkv.
    pub fn rope_heads(&self) -> usize {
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

    pub fn attention_window(&self, layer: usize) -> AttentionWindow {
        if self.design.local_layers.contains(layer) {
            AttentionWindow::Local
        } else {
            AttentionWindow::Global
        }
    }

    /// The most positions that a query sees.
    pub fn window(&self, attention_window: AttentionWindow) -> usize {
        self.design.window.filter(|_| attention_window == AttentionWindow::Local).unwrap_or(self.context)
    }

    /// The RoPE settings that differ, in the order of [`AttentionWindow`].
    fn ropes(&self) -> &[super::Rope] {
        self.design.ropes.as_ref().map_or(&[], |both| &both[..if both[0] == both[1] { 1 } else { 2 }])
    }

    pub fn rope_table(&self) -> Vec<f32> {
        let mut table = Vec::with_capacity(self.rope_table_len());
        self.ropes().iter().for_each(|rope| rope.append_table(self.head_size, self.context, &mut table));
        table
    }

    pub fn rope_table_len(&self) -> usize {
        self.ropes().len() * self.context * self.head_size
    }

    /// One attention window's part of the RoPE table.
    pub fn rope_range(&self, attention_window: AttentionWindow) -> std::ops::Range<usize> {
        let (len, place) =
            (self.context * self.head_size, (attention_window as usize).min(self.ropes().len() - 1));
        place * len..(place + 1) * len
    }
}
