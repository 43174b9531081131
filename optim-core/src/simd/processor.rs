//! Which instruction set the kernels use, and on how many threads.

use fearless_simd::Level;

/// A family of vector instructions that this machine has.
#[derive(Clone, Copy, Debug)]
pub struct InstructionSet {
    level: Level,
    name: &'static str,
}

impl InstructionSet {
    /// All that can be used here, widest first.
    ///
    /// With `std` they are detected at run time. Without it, the compiler's target decides.
    pub fn available() -> impl Iterator<Item = Self> {
        let best = best_level();
        #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
        let found = [
            best.as_avx512().map(|token| (Level::Avx512(token), "avx512")),
            best.as_avx2().map(|token| (Level::Avx2(token), "avx2")),
            best.as_sse4_2().map(|token| (Level::Sse4_2(token), "sse4.2")),
            best.as_sse2().map(|token| (Level::Sse2(token), "sse2")),
        ];
        #[cfg(target_arch = "aarch64")]
        let found = [best.as_neon().map(|_| (best, "neon"))];
        #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
        let found = [(!best.is_fallback()).then_some((best, "simd128"))];
        let scalar = best.is_fallback().then_some((best, "scalar"));
        found.into_iter().flatten().chain(scalar).map(|(level, name)| Self { level, name })
    }

    /// `"avx512"`, `"avx2"`, `"sse4.2"`, `"sse2"`, `"neon"`, `"simd128"` or `"scalar"`.
    pub fn name(self) -> &'static str {
        self.name
    }
}

fn best_level() -> Level {
    Level::try_detect().unwrap_or(Level::baseline())
}

/// An instruction set and a limit on threads.
///
/// With the `rayon` feature, large tensors are shared among the threads of the current rayon pool.
/// Small ones stay on the calling thread, where they finish sooner.
#[derive(Clone, Copy, Debug)]
pub struct Processor {
    pub(crate) level: Level,
    most_threads: usize,
}

impl Processor {
    /// The widest instruction set, and every thread of the pool.
    pub fn detect() -> Self {
        Self { level: best_level(), most_threads: usize::MAX }
    }

    /// Uses at most this many threads. 0 means no limit, and 1 never touches the pool.
    #[must_use]
    pub fn with_threads(self, threads: usize) -> Self {
        Self { most_threads: if threads == 0 { usize::MAX } else { threads }, ..self }
    }

    /// Uses this instruction set.
    #[must_use]
    pub fn with_instruction_set(self, instruction_set: InstructionSet) -> Self {
        Self { level: instruction_set.level, ..self }
    }

    /// The threads that a large tensor would get if it were stepped from here.
    pub fn threads(self) -> usize {
        #[cfg(feature = "rayon")]
        if self.most_threads > 1 {
            return self.most_threads.min(rayon::current_num_threads());
        }
        self.most_threads.min(1)
    }
}

impl Default for Processor {
    fn default() -> Self {
        Self::detect()
    }
}
