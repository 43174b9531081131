// The output's gradient times `factor`, summed over all uses of each element of a vector. A workgroup takes four.

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    if group_index(id) >= frame.groups.x {
        return;
    }
    let first = 4u * group_index(id);
    let norm_weights = min(first + vec4(0u, 1u, 2u, 3u), vec4(len_gradient() - 1u));
    let repeats = p.columns / len_gradient();
    var sums = vec4(0.0);
    for (var place = lane; place < len_d_output() / p.output_stride * repeats; place += 64u) {
        let at = places(place / repeats, place % repeats * len_gradient());
        let y = at.y + norm_weights;
        sums += factor(at.x + norm_weights) * vec4(at_d_output(y.x), at_d_output(y.y), at_d_output(y.z), at_d_output(y.w));
    }
    sums = workgroup_sum(lane, sums);
    if lane < 4u && first + lane < len_gradient() {
        set_gradient(first + lane, select(0.0, at_gradient(first + lane), p.adds != 0u) + sums[lane]);
    }
}
