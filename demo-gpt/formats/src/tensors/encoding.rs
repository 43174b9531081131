//! How a tensor's elements are stored: as floats, or in one of GGUF's quantised blocks.

use gpt_engine::model::WeightType;
use optim_core::{Q8Block, Shape, bf16, f16};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding {
    F32,
    F16,
    Bf16,
    Q4_0,
    Q4_1,
    Q5_0,
    Q5_1,
    Q8_0,
    Q2K,
    Q3K,
    Q4K,
    Q5K,
    Q6K,
    Iq4Nl,
    Iq4Xs,
}

/// What the sixteen values of a nibble stand for in the IQ4 types.
const UNEVEN_LEVELS: [i8; 16] = [-127, -104, -83, -65, -49, -35, -22, -10, 1, 13, 25, 38, 53, 69, 89, 113];

impl Encoding {
    const GGUF_TYPES: [(u32, Self); 15] = {
        use Encoding::*;
        [
            (0, F32),
            (1, F16),
            (2, Q4_0),
            (3, Q4_1),
            (6, Q5_0),
            (7, Q5_1),
            (8, Q8_0),
            (10, Q2K),
            (11, Q3K),
            (12, Q4K),
            (13, Q5K),
            (14, Q6K),
            (20, Iq4Nl),
            (23, Iq4Xs),
            (30, Bf16),
        ]
    };

    pub fn of_gguf_type(number: u32) -> Option<Self> {
        Self::GGUF_TYPES.into_iter().find(|(known, _)| *known == number).map(|(_, encoding)| encoding)
    }

    pub fn gguf_type(self) -> u32 {
        Self::GGUF_TYPES.into_iter().find(|(_, known)| *known == self).map_or(0, |(number, _)| number)
    }

    /// The elements and the bytes of one block.
    pub fn block(self) -> (usize, usize) {
        match self {
            Self::F32 => (1, 4),
            Self::F16 | Self::Bf16 => (1, 2),
            Self::Q4_0 => (32, 18),
            Self::Q4_1 => (32, 20),
            Self::Q5_0 => (32, 22),
            Self::Q5_1 => (32, 24),
            Self::Q8_0 => (32, 34),
            Self::Q2K => (256, 84),
            Self::Q3K => (256, 110),
            Self::Q4K => (256, 144),
            Self::Q5K => (256, 176),
            Self::Q6K => (256, 210),
            Self::Iq4Nl => (32, 18),
            Self::Iq4Xs => (256, 136),
        }
    }

    /// The elements of all the whole blocks in `bytes`.
    pub fn decode(self, bytes: &[u8]) -> Vec<f32> {
        match self {
            Self::F32 => bytes.as_chunks().0.iter().map(|&word| f32::from_le_bytes(word)).collect(),
            Self::F16 => self.each(bytes, |block| [half(block)]),
            Self::Bf16 => {
                bytes.as_chunks().0.iter().map(|&pair| bf16::from_le_bytes(pair).to_f32_const()).collect()
            }
            Self::Q4_0 => {
                self.each(bytes, |block| small_block(block, &block[2..], &[0; 4], -8.0 * half(block)))
            }
            Self::Q4_1 => {
                self.each(bytes, |block| small_block(block, &block[4..], &[0; 4], half(&block[2..])))
            }
            Self::Q5_0 => {
                self.each(bytes, |block| small_block(block, &block[6..], &block[2..], -16.0 * half(block)))
            }
            Self::Q5_1 => {
                self.each(bytes, |block| small_block(block, &block[8..], &block[4..], half(&block[2..])))
            }
            Self::Q8_0 => self.each(bytes, |block| bytemuck::pod_read_unaligned::<Q8Block>(block).values()),
            Self::Q2K => self.each(bytes, two_bit_groups),
            Self::Q3K => self.each(bytes, three_bit_groups),
            Self::Q4K => self.each(bytes, |block| nibble_groups(block, &block[16..], &[0; 32])),
            Self::Q5K => self.each(bytes, |block| nibble_groups(block, &block[48..], &block[16..])),
            Self::Q6K => self.each(bytes, six_bit_groups),
            Self::Iq4Nl => self.each::<32>(bytes, |block| {
                let scale = half(block);
                std::array::from_fn(|place| scale * uneven_level(&block[2..], place))
            }),
            Self::Iq4Xs => self.each(bytes, uneven_groups),
        }
    }

    /// Appends `values`, rounded to nearest.
    pub fn encode(self, values: &[f32], bytes: &mut Vec<u8>) -> anyhow::Result<()> {
        match self {
            Self::F32 => bytes.extend(values.iter().flat_map(|value| value.to_le_bytes())),
            Self::Bf16 => bytes.extend(values.iter().flat_map(|&value| bf16::from_f32(value).to_le_bytes())),
            Self::F16 => values.iter().try_for_each(|&value| append_half(value, bytes))?,
            Self::Q8_0 => {
                let shape = Shape::matrix(1, values.len())?;
                let mut blocks = vec![Q8Block::default(); Q8Block::count(shape)];
                Q8Block::quantize(shape, values, &mut blocks)?;
                bytes.extend_from_slice(bytemuck::cast_slice(&blocks));
            }
            _ => anyhow::bail!("{self:?} cannot be written"),
        }
        Ok(())
    }

    fn each<const N: usize>(self, bytes: &[u8], decode: impl Fn(&[u8]) -> [f32; N]) -> Vec<f32> {
        bytes.chunks_exact(self.block().1).map(decode).collect::<Vec<_>>().into_flattened()
    }
}

/// For a folder that transformers loads, which has no blocks.
impl From<WeightType> for Encoding {
    fn from(weights: WeightType) -> Self {
        match weights {
            WeightType::F32 => Self::F32,
            WeightType::Bf16 | WeightType::Q8 => Self::Bf16,
        }
    }
}

fn append_half(value: f32, bytes: &mut Vec<u8>) -> anyhow::Result<()> {
    anyhow::ensure!(f16::from_f32(value).is_finite(), "a weight is too large for f16: use bf16");
    bytes.extend(f16::from_f32(value).to_le_bytes());
    Ok(())
}

fn half(bytes: &[u8]) -> f32 {
    f16::from_le_bytes([bytes[0], bytes[1]]).to_f32_const()
}

/// Number `place` of `BITS` bits, where each `RUN` bytes hold a run of numbers in their lowest bits, the
/// next run in the bits above, and so on. Every quantised block is made of this packing.
fn field<const BITS: usize, const RUN: usize>(bytes: &[u8], place: usize) -> u8 {
    let (run, runs_in_a_byte) = (place / RUN, 8 / BITS);
    (bytes[run / runs_in_a_byte * RUN + place % RUN] >> (run % runs_in_a_byte * BITS)) & ((1 << BITS) - 1)
}

fn small_block(block: &[u8], nibbles: &[u8], fifth_bits: &[u8], offset: f32) -> [f32; 32] {
    let scale = half(block);
    std::array::from_fn(|place| {
        scale * f32::from(field::<4, 16>(nibbles, place) | field::<1, 1>(fifth_bits, place) << 4) + offset
    })
}

fn two_bit_groups(block: &[u8]) -> [f32; 256] {
    let (scale, least) = (half(&block[80..]), half(&block[82..]));
    std::array::from_fn(|place| {
        let group = block[place / 16];
        scale * f32::from(group & 15) * f32::from(field::<2, 32>(&block[16..], place))
            - least * f32::from(group >> 4)
    })
}

fn three_bit_groups(block: &[u8]) -> [f32; 256] {
    let scale = half(&block[108..]);
    std::array::from_fn(|place| {
        let group = field::<4, 8>(&block[96..], place / 16) | field::<2, 4>(&block[104..], place / 16) << 4;
        let level = field::<2, 32>(&block[32..], place) | field::<1, 32>(block, place) << 2;
        scale * (f32::from(group) - 32.0) * (f32::from(level) - 4.0)
    })
}

fn nibble_groups(block: &[u8], nibbles: &[u8], fifth_bits: &[u8]) -> [f32; 256] {
    // The last four groups keep their two top bits above the six bits of the first four.
    let six_bits = |which: usize, group: usize| match group.checked_sub(4) {
        None => block[4 + 4 * which + group] & 63,
        Some(late) => (block[12 + late] >> (4 * which)) & 15 | (block[4 + 4 * which + late] >> 6) << 4,
    };
    let [scales, leasts]: [[f32; 8]; 2] = [0, 1].map(|which| {
        std::array::from_fn(|group| half(&block[2 * which..]) * f32::from(six_bits(which, group)))
    });
    std::array::from_fn(|place| {
        let level = field::<4, 32>(nibbles, place) | field::<1, 32>(fifth_bits, place) << 4;
        scales[place / 32] * f32::from(level) - leasts[place / 32]
    })
}

fn six_bit_groups(block: &[u8]) -> [f32; 256] {
    let scale = half(&block[208..]);
    std::array::from_fn(|place| {
        let level = field::<4, 64>(block, place) | field::<2, 32>(&block[128..], place) << 4;
        scale * f32::from(block[192 + place / 16] as i8) * (f32::from(level) - 32.0)
    })
}

fn uneven_level(nibbles: &[u8], place: usize) -> f32 {
    UNEVEN_LEVELS[usize::from(field::<4, 16>(nibbles, place))].into()
}

fn uneven_groups(block: &[u8]) -> [f32; 256] {
    let scale = half(block);
    std::array::from_fn(|place| {
        let group = field::<4, 1>(&block[4..], place / 32) | field::<2, 1>(&block[2..], place / 32) << 4;
        scale * (f32::from(group) - 32.0) * uneven_level(&block[8..], place)
    })
}
