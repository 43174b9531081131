use crate::backend::Capability;

/// Where the weight decay λ enters a step. Every optimizer takes each form.
///
/// ```
/// use optim_core::{Adam, DecayForm};
///
/// let as_torch_optim_adam = Adam::default().with_weight_decay(1e-4)?.with_decay_form(DecayForm::Coupled);
/// # Ok::<(), optim_core::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DecayForm {
    /// `w ← w − lr·(u + λ·w)`, as in AdamW.
    #[default]
    Decoupled,
    /// `g ← g + λ·w` after scaling and clipping, before the rule, and no decay after it. This is an L2
    /// penalty, as in PyTorch's `SGD` and `Adam`.
    Coupled,
    /// Decoupled, but only where `u·w ≥ 0`, so that it never works against the step (Chen et al.,
    /// *Cautious Weight Decay*).
    Cautious,
}

impl DecayForm {
    /// What a backend needs for this form, and its name for an error.
    pub(crate) fn needs(self) -> Option<(Capability, &'static str)> {
        match self {
            Self::Decoupled => None,
            Self::Coupled => Some((Capability::CoupledDecay, "coupled weight decay")),
            Self::Cautious => Some((Capability::CautiousDecay, "cautious weight decay")),
        }
    }
}
