// Moving averages, their noise, and the gate through which clipping reaches a kernel. It needs the tensor `gate`.

const LEAST_NORMAL = 1.17549435e-38;
const LARGEST = 3.4028234e38;

// The host works these out in f64: a shader's `pow` is far too coarse near 1.
struct Average {
    keep: f32,
    forget: f32,
    gain: f32,
    unused: u32,
    seeds: vec2<u32>,
    is_stochastic: u32,
    saturates: u32,
}

// The hash whose top half is optim-core's `Noise::bits`.
fn noise(seeds: vec2<u32>, element: vec4<u32>) -> vec4<u32> {
    var x = element * 0x9E3779B9u + seeds.x;
    x = ((x ^ (x >> vec4(16u))) * 0x7FEB352Du) ^ vec4(seeds.y);
    return (x ^ (x >> vec4(15u))) * 0x846CA68Bu;
}

// Holds a value within ±limit, unless its bits lie above `most_bits`. By the bits, since a driver may assume
// that there is no infinity.
fn clip_up_to(value: vec4<f32>, limit: f32, most_bits: u32) -> vec4<f32> {
    let bits = bitcast<vec4<u32>>(value);
    let size = bits & vec4(0x7FFFFFFFu);
    let held = select(min(size, vec4(bitcast<u32>(limit))), size, size > vec4(most_bits));
    return bitcast<vec4<f32>>(held | (bits & vec4(0x80000000u)));
}

// NaN stays.
fn saturated(value: vec4<f32>, limit: f32, saturates: bool) -> vec4<f32> {
    return select(value, clip_up_to(value, limit, 0x7F800000u), saturates);
}

fn is_finite(value: vec4<f32>) -> vec4<bool> {
    return (bitcast<vec4<u32>>(value) & vec4(0x7F800000u)) != vec4(0x7F800000u);
}

// Infinity stays too, so that the step can see and skip it.
fn clip_finite(value: vec4<f32>, limit: f32) -> vec4<f32> {
    return clip_up_to(value, limit, 0x7F7FFFFFu);
}

// The change is rounded stochastically to whole units of the last place, as on the CPU.
fn add_stochastically(total: vec4<f32>, change: vec4<f32>, draws: vec4<u32>) -> vec4<f32> {
    let larger = max(bitcast<vec4<u32>>(total) & vec4(0x7F800000u), bitcast<vec4<u32>>(change) & vec4(0x7F800000u));
    let power = clamp(larger, vec4(0x00800000u), vec4(0x7E800000u));
    let inverse = bitcast<vec4<f32>>(vec4(0x7F000000u) - power);
    let units = settled(change * inverse) * 0x1p23f;
    let below = floor(units);
    let rounded = select(below, below + 1.0, vec4<f32>(draws >> vec4(8u)) < (units - below) * 0x1p24f);
    return settled(total * inverse + rounded * 0x1p-23f) * bitcast<vec4<f32>>(power);
}

// `element` is the index of the first lane, for the noise.
fn decayed_plus(average: Average, old: vec4<f32>, gained: vec4<f32>, element: u32) -> vec4<f32> {
    // NVIDIA's GPUs flush a subnormal change to zero, and a tiny average would stall. A power of two changes no other bit.
    let is_tiny = max(abs(old), abs(gained)) < vec4(0x1p-64f);
    let scale = select(vec4(1.0), vec4(0x1p64f), is_tiny);
    let scaled = settled(old * scale);
    // Reordered to old·(keep − forget), a `forget` of 1e-7 would be rounded to 1.19e-7.
    let change = settled(settled(gained * scale) - scaled * average.forget);
    var sum = settled(scaled * average.keep + change);
    if average.is_stochastic != 0u {
        sum = settled(add_stochastically(scaled, change, noise(average.seeds, element + vec4(0u, 1u, 2u, 3u))));
    }
    return settled(sum * select(vec4(1.0), vec4(0x1p-64f), is_tiny));
}

// A subnormal becomes zero, as on the CPU, so that saved state means the same on both.
fn in_range(value: vec4<f32>, saturates: bool) -> vec4<f32> {
    let is_subnormal = (bitcast<vec4<u32>>(value) & vec4(0x7F800000u)) == vec4(0u);
    return saturated(select(value, vec4(0.0), is_subnormal), LARGEST, saturates);
}

fn blend(average: Average, old: vec4<f32>, value: vec4<f32>, element: u32) -> vec4<f32> {
    return in_range(decayed_plus(average, old, value * average.gain, element), average.saturates != 0u);
}

// Nesterov's second blend. It is not stored, so it cannot stall.
fn look_ahead(average: Average, old: vec4<f32>, value: vec4<f32>) -> vec4<f32> {
    var to_nearest = average;
    to_nearest.is_stochastic = 0u;
    return blend(to_nearest, old, value, 0u);
}

// A mean of values no smaller than `least` is no smaller either, unless it is padding or came from elsewhere.
fn at_least(mean: vec4<f32>, least: f32) -> vec4<f32> {
    return select(mean, vec4(least), mean < vec4(least));
}

// False when clipping has met a norm that is not finite. Nothing may then be written.
fn gate_is_open() -> bool {
    return at_gate(1u) == 0.0;
}

// The scale comes in two parts, as their product may be too small for f32.
fn through_gate(value: vec4<f32>) -> vec4<f32> {
    return settled(settled(value * at_gate(3u)) * at_gate(0u));
}
