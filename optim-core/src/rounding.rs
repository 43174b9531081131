//! How a new f32 weight becomes 16 or 8 bits, and where the noise for that and for slow averages comes from.

use rand_core::{Rng, SeedableRng};

/// How weights of 16 or 8 bits are rounded after a step. Wider weights ignore it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rounding {
    /// To the nearer neighbour, ties to even. An update below half a unit in the last place is lost.
    Nearest,
    /// To either neighbour, with the chances that make the result right on average.
    Stochastic(RoundingKey),
}

impl Rounding {
    /// The same rounding with noise of its own for the tensor `name`.
    #[must_use]
    pub fn for_tensor(self, name: &str) -> Self {
        match self {
            Self::Nearest => self,
            Self::Stochastic(RoundingKey(key)) => Self::Stochastic(RoundingKey(
                name.bytes().fold(mix(key), |key, byte| mix(key ^ u64::from(byte))),
            )),
        }
    }

    /// The same rounding with other noise, for state that starts afresh after `steps` of a run. Its own
    /// count is back at zero, and would draw the noise that the weights have already had.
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

/// All the noise of one step of one tensor.
#[derive(Clone, Copy)]
pub(crate) struct Dice {
    pub rounding: Rounding,
    pub step: u64,
}

impl Dice {
    #[inline]
    pub fn for_weights(self) -> Option<Noise> {
        (self.rounding != Rounding::Nearest).then(|| Noise::from_seed(self.seed()))
    }

    /// A slow average needs noise however the weights are rounded.
    pub fn for_moment(self, moment: usize) -> Noise {
        Noise::from_seed(mix(self.seed().wrapping_add(moment as u64)))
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

/// One step's rounding noise for one tensor. It needs only 32-bit arithmetic, so a shader can match it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Noise {
    seeds: [u32; 2],
}

impl Noise {
    pub(crate) const STRIDE: u32 = 0x9E37_79B9;
    pub(crate) const MULTIPLIERS: [u32; 2] = [0x7FEB_352D, 0x846C_A68B];

    /// For a loop without branches, whose draws then count for nothing.
    pub(crate) const UNUSED: Self = Self { seeds: [0; 2] };

    /// What fills the table of a backend that has no bitwise operators.
    #[cfg(feature = "alloc")]
    pub(crate) const TABLE: Self = Self { seeds: [0x243F_6A88, 0x85A3_08D3] };

    fn from_seed(seed: u64) -> Self {
        Self { seeds: [seed as u32, (seed >> 32) as u32] }
    }

    /// The two words from which [`bits`](Self::bits) is computed.
    pub fn seeds(self) -> [u32; 2] {
        self.seeds
    }

    /// Sixteen uniform bits for the element at this row-major index.
    ///
    /// For bf16, add them to the new weight's f32 bit pattern and keep the top half. In wrapping
    /// 32-bit arithmetic they are:
    ///
    /// ```text
    /// x = element·0x9E3779B9 + seeds[0]
    /// x = (x ^ x >> 16)·0x7FEB352D ^ seeds[1]
    /// x = (x ^ x >> 15)·0x846CA68B >> 16
    /// ```
    pub fn bits(self, element: usize) -> u16 {
        (self.word(element) >> 16) as u16
    }

    /// A uniform multiple of 2⁻²⁴ in `[0, 1)`: the same hash as [`bits`](Self::bits), shifted by 8 and not 16.
    pub fn fraction(self, element: usize) -> f32 {
        (self.word(element) >> 8) as f32 / (1 << 24) as f32
    }

    /// Other noise, for an element that is rounded twice in one step: the seeds change places.
    pub(crate) fn redrawn(self) -> Self {
        Self { seeds: [self.seeds[1], self.seeds[0]] }
    }

    #[inline(always)]
    pub(crate) fn word(self, element: usize) -> u32 {
        let x = (element as u32).wrapping_mul(Self::STRIDE).wrapping_add(self.seeds[0]);
        let x = (x ^ (x >> 16)).wrapping_mul(Self::MULTIPLIERS[0]) ^ self.seeds[1];
        (x ^ (x >> 15)).wrapping_mul(Self::MULTIPLIERS[1])
    }
}

/// One round of SplitMix64.
fn mix(word: u64) -> u64 {
    let x = word.wrapping_add(0x9E37_79B9_7F4A_7C15);
    let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ (x >> 31)
}
