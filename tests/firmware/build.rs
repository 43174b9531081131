//! Trains on the host, so that the firmware has the host's weights to hold its own against.

#[path = "src/network.rs"]
mod network;

use std::{env, fs};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=src/network.rs");
    println!("cargo::rerun-if-changed=memory.x");
    println!("cargo::rustc-link-search={}", env::var("CARGO_MANIFEST_DIR")?);
    println!("cargo::rustc-link-arg=-Tlink.x");
    let mut bits = Vec::new();
    for (optimizer, learning_rate) in network::runs()? {
        let trained = network::train(optimizer, learning_rate)?;
        assert!(
            trained.last_loss < trained.first_loss / 10.0,
            "{} did not learn",
            network::described(optimizer).name()
        );
        bits.push(trained.weights.map(|layer| layer.map(f32::to_bits)));
    }
    Ok(fs::write(format!("{}/host_weights.rs", env::var("OUT_DIR")?), format!("{bits:?}"))?)
}
