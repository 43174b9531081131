//! Where every activation lives. The layout is worked out once, so its size is known before it is made.
//!
//! T is the tokens, D the width, N and K the heads of q and of k, H their size, F the MLP's width and V
//! the vocabulary. A buffer that a model has no use for has no columns.

use std::ops::Range;

use super::{ModelConfig, Normed, Reach, Span};
use crate::device::{Attending, Sequences};

/// Logits are made for this many tokens at a time where each block adds to a whole gradient.
const SUMMED_BLOCK: usize = 256;
/// And otherwise for at least this many, which pay for reading the embedding.
const LOGIT_BLOCK: usize = 128;
/// The fewest rows that are left for a block, behind logits that have been shrunk.
const LAST_BLOCK: usize = 16;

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
    /// `[T, D]` and `[T, 1]`.
    pub attention_input: Normed,
    /// `[T, (N + 2K)H]`, with q and k normalised and rotated, and in the paper's model `[T, 2N]`.
    pub qkv: Normed,
    /// `[T, NH]`.
    pub mixed: Span,
    /// `[T, N]`: the logarithm of each softmax's denominator.
    pub log_sums: Span,
    /// `[T, D]` and `[T, 1]`.
    pub mlp_input: Normed,
    /// `[T, F]` before GELU. For Gemma `[T, 2F]`: the gate, and then what it multiplies.
    pub hidden: Span,
    /// `[T, F]`.
    pub activated: Span,
    pub gemma: Option<GemmaBuffers>,
}

#[derive(Clone, Copy)]
pub struct GemmaBuffers {
    /// `[T, D]`: each branch's input, after its gain.
    pub attention_gained: Span,
    pub mlp_gained: Span,
    /// `[T, (N + K)H]` and `[T, N + K]`: q and k before their gains.
    pub qk: Normed,
    /// `[T, D]` and `[T, 1]`: each branch's output, before its gain.
    pub attended: Normed,
    pub mlp_output: Normed,
}

impl BlockBuffers {
    pub fn rows(self, rows: Range<usize>) -> Self {
        let (span, normed) =
            (|span: Span| span.rows(rows.clone()), |normed: Normed| normed.rows(rows.clone()));
        Self {
            attention_input: normed(self.attention_input),
            qkv: normed(self.qkv),
            mixed: span(self.mixed),
            log_sums: span(self.log_sums),
            mlp_input: normed(self.mlp_input),
            hidden: span(self.hidden),
            activated: span(self.activated),
            gemma: self.gemma.map(|own| GemmaBuffers {
                attention_gained: span(own.attention_gained),
                mlp_gained: span(own.mlp_gained),
                qk: normed(own.qk),
                attended: normed(own.attended),
                mlp_output: normed(own.mlp_output),
            }),
        }
    }

    pub fn attending(self, qkv: Span, sequences: Sequences, reach: Reach) -> Attending {
        Attending { qkv, mixed: self.mixed, log_sums: self.log_sums, sequences, reach }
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
}

/// Where the output embedding's gradient comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HeadGradient {
    /// The logits are kept whole, and it is made from them in blocks.
    FromLogits,
    /// The same, but at the end of the backward pass, together with the input embedding's.
    Tied,
    /// It is summed in this `[V, D]`, which is smaller than the whole logits.
    Summed(Span),
    Frozen,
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
    /// `[T, D]`: a branch of Gemma's on its way into a norm, or a gradient on its way out.
    pub branch: Span,
    /// `[T, (N + K)H]`: the same for Gemma's q and k.
    pub qk: Span,
    /// `[T, rank]`: what lies between an adapter's factors, and its gradient.
    pub low_rank: [Span; 2],
    /// `[T, D]` and `[T, 1]`.
    pub head_normed: Normed,
    /// `[T, D]`: those values after any gain.
    pub head_input: Span,
    /// Rows of V. The loss overwrites them with their gradient.
    pub logits: Span,
    pub head_gradient: HeadGradient,
    /// `[T, D]`.
    pub d_stream: Span,
    /// `[T, D]`: the gradient of a norm's output.
    pub d_normed: Span,
    /// A row for each element of the longest gain.
    pub d_gain: Span,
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

    fn qkv(&mut self) -> Normed {
        self.normed(self.config.qkv_width(), self.config.rotated_heads())
    }

    fn block(&mut self) -> BlockBuffers {
        let (config, tokens, width) = (self.config, self.tokens, self.config.width);
        BlockBuffers {
            attention_input: self.normed(width, 1),
            qkv: self.qkv(),
            mixed: self.span(tokens, config.attention_width()),
            log_sums: self.span(tokens, config.heads),
            mlp_input: self.normed(width, 1),
            hidden: self.span(tokens, config.mlp_width() * if config.gemma.is_some() { 2 } else { 1 }),
            activated: self.span(tokens, config.mlp_width()),
            gemma: config.gemma.map(|_| GemmaBuffers {
                attention_gained: self.span(tokens, width),
                mlp_gained: self.span(tokens, width),
                qk: self.normed(config.rotated_heads() * config.head_size, config.rotated_heads()),
                attended: self.normed(width, 1),
                mlp_output: self.normed(width, 1),
            }),
        }
    }

    fn logits(&mut self, targets: usize, purpose: Purpose, shrinks: bool) -> (Span, HeadGradient) {
        let ModelConfig { width, vocabulary, gemma, lora_rank, .. } = *self.config;
        let block = self.tokens.min(LOGIT_BLOCK);
        let (rows, gradient) = match purpose {
            Purpose::Generating => (1, HeadGradient::Frozen),
            _ if lora_rank.is_some() => (block, HeadGradient::Frozen),
            _ if gemma.is_some() && shrinks => (block.max(targets / 2 + LAST_BLOCK), HeadGradient::Tied),
            _ if gemma.is_some() => (block.max(targets), HeadGradient::Tied),
            _ if targets <= width + SUMMED_BLOCK => (block.max(targets), HeadGradient::FromLogits),
            _ => (SUMMED_BLOCK, HeadGradient::Summed(self.span(vocabulary, width))),
        };
        (self.span(rows, vocabulary), gradient)
    }
}

impl Workspace {
    /// `shrinks_logits` is as the device says.
    pub fn new(config: &ModelConfig, room: Room, purpose: Purpose, shrinks_logits: bool) -> Self {
        let (ModelConfig { width, layers, head_size, .. }, tokens) = (*config, room.tokens);
        let mut carver = Carver { config, tokens, places: Vec::new(), next: 0 };
        let backward_rows = if purpose == Purpose::Generating { 0 } else { tokens };
        let for_gemma = |size| if config.gemma.is_some() { size } else { 0 };
        let (stream, branch) = (carver.span(tokens, width), carver.span(tokens, for_gemma(width)));
        let [d_stream, d_normed] = [(); 2].map(|()| carver.span(backward_rows, width));
        let low_rank = [(); 2].map(|()| carver.span(tokens, config.lora_rank.unwrap_or(0)));
        let d_gain = carver.span(for_gemma(width.max(head_size)), 1);
        let kept_inputs = if purpose == Purpose::Recomputing { layers } else { 0 };
        let block_inputs = (0..kept_inputs).map(|_| carver.span(tokens, width)).collect();

        let before_blocks = carver.next;
        let first = carver.block();
        let later = (1..layers).map(|_| match purpose {
            Purpose::Training => carver.block(),
            Purpose::Recomputing => first,
            Purpose::Generating => BlockBuffers { qkv: carver.qkv(), ..first },
        });
        let blocks = [first].into_iter().chain(later).collect();
        // The MLP's gradient and attention's take turns.
        let after_blocks = carver.next;
        let d_activated = carver.span(backward_rows, config.mlp_width());
        let after_mlp = std::mem::replace(&mut carver.next, after_blocks);
        let d_mixed = carver.span(backward_rows, config.attention_width());
        let d_qkv = carver.span(backward_rows, config.qkv_width());
        let [qk, d_qk_normed] = [tokens, backward_rows]
            .map(|rows| carver.span(rows, for_gemma(config.rotated_heads() * head_size)));

        // So does the head, with whatever the blocks do not keep, unless its tied gradient outlasts them.
        carver.next = match purpose {
            _ if config.gemma.is_some() && config.lora_rank.is_none() => carver.next.max(after_mlp),
            Purpose::Recomputing => before_blocks,
            Purpose::Training | Purpose::Generating => after_blocks,
        };
        let head_normed = carver.normed(width, 1);
        let head_input = config.gemma.map_or(head_normed.values, |_| carver.span(tokens, width));
        let (logits, head_gradient) = carver.logits(room.targets, purpose, shrinks_logits);
        let places = carver.places;
        Self {
            places,
            purpose,
            stream,
            block_inputs,
            blocks,
            branch,
            qk,
            low_rank,
            head_normed,
            head_input,
            logits,
            head_gradient,
            d_stream,
            d_normed,
            d_gain,
            d_mixed,
            d_qkv,
            d_qk_normed,
            d_activated,
        }
    }

    /// The f32 elements of the flat array.
    pub fn elements(&self) -> usize {
        self.places.iter().map(|place| place.end).max().unwrap_or(0)
    }
}
