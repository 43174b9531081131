//! candle-nn's own optimizers, for `replay --dtype f64 --against`.

use candle_core::{Device, Result, Tensor, Var};
use candle_nn::{AdamW, Optimizer, ParamsAdamW, SGD};
use serde_json::{Value, from_value, json};

fn stepped<O: Optimizer>(case: &Value, config: O::Config) -> Result<Value> {
    let tensor = |values: &Value| Tensor::new(from_value::<Vec<f64>>(values.clone()).unwrap(), &Device::Cpu);
    let weights = Var::from_tensor(&tensor(&case["weights"])?)?;
    let mut optimizer = O::new(vec![weights.clone()], config)?;
    for step in case["steps"].as_array().unwrap() {
        optimizer.set_learning_rate(step["lr"].as_f64().unwrap());
        optimizer.backward_step(&weights.mul(&tensor(&step["gradient"])?)?.sum_all()?)?;
    }
    Ok(json!({ "weights": weights.to_vec1::<f64>()? }))
}

fn answer(case: &Value) -> Result<Value> {
    let options = &case["optimizer"];
    let has_only =
        |keys: &[&str]| options.as_object().unwrap().keys().all(|key| keys.contains(&key.as_str()));
    let number = |key: &str, default: f64| options[key].as_f64().unwrap_or(default);
    match options["kind"].as_str() {
        _ if case.get("dtype").is_some() => Ok(json!({ "unsupported": "dtype" })),
        Some("sgd") if has_only(&["kind"]) => stepped::<SGD>(case, 0.0),
        Some("adam") if has_only(&["kind", "beta1", "beta2", "epsilon", "weight_decay"]) => {
            let (beta1, beta2, eps) = (number("beta1", 0.0), number("beta2", 0.0), number("epsilon", 1e-8));
            stepped::<AdamW>(
                case,
                ParamsAdamW { lr: 0.0, beta1, beta2, eps, weight_decay: number("weight_decay", 0.0) },
            )
        }
        _ => Ok(json!({ "unsupported": "this rule or option" })),
    }
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    for line in std::io::stdin().lines() {
        println!("{}", answer(&serde_json::from_str(&line?)?)?);
    }
    Ok(())
}
