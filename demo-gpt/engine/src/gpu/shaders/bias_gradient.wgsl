// A bias's gradient is the plain sum.

fn factor(x: vec4<u32>) -> vec4<f32> {
    return vec4(1.0);
}
