// What the attention kernels share. No score leaves its workgroup, so memory grows with the context and
// not with its square.
//
// A workgroup takes 16 positions of one head, and its threads form a 16 × 16 grid. Every product is
// built from `exchange`, sixteen of its inner dimension at a time.

struct Parameters {
    heads: u32,
    kv_heads: u32,
    head_size: u32,
    sequence_len: u32,
    // Earlier positions have keys and values, but no query and no output.
    first_new: u32,
    // The positions that a query sees, its own among them.
    window: u32,
    scale: f32,
    // The dispatch takes this many heads, evenly spaced from the first.
    taken_heads: u32,
    first_head: u32,
}

// Where a thread stands. `own` is the position that its row of the grid works for.
struct Place {
    sequence: u32,
    head: u32,
    own: u32,
    i: u32,
    j: u32,
}

const QUERY = 0u;
const KEY = 1u;
const VALUE = 2u;
// Heads of up to 256 elements.
const MOST_SLICES = 16u;

// Rows are 17 apart, so that a column's elements fall in different banks.
var<workgroup> left_tile: array<f32, 272>;
var<workgroup> right_tile: array<f32, 272>;

// The workgroup's first position. It is no part of `Place`: a loop with barriers needs bounds that the compiler
// can see are the same in every thread.
fn first_position(group: u32) -> u32 {
    return frame.parameters.first_new + group % tile_count() * 16u;
}

fn tile_count() -> u32 {
    return ceil_div(frame.parameters.sequence_len - frame.parameters.first_new, 16u);
}

fn place_of(group: u32, lane: u32) -> Place {
    let p = frame.parameters;
    let head = p.first_head + group / tile_count() % p.taken_heads * (p.heads / p.taken_heads);
    return Place(group / tile_count() / p.taken_heads, head, first_position(group) + lane / 16u, lane / 16u, lane % 16u);
}

fn slice_count() -> u32 {
    return ceil_div(frame.parameters.head_size, 16u);
}

fn is_inside(position: u32, element: u32) -> bool {
    return position < frame.parameters.sequence_len && element < frame.parameters.head_size;
}

fn sees(query: u32, key: u32) -> bool {
    return key <= query && query - key < frame.parameters.window;
}

fn first_key_of(query: u32) -> u32 {
    return query - min(query, frame.parameters.window - 1u);
}

fn qkv_index(at: Place, part: u32, position: u32, element: u32) -> u32 {
    let p = frame.parameters;
    let head = select(p.heads + (part - KEY) * p.kv_heads + at.head / (p.heads / p.kv_heads), at.head, part == QUERY);
    return ((at.sequence * p.sequence_len + position) * (p.heads + 2u * p.kv_heads) + head) * p.head_size + element;
}

// The index of a position's one number for this head, and, times the head size, of its output.
fn head_index(at: Place, position: u32) -> u32 {
    let p = frame.parameters;
    return (at.sequence * (p.sequence_len - p.first_new) + position - p.first_new) * p.heads + at.head;
}

fn qkv_or_zero(at: Place, part: u32, position: u32, element: u32) -> f32 {
    if is_inside(position, element) {
        return at_qkv(qkv_index(at, part, position, element));
    }
    return 0.0;
}

fn left_quad(at: u32) -> vec4<f32> {
    return vec4(left_tile[at], left_tile[at + 1u], left_tile[at + 2u], left_tile[at + 3u]);
}

fn right_quad(at: u32) -> vec4<f32> {
    return vec4(right_tile[at], right_tile[at + 1u], right_tile[at + 2u], right_tile[at + 3u]);
}

// Each thread gives element (i, j) of two tiles, and gets element (i, j) of `left·rightᵀ`, or with
// `is_plain` of `left·right`.
fn exchange(at: Place, left: f32, right: f32, is_plain: bool) -> f32 {
    workgroupBarrier();
    left_tile[17u * at.i + at.j] = left;
    right_tile[select(17u * at.i + at.j, 17u * at.j + at.i, is_plain)] = right;
    workgroupBarrier();
    let a = 17u * at.i;
    let b = 17u * at.j;
    let low = dot(left_quad(a), right_quad(b)) + dot(left_quad(a + 4u), right_quad(b + 4u));
    return low + dot(left_quad(a + 8u), right_quad(b + 8u)) + dot(left_quad(a + 12u), right_quad(b + 12u));
}

// The score of this thread's own position, as `own_part`, with position `other + j`, as the other part.
fn score(at: Place, own_part: u32, other: u32) -> f32 {
    var sum = 0.0;
    for (var slice = 0u; slice < slice_count(); slice++) {
        let element = 16u * slice + at.j;
        let own = qkv_or_zero(at, own_part, at.own, element);
        sum += exchange(at, own, qkv_or_zero(at, QUERY + KEY - own_part, other + at.i, element), false);
    }
    return sum * frame.parameters.scale;
}
