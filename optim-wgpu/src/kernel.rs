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
/// | `quad_NAME(q)`, `set_quad_NAME(q, v)` | Elements `4q` to `4q + 3`. Blocks have only `at_NAME` |
/// | `set_NAME(i, v)`, `word_NAME(i)` | One element of a 32-bit tensor, unless the kernel is [`in_quads`](Self::in_quads) |
/// | `workgroup_sum(lane, vec4)` | A sum over a workgroup of 64 |
/// | `ceil_div(a, b)` | A quotient, rounded up |
#[derive(Debug)]
pub struct Kernel {
    pub(crate) name: &'static str,
    pub(crate) tensors: &'static [&'static str],
    sources: &'static [&'static str],
    in_quads: bool,
    pub(crate) needs_zeros: bool,
}

/// How a shader reaches one tensor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Access {
    /// Both 32-bit types count as f32.
    dtype: Dtype,
    is_aligned: bool,
}

impl Kernel {
    /// `sources` are joined. There may be up to eight `tensors`.
    pub const fn new(
        name: &'static str,
        tensors: &'static [&'static str],
        sources: &'static [&'static str],
    ) -> Self {
        Self { name, tensors, sources, in_quads: false, needs_zeros: true }
    }

    /// Promises that the shader writes only quads, so that aligned tensors can be bound as vectors.
    #[must_use]
    pub const fn in_quads(self) -> Self {
        Self { in_quads: true, ..self }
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

    /// The same for tensors of any types.
    pub fn wgsl_with(&self, dtype_of: &dyn Fn(&str) -> Dtype, aligned: bool) -> String {
        let access = |name: &&str| Access { dtype: dtype_of(name), is_aligned: aligned && self.in_quads };
        self.source(&self.tensors.iter().map(access).collect::<Vec<_>>())
    }

    pub(crate) fn access(&self, tensor: &Tensor) -> Access {
        let is_aligned = self.in_quads
            && tensor.offset().is_multiple_of(4 * tensor.dtype.bytes() as u64)
            && tensor.len.is_multiple_of(4);
        Access { dtype: if tensor.dtype == Dtype::U32 { Dtype::F32 } else { tensor.dtype }, is_aligned }
    }

    pub(crate) fn source(&self, accesses: &[Access]) -> String {
        let mut source = [include_str!("shaders/frame.wgsl"), include_str!("shaders/reduce.wgsl")].concat();
        for (slot, (name, access)) in self.tensors.iter().zip(accesses).enumerate() {
            let template = match (access.dtype, access.is_aligned) {
                (Dtype::F32 | Dtype::U32, false) => include_str!("shaders/access/words.wgsl"),
                (Dtype::F32 | Dtype::U32, true) => include_str!("shaders/access/aligned_words.wgsl"),
                (Dtype::Bf16, false) => include_str!("shaders/access/halves.wgsl"),
                (Dtype::Bf16, true) => include_str!("shaders/access/aligned_halves.wgsl"),
                (Dtype::Q8, _) => include_str!("shaders/access/blocks.wgsl"),
            };
            source += &[include_str!("shaders/access/shared.wgsl"), template]
                .concat()
                .replace("NAME", name)
                .replace("SLOT", &slot.to_string());
        }
        source + &self.sources.concat()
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
/// `.in_quads()` or `.unzeroed()` after the tensors where those hold.
#[macro_export]
macro_rules! kernels {
    ($folder:literal; $($name:ident: $file:literal $(+ $shared:literal)*, [$($tensor:ident),*] $(.$option:ident())*;)*) => {
        $(pub(crate) static $name: $crate::Kernel = $crate::Kernel::new(
            $file,
            &[$(stringify!($tensor)),*],
            &[$(include_str!(concat!($folder, $shared, ".wgsl")),)* include_str!(concat!($folder, $file, ".wgsl"))],
        )$(.$option())*;)*

        /// Every shader here, for translating or inspecting them ahead of time.
        pub static KERNELS: &[&$crate::Kernel] = &[$(&$name),*];
    };
}
