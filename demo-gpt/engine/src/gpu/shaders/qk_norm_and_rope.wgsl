// QK-norm and then RoPE, on each head of q and k in place.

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
        let values = vec2(at_qkv(start + pair), at_qkv(start + pair + pairs));
        sum += dot(values, values);
    }
    let scale = inverseSqrt(workgroup_sum(lane, vec4(sum)).x / f32(2u * pairs) + frame.parameters.epsilon);
    for (var pair = lane; pair < pairs; pair += 64u) {
        let turned = rope(group, pair, vec2(at_qkv(start + pair), at_qkv(start + pair + pairs)) * scale);
        set_qkv(start + pair, turned.x);
        set_qkv(start + pair + pairs, turned.y);
    }
    if lane == 0u {
        set_scales(group, scale);
    }
}
