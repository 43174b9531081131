// Products of stacks of strided matrices. A workgroup takes a 64 × 64 tile of one output, staged through
// workgroup memory sixteen deep, and each of its threads keeps 4 × 4 sums in registers.

struct Parameters {
    // Between matrices, between rows of the output or of `left`, and along the last of the three.
    // For `right`, y is between columns and z along the inner dimension, as for its transpose.
    left_strides: vec4<u32>,
    right_strides: vec4<u32>,
    out_strides: vec4<u32>,
    rows: u32,
    columns: u32,
    depth: u32,
    // The products that are summed into each output.
    summed: u32,
    scale: f32,
    adds: u32,
}

// [inner index][quad of rows or columns]
var<workgroup> left_tile: array<vec4<f32>, 256>;
var<workgroup> right_tile: array<vec4<f32>, 256>;

// The inner index and the quad that a thread stages, chosen so that neighbours read neighbouring memory.
fn staged_by(lane: u32, strides: vec4<u32>) -> vec2<u32> {
    return select(vec2(lane / 16u, lane % 16u), vec2(lane % 16u, lane / 16u), strides.z == 1u);
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let group = group_index(id);
    if group >= frame.groups.x {
        return;
    }
    let across = ceil_div(p.columns, 64u);
    let down = ceil_div(p.rows, 64u);
    let layer = group / (across * down);
    let corner = 64u * vec2(group / across % down, group % across);
    let steps = vec4(0u, 1u, 2u, 3u);

    // Rows and columns past the edge repeat the last one. Their sums are never written.
    let of_left = staged_by(lane, p.left_strides);
    let of_right = staged_by(lane, p.right_strides);
    let rows = min(corner.x + 4u * of_left.y + steps, vec4(p.rows - 1u)) * p.left_strides.y;
    let columns = min(corner.y + 4u * of_right.y + steps, vec4(p.columns - 1u)) * p.right_strides.y;

    // This thread's sums, and how many of their rows lie inside the output: in a thin one, mostly none.
    let first = corner + 4u * vec2(lane / 16u, lane % 16u);
    let own_rows = select(0u, min(4u, p.rows - first.x), first.x < p.rows && first.y < p.columns);
    var sums = mat4x4<f32>();
    for (var term = layer; term < layer + p.summed; term++) {
        for (var start = 0u; start < p.depth; start += 16u) {
            var a = vec4(0.0);
            var b = vec4(0.0);
            if start + of_left.x < p.depth {
                let at = term * p.left_strides.x + (start + of_left.x) * p.left_strides.z + rows;
                a = vec4(at_left(at.x), at_left(at.y), at_left(at.z), at_left(at.w));
            }
            if start + of_right.x < p.depth {
                let at = term * p.right_strides.x + (start + of_right.x) * p.right_strides.z + columns;
                b = vec4(at_right(at.x), at_right(at.y), at_right(at.z), at_right(at.w));
            }
            workgroupBarrier();
            left_tile[of_left.x * 16u + of_left.y] = a;
            right_tile[of_right.x * 16u + of_right.y] = b;
            workgroupBarrier();
            for (var inner = 0u; inner < select(0u, min(16u, p.depth - start), own_rows > 0u); inner++) {
                let x = left_tile[inner * 16u + lane / 16u];
                let y = right_tile[inner * 16u + lane % 16u];
                sums += mat4x4(x.x * y, x.y * y, x.z * y, x.w * y);
            }
        }
    }

    for (var element = 0u; element < 4u * own_rows; element++) {
        let row = first.x + element / 4u;
        let column = first.y + element % 4u;
        if column < p.columns {
            let place = layer * p.out_strides.x + row * p.out_strides.y + column * p.out_strides.z;
            var value = p.scale * sums[element / 4u][element % 4u];
            if p.adds != 0u {
                value += at_out(place);
            }
            set_out(place, value);
        }
    }
}
