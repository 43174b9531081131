// Adafactor's write to the weights, once `totals` holds the paired squares of u and w. A thread takes a quad.

struct Parameters {
    update: Update,
    limit: f32,
    // One over the root of the count of terms in `totals`.
    to_rms: f32,
    clips: u32,
    // Zero if the update is not scaled by the weights.
    least_weight_rms: f32,
    rows: u32,
    // Zero if `second` is a full moment, and not the column means.
    columns: u32,
}

// g/√c is moderate. The row's factor and the scale may be vast and tiny, and so meet as roots.
fn factored_direction(element: u32, g: f32, root_scale: f32) -> f32 {
    let p = frame.parameters;
    let row = min(element / p.columns, len_row_means() - 1u);
    let first_column = row / p.rows * p.columns;
    let root = sqrt(at_relative_roots(first_column) * inverseSqrt(at_row_means(row))) * root_scale;
    return g * inverseSqrt(at_second(first_column + element % p.columns)) * root * root;
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_weights(), 4u) || !gate_is_open() {
        return;
    }
    let rms = paired_roots(quad_totals(0u), p.to_rms);
    let by_weights = select(1.0, max(rms.y, p.least_weight_rms), p.least_weight_rms > 0.0);
    let clipping = select(1.0, max(rms.x, 1.0), p.clips != 0u);
    var u = clip_finite(seen_quad(p.update, quad, quad_gradient(quad)), p.limit);
    if p.columns == 0u {
        u = u * inverseSqrt(max(quad_second(quad), vec4(LEAST_NORMAL))) * (by_weights / clipping);
    } else {
        let first = p.update.offset + 4u * quad;
        let root_scale = sqrt(by_weights) * inverseSqrt(clipping);
        for (var index = 0u; index < 4u; index++) {
            u[index] = factored_direction(first + index, u[index], root_scale);
        }
    }
    write_weights(p.update, quad, u);
}
