//! A shader, put together from its files for the tensors that it is given.

use crate::{Dtype, Tensor};

/// A compute shader over [`Tensor`]s, for [`Gpu::dispatch`](crate::Gpu::dispatch). Keep it in a `static`.
///
/// Its WGSL declares `struct Parameters` and an entry point `main`, and can use:
///
/// | | |
/// |---|---|
/// | `frame.parameters` | The dispatch's parameters |
/// | `group_index(workgroup_id)`, `frame.groups.x` | This workgroup's index, and the count. Indices past it must do nothing |
/// | `len_NAME()`, `at_NAME(i)` | The length of the tensor `NAME`, and an element as f32 |
/// | `quad_NAME(q)`, `set_quad_NAME(q, v)` | Elements `4q` to `4q + 3`. Blocks can only be read |
/// | `set_NAME(i, v)`, `word_NAME(i)`, `set_word_NAME(i, v)` | One element of a 32-bit tensor, unless it is [bound as vectors](Self::in_quads) |
/// | `workgroup_sum(lane, vec4)` | A sum over a workgroup of 64 |
/// | `settled(vec4)`, `settled_one(f32)` | The value, computed as it is written even under fast math |
/// | `ceil_div(a, b)` | A quotient, rounded up |
#[derive(Debug)]
pub struct Kernel {
    pub(crate) name: &'static str,
    pub(crate) tensors: &'static [&'static str],
    sources: &'static [&'static str],
    /// What comes before those.
    preamble: &'static str,
    /// How many of the first tensors may be bound as vectors.
    vectors: usize,
    pub(crate) needs_zeros: bool,
}

/// How a shader reaches one tensor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Access {
    /// Both 32-bit types count as f32.
    pub dtype: Dtype,
    pub is_aligned: bool,
    /// The tensor whose binding it uses: mostly itself.
    pub owner: usize,
}

impl Kernel {
    /// `sources` are joined. There may be up to eight `tensors`.
    pub const fn new(
        name: &'static str,
        tensors: &'static [&'static str],
        sources: &'static [&'static str],
    ) -> Self {
        Self { name, tensors, sources, preamble: "", vectors: 0, needs_zeros: true }
    }

    /// Promises that the shader writes only quads, so that aligned tensors can be bound as vectors.
    #[must_use]
    pub const fn in_quads(self) -> Self {
        self.first_in_quads(usize::MAX)
    }

    /// Promises that the shader writes only quads of its first `count` tensors.
    #[must_use]
    pub const fn first_in_quads(self, count: usize) -> Self {
        Self { vectors: count, ..self }
    }

    /// Makes it a matmul, for [`Matmul::finished_by`](crate::Matmul::finished_by).
    ///
    /// Its sources then declare only `fn finish(place: u32, value: f32) -> f32`, which gives what is written to
    /// that place of the output. They can use that place of the tensor `beside`, and the four numbers
    /// `frame.parameters.finish`.
    #[must_use]
    pub const fn after_matmul(self) -> Self {
        let tensors = &["left", "right", "other_left", "other_right", "out", "other_out", "beside"];
        Self {
            tensors,
            preamble: include_str!("shaders/matmul.wgsl"),
            vectors: 4,
            needs_zeros: false,
            ..self
        }
    }

    pub(crate) fn is_matmul(&self) -> bool {
        !self.preamble.is_empty()
    }

    /// Promises that the shader writes workgroup memory before it reads it, which then need not be zeroed.
    #[must_use]
    pub const fn unzeroed(self) -> Self {
        Self { needs_zeros: false, ..self }
    }

    /// The name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The names of its tensors.
    pub fn tensors(&self) -> &'static [&'static str] {
        self.tensors
    }

    /// The whole WGSL, if the tensors in `bf16` have that type, and all or none are aligned.
    pub fn wgsl(&self, bf16: &[&str], aligned: bool) -> String {
        self.wgsl_with(&|name| if bf16.contains(&name) { Dtype::Bf16 } else { Dtype::F32 }, aligned)
    }

    /// The whole WGSL for tensors of the types that `dtype_of` gives.
    pub fn wgsl_with(&self, dtype_of: &dyn Fn(&str) -> Dtype, aligned: bool) -> String {
        let access = |(owner, name): (usize, &&str)| Access {
            dtype: dtype_of(name),
            is_aligned: aligned && owner < self.vectors,
            owner,
        };
        self.source(&self.tensors.iter().enumerate().map(access).collect::<Vec<_>>(), false)
    }

    pub(crate) fn access(&self, slot: usize, tensor: &Tensor, owner: usize) -> Access {
        let is_aligned = slot < self.vectors
            && tensor.dtype != Dtype::Q8
            && tensor.offset().is_multiple_of(4 * tensor.dtype.bytes() as u64)
            && tensor.len.is_multiple_of(4);
        Access {
            dtype: if tensor.dtype == Dtype::U32 { Dtype::F32 } else { tensor.dtype },
            is_aligned,
            owner,
        }
    }

    /// False only if the shader has no way to write the tensor.
    pub(crate) fn writes(&self, slot: usize) -> bool {
        let name = self.tensors[slot];
        let ways = ["set_", "set_quad_", "set_word_"].map(|way| format!("{way}{name}"));
        let mut sources = self.sources.iter().chain([&self.preamble]);
        sources.any(|source| ways.iter().chain([&format!("{name}_memory")]).any(|way| source.contains(way)))
    }

    pub(crate) fn source(&self, accesses: &[Access], has_subgroups: bool) -> String {
        let reduction = match has_subgroups {
            true => include_str!("shaders/reduce_in_subgroups.wgsl"),
            false => include_str!("shaders/reduce.wgsl"),
        };
        let mut source = [include_str!("shaders/frame.wgsl"), reduction].concat();
        for (slot, (name, access)) in self.tensors.iter().zip(accesses).enumerate() {
            let (element, template) = match (access.dtype, access.is_aligned) {
                (Dtype::F32 | Dtype::U32, false) => ("u32", include_str!("shaders/access/words.wgsl")),
                (Dtype::F32 | Dtype::U32, true) => {
                    ("vec4<f32>", include_str!("shaders/access/aligned_words.wgsl"))
                }
                (Dtype::Bf16, false) => ("u32", include_str!("shaders/access/halves.wgsl")),
                (Dtype::Bf16, true) => ("vec2<u32>", include_str!("shaders/access/aligned_halves.wgsl")),
                (Dtype::Q8, _) => ("u32", include_str!("shaders/access/blocks.wgsl")),
            };
            let memory = format!("{}_memory", self.tensors[access.owner]);
            if access.owner == slot {
                let binding = slot + 1;
                source += &format!(
                    "@group(0) @binding({binding}) var<storage, read_write> {memory}: array<{element}>;\n"
                );
            }
            source += &[include_str!("shaders/access/shared.wgsl"), template]
                .concat()
                .replace("MEMORY", &memory)
                .replace("SLOT", &slot.to_string())
                .replace("NAME", name);
        }
        source + self.preamble + &self.sources.concat()
    }
}

/// One 32-bit field of a kernel's `Parameters`: an `f32`, or a `u32` from a count or a flag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Word(pub(crate) u32);

impl From<f32> for Word {
    fn from(value: f32) -> Self {
        Self(value.to_bits())
    }
}

impl From<f64> for Word {
    fn from(value: f64) -> Self {
        (value as f32).into()
    }
}

impl From<u32> for Word {
    fn from(value: u32) -> Self {
        Self(value)
    }
}

/// Saturates.
impl From<usize> for Word {
    fn from(value: usize) -> Self {
        Self(value.try_into().unwrap_or(u32::MAX))
    }
}

impl From<bool> for Word {
    fn from(value: bool) -> Self {
        Self(value.into())
    }
}

/// An array of [`Word`]s, from values of any of its types.
#[macro_export]
macro_rules! words {
    ($($value:expr),* $(,)?) => {
        [$($crate::Word::from($value)),*]
    };
}

/// Declares a `static` [`Kernel`] for each line, and `KERNELS`, the list of them all.
///
/// After the folder of the `.wgsl` files, a line is `NAME: "file" + "shared file", [tensors];`, with
/// `.in_quads()`, `.unzeroed()` or another of its promises after the tensors.
#[macro_export]
macro_rules! kernels {
    ($folder:literal; $($name:ident: $file:literal $(+ $shared:literal)*, [$($tensor:ident),*] $(.$option:ident($($value:expr)?))*;)*) => {
        $(pub(crate) static $name: $crate::Kernel = $crate::Kernel::new(
            $file,
            &[$(stringify!($tensor)),*],
            &[$(include_str!(concat!($folder, $shared, ".wgsl")),)* include_str!(concat!($folder, $file, ".wgsl"))],
        )$(.$option($($value)?))*;)*

        /// Every shader here, for translating or inspecting them ahead of time.
        pub static KERNELS: &[&$crate::Kernel] = &[$(&$name),*];
    };
}
