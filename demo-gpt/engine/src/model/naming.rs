//! What each weight is, and what a family calls it.

use anyhow::{Context, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Embedding,
    Hidden,
    /// A vector by which a norm's output is multiplied.
    NormWeight,
    Bias,
    /// One of the two factors that LoRA adds to a hidden matrix. It is f32 whatever the others are.
    Adapter,
}

/// A layer of the decoder that can have a weight, in the order of the weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Embedding,
    Positions,
    Head,
    FinalNorm,
    AttentionNorm,
    Qkv,
    Query,
    Key,
    Value,
    QueryNorm,
    KeyNorm,
    Out,
    AttendedNorm,
    MlpNorm,
    Gate,
    Up,
    Down,
    MlpOutputNorm,
}

impl Part {
    pub const COUNT: usize = Self::MlpOutputNorm as usize + 1;
}

/// What a family calls its weights, in files and in the optimizer's state.
#[derive(Debug, PartialEq, Eq)]
pub struct Naming {
    pub family: &'static str,
    /// `{}` stands for the layer. The first that fits counts, so a table can amend a later one.
    pub parts: &'static [&'static [(Part, &'static str)]],
    /// The ends of a weight's name and of a bias's.
    pub suffixes: [&'static str; 2],
}

impl Naming {
    pub const PAPER: Self = Self {
        family: "paper",
        parts: &[&[
            (Part::Embedding, "embed_in"),
            (Part::Head, "embed_out"),
            (Part::Qkv, "{}.qkv"),
            (Part::Out, "{}.out"),
            (Part::Up, "{}.up"),
            (Part::Down, "{}.down"),
        ]],
        suffixes: ["", ".bias"],
    };

    pub fn name(&self, part: Part, layer: usize, role: Role) -> Result<String> {
        let found = self.parts.iter().copied().flatten().find(|(named, _)| *named == part);
        let (_, pattern) = found.with_context(|| format!("a `{}` model has no {part:?}", self.family))?;
        Ok(pattern.replace("{}", &layer.to_string()) + self.suffixes[usize::from(role == Role::Bias)])
    }
}
