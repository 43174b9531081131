// f32 elements that start and end on a multiple of four, moved as whole vectors.

@group(0) @binding(SLOT + 1) var<storage, read_write> NAME_memory: array<vec4<f32>>;
const NAME_is_bf16 = false;

fn quad_NAME(quad: u32) -> vec4<f32> {
    return NAME_memory[start_NAME() / 4u + quad];
}

fn set_quad_NAME(quad: u32, values: vec4<f32>) {
    NAME_memory[start_NAME() / 4u + quad] = values;
}

fn at_NAME(index: u32) -> f32 {
    return NAME_memory[(start_NAME() + index) / 4u][index % 4u];
}
