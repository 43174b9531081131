//! Every update rule, transcribed in f64 with plain loops. It shares no code with optim-core.

use crate::case::{Case, Config, Form, HigherAxes, Kind, MatrixLayout, Scale, WeightDecay};

/// The weights after all of a valid case's steps.
pub fn run(case: &Case) -> Vec<f64> {
    let mut config = case.optimizer;
    let (rows, columns) = match case.shape[..] {
        [outputs, _, _, ..] if config.axes == Some(HigherAxes::Convolution) => {
            config.layout = Some(MatrixLayout::OutIn);
            (outputs, case.shape[1..].iter().product())
        }
        [.., rows, columns] => (rows, columns),
        _ => (case.weights.len(), 1),
    };
    let len = case.weights.len();
    if len == 0 {
        return Vec::new();
    }
    let mut rule = Rule {
        config,
        rows,
        columns,
        is_matrix: case.shape.len() > 1,
        first: vec![0.0; len],
        second: vec![0.0; len],
        largest: vec![0.0; len],
        first_forgotten: None,
        ln_products: [0.0; 2],
        steps: 0.0,
    };
    let mut weights = case.weights.clone();
    for step in &case.steps {
        let (decay, mut gradient) = (config.weight_decay.unwrap_or(0.0), step.gradient.clone());
        if config.decay_form == Some(WeightDecay::Coupled) {
            gradient.iter_mut().zip(&weights).for_each(|(g, w)| *g += decay * w);
        }
        let direction = rule.direction(&gradient, &weights, step.tokens as f64);
        for (w, u) in weights.iter_mut().zip(direction) {
            let decays = match config.decay_form {
                Some(WeightDecay::Coupled) => false,
                Some(WeightDecay::Cautious) => u * *w >= 0.0,
                _ => true,
            };
            *w -= step.lr * if decays { u + decay * *w } else { u };
        }
    }
    weights
}

struct Rule {
    config: Config,
    rows: usize,
    columns: usize,
    is_matrix: bool,
    first: Vec<f64>,
    second: Vec<f64>,
    /// AMSGrad's maximum of `second`.
    largest: Vec<f64>,
    /// The first step's `1 − β₁`.
    first_forgotten: Option<f64>,
    /// `ln Πβ` for each moment.
    ln_products: [f64; 2],
    steps: f64,
}

impl Rule {
    fn direction(&mut self, g: &[f64], w: &[f64], tokens: f64) -> Vec<f64> {
        let c = self.config;
        let ln_beta = |rate: Option<f64>, half_life: Option<f64>, default: f64| {
            half_life.map_or(rate.unwrap_or(default).ln(), |t| 0.5_f64.ln() * tokens / t.abs())
        };
        let default = if c.kind == Kind::Muon { 0.95 } else { 0.0 };
        let mut ln_betas = [ln_beta(c.beta1.or(c.momentum), c.t1, default), ln_beta(c.beta2, c.t2, 0.0)];
        if c.kind == Kind::Adam && c.t2.is_some() {
            ln_betas[1] = ln_betas[1].max(2.0 * ln_betas[0]);
        }
        self.steps += 1.0;
        self.ln_products = [0, 1].map(|moment| self.ln_products[moment] + ln_betas[moment]);
        // 1 − β and 1 − Πβ.
        let [a1, a2] = ln_betas.map(|ln| -ln.exp_m1());
        let filled = |rate: Option<f64>, ln_product: f64| {
            rate.map_or(-ln_product.exp_m1(), |beta| 1.0 - beta.powf(self.steps))
        };
        let (filled1, filled2) = (filled(c.beta1, self.ln_products[0]), filled(c.beta2, self.ln_products[1]));
        match c.kind {
            Kind::Sgd if c.momentum_form == Some(Form::Average) => self.momentum(g, a1, a1),
            Kind::Sgd => {
                let gain = a1 / *self.first_forgotten.get_or_insert(a1);
                self.momentum(g, a1, gain)
            }
            Kind::Lion => {
                let direction = self.first.iter_mut().zip(g).map(|(m, g)| {
                    let blend = (1.0 - a1) * *m + a1 * g;
                    *m = (1.0 - a2) * *m + a2 * g;
                    if blend == 0.0 { 0.0 } else { blend.signum() }
                });
                direction.collect()
            }
            Kind::Adam => {
                let m = self.momentum(g, a1, a1);
                let direction = m.iter().zip(&mut self.second).zip(&mut self.largest).zip(g).map(
                    |(((m, v), largest), g)| {
                        *v = (1.0 - a2) * *v + a2 * g * g;
                        *largest = if c.amsgrad == Some(true) { largest.max(*v) } else { *v };
                        m / filled1 / ((*largest / filled2).sqrt() + c.epsilon.unwrap_or(1e-8))
                    },
                );
                direction.collect()
            }
            Kind::Adafactor => {
                self.adafactor(g, w, c.decay_power.map_or(a2 / filled2, |power| self.steps.powf(-power)))
            }
            Kind::Muon => {
                let correction = if c.nesterov == Some(true) { (1.0 - a1) * filled1 + a1 } else { filled1 };
                let m: Vec<f64> = self.momentum(g, a1, a1).iter().map(|m| m / correction).collect();
                let (rows, columns) = (self.rows as f64, self.columns as f64);
                let growth =
                    if c.layout == Some(MatrixLayout::InOut) { columns / rows } else { rows / columns };
                let matrices =
                    m.chunks(self.rows * self.columns).flat_map(|m| orthogonalize(m, self.columns, &c));
                let scale = match c.scale {
                    Some(Scale::MatchRms) => 0.2 * rows.max(columns).sqrt(),
                    _ => growth.max(1.0).sqrt(),
                };
                matrices.map(|x| x * scale).collect()
            }
        }
    }

    fn momentum(&mut self, g: &[f64], forget: f64, gain: f64) -> Vec<f64> {
        let blend = |m: f64, g: f64| (1.0 - forget) * m + gain * g;
        let direction = self.first.iter_mut().zip(g).map(|(m, &g)| {
            *m = blend(*m, g);
            if self.config.nesterov == Some(true) { blend(*m, g) } else { *m }
        });
        direction.collect()
    }

    fn adafactor(&mut self, g: &[f64], w: &[f64], a: f64) -> Vec<f64> {
        let Self { config, rows, columns, .. } = *self;
        let s: Vec<f64> = g.iter().map(|g| g * g + 1e-30).collect();
        let blend = |average: &mut f64, new: f64| *average = (1.0 - a) * *average + a * new;
        let mut u = Vec::new();
        if self.is_matrix && rows.min(columns) >= config.min_dim_to_factor.unwrap_or(128) {
            let means = self.first.chunks_mut(rows).zip(self.second.chunks_mut(columns));
            for ((g, s), (r, c)) in g.chunks(rows * columns).zip(s.chunks(rows * columns)).zip(means) {
                r.iter_mut().zip(s.chunks(columns)).for_each(|(r, row)| blend(r, mean(row.iter().copied())));
                c.iter_mut()
                    .enumerate()
                    .for_each(|(j, c)| blend(c, mean(s[j..].iter().step_by(columns).copied())));
                let mean_r = mean(r.iter().copied());
                u.extend(
                    g.iter()
                        .enumerate()
                        .map(|(k, g)| g / ((r[k / columns] / mean_r).sqrt() * c[k % columns].sqrt())),
                );
            }
        } else {
            self.second.iter_mut().zip(&s).for_each(|(v, &s)| blend(v, s));
            u.extend(g.iter().zip(&self.second).map(|(g, v)| g / v.sqrt()));
        }
        let rms = |values: &[f64]| mean(values.iter().map(|x| x * x)).sqrt();
        let clipping = if config.update_clipping == Some(false) {
            1.0
        } else {
            (rms(&u) / config.clipping_threshold.unwrap_or(1.0)).max(1.0)
        };
        let scaling = if config.weight_scaling == Some(false) { 1.0 } else { rms(w).max(1e-3) };
        u.iter().map(|u| u / clipping * scaling).collect()
    }
}

fn mean(values: impl ExactSizeIterator<Item = f64>) -> f64 {
    let count = values.len() as f64;
    values.sum::<f64>() / count
}

fn orthogonalize(m: &[f64], columns: usize, config: &Config) -> Vec<f64> {
    let rows = m.len() / columns;
    if rows > columns {
        return transpose(&orthogonalize(&transpose(m, columns), rows, config), rows);
    }
    let norm = m.iter().map(|m| m * m).sum::<f64>().sqrt();
    let mut x: Vec<f64> = m.iter().map(|m| m / (norm + 1e-8)).collect();
    let [linear, cubic, quintic] = config.ns_coefficients.unwrap_or([3.4445, -4.7750, 2.0315]);
    for _ in 0..config.ns_steps.unwrap_or(5) {
        let a = product(&x, &transpose(&x, columns), columns);
        let b: Vec<f64> =
            a.iter().zip(product(&a, &a, rows)).map(|(a, square)| cubic * a + quintic * square).collect();
        x = x.iter().zip(product(&b, &x, rows)).map(|(x, bx)| linear * x + bx).collect();
    }
    x
}

/// The transpose of a row-major matrix with this many columns.
pub fn transpose(matrix: &[f64], columns: usize) -> Vec<f64> {
    (0..columns).flat_map(|column| matrix.iter().skip(column).step_by(columns).copied()).collect()
}

/// The product of two row-major matrices that meet in a dimension of `inner`.
pub fn product(left: &[f64], right: &[f64], inner: usize) -> Vec<f64> {
    let columns = right.len() / inner;
    let mut out = vec![0.0; left.len() / inner * columns];
    for (left, out) in left.chunks(inner).zip(out.chunks_mut(columns)) {
        for (factor, right) in left.iter().zip(right.chunks(columns)) {
            out.iter_mut().zip(right).for_each(|(out, right)| *out += factor * right);
        }
    }
    out
}

/// The values of packed state, by the description in `docs/formats.md`.
pub fn unpack(words: &[u32], columns: usize, is_signed: bool) -> Vec<f64> {
    let value = |base: u32, byte: u8| {
        let (sign, level) = if is_signed && byte >= 128 { (-1.0, byte - 128) } else { (1.0, byte) };
        if level == 0 { 0.0 } else { sign * f64::from(f32::from_bits((base + u32::from(level)) << 20)) }
    };
    let row = |words: &[u32]| {
        let blocks = words.chunks(9).flat_map(|block| {
            block[1..].iter().flat_map(|word| word.to_le_bytes()).map(|byte| value(block[0], byte))
        });
        blocks.take(columns).collect::<Vec<_>>()
    };
    words.chunks(9 * columns.div_ceil(32)).flat_map(row).collect()
}
