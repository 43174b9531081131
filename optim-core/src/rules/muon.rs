use crate::backend::{Kernel, Kernels, MuonScalars, Operands, Outcome, Plan};
use crate::beta::{Beta, EmaDecay};
use crate::elementwise::rule::OptionsMut;
use crate::elementwise::{Clock, Slot};
use crate::error::{Error, require};
use crate::plan::Outline;
use crate::shape::{Axes, Shape};
use crate::state::Rule;
use crate::state_type::StateType;
use crate::update::DecayForm;

/// Muon (Jordan et al., 2024): momentum, made nearly orthogonal for each matrix.
///
/// ```text
/// m ← β·m + (1 − β)·g      m̂ = m / (1 − Πβ)      X = m̂ / (‖m̂‖ + 1e-8)
/// Newton–Schulz, five times:   A = X·Xᵀ      X ← 3.4445·X + (−4.7750·A + 2.0315·A²)·X
///
/// w ← w − lr·(X·√max(1, outputs / inputs) + λ·w)
/// ```
///
/// With Nesterov's term, `m̂ = (β·m + (1 − β)·g) / (1 − β·Πβ)`, from the new m.
///
/// It is meant for hidden matrices: embeddings and vectors take [`Adam`](crate::Adam). The paper uses
/// no Nesterov term, while PyTorch and Optax do by default. PyTorch iterates in bf16; this runs in the
/// precision of the state, or in [bf16 if that is allowed](Self::allowing_bf16).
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
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(try_from = "Unchecked"))]
pub struct Muon {
    layout: Layout,
    momentum: EmaDecay,
    nesterov: bool,
    scale: MuonScale,
    newton_schulz_steps: usize,
    coefficients: [f64; 3],
    allows_bf16: bool,
    weight_decay: f64,
    decay_form: DecayForm,
    state_type: StateType,
}

/// Which axis of a weight matrix is its input. A shape cannot tell, and [`Muon`]'s step depends on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum Layout {
    /// `[inputs, outputs]`, as in JAX and burn.
    InOut,
    /// `[outputs, inputs]`, as in PyTorch and candle.
    OutIn,
}

/// What [`Muon`] multiplies its orthogonal matrix by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize), serde(rename_all = "snake_case"))]
#[non_exhaustive]
pub enum MuonScale {
    /// `√max(1, outputs / inputs)`: Jordan's, and PyTorch's `original`.
    #[default]
    Aspect,
    /// `0.2·√max(outputs, inputs)`, at which AdamW's learning rate and weight decay serve: PyTorch's `match_rms_adamw`.
    MatchRms,
}

impl Muon {
    /// Muon with β = 0.95 and no Nesterov term.
    pub const fn new(layout: Layout) -> Self {
        Self {
            momentum: EmaDecay::Beta(Beta::constant(0.95)),
            layout,
            nesterov: false,
            weight_decay: 0.0,
            decay_form: DecayForm::Decoupled,
            state_type: StateType::FullPrecision,
            scale: MuonScale::Aspect,
            newton_schulz_steps: 5,
            coefficients: [3.4445, -4.7750, 2.0315],
            allows_bf16: false,
        }
    }

    /// Sets the momentum's β, or its half-life.
    #[must_use]
    pub fn with_momentum(self, decay: impl Into<EmaDecay>) -> Self {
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

    /// Sets the steps of the Newton–Schulz iteration, which are PyTorch's `ns_steps`. The default is 5.
    pub fn with_newton_schulz_steps(self, steps: usize) -> Result<Self, Error> {
        require(steps < 100, "the Newton-Schulz steps", steps as f64, "below 100")?;
        Ok(Self { newton_schulz_steps: steps, ..self })
    }

    /// Sets a, b and c in `X ← a·X + (b·A + c·A²)·X`, which are PyTorch's `ns_coefficients`.
    pub fn with_coefficients(self, coefficients: [f64; 3]) -> Result<Self, Error> {
        for value in coefficients {
            require(value.abs() <= 1e3, "a Newton-Schulz coefficient", value, "between -1000 and 1000")?;
        }
        Ok(Self { coefficients, ..self })
    }

    /// Lets a backend round the factors of its matmuls to bf16, where that is faster. The CPU does so with
    /// AVX-512 BF16 and f32 state. The step then lies within about 1% of the exact one.
    #[must_use]
    pub fn allowing_bf16(self, allows_bf16: bool) -> Self {
        Self { allows_bf16, ..self }
    }

    getters! {
        /// Which axis of a matrix is its input.
        layout: Layout,
        /// The momentum's β, or its half-life.
        momentum: EmaDecay,
        /// Whether the momentum is Nesterov's.
        nesterov: bool,
        /// The factor on the orthogonal matrix.
        scale: MuonScale,
        /// The steps of the Newton–Schulz iteration.
        newton_schulz_steps: usize,
        /// The coefficients of the Newton–Schulz iteration.
        coefficients: [f64; 3],
        /// Whether matmuls may run in bf16.
        allows_bf16: bool,
    }

    shared_methods!(state_type);

    pub(crate) fn outline(mut self) -> Outline {
        const SLOTS: &[Slot] = &[Slot::signed("momentum_buffer")];
        Outline {
            name: "muon",
            slots: SLOTS,
            stored: [true, false, false, false],
            options: self.options().get(),
            descent: None,
        }
    }

    pub(crate) fn options(&mut self) -> OptionsMut<'_> {
        OptionsMut(&mut self.weight_decay, &mut self.decay_form, Some(&mut self.state_type))
    }

    pub(crate) fn decays(&mut self) -> [Option<&mut EmaDecay>; 2] {
        [Some(&mut self.momentum), None]
    }

    fn scalars(&self, shape: Shape, clock: &mut Clock) -> MuonScalars {
        let momentum = clock.uncorrected(0, self.momentum.complement(clock.tokens));
        let bias_correction = clock.advance(0, momentum.one_minus_beta);
        let (inputs, outputs) = match self.layout {
            Layout::InOut if shape.axes() == Axes::Stack => (shape.rows() as f64, shape.columns() as f64),
            Layout::InOut | Layout::OutIn => (shape.columns() as f64, shape.rows() as f64),
        };
        MuonScalars {
            update: clock.update,
            momentum,
            nesterov: self.nesterov,
            // m̂/(‖m̂‖ + ε) is m/(‖m‖ + ε·(1 − Πβ)), so the correction needs no pass of its own.
            epsilon: 1e-8
                * if self.nesterov { momentum.blend(bias_correction, 1.0) } else { bias_correction },
            coefficients: self.coefficients,
            steps: self.newton_schulz_steps,
            direction_scale: match self.scale {
                MuonScale::Aspect => libm::sqrt((outputs / inputs).max(1.0)),
                MuonScale::MatchRms => 0.2 * libm::sqrt(outputs.max(inputs)),
            },
            allows_bf16: self.allows_bf16,
        }
    }
}

impl Rule for Muon {
    fn plan(&self, shape: Shape) -> Result<Plan, Error> {
        match shape.axes() {
            _ if shape.is_vector() => Err(Error::NotAMatrix),
            Axes::Unstated => Err(Error::AmbiguousAxes),
            _ => self.outline().plan(Kernel::Muon, shape),
        }
    }

    fn run<B: Kernels<W, G>, W: ?Sized, G: ?Sized>(
        &self,
        backend: &mut B,
        weights: &mut W,
        gradient: &G,
        operands: Operands<'_, B::Buffer>,
        clock: &mut Clock,
    ) -> Result<Outcome, B::Error> {
        let scalars = self.scalars(operands.shape, clock);
        backend.muon(weights, gradient, operands, &scalars)
    }
}

/// A [`Muon`] as it is read. Only the layout has no default.
#[cfg(feature = "serde")]
#[derive(Clone, Copy, serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Unchecked {
    layout: Layout,
    momentum: Option<EmaDecay>,
    newton_schulz_steps: Option<usize>,
    coefficients: Option<[f64; 3]>,
    #[serde(default)]
    nesterov: bool,
    #[serde(default)]
    scale: MuonScale,
    #[serde(default)]
    allows_bf16: bool,
    #[serde(default)]
    weight_decay: f64,
    #[serde(default)]
    decay_form: DecayForm,
    #[serde(default)]
    state_type: StateType,
}

#[cfg(feature = "serde")]
impl TryFrom<Unchecked> for Muon {
    type Error = Error;

    fn try_from(given: Unchecked) -> Result<Self, Error> {
        let (Unchecked { nesterov, scale, allows_bf16, decay_form, state_type, .. }, usual) =
            (given, Self::new(given.layout));
        let momentum = given.momentum.unwrap_or(usual.momentum);
        Self { momentum, nesterov, scale, allows_bf16, decay_form, state_type, ..usual }
            .with_newton_schulz_steps(given.newton_schulz_steps.unwrap_or(usual.newton_schulz_steps))?
            .with_coefficients(given.coefficients.unwrap_or(usual.coefficients))?
            .with_weight_decay(given.weight_decay)
    }
}
