// Where a block of 32 lies among rows that have no padding.

// Its first element, and the count of its elements.
fn block_span(block: u32, columns: u32) -> vec2<u32> {
    let in_row = ceil_div(columns, 32u);
    let column = block % in_row * 32u;
    return vec2(block / in_row * columns + column, min(32u, columns - column));
}

fn magnitude(value: f32) -> u32 {
    return bitcast<u32>(value) & 0x7FFFFFFFu;
}
