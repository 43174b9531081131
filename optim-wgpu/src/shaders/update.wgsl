// The two ends of a kernel: the gradient as the rule sees it, and the write to the tensor `weights`.

struct Update {
    learning_rate: f32,
    // At most one of the two decays is set.
    weight_decay: f32,
    coupled_decay: f32,
    is_cautious: u32,
    // In two parts, as their product may be too small for f32.
    gradient_scale: vec2<f32>,
    seeds: vec2<u32>,
    is_stochastic: u32,
    saturates: u32,
    // The index, in the whole tensor, of this dispatch's first element.
    offset: u32,
    unused: u32,
}

fn scaled_gradient(update: Update, given: vec4<f32>) -> vec4<f32> {
    return through_gate(settled(settled(given * update.gradient_scale.x) * update.gradient_scale.y));
}

fn with_coupled_decay(update: Update, scaled: vec4<f32>, old: vec4<f32>) -> vec4<f32> {
    return select(scaled, saturated(scaled + old * update.coupled_decay, LARGEST, true), is_finite(scaled));
}

// What the rule sees of one quad of the gradient: scaled, and with any coupled decay.
fn seen_quad(update: Update, quad: u32, given: vec4<f32>) -> vec4<f32> {
    let scaled = scaled_gradient(update, given);
    if update.coupled_decay == 0.0 {
        return scaled;
    }
    return with_coupled_decay(update, scaled, quad_weights(quad));
}

// What the rule sees of one element, which Adafactor holds to `limit`.
fn seen_element(update: Update, index: u32, given: f32, limit: f32) -> f32 {
    var seen = scaled_gradient(update, vec4(given));
    if update.coupled_decay != 0.0 {
        seen = with_coupled_decay(update, seen, vec4(at_weights(index)));
    }
    return clip_finite(seen, limit).x;
}

const LARGEST_WEIGHT = select(LARGEST, 0x1.FEp127f, weights_is_bf16);

fn fits_weights(value: vec4<f32>) -> vec4<bool> {
    return (bitcast<vec4<u32>>(value) & vec4(0x7FFFFFFFu)) <= vec4(select(0x7F7FFFFFu, 0x7F7F0000u, weights_is_bf16));
}

fn moved_weights(update: Update, old: vec4<f32>, direction: vec4<f32>) -> vec4<f32> {
    let saturates = update.saturates != 0u;
    // Held finite before each sum and product that could make NaN of an infinity.
    var whole = saturated(direction, LARGEST, saturates);
    if update.weight_decay != 0.0 {
        // By w's sign alone, as u·w could underflow to zero.
        let is_spared = (select(whole, -whole, old < vec4(0.0)) < vec4(0.0)) & vec4(update.is_cautious != 0u);
        whole = saturated(whole + select(old, vec4(0.0), is_spared) * update.weight_decay, LARGEST, saturates);
    }
    let moved = old - settled(whole) * update.learning_rate;
    // A weight that came in infinite is not passed off as a number.
    return select(old, saturated(moved, LARGEST_WEIGHT, saturates), is_finite(old));
}

fn write_weights(update: Update, quad: u32, direction: vec4<f32>) {
    let old = quad_weights(quad);
    let moved = moved_weights(update, old, direction);
    store_weights(update, quad, select(old, moved, fits_weights(moved)));
}

fn store_weights(update: Update, quad: u32, values: vec4<f32>) {
    var bits = bitcast<vec4<u32>>(values);
    if weights_is_bf16 {
        var nudge = ((bits >> vec4(16u)) & vec4(1u)) + 0x7FFFu;
        if update.is_stochastic != 0u {
            nudge = noise(update.seeds, update.offset + 4u * quad + vec4(0u, 1u, 2u, 3u)) >> vec4(16u);
        }
        // A carry out of a NaN's payload would reach the sign and leave a zero.
        let is_nan = (bits & vec4(0x7FFFFFFFu)) > vec4(0x7F800000u);
        bits = select((bits + nudge) & vec4(0xFFFF0000u), vec4(0x7FC00000u), is_nan);
    }
    set_quad_weights(quad, bitcast<vec4<f32>>(bits));
}
