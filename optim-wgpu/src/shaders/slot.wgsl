
// A template: an elementwise rule's shader gets it once for each slot, with the slot's number filled in.

fn old_slotSLOT(quad: u32) -> vec4<f32> {
    if len_slotSLOT() == 0u {
        return vec4(0.0);
    }
    return quad_slotSLOT(quad);
}

fn store_slotSLOT(quad: u32, value: vec4<f32>, is_stepped: vec4<bool>) {
    if len_slotSLOT() > 0u {
        set_quad_slotSLOT(quad, select(quad_slotSLOT(quad), in_range(value, false), is_stepped));
    }
}
