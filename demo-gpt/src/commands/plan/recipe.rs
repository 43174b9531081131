//! A recipe beside its equivalent at another batch size.

use std::fmt;

use anyhow::{Context, Result, ensure};
use gpt_formats::units::Count;
use optim_core::{Beta, Recipe};
use serde::Serialize;

use crate::settings::{ModelFlags, OptimizerFlags, OptimizerKind, flag_value};

#[derive(Serialize)]
struct Column {
    batch_size: u64,
    lr: f64,
    beta1: Option<f64>,
    t1: Option<f64>,
    beta2: Option<f64>,
    t2: Option<f64>,
    weight_decay: f64,
}

impl Column {
    /// Under Muon, the first moment is Muon's and the second belongs to the embeddings' Adam.
    fn new([hidden, embeddings]: [Recipe; 2]) -> Result<Self> {
        let half_life = |beta: Option<Beta>| {
            beta.map(|beta| beta.half_life(hidden.tokens_per_step()).map(|t| t.tokens())).transpose()
        };
        Ok(Self {
            batch_size: hidden.batch_size(),
            lr: hidden.learning_rate(),
            beta1: hidden.beta1().map(Beta::get),
            t1: half_life(hidden.beta1())?,
            beta2: embeddings.beta2().map(Beta::get),
            t2: half_life(embeddings.beta2())?,
            weight_decay: hidden.optimizer().weight_decay(),
        })
    }
}

#[derive(Serialize)]
pub struct Plan {
    optimizer: OptimizerKind,
    context: u64,
    from: Column,
    to: Column,
    pytorch: String,
    /// A line for our Python package, where `torch.optim` cannot keep the half-life.
    #[serde(skip_serializing_if = "Option::is_none")]
    smallbatch: Option<String>,
    notes: Vec<String>,
}

impl Plan {
    pub fn new(flags: &OptimizerFlags, model: &ModelFlags, from: u64, to: u64) -> Result<Self> {
        let settings = flags.settings(model.model.unwrap_or_default().defaults().optimizer)?;
        // Defaults would pass off a guess as the user's own recipe.
        ensure!(
            model.context.is_some() || model.model.is_some(),
            "a recipe needs --context, or a --model that has one"
        );
        let lr = flags.lr.context("a recipe needs --lr")?;
        let has_second = settings.kind == OptimizerKind::Sgd || flags.beta2.is_some() || flags.t2.is_some();
        ensure!(has_second, "a recipe needs --beta2 or --t2");

        let context = model.config(0)?.context as u64;
        let [hidden, embeddings] =
            settings.build()?.map(|optimizer| Recipe::new(optimizer, lr, from, context));
        let old = [hidden?, embeddings?];
        let (mut new, mut notes) = ([old[0].rescale(to)?, old[1].rescale(to)?], Vec::new());
        if let (true, Some(beta1), Some(beta2)) =
            (settings.kind.uses_adam() && new[1].beta2_is_below_beta1(), new[1].beta1(), old[1].beta2())
        {
            notes.push(format!(
                "the same half-life would give β₂ = {:.8}, below β₁, so β₂ is raised to β₁",
                beta2.rescale(from, to)?.get()
            ));
            new[1] = new[1].with_beta2_floor(beta1);
        }
        if settings.kind != OptimizerKind::Adam {
            notes.push(
                "the paper measured its learning-rate rule for Adam, so take this rate as a place to start"
                    .into(),
            );
        }
        if settings.weight_decay > 0.0 && from != to {
            let why = if to == 1 {
                "is dropped, as the paper does at batch size 1"
            } else {
                "shrinks the weights as much for each token as before"
            };
            notes.push(format!("weight decay {why}"));
        }
        let to = Column::new(new)?;
        Ok(Self {
            optimizer: settings.kind,
            context,
            from: Column::new(old)?,
            pytorch: pytorch(settings.kind, &to),
            smallbatch: to.t2.filter(|_| settings.kind == OptimizerKind::Adafactor).map(|t2| {
                let (lr, decay, tokens) = (short(to.lr), short(to.weight_decay), to.batch_size * context);
                format!(
                    "smallbatch.Adafactor(model.parameters(), lr={lr}, half_life={t2:.0}, tokens_per_step={tokens}, \
                     min_dim_to_factor=128, weight_decay={decay})"
                )
            }),
            to,
            notes,
        })
    }
}

/// Three significant digits, without an exponent.
fn short(value: f64) -> f64 {
    format!("{value:.2e}").parse().unwrap_or(value)
}

/// A rate to five significant digits of `1 − β`, which is what matters of it.
fn rate(beta: f64) -> String {
    let digits = (5.0 - (1.0 - beta).max(1e-12).log10().ceil()) as usize;
    format!("{beta:.digits$}").trim_end_matches('0').trim_end_matches('.').into()
}

fn pytorch(kind: OptimizerKind, column: &Column) -> String {
    let (lr, decay) = (short(column.lr), short(column.weight_decay));
    let [beta1, beta2] = [column.beta1, column.beta2].map(|beta| rate(beta.unwrap_or(0.0)));
    let adamw = |tensors: &str, beta1: &str| {
        let beta1: f64 = beta1.parse().unwrap_or_default();
        let beta2: f64 = beta2.parse().unwrap_or_default();
        format!(
            "torch.optim.AdamW({tensors}, lr={lr}, betas=({beta1:?}, {beta2:?}), eps=1e-8, weight_decay={decay})"
        )
    };
    match kind {
        OptimizerKind::Adam => adamw("model.parameters()", &beta1),
        OptimizerKind::Amsgrad => adamw("model.parameters()", &beta1).replace(", eps", ", amsgrad=True, eps"),
        OptimizerKind::Lion => format!(
            "smallbatch.Lion(model.parameters(), lr={lr}, betas=({beta1}, {beta2}), weight_decay={decay})"
        ),
        OptimizerKind::Sgd => format!(
            "torch.optim.SGD(model.parameters(), lr={lr}, momentum={beta1}, dampening={beta1}, weight_decay={decay})"
        ),
        OptimizerKind::Muon => {
            format!(
                "torch.optim.Muon(hidden, lr={lr}, momentum={beta1}, nesterov=False, weight_decay={decay}), {}",
                adamw("embeddings", "0.9")
            )
        }
        OptimizerKind::Adafactor => format!(
            "torch.optim.Adafactor(model.parameters(), lr={lr}, weight_decay={decay})  # it has no fixed beta2"
        ),
    }
}

impl fmt::Display for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let tokens = |half_life: f64| Count(half_life.round() as u64).to_string();
        let cells = |column: &Column| {
            [
                Some(column.batch_size.to_string()),
                Some(Count(column.batch_size * self.context).to_string()),
                Some(short(column.lr).to_string()),
                column.beta1.map(rate),
                column.t1.map(tokens),
                column.beta2.map(rate),
                column.t2.map(tokens),
                Some(short(column.weight_decay).to_string()),
            ]
        };
        let names = [
            "batch size",
            "tokens a step",
            "learning rate",
            "β₁",
            "t₁ (tokens)",
            "β₂",
            "t₂ (tokens)",
            "weight decay",
        ];
        writeln!(f, "{:14}{:>14}{:>14}", "", "given", "new")?;
        for ((name, old), new) in names.iter().zip(cells(&self.from)).zip(cells(&self.to)) {
            if let (Some(old), Some(new)) = (old, new) {
                writeln!(f, "{name:14}{old:>14}{new:>14}")?;
            }
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "note: {note}"))?;

        let Column { batch_size, lr, beta1, t2, weight_decay, .. } = self.to;
        let beta1 = beta1.map_or(String::new(), |beta1| format!(" --beta1 {}", rate(beta1)));
        let t2 = t2.map_or(String::new(), |t2| format!(" --t2 {t2:.0}"));
        writeln!(f, "\nPyTorch:")?;
        self.smallbatch.iter().chain([&self.pytorch]).try_for_each(|line| writeln!(f, "  {line}"))?;
        write!(f, "\ndemo-gpt train:\n  --optimizer {} ", flag_value(self.optimizer))?;
        write!(
            f,
            "--batch-size {batch_size} --context {} --lr {}{beta1}{t2} --weight-decay {}",
            self.context,
            short(lr),
            short(weight_decay)
        )
    }
}
