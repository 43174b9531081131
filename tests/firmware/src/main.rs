//! Trains with each optimizer on a Cortex-M4, and compares every weight with the host's.
//!
//! There is no allocator, so anything that needed one would fail to link. `run.sh` builds and runs it.

#![no_std]
#![no_main]

mod network;

use cortex_m_semihosting::{debug, hprintln};
use panic_semihosting as _;

static HOST_WEIGHTS: [[[u32; network::LAYER]; 2]; network::RUNS] =
    include!(concat!(env!("OUT_DIR"), "/host_weights.rs"));

/// The word that cortex-m-rt's `paint-stack` fills the unused RAM with at reset.
const PAINT: u32 = 0xCCCC_CCCC;

/// All RAM but what lies between the statics and the deepest point that the stack reached.
fn ram_used() -> usize {
    unsafe extern "C" {
        static _ram_start: u32;
        static _stack_start: u32;
    }
    let bottom = cortex_m_rt::heap_start();
    // SAFETY: the scan goes upwards through RAM, and stops at the latest at this function's own frame.
    let untouched = (0..).take_while(|&word| unsafe { bottom.add(word).read_volatile() } == PAINT).count();
    (&raw const _stack_start).addr() - (&raw const _ram_start).addr() - 4 * untouched
}

fn all_match() -> Result<bool, optim_core::Error> {
    let mut all_match = true;
    for ((optimizer, learning_rate), host) in network::runs()?.into_iter().zip(&HOST_WEIGHTS) {
        let trained = network::train(optimizer, learning_rate)?;
        let matches = trained.weights.map(|layer| layer.map(f32::to_bits)) == *host;
        let shrunk = (trained.first_loss / trained.last_loss) as u32;
        hprintln!(
            "{}: the loss fell {}-fold; the weights {} the host's",
            network::described(optimizer).name(),
            shrunk,
            if matches { "equal" } else { "DIFFER from" }
        );
        all_match &= matches;
    }
    Ok(all_match)
}

#[cortex_m_rt::entry]
fn main() -> ! {
    let passed = all_match().is_ok_and(|all_match| all_match);
    hprintln!("RAM used: {} bytes", ram_used());
    loop {
        debug::exit(if passed { debug::EXIT_SUCCESS } else { debug::EXIT_FAILURE });
    }
}
