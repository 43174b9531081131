// Q8_0 blocks of 17 halves of a word, to be read. The start counts 32 for each half, and the elements skipped.

@group(0) @binding(SLOT + 1) var<storage, read_write> NAME_memory: array<u32>;

fn at_NAME(index: u32) -> f32 {
    let place = start_NAME() % 32u + index;
    let first_half = start_NAME() / 32u + place / 32u * 17u;
    let byte = 2u * first_half + 2u + place % 32u;
    let level = bitcast<i32>(NAME_memory[byte / 4u] << (24u - byte % 4u * 8u)) >> 24u;
    return f32(level) * wide_scale(NAME_memory[first_half / 2u] >> (first_half % 2u * 16u));
}
