// The write to the tensor `weights`, with decay and rounding.

struct Update {
    learning_rate: f32,
    weight_decay: f32,
    gradient_scale: f32,
    is_stochastic: u32,
    seeds: vec2<u32>,
    // The index, in the whole tensor, of this dispatch's first element.
    offset: u32,
    unused: u32,
}

// optim-core's `Noise::bits`.
fn noise(seeds: vec2<u32>, element: vec4<u32>) -> vec4<u32> {
    var x = element * 0x9E3779B9u + seeds.x;
    x = ((x ^ (x >> vec4(16u))) * 0x7FEB352Du) ^ vec4(seeds.y);
    return ((x ^ (x >> vec4(15u))) * 0x846CA68Bu) >> vec4(16u);
}

fn write_weights(update: Update, quad: u32, direction: vec4<f32>) {
    let old = quad_weights(quad);
    var whole = direction;
    if update.weight_decay != 0.0 {
        whole += old * update.weight_decay;
    }
    var bits = bitcast<vec4<u32>>(old - whole * update.learning_rate);
    if weights_is_bf16 {
        var nudge = ((bits >> vec4(16u)) & vec4(1u)) + 0x7FFFu;
        if update.is_stochastic != 0u {
            nudge = noise(update.seeds, update.offset + 4u * quad + vec4(0u, 1u, 2u, 3u));
        }
        // A carry out of a NaN's payload would reach the sign and leave a zero.
        let is_nan = (bits & vec4(0x7FFFFFFFu)) > vec4(0x7F800000u);
        bits = select((bits + nudge) & vec4(0xFFFF0000u), vec4(0x7FC00000u), is_nan);
    }
    set_quad_weights(quad, bitcast<vec4<f32>>(bits));
}
