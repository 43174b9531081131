//! How a new f32 weight becomes 16 or 8 bits, and where the noise for that and for slow averages comes from.

use rand_core::{Rng, SeedableRng};

use crate::noise::Noise;

/// How weights of 16 or 8 bits are rounded after a step. Wider weights ignore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum Rounding {
    /// To the nearer neighbour, ties to even. An update below half a unit in the last place is lost.
    Nearest,
    /// To either neighbour, with the chances that make the result right on average.
    Stochastic(RoundingKey),
}

impl Rounding {
    /// Derives a key for the tensor `name`, so that no two tensors share their noise.
    #[must_use]
    pub fn for_tensor(self, name: &str) -> Self {
        match self {
            Self::Nearest => self,
            Self::Stochastic(RoundingKey(key)) => Self::Stochastic(RoundingKey(
                name.bytes().fold(mix(key), |key, byte| mix(key ^ u64::from(byte))),
            )),
        }
    }

    /// Derives a new key for state that starts afresh after `steps` of a run. The state's own
    /// step count is back at zero, and would draw the noise that the weights have already had.
    #[cfg(feature = "alloc")]
    pub(crate) fn restarted_after(self, steps: u64) -> Self {
        match self {
            Self::Stochastic(RoundingKey(key)) if steps > 0 => {
                Self::Stochastic(RoundingKey(mix(mix(key) ^ steps)))
            }
            _ => self,
        }
    }
}

/// The random streams of one step of one tensor.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RoundingRng {
    pub rounding: Rounding,
    pub step: u64,
    /// The place of the tensor's first element in a larger one, of which it is a shard.
    pub offset: u32,
}

impl RoundingRng {
    #[inline]
    pub fn for_weights(self) -> Option<Noise> {
        (self.rounding != Rounding::Nearest).then(|| Noise::from_seed(self.seed()).starting_at(self.offset))
    }

    /// The noise of a slot's moving average, which a slow one needs however the weights are rounded.
    pub fn for_ema(self, slot: usize) -> Noise {
        // Streams 2 and 3 are those of 8-bit state.
        self.stream(if slot < 2 { slot } else { slot + 2 })
    }

    /// The noise that rounds slot 0 or 1 to 8 bits.
    pub fn for_packing(self, slot: usize) -> Noise {
        self.stream(2 + slot)
    }

    fn stream(self, number: usize) -> Noise {
        Noise::from_seed(mix(self.seed().wrapping_add(number as u64))).starting_at(self.offset)
    }

    fn seed(self) -> u64 {
        let key = match self.rounding {
            Rounding::Nearest => 0,
            Rounding::Stochastic(RoundingKey(key)) => key,
        };
        mix(key ^ mix(self.step))
    }
}

/// Stochastic, with a fixed key.
impl Default for Rounding {
    fn default() -> Self {
        Self::Stochastic(RoundingKey(0))
    }
}

/// The source of rounding noise, which is a pure function of this key, the step and the element.
///
/// So a result does not depend on threads, vector width, block size or a resume, and replicas that
/// share a key stay identical. The noise for a given key is the same in every release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct RoundingKey(pub(crate) u64);

impl RoundingKey {
    /// Draws the key from a PCG generator with this seed.
    pub fn from_seed(seed: u64) -> Self {
        Self::from_rng(&mut rand_pcg::Pcg32::seed_from_u64(seed))
    }

    /// Draws the key from your own generator.
    pub fn from_rng(rng: &mut (impl Rng + ?Sized)) -> Self {
        Self(rng.next_u64())
    }
}

/// One round of SplitMix64.
fn mix(word: u64) -> u64 {
    let x = word.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ (x >> 31)
}
