//! Where every activation lives. The layout is worked out once, so its size is known before it is made.

use std::ops::Range;

use super::ModelConfig;

/// Logits are made for this many tokens at a time, where they are not kept whole.
const LOSS_BLOCK: usize = 256;

/// Some rows of one row-major f32 buffer of the workspace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub buffer: usize,
    pub first_row: usize,
    pub rows: usize,
    pub columns: usize,
}

impl Span {
    pub fn rows(self, rows: Range<usize>) -> Self {
        debug_assert!(rows.end <= self.rows);
        Self { first_row: self.first_row + rows.start, rows: rows.len(), ..self }
    }

    pub fn first(self, rows: usize) -> Self {
        self.rows(0..rows)
    }

    /// The elements of its buffer that it covers.
    pub fn elements(self) -> Range<usize> {
        self.first_row * self.columns..(self.first_row + self.rows) * self.columns
    }
}

/// Rows divided by their root mean square, and what each was multiplied by.
#[derive(Clone, Copy)]
pub struct Normed {
    pub values: Span,
    pub scales: Span,
}

impl Normed {
    pub fn rows(self, rows: Range<usize>) -> Self {
        Self { values: self.values.rows(rows.clone()), scales: self.scales.rows(rows) }
    }
}

/// What one block's backward pass needs from its forward pass.
///
/// T is the tokens, D the width, N the heads, H their size and V the vocabulary.
#[derive(Clone, Copy)]
pub struct BlockBuffers {
    /// `[T, D]` and `[T, 1]`.
    pub attention_input: Normed,
    /// `[T, 3NH]`, with q and k normalised and rotated, and `[T, 2N]`.
    pub qkv: Normed,
    /// `[T, NH]`.
    pub mixed: Span,
    /// `[T, N]`: the logarithm of each softmax's denominator.
    pub log_sums: Span,
    /// `[T, D]` and `[T, 1]`.
    pub mlp_input: Normed,
    /// `[T, 4D]`, before GELU.
    pub hidden: Span,
    /// `[T, 4D]`, after it.
    pub activated: Span,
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

pub struct Workspace {
    /// Each buffer's place in one flat array. Buffers that are never in use together overlap.
    pub places: Vec<Range<usize>>,
    pub purpose: Purpose,
    /// `[T, D]`: the residual stream.
    pub stream: Span,
    /// `[T, D]` for each block, when recomputing.
    pub block_inputs: Vec<Span>,
    pub blocks: Vec<BlockBuffers>,
    /// `[T, D]` and `[T, 1]`.
    pub head_input: Normed,
    /// `[T, V]`, or fewer rows at a time. The loss overwrites them with their gradient.
    pub logits: Span,
    /// `[V, D]`: where the output embedding's gradient is summed, if the logits are not kept whole.
    pub head_gradient: Option<Span>,
    /// `[T, D]`.
    pub d_stream: Span,
    /// `[T, D]`: the gradient of a norm's output.
    pub d_normed: Span,
    /// `[T, NH]`.
    pub d_mixed: Span,
    /// `[T, 3NH]`.
    pub d_qkv: Span,
    /// `[T, 4D]`.
    pub d_hidden: Span,
}

#[derive(Default)]
struct Carver {
    places: Vec<Range<usize>>,
    next: usize,
}

impl Carver {
    fn span(&mut self, rows: usize, columns: usize) -> Span {
        self.places.push(self.next..self.next + rows * columns);
        self.next += (rows * columns).next_multiple_of(16);
        Span { buffer: self.places.len() - 1, first_row: 0, rows, columns }
    }

    fn normed(&mut self, rows: usize, columns: usize, scales: usize) -> Normed {
        Normed { values: self.span(rows, columns), scales: self.span(rows, scales) }
    }

    fn block(&mut self, config: &ModelConfig, tokens: usize) -> BlockBuffers {
        let (width, heads, attention_width) = (config.width, config.heads, config.attention_width());
        BlockBuffers {
            attention_input: self.normed(tokens, width, 1),
            qkv: self.normed(tokens, 3 * attention_width, 2 * heads),
            mixed: self.span(tokens, attention_width),
            log_sums: self.span(tokens, heads),
            mlp_input: self.normed(tokens, width, 1),
            hidden: self.span(tokens, 4 * width),
            activated: self.span(tokens, 4 * width),
        }
    }
}

impl Workspace {
    /// Room for batches of up to `tokens` tokens.
    pub fn new(config: &ModelConfig, tokens: usize, purpose: Purpose) -> Self {
        let ModelConfig { width, layers, vocabulary, .. } = *config;
        let mut carver = Carver::default();
        let backward_rows = if purpose == Purpose::Generating { 0 } else { tokens };
        let (stream, d_stream, d_normed) = (
            carver.span(tokens, width),
            carver.span(backward_rows, width),
            carver.span(backward_rows, width),
        );
        let kept_inputs = if purpose == Purpose::Recomputing { layers } else { 0 };
        let block_inputs = (0..kept_inputs).map(|_| carver.span(tokens, width)).collect();

        // From `shared` on, the head's buffers and the blocks' take turns.
        let mut shared = carver.next;
        let first = carver.block(config, tokens);
        let later = (1..layers).map(|_| match purpose {
            Purpose::Training => carver.block(config, tokens),
            Purpose::Recomputing => first,
            Purpose::Generating => BlockBuffers {
                qkv: carver.normed(tokens, 3 * config.attention_width(), 2 * config.heads),
                ..first
            },
        });
        let blocks = [first].into_iter().chain(later).collect();
        let after_blocks = carver.next;
        if purpose != Purpose::Recomputing {
            shared = after_blocks;
        }
        let d_mixed = carver.span(backward_rows, config.attention_width());
        let d_qkv = carver.span(backward_rows, 3 * config.attention_width());
        carver.next = after_blocks;
        let d_hidden = carver.span(backward_rows, 4 * width);

        carver.next = shared;
        let head_input = carver.normed(tokens, width, 1);
        // Whole logits let the gradient be made in blocks. Past this many tokens the gradient is the smaller.
        let (logits, head_gradient) = match purpose {
            Purpose::Generating => (carver.span(1, vocabulary), None),
            _ if tokens <= width + LOSS_BLOCK => (carver.span(tokens, vocabulary), None),
            _ => (carver.span(LOSS_BLOCK, vocabulary), Some(carver.span(vocabulary, width))),
        };
        let places = carver.places;
        Self {
            places,
            purpose,
            stream,
            block_inputs,
            blocks,
            head_input,
            logits,
            head_gradient,
            d_stream,
            d_normed,
            d_mixed,
            d_qkv,
            d_hidden,
        }
    }

    /// The f32 elements of the flat array.
    pub fn elements(&self) -> usize {
        self.places.iter().map(|place| place.end).max().unwrap_or(0)
    }
}
