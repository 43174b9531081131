//! The keys of a GGUF file's architecture. Any that no family has asked for is refused in the end.

use std::cell::RefCell;
use std::collections::HashSet;
use std::f64::consts::TAU;

use anyhow::{Context, Result, bail, ensure};
use gpt_engine::model::{LayerSet, Rope, RopeScaling};

use crate::tensors::gguf::Keys;

/// These say nothing of what the text model computes.
const HARMLESS: [&str; 7] = [
    "vocab_size",
    "vision.",
    "mm.",
    "tensor_data_layout",
    "pooling_type",
    "rope.scaling.finetuned",
    "rope.scaling.original_context_length",
];

pub struct GgufKeys<'a> {
    keys: &'a Keys,
    prefix: String,
    pub vocabulary: usize,
    divisors: Option<&'a [f32]>,
    asked: RefCell<HashSet<String>>,
    notes: RefCell<Vec<String>>,
}

impl<'a> GgufKeys<'a> {
    pub(super) fn new(
        keys: &'a Keys,
        architecture: &str,
        vocabulary: usize,
        divisors: Option<&'a [f32]>,
    ) -> Self {
        let (prefix, asked, notes) = (format!("{architecture}."), RefCell::default(), RefCell::default());
        Self { keys, prefix, vocabulary, divisors, asked, notes }
    }

    /// The key's whole name, if the file has it.
    fn ask(&self, key: &str) -> Option<String> {
        self.asked.borrow_mut().insert(key.into());
        Some(format!("{}{key}", self.prefix)).filter(|name| self.keys.has(name))
    }

    pub fn has(&self, key: &str) -> bool {
        self.ask(key).is_some()
    }

    pub fn note(&self, note: &str) {
        self.notes.borrow_mut().push(note.into());
    }

    /// A list counts if it has the same number for each layer.
    pub fn number(&self, key: &str) -> Result<Option<f64>> {
        let Some(name) = self.ask(key) else { return Ok(None) };
        let even = || {
            self.keys
                .numbers(&name)
                .filter(|all| all.windows(2).all(|two| two[0] == two[1]))?
                .first()
                .copied()
        };
        self.keys.number(&name).or_else(even).map(Some).with_context(|| format!("`{name}` is not one number"))
    }

    pub fn size(&self, key: &str) -> Result<Option<usize>> {
        let size = self.number(key)?;
        ensure!(
            size.is_none_or(|size| size >= 0.0 && size.fract() == 0.0),
            "`{}{key}` is not a size",
            self.prefix
        );
        Ok(size.map(|size| size as usize))
    }

    pub fn needed(&self, key: &str) -> Result<usize> {
        self.size(key)?.with_context(|| format!("it has no key `{}{key}`", self.prefix))
    }

    /// Refuses any value of `key` but this one.
    pub fn only(&self, key: &str, only: f64) -> Result<()> {
        let found = self.number(key)?.unwrap_or(only);
        ensure!(found == only, "`{}{key}` is {found}, and only {only} is supported", self.prefix);
        Ok(())
    }

    /// The window's pattern is a list that is true for each local layer, or the period of the global ones.
    pub fn local_layers(&self, layers: usize, default_period: usize) -> Result<LayerSet> {
        const KEY: &str = "attention.sliding_window_pattern";
        if let Some((list, name)) = self.ask(KEY).and_then(|name| Some((self.keys.numbers(&name)?, name))) {
            let is_whole = list.len() == layers && list.iter().all(|flag| [0.0, 1.0].contains(flag));
            ensure!(is_whole, "`{name}` must have true or false for each of the {layers} layers");
            return Ok(LayerSet::of(layers, |layer| list[layer] == 1.0));
        }
        let period = self.size(KEY)?.unwrap_or(default_period);
        Ok(LayerSet::of(layers, |layer| !(layer + 1).is_multiple_of(period)))
    }

    /// `None` if the file says nothing of any scaling.
    pub fn scaling(&self, base: f64, head_size: usize) -> Result<Option<RopeScaling>> {
        self.only("rope.dimension_count", head_size as f64)?;
        self.only("rope.scaling.attn_factor", 1.0)?;
        let kind = self.ask("rope.scaling.type").map(|name| self.keys.text(&name).unwrap_or_default());
        let inverse = self.number("rope.freq_scale")?.map(f64::recip);
        let factor = self.number("rope.scaling.factor")?.or(self.number("rope.scale_linear")?).or(inverse);
        let linear = match kind {
            Some("none") => Some(1.0),
            None | Some("linear") => factor.filter(|factor| *factor != 0.0),
            Some(other) => bail!(
                "`{}rope.scaling.type` is `{}`, which is not supported",
                self.prefix,
                other.escape_debug()
            ),
        };
        let Some(divisors) = self.divisors else { return Ok(linear.map(RopeScaling::Linear)) };
        let fitted =
            by_turns(base, head_size, divisors).filter(|_| linear.is_none_or(|factor| factor == 1.0));
        fitted
            .map(Some)
            .context("`rope_freqs.weight` does not hold a `llama3` rope scaling, and no other is supported")
    }

    /// Returns the notes.
    pub(super) fn finish(self) -> Result<Vec<String>> {
        [("attention.causal", 1.0), ("expert_count", 0.0), ("expert_used_count", 0.0)]
            .into_iter()
            .try_for_each(|(key, only)| self.only(key, only))?;
        let asked = self.asked.borrow();
        let own = self.keys.names().filter_map(|name| name.strip_prefix(&self.prefix));
        let unknown = own
            .filter(|key| !asked.contains(*key) && !HARMLESS.iter().any(|start| key.starts_with(start)))
            .min();
        if let Some(key) = unknown {
            bail!(
                "the key `{}{}` is not supported, and may change what the model computes",
                self.prefix,
                key.escape_debug()
            );
        }
        Ok(self.notes.take())
    }
}

/// A scaling that gives these divisors. They are all that the file keeps of the one that made them.
fn by_turns(base: f64, head_size: usize, divisors: &[f32]) -> Option<RopeScaling> {
    const POSITIONS: f64 = 8192.0;
    let factor = f64::from(divisors.iter().copied().fold(1.0, f32::max));
    let turns = Rope::plain(base).pairs(head_size).map(|(frequency, _)| POSITIONS * frequency / TAU);
    let kept =
        divisors.iter().map(|&divisor| (1.0 / f64::from(divisor) - 1.0 / factor) / (1.0 - 1.0 / factor));
    let points: Vec<(f64, f64)> = turns.zip(kept).collect();
    // What is kept lies on a line over the turns, wherever it is neither 0 nor 1.
    let lines = points.windows(2).map(|two| {
        let run = (two[0].0 - two[1].0) / (two[0].1 - two[1].1);
        let slow = two[1].0 - two[1].1 * run;
        [slow, slow + run]
    });
    let bounds = [[1.0, 4.0]].into_iter().chain(lines).filter(|[slow, fast]| slow < fast);
    let candidates =
        bounds.map(|[slow, fast]| RopeScaling::Llama3 { factor, slow, fast, positions: POSITIONS });
    [RopeScaling::Linear(factor)].into_iter().chain(candidates).find(|&scaling| {
        let found = Rope { base, scaling }.pairs(head_size).zip(divisors);
        divisors.len() == head_size / 2 && { found }
            .all(|((_, found), &given)| (found / f64::from(given) - 1.0).abs() < 1e-4)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scaling_is_found_again_from_its_divisors_and_no_other_passes_for_one() {
        for (head_size, slow, fast, positions) in
            [(128, 1.0, 4.0, 8192.0), (64, 2.0, 30.0, 4096.0), (8, 1.0, 4.0, 300.0), (8, 1.0, 4.0, 40.0)]
        {
            let divisors = |scaling| {
                Rope { base: 5e5, scaling }
                    .pairs(head_size)
                    .map(|(_, divisor)| divisor as f32)
                    .collect::<Vec<_>>()
            };
            let mut given = divisors(RopeScaling::Llama3 { factor: 32.0, slow, fast, positions });
            let found = divisors(by_turns(5e5, head_size, &given).unwrap());
            assert!(found.iter().zip(&given).all(|(found, given)| (found / given - 1.0).abs() < 1e-4));
            given.reverse();
            assert_eq!(by_turns(5e5, head_size, &given), None);
        }
    }
}
