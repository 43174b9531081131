//! A workspace that keeps to a budget, by keeping less of a longer example for its backward pass.

use super::{Purpose, Room, Span, Workspace};
use crate::model::{ModelConfig, WeightType};

/// How the LM head goes through the vocabulary.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct LmHeadLayout {
    /// The tokens of the vocabulary that are taken at a time.
    pub block: usize,
    /// A row for each band of blocks. Sums are taken within each and then across them, whatever the threads.
    pub scratch: Span,
    /// A row for each of the first blocks: its `[targets, block]` unnormalised probabilities, packed.
    pub shares: Span,
}

impl LmHeadLayout {
    /// The block and the bands.
    pub(super) fn cuts(config: &ModelConfig, targets: usize) -> (usize, usize) {
        let block = ((1 << 18) / targets.max(1) / 192).clamp(4, 32) * 192;
        let block = block.min(config.vocabulary.div_ceil(4).next_multiple_of(16));
        (block, ((1 << 20) / Self::band_len(config, targets, block).max(1)).clamp(1, 8) * 2)
    }

    /// The most tokens of the vocabulary that a step on so many targets may keep to. A long answer has too many
    /// likely tokens, and gets 0.
    pub fn sampled_tokens(config: &ModelConfig, targets: usize) -> usize {
        if targets > 512 { 0 } else { (2048 + 32 * targets).min(8192).min(config.vocabulary / 2) }
    }

    /// The f32 elements that those tokens take outside the workspace: their logits, and their rows of the gradient.
    pub fn sampled_len(config: &ModelConfig, room: Room) -> usize {
        let (targets, width) =
            (room.targets.min(512), if config.lora_rank.is_some() { 0 } else { config.width });
        Self::sampled_tokens(config, targets) * (targets + width) + room.tokens * width
    }

    /// For each target: the input's gradient, a block of logits, and three numbers.
    pub(super) fn band_len(config: &ModelConfig, targets: usize, block: usize) -> usize {
        (targets * (config.width + block + 3)).next_multiple_of(16)
    }
}

/// What is kept beyond the least that a backward pass needs.
#[derive(Clone, Copy)]
pub struct Kept {
    /// It is kept in bf16 unless these are f32.
    weights: WeightType,
    pub logit_blocks: usize,
    pub saved_activations: usize,
}

impl Kept {
    /// The f32 elements that so many values take.
    pub(super) fn packed(self, values: usize) -> usize {
        if self.weights == WeightType::F32 { values } else { values.div_ceil(2) }
    }

    pub(super) fn saved_len(self, config: &ModelConfig, tokens: usize) -> usize {
        let design = &config.design;
        let columns = config.qkv_width()
            + config.mlp_width() * (1 + usize::from(design.is_gated))
            + config.width * (1 + usize::from(design.norms_branches));
        self.packed(tokens * columns)
    }
}

#[derive(Clone, Copy)]
pub struct Budget {
    /// The f32 elements, or more where the largest batch cannot do with less.
    pub elements: usize,
    least: Kept,
    purpose: Purpose,
    skips_vocabulary: bool,
}

impl Budget {
    /// Enough for all that a small model computes on a hundred or two tokens.
    pub const USUAL_BYTES: usize = 112_000_000;

    /// With `Purpose::Training`, every block keeps its activations whatever they take.
    pub fn new(
        config: &ModelConfig,
        largest: Room,
        purpose: Purpose,
        (weights, skips_vocabulary): (WeightType, bool),
        bytes: usize,
    ) -> Self {
        let beside = if skips_vocabulary { LmHeadLayout::sampled_len(config, largest) } else { 0 };
        let wanted = (bytes / 4).saturating_sub(beside);
        let least = Kept { weights, logit_blocks: 0, saved_activations: 0 };
        let needed = Workspace::laid_out(config, largest, purpose, Some(least)).elements();
        let allowed = if purpose == Purpose::Training { needed + wanted } else { needed.max(wanted) };
        let own = Self { elements: allowed, least, purpose, skips_vocabulary };
        Self {
            elements: allowed
                .min(own.with_all_logits(config, largest, Purpose::Training).elements())
                .max(needed),
            ..own
        }
    }

    fn logit_blocks(&self, config: &ModelConfig, room: Room) -> usize {
        if config.lora_rank.is_some()
            || (self.skips_vocabulary && LmHeadLayout::sampled_tokens(config, room.targets) > 0)
        {
            0
        } else {
            config.vocabulary.div_ceil(LmHeadLayout::cuts(config, room.targets).0)
        }
    }

    fn with_all_logits(&self, config: &ModelConfig, room: Room, purpose: Purpose) -> Workspace {
        Workspace::laid_out(
            config,
            room,
            purpose,
            Some(Kept { logit_blocks: self.logit_blocks(config, room), ..self.least }),
        )
    }

    /// For a batch that is only evaluated.
    pub fn least(&self, config: &ModelConfig, room: Room) -> Workspace {
        Workspace {
            reserved: self.elements,
            ..Workspace::laid_out(config, room, Purpose::Recomputing, Some(self.least))
        }
    }

    /// Logits come first, as they are wanted twice.
    pub fn fit(&self, config: &ModelConfig, room: Room) -> Workspace {
        let whole = self.with_all_logits(config, room, Purpose::Training);
        if whole.elements() <= self.elements {
            return Workspace { reserved: self.elements, ..whole };
        }
        let mut spare = self
            .elements
            .saturating_sub(Workspace::laid_out(config, room, self.purpose, Some(self.least)).elements());
        let mut afford = |wanted: usize, each: usize| {
            let count = wanted.min(spare / (each + 16));
            spare -= count * (each + 16);
            count
        };
        let block = LmHeadLayout::cuts(config, room.targets).0;
        let logit_blocks = afford(self.logit_blocks(config, room), self.least.packed(room.targets * block));
        let saved_activations = afford(
            if self.purpose == Purpose::Training { 0 } else { config.layers },
            self.least.saved_len(config, room.tokens),
        );
        Workspace {
            reserved: self.elements,
            ..Workspace::laid_out(
                config,
                room,
                self.purpose,
                Some(Kept { logit_blocks, saved_activations, ..self.least }),
            )
        }
    }
}
