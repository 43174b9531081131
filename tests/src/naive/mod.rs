//! Every update rule, transcribed in f64 with plain loops from `docs/equations.md`. It shares no code with optim-core.

mod noise;

pub use noise::Noise;

use crate::case::{Case, Config, Form, HigherAxes, Kind, MatrixLayout, Scale, WeightDecay};

/// A well-known departure from the equations that no option expresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    EpsilonInsideRoot,
    EpsilonBeforeCorrection,
    NoBiasCorrection,
    CorrectionByPower,
    NoBeta2Floor,
    MaximumAfterCorrection,
    DecayWithoutLearningRate,
    DecayAfterStep,
    FirstMomentumIsGradient,
    UnscaledSum,
    NoRmsFloor,
    NormClamped,
}

/// The weights after all of a valid case's steps.
pub fn run(case: &Case) -> Vec<f64> {
    run_with(case, None, &Noise::default())
}

/// [`run`] under a variant and with rounding errors. The last step's weights are not yet rounded to their type.
pub fn run_with(case: &Case, variant: Option<Variant>, noise: &Noise) -> Vec<f64> {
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
        variant,
        noise,
        rows,
        columns,
        is_matrix: case.shape.len() > 1,
        first: vec![0.0; len],
        second: vec![0.0; len],
        largest: vec![0.0; len],
        first_gain: None,
        ln_products: [0.0; 2],
        steps: 0.0,
    };
    let (mut weights, decay) = (case.weights.clone(), config.weight_decay.unwrap_or(0.0));
    for (number, step) in case.steps.iter().enumerate() {
        if number > 0 && noise.weights > 0.0 {
            weights.iter_mut().enumerate().for_each(|(index, w)| *w = noise.stored(index, *w));
        }
        let mut gradient: Vec<f64> = step.gradient.iter().map(|&g| noise.rounded(g)).collect();
        if config.decay_form == Some(WeightDecay::Coupled) {
            gradient.iter_mut().zip(&weights).for_each(|(g, w)| *g += noise.rounded(decay * w));
        }
        let direction = rule.direction(&gradient, &weights, step.tokens as f64);
        for (w, u) in weights.iter_mut().zip(direction) {
            let decay = match config.decay_form {
                Some(WeightDecay::Coupled) => 0.0,
                Some(WeightDecay::Cautious) if u * *w < 0.0 => 0.0,
                _ => decay,
            };
            let (old, u) = (noise.rounded(*w), noise.rounded(u));
            *w = match variant {
                Some(Variant::DecayWithoutLearningRate) => old - step.lr * u - decay * old,
                Some(Variant::DecayAfterStep) => (old - step.lr * u) * (1.0 - step.lr * decay),
                _ => old - step.lr * (u + decay * old),
            };
        }
    }
    weights
}

/// One step of an exponential moving average.
#[derive(Clone, Copy)]
struct Ema<'a> {
    beta: f64,
    /// The share of the new value, usually `1 − β`.
    gain: f64,
    /// `1 − Πβ`.
    correction: f64,
    noise: &'a Noise,
}

impl Ema<'_> {
    /// The error is that of `average + gain·(new − average)` too.
    fn of(self, average: f64, new: f64) -> f64 {
        let error = self.noise.error(self.noise.arithmetic * average);
        let stored = average + self.noise.error(self.noise.state * average);
        self.beta * stored + self.noise.rounded(self.gain * new) + error
    }
}

struct Rule<'a> {
    config: Config,
    variant: Option<Variant>,
    noise: &'a Noise,
    rows: usize,
    columns: usize,
    is_matrix: bool,
    first: Vec<f64>,
    second: Vec<f64>,
    /// AMSGrad's maximum of `second`.
    largest: Vec<f64>,
    /// The first step's `1 − β₁`.
    first_gain: Option<f64>,
    /// `ln Πβ` for each moment.
    ln_products: [f64; 2],
    steps: f64,
}

impl<'a> Rule<'a> {
    fn is(&self, variant: Variant) -> bool {
        self.variant == Some(variant)
    }

    /// Counts a step of so many tokens, and returns its averages for the first and the second moment.
    fn advance(&mut self, tokens: f64) -> [Ema<'a>; 2] {
        let Self { config: c, noise, .. } = *self;
        let ln_beta = |beta: Option<f64>, half_life: Option<f64>, default: f64| {
            half_life.map_or(beta.unwrap_or(default).ln(), |t| 0.5_f64.ln() * tokens / t.abs())
        };
        let default = if c.kind == Kind::Muon { 0.95 } else { 0.0 };
        let mut ln_betas = [ln_beta(c.beta1.or(c.momentum), c.t1, default), ln_beta(c.beta2, c.t2, 0.0)];
        if c.kind == Kind::Adam && c.t2.is_some() && !self.is(Variant::NoBeta2Floor) {
            ln_betas[1] = ln_betas[1].max(2.0 * ln_betas[0]);
        }
        self.steps += 1.0;
        [(0, c.beta1), (1, c.beta2)].map(|(moment, given)| {
            self.ln_products[moment] += ln_betas[moment];
            let correction = match (self.variant, given) {
                (Some(Variant::NoBiasCorrection), _) => 1.0,
                (Some(Variant::CorrectionByPower), _) => -(self.steps * ln_betas[moment]).exp_m1(),
                // Near β = 1 the power's last bit shows, and not every system's `pow` gets it right.
                (_, Some(beta)) => 1.0 - libm::pow(beta, self.steps),
                _ => -self.ln_products[moment].exp_m1(),
            };
            let gain = -ln_betas[moment].exp_m1();
            let errors = [0, 1, 2].map(|usage| noise.of_beta(3 * moment as u64 + usage));
            Ema {
                beta: (1.0 - gain) * (1.0 + errors[0]),
                gain: gain + (1.0 - gain) * errors[1],
                correction: correction + (1.0 - correction) * self.steps * errors[2],
                noise,
            }
        })
    }

    fn direction(&mut self, g: &[f64], w: &[f64], tokens: f64) -> Vec<f64> {
        let [first, second] = self.advance(tokens);
        match self.config.kind {
            Kind::Sgd => self.sgd(g, first),
            Kind::Adam => self.adam(g, first, second),
            Kind::Lion => self.lion(g, first, second),
            Kind::Adafactor => self.adafactor(g, w, second),
            Kind::Muon => self.muon(g, first),
        }
    }

    fn momentum(&mut self, g: &[f64], ema: Ema<'_>) -> Vec<f64> {
        let direction = self.first.iter_mut().zip(g).map(|(m, &g)| {
            *m = ema.of(*m, g);
            if self.config.nesterov == Some(true) { ema.of(*m, g) } else { *m }
        });
        direction.collect()
    }

    fn sgd(&mut self, g: &[f64], ema: Ema<'_>) -> Vec<f64> {
        let gain = match self.config.momentum_form {
            _ if self.is(Variant::FirstMomentumIsGradient) && self.steps == 1.0 => 1.0,
            Some(Form::Average) => ema.gain,
            _ if self.is(Variant::UnscaledSum) => 1.0,
            _ => ema.gain / *self.first_gain.get_or_insert(ema.gain),
        };
        self.momentum(g, Ema { gain, ..ema })
    }

    fn adam(&mut self, g: &[f64], first: Ema<'_>, second: Ema<'_>) -> Vec<f64> {
        let (m, epsilon) = (self.momentum(g, first), self.config.epsilon.unwrap_or(1e-8));
        let early = if self.is(Variant::MaximumAfterCorrection) { second.correction } else { 1.0 };
        let direction = (0..g.len()).map(|i| {
            self.second[i] = second.of(self.second[i], g[i] * g[i]).abs();
            let so_far = if self.config.amsgrad == Some(true) { self.largest[i] } else { 0.0 };
            self.largest[i] = so_far.max(self.second[i] / early);
            let v = self.largest[i] * early / second.correction;
            let root = match self.variant {
                Some(Variant::EpsilonInsideRoot) => (v + epsilon).sqrt(),
                Some(Variant::EpsilonBeforeCorrection) => v.sqrt() + epsilon / second.correction.sqrt(),
                _ => v.sqrt() + epsilon,
            };
            if m[i] == 0.0 { 0.0 } else { m[i] / first.correction / root }
        });
        direction.collect()
    }

    fn lion(&mut self, g: &[f64], first: Ema<'_>, second: Ema<'_>) -> Vec<f64> {
        let direction = self.first.iter_mut().zip(g).map(|(m, &g)| {
            let blend = first.of(*m, g);
            *m = second.of(*m, g);
            if blend == 0.0 { 0.0 } else { blend.signum() }
        });
        direction.collect()
    }

    fn adafactor(&mut self, g: &[f64], w: &[f64], ema: Ema<'_>) -> Vec<f64> {
        let Self { config, rows, columns, noise, .. } = *self;
        let gain = config.decay_power.map_or(ema.gain / ema.correction, |power| self.steps.powf(-power));
        let ema = Ema { beta: 1.0 - gain, gain: gain + noise.error(noise.beta), ..ema };
        let blend = |average: &mut f64, new: f64| *average = ema.of(*average, new).abs();
        let s: Vec<f64> = g.iter().map(|g| g * g + 1e-30).collect();
        let mut u = Vec::new();
        if self.is_matrix && rows.min(columns) >= config.min_dim_to_factor.unwrap_or(128) {
            let means = self.first.chunks_mut(rows).zip(self.second.chunks_mut(columns));
            for ((g, s), (r, c)) in g.chunks(rows * columns).zip(s.chunks(rows * columns)).zip(means) {
                for (r, row) in r.iter_mut().zip(s.chunks(columns)) {
                    blend(r, noise.sum(row.iter().copied()) / columns as f64);
                }
                for (j, c) in c.iter_mut().enumerate() {
                    blend(c, noise.sum(s[j..].iter().step_by(columns).copied()) / rows as f64);
                }
                let mean_r = noise.sum(r.iter().copied()) / rows as f64;
                let root = |k: usize| (r[k / columns] / mean_r).sqrt() * c[k % columns].sqrt();
                u.extend(g.iter().enumerate().map(|(k, g)| g / root(k)));
            }
        } else {
            self.second.iter_mut().zip(&s).for_each(|(v, &s)| blend(v, s));
            u.extend(g.iter().zip(&self.second).map(|(g, v)| g / v.sqrt()));
        }
        let rms = |values: &[f64]| (noise.sum(values.iter().map(|x| x * x)) / values.len() as f64).sqrt();
        let clipping = match config.update_clipping {
            Some(false) => 1.0,
            _ => (rms(&u) / config.clipping_threshold.unwrap_or(1.0)).max(1.0),
        };
        let floor = if self.is(Variant::NoRmsFloor) { 0.0 } else { 1e-3 };
        let scaling = if config.weight_scaling == Some(false) { 1.0 } else { rms(w).max(floor) };
        u.iter().map(|u| u / clipping * scaling).collect()
    }

    fn muon(&mut self, g: &[f64], ema: Ema<'_>) -> Vec<f64> {
        let (c, rows, columns) = (self.config, self.rows as f64, self.columns as f64);
        let correction =
            if c.nesterov == Some(true) { ema.beta * ema.correction + ema.gain } else { ema.correction };
        let m: Vec<f64> = self.momentum(g, ema).iter().map(|m| m / correction).collect();
        let growth = if c.layout == Some(MatrixLayout::InOut) { columns / rows } else { rows / columns };
        let scale = match c.scale {
            Some(Scale::MatchRms) => 0.2 * rows.max(columns).sqrt(),
            _ => growth.max(1.0).sqrt(),
        };
        let matrices = m.chunks(self.rows * self.columns).flat_map(|m| self.orthogonalize(m, self.columns));
        matrices.map(|x| x * scale).collect()
    }

    /// Newton–Schulz.
    fn orthogonalize(&self, m: &[f64], columns: usize) -> Vec<f64> {
        let (rows, noise) = (m.len() / columns, self.noise);
        if rows > columns {
            return transpose(&self.orthogonalize(&transpose(m, columns), rows), rows);
        }
        let norm = noise.sum(m.iter().map(|m| m * m)).sqrt();
        let divisor = if self.is(Variant::NormClamped) { norm.max(1e-8) } else { norm + 1e-8 };
        let rounded = |value: f64| value + noise.error(noise.matmul * value);
        let mut x: Vec<f64> = m.iter().map(|m| rounded(m / divisor)).collect();
        let [linear, cubic, quintic] = self.config.ns_coefficients.unwrap_or([3.4445, -4.7750, 2.0315]);
        for _ in 0..self.config.ns_steps.unwrap_or(5) {
            let a: Vec<f64> =
                product(&x, &transpose(&x, columns), columns).into_iter().map(rounded).collect();
            let b =
                a.iter().zip(product(&a, &a, rows)).map(|(a, square)| rounded(cubic * a) + quintic * square);
            let bx = product(&b.collect::<Vec<_>>(), &x, rows);
            x = x.iter().zip(bx).map(|(x, bx)| rounded(linear * x) + rounded(bx)).collect();
        }
        x
    }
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

/// The values of packed state, by the description in the rustdoc of `optim_core::model`.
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
