// The part of a·I + b·A + c·A² that is not a product. A thread takes an element.

struct Parameters {
    a: f32,
    b: f32,
    side: u32,
    offset: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let index = group_index(id) * 256u + lane;
    if index < len_gram() {
        let is_diagonal = (p.offset + index) % (p.side * p.side) % (p.side + 1u) == 0u;
        set_polynomial(index, p.b * at_gram(index) + select(0.0, p.a, is_diagonal));
    }
}
