// A norm weight's gradient weighs each term by the input.

fn factor(x: vec4<u32>) -> vec4<f32> {
    return vec4(at_input(x.x), at_input(x.y), at_input(x.z), at_input(x.w));
}
