// With y normed and dy its gradient, dx = scale·(dy − y·mean(dy·y)), less the mean of dy if it centres.

fn d_normed(stretch: u32, column: u32) -> f32 {
    return at_d_weighted(weighted_start(stretch) + column) * norm_weight_of(stretch, column);
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let stretch = group_index(id);
    if stretch >= frame.groups.x {
        return;
    }
    let start = stretch * p.columns;
    var sums = vec2(0.0);
    for (var column = lane; column < p.columns; column += 64u) {
        sums += vec2(at_normed(start + column), f32(p.is_layer_norm)) * d_normed(stretch, column);
    }
    let means = workgroup_sum(lane, vec4(sums, sums)).xy / f32(p.columns);
    for (var column = lane; column < p.columns; column += 64u) {
        let old = select(0.0, at_d_input(start + column), p.adds != 0u);
        let across = d_normed(stretch, column) - means.y - at_normed(start + column) * means.x;
        set_d_input(start + column, old + at_scales(stretch) * across);
    }
}
