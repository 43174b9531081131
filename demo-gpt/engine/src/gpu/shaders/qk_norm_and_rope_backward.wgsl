// RoPE keeps dot products, so the norm's backward pass runs on the rotated values, and is turned back.

fn output_at(index: u32) -> vec2<f32> {
    return vec2(at_qkv(index), at_qkv(index + frame.parameters.head_size / 2u));
}

fn gradient_at(index: u32) -> vec2<f32> {
    return vec2(at_d_qkv(index), at_d_qkv(index + frame.parameters.head_size / 2u));
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let group = group_index(id);
    if group >= frame.groups.x {
        return;
    }
    let pairs = frame.parameters.head_size / 2u;
    let start = head_start(group);
    var sum = 0.0;
    for (var pair = lane; pair < pairs; pair += 64u) {
        sum += dot(output_at(start + pair), gradient_at(start + pair));
    }
    let along = workgroup_sum(lane, vec4(sum)).x / f32(2u * pairs);
    for (var pair = lane; pair < pairs; pair += 64u) {
        let turned = rope(group, pair, (gradient_at(start + pair) - output_at(start + pair) * along) * at_scales(group));
        set_d_qkv(start + pair, turned.x);
        set_d_qkv(start + pair + pairs, turned.y);
    }
}
