// What the passes over q and k share. A workgroup takes one head of q or k, of one token.

struct Parameters {
    // Of q and k together.
    heads: u32,
    head_size: u32,
    row_len: u32,
    first_position: u32,
    sequence_len: u32,
    epsilon: f32,
    direction: f32,
}

fn head_start(group: u32) -> u32 {
    let p = frame.parameters;
    return group / p.heads * p.row_len + group % p.heads * p.head_size;
}

// Turns the elements `pair` and `pair + head_size / 2` by their angle times the direction.
fn rope(group: u32, pair: u32, values: vec2<f32>) -> vec2<f32> {
    let p = frame.parameters;
    let angle = (p.first_position + group / p.heads) % p.sequence_len * p.head_size + pair;
    return values * at_ropes(angle) + vec2(-values.y, values.x) * p.direction * at_ropes(angle + p.head_size / 2u);
}
