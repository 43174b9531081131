// The gradient of 16 queries, from every key that they see.

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    if group_index(id) >= frame.groups.x {
        return;
    }
    let at = place_of(group_index(id), lane);
    let first = first_position(group_index(id));
    var sums: array<f32, MOST_SLICES>;
    for (var keys = first_key_of(first); keys < first + 16u; keys += 16u) {
        var d_share = 0.0;
        for (var slice = 0u; slice < slice_count(); slice++) {
            let element = 16u * slice + at.j;
            d_share += exchange(at, d_mixed_or_zero(at, at.own, element), qkv_or_zero(at, VALUE, keys + at.i, element), false);
        }
        let d_score = through_softmax(at, at.own, keys + at.j, score(at, QUERY, keys), d_share).y;
        for (var slice = 0u; slice < slice_count(); slice++) {
            sums[slice] += exchange(at, d_score, qkv_or_zero(at, KEY, keys + at.i, 16u * slice + at.j), true);
        }
    }
    for (var slice = 0u; is_inside(at.own, 16u * slice + at.j); slice++) {
        set_d_qkv(qkv_index(at, QUERY, at.own, 16u * slice + at.j), sums[slice]);
    }
}
