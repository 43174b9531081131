// RoPE: rotates each head of q and k by its position, in place.

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let group = group_index(id);
    let pairs = frame.parameters.head_size / 2u;
    for (var pair = lane; pair < pairs && group < frame.groups.x; pair += 64u) {
        let low = head_start(group) + pair;
        let turned = rope(group, pair, vec2(at_qkv(low), at_qkv(low + pairs)));
        set_qkv(low, turned.x);
        set_qkv(low + pairs, turned.y);
    }
}
