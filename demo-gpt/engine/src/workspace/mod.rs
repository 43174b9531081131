//! Where every activation lives. The layout is worked out once, so its size is known before it is made.
//!
//! T is the tokens, D the width, N and K the heads of q and of k, H their size, F the MLP's width and V
//! the vocabulary. A buffer that a model has no use for has no columns.

mod budget;
mod span;

use std::ops::Range;

pub use budget::{Budget, Kept, LmHeadLayout};
pub use span::{Normed, Span, WeightedNorm};

use crate::model::{Biases, ModelConfig};

/// Logits are made for this many tokens at a time where each block adds to a whole gradient.
const SUMMED_BLOCK: usize = 256;
/// And otherwise for at least this many, which pay for reading the embedding.
const LOGIT_BLOCK: usize = 128;

/// The largest batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Room {
    pub tokens: usize,
    /// Of a batch that is trained on. One that is only evaluated may have as many as tokens.
    pub targets: usize,
}

impl From<usize> for Room {
    fn from(tokens: usize) -> Self {
        Self { tokens, targets: tokens }
    }
}

/// What one block's backward pass needs from its forward pass.
#[derive(Clone, Copy)]
pub struct BlockBuffers {
    /// `[T, D]`.
    pub attention_input: WeightedNorm,
    /// `[T, (N + K)H]` and `[T, N + K]`: q and k before their norm weights.
    pub qk: Normed,
    /// `[T, (N + 2K)H]` as attention reads it, and `[T, N + K]` where q and k are normalised in place.
    pub qkv: Normed,
    /// `[T, NH]`.
    pub mixed: Span,
    /// `[T, N]`: the logarithm of each softmax's denominator.
    pub log_sums: Span,
    /// `[T, D]`: the branch's output, before its norm weight.
    pub attended: Normed,
    /// `[T, D]`.
    pub mlp_input: WeightedNorm,
    /// `[T, F]` before the activation, or `[T, 2F]`: the gate, and then what it multiplies.
    pub hidden: Span,
    /// `[T, F]`.
    pub activated: Span,
    /// As `attended`.
    pub mlp_output: Normed,
}

impl BlockBuffers {
    pub fn rows(self, rows: Range<usize>) -> Self {
        Self {
            attention_input: self.attention_input.rows(rows.clone()),
            qk: self.qk.rows(rows.clone()),
            qkv: self.qkv.rows(rows.clone()),
            mixed: self.mixed.rows(rows.clone()),
            log_sums: self.log_sums.rows(rows.clone()),
            attended: self.attended.rows(rows.clone()),
            mlp_input: self.mlp_input.rows(rows.clone()),
            hidden: self.hidden.rows(rows.clone()),
            activated: self.activated.rows(rows.clone()),
            mlp_output: self.mlp_output.rows(rows),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Each block keeps its activations.
    Training,
    /// Each block keeps its input alone, and is run again for its backward pass.
    Recomputing,
    /// Each block keeps its keys and values, for the positions that follow.
    Generating,
    /// Batched generation for so many texts, of up to `length`, whose tokens come in any mixture.
    Answering { texts: usize, length: usize },
}

/// Where the LM head's gradient comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LmHeadGradient {
    /// The logits are kept whole, and it is made from them in blocks.
    FromLogits,
    /// The LM head's gradient is made at the end of the backward pass, together with the input embedding's.
    Tied,
    /// It is summed in this `[V, D]`, which is smaller than the whole logits.
    Summed(Span),
    Frozen,
    /// The logits never exist whole.
    Streamed(LmHeadLayout),
}

pub struct Workspace {
    /// Each buffer's place in one flat array. Buffers that are never in use together overlap.
    pub places: Vec<Range<usize>>,
    pub purpose: Purpose,
    /// `[T, D]`: the residual stream.
    pub stream: Span,
    /// `[T, D]` for each block, when recomputing.
    pub block_inputs: Vec<Span>,
    pub blocks: Vec<BlockBuffers>,
    /// For the first blocks, when recomputing: what their linear maps gave, which then need not run again.
    pub saved_activations: Vec<Span>,
    /// `[texts × length, 2KH]` for each block, when answering: the keys and the values.
    pub caches: Vec<Span>,
    /// What a device should make room for, which later layouts will not exceed.
    pub reserved: usize,
    /// `[T, D]`: a branch on its way into a norm, or a gradient on its way into a norm weight.
    pub branch: Span,
    /// `[T, (N + K)H]`: the same for q and k.
    pub qk: Span,
    /// `[T, rank]`: what lies between an adapter's factors, and its gradient.
    pub low_rank: [Span; 2],
    /// `[T, D]`.
    pub lm_head_input: WeightedNorm,
    /// Rows of V. The loss overwrites them with their gradient.
    pub logits: Span,
    pub lm_head_gradient: LmHeadGradient,
    /// `[T, D]`.
    pub d_stream: Span,
    /// `[T, D]`: the gradient of a norm's output.
    pub d_normed: Span,
    /// A row for each element of the longest norm weight or bias.
    pub d_vector: Span,
    /// `[T, NH]`.
    pub d_mixed: Span,
    /// `[T, (N + 2K)H]`.
    pub d_qkv: Span,
    /// `[T, (N + K)H]`.
    pub d_qk_normed: Span,
    /// `[T, F]`.
    pub d_activated: Span,
}

struct Carver<'a> {
    config: &'a ModelConfig,
    tokens: usize,
    places: Vec<Range<usize>>,
    next: usize,
}

impl Carver<'_> {
    fn span(&mut self, rows: usize, columns: usize) -> Span {
        self.places.push(self.next..self.next + rows * columns);
        self.next += (rows * columns).next_multiple_of(16);
        Span { buffer: self.places.len() - 1, first_row: 0, rows, columns }
    }

    fn normed(&mut self, columns: usize, scales: usize) -> Normed {
        Normed { values: self.span(self.tokens, columns), scales: self.span(self.tokens, scales) }
    }

    fn normed_if(&mut self, is_used: bool, columns: usize, scales: usize) -> Normed {
        if is_used { self.normed(columns, scales) } else { self.normed(0, 0) }
    }

    fn weighted(&mut self) -> WeightedNorm {
        let (normed, width) = (self.normed(self.config.width, 1), self.config.width);
        let output =
            if self.config.design.has_norm_weights() { self.span(self.tokens, width) } else { normed.values };
        WeightedNorm { normed, output }
    }

    fn qkv(&mut self) -> Normed {
        self.normed(self.config.qkv_width(), self.config.rope_heads())
    }

    fn block(&mut self) -> BlockBuffers {
        let (config, tokens, ModelConfig { width, design, .. }) = (self.config, self.tokens, *self.config);
        let rotated = config.rope_heads();
        BlockBuffers {
            attention_input: self.weighted(),
            qk: self.normed_if(design.has_qk_norm_weights(), rotated * config.head_size, rotated),
            qkv: self.qkv(),
            mixed: self.span(tokens, config.attention_width()),
            log_sums: self.span(tokens, config.heads),
            attended: self.normed_if(design.norms_branches, width, 1),
            mlp_input: self.weighted(),
            hidden: self.span(tokens, config.mlp_width() * if design.is_gated { 2 } else { 1 }),
            activated: self.span(tokens, config.mlp_width()),
            mlp_output: self.normed_if(design.norms_branches, width, 1),
        }
    }

    fn logits(&mut self, targets: usize, purpose: Purpose) -> (Span, LmHeadGradient) {
        let ModelConfig { width, vocabulary, design, lora_rank, .. } = *self.config;
        let block = self.tokens.min(LOGIT_BLOCK);
        let (rows, gradient) = match purpose {
            Purpose::Generating => (1, LmHeadGradient::Frozen),
            Purpose::Answering { texts, .. } => (texts, LmHeadGradient::Frozen),
            _ if lora_rank.is_some() => (block, LmHeadGradient::Frozen),
            _ if design.is_tied => (block.max(targets), LmHeadGradient::Tied),
            _ if targets <= width + SUMMED_BLOCK => (block.max(targets), LmHeadGradient::FromLogits),
            _ => (SUMMED_BLOCK, LmHeadGradient::Summed(self.span(vocabulary, width))),
        };
        (self.span(rows, vocabulary), gradient)
    }
}

impl Workspace {
    pub fn new(config: &ModelConfig, room: Room, purpose: Purpose) -> Self {
        Self::laid_out(config, room, purpose, None)
    }

    /// With `kept`, the logits are streamed.
    fn laid_out(config: &ModelConfig, room: Room, purpose: Purpose, kept: Option<Kept>) -> Self {
        let (ModelConfig { width, layers, head_size, design, .. }, tokens) = (*config, room.tokens);
        let mut carver = Carver { config, tokens, places: Vec::new(), next: 0 };
        let backward_rows =
            if matches!(purpose, Purpose::Training | Purpose::Recomputing) { tokens } else { 0 };
        let only_if = |is_used: bool, size: usize| if is_used { size } else { 0 };
        let (stream, branch) =
            (carver.span(tokens, width), carver.span(tokens, only_if(design.has_norm_weights(), width)));
        let [d_stream, d_normed] = [(); 2].map(|()| carver.span(backward_rows, width));
        let low_rank = [(); 2].map(|()| carver.span(tokens, config.lora_rank.unwrap_or(0)));
        let longest_bias =
            only_if(design.biases != Biases::NONE, width.max(config.qkv_width()).max(config.mlp_width()));
        let d_vector =
            carver.span(only_if(design.has_norm_weights(), width.max(head_size)).max(longest_bias), 1);
        let kept_inputs = if purpose == Purpose::Recomputing { layers } else { 0 };
        let block_inputs = (0..kept_inputs).map(|_| carver.span(tokens, width)).collect();

        let saved_activations = kept
            .iter()
            .flat_map(|kept| (0..kept.saved_activations).map(|_| kept.saved_len(config, tokens)))
            .map(|len| carver.span(len, 1))
            .collect();
        let caches = match purpose {
            Purpose::Answering { texts, length } => {
                (0..layers).map(|_| carver.span(texts * length, 2 * config.kv_heads() * head_size)).collect()
            }
            _ => Vec::new(),
        };

        let before_blocks = carver.next;
        let first = carver.block();
        let later = (1..layers).map(|_| match purpose {
            Purpose::Training => carver.block(),
            Purpose::Recomputing | Purpose::Answering { .. } => first,
            Purpose::Generating => BlockBuffers { qkv: carver.qkv(), ..first },
        });
        let blocks = [first].into_iter().chain(later).collect();
        // The MLP's gradient and attention's take turns.
        let after_blocks = carver.next;
        let d_activated = carver.span(backward_rows, config.mlp_width());
        let after_mlp = std::mem::replace(&mut carver.next, after_blocks);
        let d_mixed = carver.span(backward_rows, config.attention_width());
        let d_qkv = carver.span(backward_rows, config.qkv_width());
        let [qk, d_qk_normed] = [tokens, backward_rows].map(|rows| {
            carver.span(rows, only_if(design.has_qk_norm_weights(), config.rope_heads() * head_size))
        });

        // So does the head, with whatever the blocks do not keep, unless its gradient outlasts them.
        let (end, free) = (
            carver.next.max(after_mlp),
            if purpose == Purpose::Recomputing { before_blocks } else { after_blocks },
        );
        let (lm_head_input, (logits, lm_head_gradient)) = if let Some(kept) = kept {
            let (block, bands) = LmHeadLayout::cuts(config, room.targets);
            carver.next = free;
            let scratch = carver.span(bands, LmHeadLayout::band_len(config, room.targets, block));
            (carver.next, carver.tokens) = (carver.next.max(end), room.targets);
            let (input, shares) =
                (carver.weighted(), carver.span(kept.logit_blocks, kept.packed(room.targets * block)));
            (input, (carver.span(0, 0), LmHeadGradient::Streamed(LmHeadLayout { block, scratch, shares })))
        } else {
            carver.next = if design.is_tied && config.lora_rank.is_none() { end } else { free };
            (carver.weighted(), carver.logits(room.targets, purpose))
        };
        let places = carver.places;
        Self {
            places,
            purpose,
            stream,
            block_inputs,
            blocks,
            saved_activations,
            caches,
            reserved: 0,
            branch,
            qk,
            low_rank,
            lm_head_input,
            logits,
            lm_head_gradient,
            d_stream,
            d_normed,
            d_vector,
            d_mixed,
            d_qkv,
            d_qk_normed,
            d_activated,
        }
    }

    /// The f32 elements of the flat array.
    pub fn elements(&self) -> usize {
        self.places.iter().map(|place| place.end).max().unwrap_or(0).max(self.reserved)
    }
}
