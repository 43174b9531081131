// Sums over a workgroup of 64, in a fixed order. Every thread must call it, and every thread gets the sum.

var<workgroup> reduction: array<vec4<f32>, 64>;

fn workgroup_sum(lane: u32, value: vec4<f32>) -> vec4<f32> {
    workgroupBarrier();
    reduction[lane] = value;
    for (var stride = 16u; stride > 0u; stride /= 4u) {
        workgroupBarrier();
        if lane < stride {
            let low = reduction[lane] + reduction[lane + stride];
            reduction[lane] = low + (reduction[lane + 2u * stride] + reduction[lane + 3u * stride]);
        }
    }
    workgroupBarrier();
    return reduction[0];
}
