// Widens packed moments, and holds the first within what the second allows. A thread takes an element.

struct Parameters {
    columns: u32,
    first_levels: u32,
    second_levels: u32,
    bound: f32,
    inverse_bound: f32,
}

// `levels` is 127 for a moment with a sign, and otherwise 255.
fn decoded(base: u32, word: u32, lane: u32, levels: u32) -> f32 {
    let byte = (word >> (lane % 4u * 8u)) & 0xFFu;
    return bitcast<f32>(select((base + (byte & levels)) << 20u, 0u, (byte & levels) == 0u) | ((byte & ~levels) << 24u));
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let index = group_index(id) * 256u + lane;
    if index >= max(len_wide_first(), len_wide_second()) {
        return;
    }
    let column = index % p.columns;
    let block = 9u * (index / p.columns * ceil_div(p.columns, 32u) + column / 32u);
    let place = block + 1u + column % 32u / 4u;
    var v = 0.0;
    if len_second() > 0u {
        v = decoded(word_second(block), word_second(place), column, p.second_levels);
        set_wide_second(index, v);
    }
    if len_first() > 0u {
        let m = decoded(word_first(block), word_first(place), column, p.first_levels);
        let is_past = len_second() > 0u && p.inverse_bound > 0.0 && abs(m) * p.inverse_bound > sqrt(v);
        set_wide_first(index, select(m, sign(m) * sqrt(v) * p.bound, is_past));
    }
}
