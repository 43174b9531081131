//! The counter-based hash behind stochastic rounding.

/// One step's rounding noise for one tensor. It needs only 32-bit arithmetic, so a shader can match it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Noise {
    seeds: [u32; 2],
    /// The place of element 0 in the whole tensor, which `seeds` already takes into account.
    offset: u32,
}

impl Noise {
    pub(crate) const STRIDE: u32 = 0x9E37_79B9;
    pub(crate) const MULTIPLIERS: [u32; 2] = [0x7FEB_352D, 0x846C_A68B];

    /// For a loop without branches, whose draws then count for nothing.
    pub(crate) const UNUSED: Self = Self { seeds: [0; 2], offset: 0 };

    /// The seeds of the noise table, for a backend that has no bitwise operators.
    #[cfg(feature = "alloc")]
    pub(crate) const TABLE: Self = Self { seeds: [0x243F_6A88, 0x85A3_08D3], offset: 0 };

    pub(crate) fn from_seed(seed: u64) -> Self {
        Self { seeds: [seed as u32, (seed >> 32) as u32], offset: 0 }
    }

    /// The same stream, for a shard that starts at element `offset` of the whole tensor.
    #[inline]
    pub(crate) fn starting_at(self, offset: u32) -> Self {
        let shift = offset.wrapping_sub(self.offset).wrapping_mul(Self::STRIDE);
        Self { seeds: [self.seeds[0].wrapping_add(shift), self.seeds[1]], offset }
    }

    #[cfg(feature = "alloc")]
    pub(crate) fn offset(self) -> u32 {
        self.offset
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

    /// Fresh noise, for an element that is rounded twice in one step: the seeds change places.
    pub(crate) fn redrawn(self) -> Self {
        let [first, second] = self.starting_at(0).seeds;
        Self { seeds: [second, first], offset: 0 }.starting_at(self.offset)
    }

    #[inline(always)]
    pub(crate) fn word(self, element: usize) -> u32 {
        let x = (element as u32).wrapping_mul(Self::STRIDE).wrapping_add(self.seeds[0]);
        let x = (x ^ (x >> 16)).wrapping_mul(Self::MULTIPLIERS[0]) ^ self.seeds[1];
        (x ^ (x >> 15)).wrapping_mul(Self::MULTIPLIERS[1])
    }
}
