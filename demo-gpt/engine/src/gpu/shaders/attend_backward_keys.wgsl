// The gradients of 16 keys and their values, from every query of one head that sees them. Any head but
// the first of its group adds to them.

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    if group_index(id) >= frame.groups.x {
        return;
    }
    let at = place_of(group_index(id), lane);
    let first = first_position(group_index(id));
    var sums: array<vec2<f32>, MOST_SLICES>;
    let end = min(frame.parameters.sequence_len, first + 15u + frame.parameters.window);
    for (var queries = first; queries < end; queries += 16u) {
        var d_share = 0.0;
        for (var slice = 0u; slice < slice_count(); slice++) {
            let element = 16u * slice + at.j;
            d_share += exchange(at, qkv_or_zero(at, VALUE, at.own, element), d_mixed_or_zero(at, queries + at.i, element), false);
        }
        let pair = through_softmax(at, queries + at.j, at.own, score(at, KEY, queries), d_share);
        for (var slice = 0u; slice < slice_count(); slice++) {
            let element = 16u * slice + at.j;
            let d_key = exchange(at, pair.y, qkv_or_zero(at, QUERY, queries + at.i, element), true);
            sums[slice] += vec2(d_key, exchange(at, pair.x, d_mixed_or_zero(at, queries + at.i, element), true));
        }
    }
    for (var slice = 0u; is_inside(at.own, 16u * slice + at.j); slice++) {
        let key = qkv_index(at, KEY, at.own, 16u * slice + at.j);
        let value = qkv_index(at, VALUE, at.own, 16u * slice + at.j);
        let total = sums[slice] + select(vec2(0.0), vec2(at_d_qkv(key), at_d_qkv(value)), frame.parameters.first_head > 0u);
        set_d_qkv(key, total.x);
        set_d_qkv(value, total.y);
    }
}
