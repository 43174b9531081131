// Rounds new weights into the blocks that they came from, as optim-core's `q8/weights.rs` does and explains.
// A thread takes two blocks, which fill whole words.

struct Parameters {
    seeds: vec2<u32>,
    is_stochastic: u32,
    offset: u32,
    columns: u32,
    blocks: u32,
}

const LARGEST_WEIGHT = 127.0 * 65504.0;

var<private> values: array<f32, 32>;
var<private> levels: array<i32, 32>;

// Returns the largest level's size.
fn round_values(scale: f32, seeds: vec2<u32>, element: u32) -> i32 {
    var largest = 0;
    for (var lane = 0u; lane < 32u; lane++) {
        let nearest = round(clamp(values[lane] / scale, -1024.0, 1024.0));
        let missed = values[lane] - nearest * scale;
        let draw = f32(noise(seeds, vec4(element + lane)).x >> 8u);
        let moves = frame.parameters.is_stochastic != 0u && draw * scale < abs(missed) * 0x1p24f;
        levels[lane] = i32(nearest) + select(0, select(1, -1, missed < 0.0), moves);
        largest = max(largest, abs(levels[lane]));
    }
    return largest;
}

fn largest_value() -> u32 {
    var largest = 0u;
    for (var lane = 0u; lane < 32u; lane++) {
        largest = max(largest, magnitude(values[lane]));
    }
    return largest;
}

// Half a word of the blocks. Only this thread has the rest of that word.
fn half_at(place: u32) -> u32 {
    return (word_blocks(place / 2u) >> (place % 2u * 16u)) & 0xFFFFu;
}

fn set_half(place: u32, bits: u32) {
    let shift = place % 2u * 16u;
    set_word_blocks(place / 2u, (word_blocks(place / 2u) & (0xFFFF0000u >> shift)) | ((bits & 0xFFFFu) << shift));
}

// Leaves the levels, and returns the bits of their scale.
fn rescale(old_bits: u32, element: u32) -> u32 {
    let p = frame.parameters;
    let old = wide_scale(old_bits);
    let before = largest_value();
    let is_near = old_bits - 1u < 0x7BFFu && before >= magnitude(31.0 * old) && before <= magnitude(129.0 * old);
    for (var lane = 0u; lane < 32u; lane++) {
        let value = select(values[lane], f32(levels[lane]) * old, is_near);
        values[lane] = saturated(vec4(value), LARGEST_WEIGHT, (old_bits & 0x7FFFu) < 0x7C00u).x;
    }
    let largest = largest_value();
    if largest > magnitude(LARGEST_WEIGHT) {
        levels = array<i32, 32>();
        return 0x7E00u;
    }
    let wanted = bitcast<f32>(largest) * (1.0f / 120.0f);
    let bits = min(select((magnitude(wanted) >> 13u) - 0x1C000u, u32(wanted * 0x1p24f), wanted < 0x1p-14f) + 1u, 0x7BFFu);
    round_values(wide_scale(bits), p.seeds.yx, element);
    return bits;
}

fn narrow(block: u32) {
    let p = frame.parameters;
    let span = block_span(block, p.columns);
    var bits = half_at(17u * block);
    var has_changed = false;
    for (var lane = 0u; lane < 32u; lane++) {
        values[lane] = select(0.0, at_wide(span.x + min(lane, span.y - 1u)), lane < span.y);
        let level = bitcast<i32>(half_at(17u * block + 1u + lane / 2u) << (24u - lane % 2u * 8u)) >> 24u;
        has_changed = has_changed || magnitude(values[lane] - f32(level) * wide_scale(bits)) != 0u;
    }
    if !has_changed && largest_value() < 0x7F800000u {
        return;
    }
    var largest = 0;
    if bits - 1u < 0x7BFFu && largest_value() < 0x7F800000u {
        largest = round_values(wide_scale(bits), p.seeds, p.offset + span.x);
    }
    if largest < 32 || largest > 127 {
        bits = rescale(bits, p.offset + span.x);
    }
    set_half(17u * block, bits);
    for (var pair = 0u; pair < 16u; pair++) {
        set_half(17u * block + 1u + pair, (u32(levels[2u * pair]) & 0xFFu) | (u32(levels[2u * pair + 1u]) << 8u));
    }
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let first = 2u * (group_index(id) * 64u + lane);
    for (var block = first; block < min(first + 2u, frame.parameters.blocks) && gate_is_open(); block++) {
        narrow(block);
    }
}
