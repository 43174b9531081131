// tanh-GELU as x·σ(z), or its slope times the gradient already in `output`. A thread takes a quad.
//
// Some drivers overflow inside `tanh`, so this uses `exp` on a clamped argument.

struct Parameters {
    is_backward: u32,
}

const LINEAR = 1.5957691;
const CUBIC = LINEAR * 0.044715;

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let quad = group_index(id) * 256u + lane;
    if quad >= ceil_div(len_input(), 4u) {
        return;
    }
    let x = quad_input(quad);
    let near = clamp(x, vec4(-10.0), vec4(10.0));
    let gate = 1.0 / (1.0 + exp(min(-(LINEAR + CUBIC * near * near) * near, vec4(80.0))));
    if frame.parameters.is_backward == 0u {
        set_quad_output(quad, x * gate);
    } else {
        set_quad_output(quad, quad_output(quad) * (gate + gate * (1.0 - gate) * near * (LINEAR + 3.0 * CUBIC * near * near)));
    }
}
