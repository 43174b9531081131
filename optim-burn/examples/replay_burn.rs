//! burn's own optimizers, for `replay --dtype f32 --against`.

use burn::optim::decay::WeightDecayConfig;
use burn::optim::momentum::MomentumConfig;
use burn::optim::{
    AdafactorConfig, AdamConfig, AdamWConfig, AdjustLrFn, LionConfig, MuonConfig, Optimizer, SgdConfig,
};
use burn::tensor::{Device, Tensor, TensorData};
use serde_json::{Map, Value, from_value, json};

fn stepped<const D: usize>(optimizer: impl Optimizer, case: &Value, shape: &[usize]) -> Value {
    let tensor = |values: &Value| {
        let values: Vec<f32> = from_value(values.clone()).unwrap();
        Tensor::<D>::from_data(TensorData::new(values, shape.to_vec()), &Device::default())
    };
    let (mut weights, mut state) = (tensor(&case["weights"]), None);
    for step in case["steps"].as_array().unwrap() {
        (weights, state) =
            optimizer.step(step["lr"].as_f64().unwrap(), weights, tensor(&step["gradient"]), state);
    }
    json!({ "weights": weights.into_data().iter::<f32>().collect::<Vec<_>>() })
}

/// The options that burn has not taken.
struct Options(Map<String, Value>);

impl Options {
    fn take<T: Copy>(&mut self, key: &str, read: fn(&Value) -> Option<T>, default: T) -> T {
        self.0.remove(key).and_then(|value| read(&value)).unwrap_or(default)
    }

    fn number(&mut self, key: &str, default: f64) -> f32 {
        self.take(key, Value::as_f64, default) as f32
    }

    fn is(&mut self, key: &str, value: impl Into<Value>) -> bool {
        self.0.get(key) == Some(&value.into()) && self.0.remove(key).is_some()
    }
}

fn answer(case: &Value) -> Option<Value> {
    let (mut o, shape) = (
        Options(case["optimizer"].as_object()?.clone()),
        from_value::<Vec<usize>>(case["shape"].clone()).ok()?,
    );
    let (kind, decay) = (o.0.remove("kind")?, o.number("weight_decay", 0.0));
    let penalty = (decay > 0.0).then(|| WeightDecayConfig::new(decay));
    macro_rules! run {
        ($config:expr) => {{
            let optimizer = $config.build();
            match shape.len() {
                _ if !o.0.is_empty() || case.get("dtype").is_some() => None,
                1 => Some(stepped::<1>(optimizer, case, &shape)),
                2 => Some(stepped::<2>(optimizer, case, &shape)),
                3 => Some(stepped::<3>(optimizer, case, &shape)),
                _ => None,
            }
        }};
    }
    macro_rules! adam {
        ($config:ident) => {
            $config::new()
                .with_beta_1(o.number("beta1", 0.0))
                .with_beta_2(o.number("beta2", 0.0))
                .with_epsilon(o.number("epsilon", 1e-8))
                .with_amsgrad(o.is("amsgrad", true))
        };
    }
    match kind.as_str()? {
        "sgd" if decay == 0.0 || o.is("decay_form", "coupled") => {
            let (momentum, nesterov) = (o.take("momentum", Value::as_f64, 0.0), o.is("nesterov", true));
            let dampening = if !nesterov && o.is("momentum_form", "average") { momentum } else { 0.0 };
            run!(SgdConfig::new().with_weight_decay(penalty).with_momentum(Some(MomentumConfig {
                momentum,
                dampening,
                nesterov
            })))
        }
        "adam" if o.is("decay_form", "coupled") => run!(adam!(AdamConfig).with_weight_decay(penalty)),
        "adam" => run!(
            adam!(AdamWConfig)
                .with_weight_decay(decay)
                .with_cautious_weight_decay(o.is("decay_form", "cautious"))
        ),
        "lion" => run!(
            LionConfig::new()
                .with_beta_1(o.number("beta1", 0.0))
                .with_beta_2(o.number("beta2", 0.0))
                .with_weight_decay(decay)
        ),
        // burn factors every matrix.
        "adafactor"
            if o.take("min_dim_to_factor", Value::as_u64, 128) as usize
                <= *shape.iter().rev().take(2).min()?
                || shape.len() == 1 =>
        {
            run!(
                AdafactorConfig::new()
                    .with_decay_rate(-o.0.remove("decay_power")?.as_f64()?)
                    .with_relative_step(false)
                    .with_clip_threshold(o.number("clipping_threshold", 1.0))
                    .with_scale_parameter(!o.is("weight_scaling", false))
                    .with_weight_decay(decay)
            )
        }
        "muon" if shape.len() == 2 && o.is("layout", "in_out") => {
            let (momentum, nesterov) = (o.take("momentum", Value::as_f64, 0.95), o.is("nesterov", true));
            let scale =
                if o.is("scale", "match_rms") { AdjustLrFn::MatchRmsAdamW } else { AdjustLrFn::Original };
            run!(
                MuonConfig::new()
                    .with_momentum(MomentumConfig { momentum, dampening: 0.0, nesterov })
                    .with_ns_steps(o.take("ns_steps", Value::as_u64, 5) as usize)
                    .with_adjust_lr_fn(scale)
                    .with_weight_decay(penalty)
            )
        }
        _ => None,
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    for line in std::io::stdin().lines() {
        println!(
            "{}",
            answer(&serde_json::from_str(&line?)?).unwrap_or(json!({ "unsupported": "this rule or option" }))
        );
    }
    Ok(())
}
