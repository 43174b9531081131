use optim_core::model::{Group, Parameter};
use optim_core::{Adam, Axes, Layout, Muon, Rounding};

/// Muon for candle's layers, which store their weights as `[outputs, inputs]`.
pub const MUON: Muon = Muon::new(Layout::OutIn);

pub(crate) type AxesOf = dyn Fn(&str) -> Axes + Send + Sync;

/// How a [`CandleOptimizer`](crate::CandleOptimizer) trains. It is checked when the optimizer is built.
pub struct Config {
    pub(crate) group_of: Box<dyn Fn(&Parameter) -> Group + Send + Sync>,
    pub(crate) axes_of: Box<AxesOf>,
    pub(crate) learning_rate: f64,
    pub(crate) tokens_per_step: u64,
    pub(crate) rounding: Option<Rounding>,
    pub(crate) clip: Option<f64>,
    pub(crate) guarded: bool,
    pub(crate) forces_operators: bool,
}

impl Config {
    /// One optimizer, or one group, for every variable. Half-lives are counted in `tokens_per_step`.
    pub fn new(group: impl Into<Group>, learning_rate: f64, tokens_per_step: u64) -> Self {
        let group = group.into();
        Self::with_groups(move |_| group, learning_rate, tokens_per_step)
    }

    /// The group that `group_of` chooses from each variable's name and shape.
    pub fn with_groups(
        group_of: impl Fn(&Parameter) -> Group + Send + Sync + 'static,
        learning_rate: f64,
        tokens_per_step: u64,
    ) -> Self {
        Self {
            group_of: Box::new(group_of),
            axes_of: Box::new(|_| Axes::Unstated),
            learning_rate,
            tokens_per_step,
            rounding: None,
            clip: None,
            guarded: false,
            forces_operators: false,
        }
    }

    /// The paper's mix: Muon for hidden matrices, and Adam for vectors and for the variables whose
    /// names contain one of `embeddings`.
    pub fn muon_with_adam(
        muon: Muon,
        adam: Adam,
        embeddings: &[&str],
        learning_rate: f64,
        tokens_per_step: u64,
    ) -> Self {
        let embeddings: Vec<String> = embeddings.iter().map(|&part| part.into()).collect();
        let group_of = move |parameter: &Parameter| {
            let is_embedding = embeddings.iter().any(|part| parameter.name().contains(part));
            if parameter.is_hidden_matrix() && !is_embedding { muon.into() } else { adam.into() }
        };
        Self::with_groups(group_of, learning_rate, tokens_per_step)
    }

    /// Says, by its name, what each variable of three or more axes is. Muon refuses one that has no answer.
    ///
    /// ```
    /// use optim_candle::optim_core::Axes;
    /// use optim_candle::{Config, MUON};
    ///
    /// let config = Config::new(MUON, 0.02, 512)
    ///     .with_axes(|name| if name.contains("experts") { Axes::Stack } else { Axes::Convolution });
    /// ```
    #[must_use]
    pub fn with_axes(self, axes_of: impl Fn(&str) -> Axes + Send + Sync + 'static) -> Self {
        Self { axes_of: Box::new(axes_of), ..self }
    }

    /// Sets how bf16 and f16 variables are rounded. The default is stochastic, or what loaded state had.
    #[must_use]
    pub fn with_rounding(self, rounding: Rounding) -> Self {
        Self { rounding: Some(rounding), ..self }
    }

    /// Clips all gradients together to this norm.
    #[must_use]
    pub fn with_clipping(self, max_norm: f64) -> Self {
        Self { clip: Some(max_norm), ..self }
    }

    /// Makes a step with NaN or infinity in any gradient an error that changes nothing.
    #[must_use]
    pub fn guarded(self) -> Self {
        Self { guarded: true, ..self }
    }

    /// Steps CPU variables in candle's operators too, as those on other devices are, so that the route can be tested.
    #[must_use]
    pub fn with_forced_operators(self) -> Self {
        Self { forces_operators: true, ..self }
    }
}
