// A sum of squares that cannot overflow or vanish: one lane each for small, ordinary and large values,
// of which the outer two are scaled by a power of two, and a lane that counts NaNs and infinities.

const RESCALE = 0x1p90f;

fn squares_of(value: f32) -> vec4<f32> {
    // By the bits, since a driver may assume that `x != x` is false.
    if (bitcast<u32>(value) & 0x7F800000u) == 0x7F800000u {
        return vec4(0.0, 0.0, 0.0, 1.0);
    }
    let size = abs(value);
    let is_in = vec3((size < 1e-15), (size >= 1e-15 && size <= 1e12), (size > 1e12));
    let scaled = select(vec3(0.0), vec3(size), is_in) * vec3(RESCALE, 1.0, 1.0 / RESCALE);
    return vec4(scaled * scaled, 0.0);
}

fn norm_of(squares: vec4<f32>) -> f32 {
    let parts = sqrt(squares.xyz) * vec3(1.0 / RESCALE, 1.0, RESCALE);
    let largest = max(max(parts.x, parts.y), max(parts.z, 1e-37));
    return largest * length(parts / largest);
}
