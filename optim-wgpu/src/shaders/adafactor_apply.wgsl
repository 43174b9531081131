// Adafactor's write to the weights, once `pieces` holds the paired squares of u and w. A workgroup takes a piece.

struct Parameters {
    ledger: Ledger,
    update: Update,
    average: Average,
    scaling: Scaling,
    rows: u32,
    // Zero if `second` is a full moment, and not the column means.
    columns: u32,
    piece_len: u32,
}

// An element's place among the column means, and its row's root. The row's factor and the scale may be vast
// and tiny, and so meet as roots.
struct Factors {
    column: u32,
    root: f32,
}

fn factors_of(element: u32, root_scale: f32) -> Factors {
    let p = frame.parameters;
    let row = min(element / p.columns, len_row_means() - 1u);
    let factor = settled_one(at_root_means(row / p.rows) * inverseSqrt(at_row_means(row)));
    return Factors(row / p.rows * p.columns + element % p.columns, settled_one(sqrt(factor) * root_scale));
}

fn factored_direction(quad: u32, root_scale: f32) -> vec4<f32> {
    let first = frame.parameters.update.offset + 4u * quad;
    let a = factors_of(first, root_scale);
    var roots = vec4(a.root);
    var means: vec4<f32>;
    if frame.parameters.columns % 4u == 0u {
        means = quad_second(a.column / 4u);
    } else {
        let b = factors_of(first + 1u, root_scale);
        let c = factors_of(first + 2u, root_scale);
        let d = factors_of(first + 3u, root_scale);
        roots = vec4(a.root, b.root, c.root, d.root);
        means = vec4(at_second(a.column), at_second(b.column), at_second(c.column), at_second(d.column));
    }
    // g/√c is moderate.
    return settled(settled(held_quad(quad) * inverseSqrt(means)) * roots) * roots;
}

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    if group_index(id) >= frame.groups.x {
        return;
    }
    var squares = vec4(0.0);
    for (var piece = lane; 4u * piece < len_pieces(); piece += 64u) {
        squares += quad_pieces(piece);
    }
    squares = workgroup_sum(lane, squares);
    if group_index(id) == 0u && lane == 0u {
        write_page(is_live(), select(0.0, floor_of(p.scaling, squares), is_live()));
    }
    let scales = scales_of(p.scaling, squares);
    let root_scale = settled_one(settled_one(sqrt(scales.x)) * inverseSqrt(scales.y));
    let start = group_index(id) * p.piece_len;
    let end = select(0u, min(start + p.piece_len, len_weights()), is_live());
    for (var quad = start / 4u + lane; 4u * quad < end; quad += 64u) {
        if p.columns == 0u {
            step_full(quad, scales);
        } else {
            write_weights(p.update, quad, factored_direction(quad, root_scale));
        }
    }
}
