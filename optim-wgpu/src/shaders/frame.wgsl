// What every kernel starts with. The kernel itself declares `Parameters`.

struct Frame {
    // For each tensor: where it starts in its binding, and its length, both in elements.
    starts: array<vec4<u32>, 2>,
    lens: array<vec4<u32>, 2>,
    groups: vec4<u32>,
    parameters: Parameters,
}

@group(0) @binding(0) var<uniform> frame: Frame;

// One dispatch axis holds only 65,535 workgroups, so they are laid out over two. The last row may
// have some to spare, whose index is `frame.groups.x` or more.
fn group_index(id: vec3<u32>) -> u32 {
    return id.y * frame.groups.y + id.x;
}

fn ceil_div(count: u32, size: u32) -> u32 {
    return count / size + u32(count % size != 0u);
}
