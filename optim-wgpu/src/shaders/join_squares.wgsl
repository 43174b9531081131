// Adds up to seven tensors' quads of squares to a total, or starts the total with them.

struct Parameters {
    adds: u32,
}

@compute @workgroup_size(1)
fn main() {
    var total = select(vec4(0.0), quad_total(0u), frame.parameters.adds != 0u);
    total += select(vec4(0.0), quad_a(0u), len_a() > 0u);
    total += select(vec4(0.0), quad_b(0u), len_b() > 0u);
    total += select(vec4(0.0), quad_c(0u), len_c() > 0u);
    total += select(vec4(0.0), quad_d(0u), len_d() > 0u);
    total += select(vec4(0.0), quad_e(0u), len_e() > 0u);
    total += select(vec4(0.0), quad_f(0u), len_f() > 0u);
    total += select(vec4(0.0), quad_g(0u), len_g() > 0u);
    set_quad_total(0u, total);
}
