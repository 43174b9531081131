// RMSNorm, or LayerNorm, which takes off the mean first. With norm weights, it writes `weighted` too.

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let stretch = group_index(id);
    if stretch >= frame.groups.x {
        return;
    }
    let start = stretch * p.columns;
    var centre = 0.0;
    if p.is_layer_norm != 0u {
        for (var column = lane; column < p.columns; column += 64u) {
            centre += at_input(start + column);
        }
        centre = workgroup_sum(lane, vec4(centre)).x / f32(p.columns);
    }
    var sum = 0.0;
    for (var column = lane; column < p.columns; column += 64u) {
        let centred = at_input(start + column) - centre;
        sum += centred * centred;
    }
    let scale = inverseSqrt(workgroup_sum(lane, vec4(sum)).x / f32(p.columns) + p.epsilon);
    for (var column = lane; column < p.columns; column += 64u) {
        let value = (at_input(start + column) - centre) * scale;
        set_normed(start + column, value);
        if len_norm_weights() > 0u {
            let place = weighted_start(stretch) + column;
            set_weighted(place, select(0.0, at_weighted(place), p.adds != 0u) + value * norm_weight_of(stretch, column));
        }
    }
    if lane == 0u {
        set_scales(stretch, scale);
    }
}
