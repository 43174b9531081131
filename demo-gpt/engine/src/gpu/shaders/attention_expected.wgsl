// Each head's output dotted with its gradient: the mean gradient of its probabilities. A thread takes a head.

struct Parameters {
    head_size: u32,
}

@compute @workgroup_size(256)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let head = group_index(id) * 256u + lane;
    if head >= len_expected() {
        return;
    }
    var sum = 0.0;
    for (var index = head * frame.parameters.head_size; index < (head + 1u) * frame.parameters.head_size; index++) {
        sum += at_mixed(index) * at_d_mixed(index);
    }
    set_expected(head, sum);
}
