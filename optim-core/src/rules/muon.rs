use crate::backend::{Average, Gradients, Operands, Update, Weights};
use crate::state::RuleInputs;
use crate::{Beta, Decay, DecayForm, Shape, StateType};

/// Muon (Jordan et al., 2024): momentum, made nearly orthogonal for each matrix.
///
/// ```text
/// m ← β·m + (1 − β)·g      m̂ = m / (1 − Πβ)      X = m̂ / (‖m̂‖ + 1e-8)
/// five times:   A = X·Xᵀ      X ← 3.4445·X + (−4.7750·A + 2.0315·A²)·X
///
/// w ← w − lr·(X·√max(1, outputs / inputs) + λ·w)
/// ```
///
/// It is meant for hidden matrices: embeddings and vectors take [`Adam`](crate::Adam). The paper uses
/// no Nesterov term, while PyTorch and Optax do by default. PyTorch iterates in bf16; this runs in the
/// precision of the state, unless you [allow bf16](Self::allowing_bf16).
///
/// ```
/// use optim_core::{Layout, Muon, MuonScale};
///
/// let as_in_the_paper = Muon::new(Layout::InOut);
/// let as_in_pytorch = Muon::new(Layout::OutIn).with_nesterov(true).with_weight_decay(0.1)?;
/// let at_adamws_rate = as_in_pytorch.with_scale(MuonScale::MatchRms).allowing_bf16(true);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Muon {
    pub(crate) momentum: Decay,
    layout: Layout,
    nesterov: bool,
    scale: MuonScale,
    allows_bf16: bool,
    pub(crate) weight_decay: f64,
    pub(crate) decay_form: DecayForm,
    pub(crate) state_type: StateType,
}

/// Which axis of a weight matrix is its input. A shape cannot tell, and [`Muon`]'s step depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Layout {
    /// `[inputs, outputs]`, as in JAX and burn.
    InOut,
    /// `[outputs, inputs]`, as in PyTorch and candle.
    OutIn,
}

/// What [`Muon`] multiplies its orthogonal matrix by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum MuonScale {
    /// `√max(1, outputs / inputs)`: Jordan's, and PyTorch's `original`.
    #[default]
    Aspect,
    /// `0.2·√max(outputs, inputs)`, at which AdamW's rate and decay serve: PyTorch's `match_rms_adamw`.
    MatchRms,
}

impl Muon {
    /// Muon with β = 0.95 and no Nesterov term.
    pub const fn new(layout: Layout) -> Self {
        Self {
            momentum: Decay::Beta(Beta::constant(0.95)),
            layout,
            nesterov: false,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            state_type: StateType::Wide,
            scale: MuonScale::Aspect,
            allows_bf16: false,
        }
    }

    /// Sets the momentum's decay.
    #[must_use]
    pub fn with_momentum(self, decay: impl Into<Decay>) -> Self {
        Self { momentum: decay.into(), ..self }
    }

    /// Sets the layout.
    #[must_use]
    pub fn with_layout(self, layout: Layout) -> Self {
        Self { layout, ..self }
    }

    /// Orthogonalises `β·m + (1 − β)·g` in place of m, as PyTorch does.
    #[must_use]
    pub fn with_nesterov(self, nesterov: bool) -> Self {
        Self { nesterov, ..self }
    }

    /// Sets the factor on the orthogonal matrix.
    #[must_use]
    pub fn with_scale(self, scale: MuonScale) -> Self {
        Self { scale, ..self }
    }

    /// Lets a backend round the factors of its products to bf16, where that is faster. The CPU does so with
    /// AVX-512 BF16 and f32 state. The step then lies within about 1% of the exact one.
    #[must_use]
    pub fn allowing_bf16(self, allows_bf16: bool) -> Self {
        Self { allows_bf16, ..self }
    }

    shared_methods!(MuonKernel::muon);
    state_type_method!();

    #[inline]
    pub(crate) fn buffer_lens(&self, shape: Shape) -> [usize; 2] {
        [self.state_type.buffer_len(shape), 0]
    }

    fn scalars(&self, shape: Shape, inputs: RuleInputs<'_>) -> MuonScalars {
        let RuleInputs { update, tokens, dice, counters } = inputs;
        let momentum = Average::of_moment(0, self.momentum.complement(tokens), dice);
        let filled = counters.fill(0, momentum.forget);
        let (inputs, outputs) = match self.layout {
            Layout::InOut if !shape.is_convolution() => (shape.rows() as f64, shape.columns() as f64),
            Layout::InOut | Layout::OutIn => (shape.columns() as f64, shape.rows() as f64),
        };
        MuonScalars {
            update,
            momentum,
            nesterov: self.nesterov,
            // m̂/(‖m̂‖ + ε) is m/(‖m‖ + ε·(1 − Πβ)), so the correction needs no pass of its own.
            epsilon: 1e-8 * if self.nesterov { momentum.blend(filled, 1.0) } else { filled },
            coefficients: [3.4445, -4.7750, 2.0315],
            iterations: 5,
            direction_scale: match self.scale {
                MuonScale::Aspect => libm::sqrt((outputs / inputs).max(1.0)),
                MuonScale::MatchRms => 0.2 * libm::sqrt(outputs.max(inputs)),
            },
            allows_bf16: self.allows_bf16,
        }
    }
}

/// The scalars of one [`Muon`] step.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct MuonScalars {
    /// How the direction `u` is applied.
    pub update: Update,
    /// How g enters m.
    pub momentum: Average,
    /// Whether X starts as the new m blended with g once more, or as the new m itself.
    pub nesterov: bool,
    /// Each matrix is divided by its Frobenius norm plus this. The bias correction is already in it.
    pub epsilon: f64,
    /// a, b and c in `X ← a·X + (b·A + c·A²)·X`.
    pub coefficients: [f64; 3],
    /// How often that is applied.
    pub iterations: usize,
    /// `u = X·direction_scale`.
    pub direction_scale: f64,
    /// Whether the factors of the products may be rounded to bf16. A kernel need not do so.
    pub allows_bf16: bool,
}

/// The kernel behind [`Muon`]. The first state buffer is m.
pub trait MuonKernel<W: ?Sized, G: ?Sized>: Weights<W> + Gradients<G> {
    /// Takes one step.
    fn muon(
        &mut self,
        operands: Operands<'_, W, G, Self::Buffer>,
        scalars: &MuonScalars,
    ) -> Result<(), Self::Error>;
}
