// Adafactor's write to the weights, once `totals` holds Σ u² and Σ w². A thread takes a quad.

struct Parameters {
    update: Update,
    inverse_len: f32,
    clips: u32,
    // Zero if the update is not scaled by the weights.
    least_weight_rms: f32,
    rows: u32,
    // Zero if `second` is a full moment, and not the column means.
    columns: u32,
}

fn factored_direction(element: u32, g: f32) -> f32 {
    let p = frame.parameters;
    let row = min(element / p.columns, len_row_means() - 1u);
    let layer = row / p.rows;
    let row_factor = quad_matrices(layer).z * inverseSqrt(at_row_means(row));
    return g * row_factor * inverseSqrt(at_second(layer * p.columns + element % p.columns));
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_weights(), 4u) || !gate_is_open() {
        return;
    }
    let rms = sqrt(quad_totals(0u).xy * p.inverse_len);
    let by_weights = select(1.0, max(rms.y, p.least_weight_rms), p.least_weight_rms > 0.0);
    let scale = by_weights / select(1.0, max(rms.x, 1.0), p.clips != 0u);
    var u = quad_gradient(quad) * p.update.gradient_scale * gate_scale();
    if p.columns == 0u {
        u *= inverseSqrt(max(quad_second(quad), vec4(LEAST_NORMAL)));
    } else {
        let first = p.update.offset + 4u * quad;
        let low = vec2(factored_direction(first, u.x), factored_direction(first + 1u, u.y));
        u = vec4(low, factored_direction(first + 2u, u.z), factored_direction(first + 3u, u.w));
    }
    write_weights(p.update, quad, u * scale);
}
