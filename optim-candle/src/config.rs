use optim_core::model::{Group, Parameter};
use optim_core::{Adam, Axes, Layout, Muon, Rounding};

/// Muon for candle's layers, which store their weights as `[outputs, inputs]`.
pub const MUON: Muon = Muon::new(Layout::OutIn);

pub(crate) type AxesOf = dyn Fn(&str) -> Axes + Send + Sync;

/// Where variables are stepped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    ByDevice,
    Copies,
    Operators,
}

/// How a [`CandleOptimizer`](crate::CandleOptimizer) trains. It is checked when the optimizer is built.
pub struct Config {
    pub(crate) group_of: Box<dyn Fn(&Parameter) -> Group + Send + Sync>,
    pub(crate) axes_of: Box<AxesOf>,
    pub(crate) learning_rate: f64,
    pub(crate) tokens_per_step: u64,
    pub(crate) rounding: Rounding,
    pub(crate) clip: Option<f64>,
    pub(crate) guarded: bool,
    pub(crate) route: Route,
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
        let (group_of, rounding) = (Box::new(group_of), Rounding::default());
        Self {
            group_of,
            axes_of: Box::new(|_| Axes::Convolution),
            learning_rate,
            tokens_per_step,
            rounding,
            clip: None,
            guarded: false,
            route: Route::ByDevice,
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

    /// Says, by its name, what each variable of three or more axes is. The default is a convolution kernel.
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

    /// Sets how bf16 and f16 variables are rounded. The default is stochastic.
    #[must_use]
    pub fn with_rounding(self, rounding: Rounding) -> Self {
        Self { rounding, ..self }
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

    /// Steps a copy of every variable on the host, and keeps the state there. That is slow, but takes none of a
    /// device's memory, and allows 8-bit state.
    #[must_use]
    pub fn with_forced_copies(self) -> Self {
        Self { route: Route::Copies, ..self }
    }

    /// Steps CPU variables in candle's operators too, as those on other devices are, so that the route can be tested.
    #[must_use]
    pub fn with_forced_operators(self) -> Self {
        Self { route: Route::Operators, ..self }
    }
}
