// Each row's loss, and `scale` times its gradient in place of the logits. A workgroup takes a row.

struct Parameters {
    columns: u32,
    scale: f32,
}

var<workgroup> maxima: array<f32, 64>;

@compute @workgroup_size(64)
fn main(@builtin(workgroup_id) id: vec3<u32>, @builtin(local_invocation_index) lane: u32) {
    let p = frame.parameters;
    let row = group_index(id);
    if row >= frame.groups.x {
        return;
    }
    let start = row * p.columns;
    var most = -3.0e38;
    for (var column = lane; column < p.columns; column += 64u) {
        most = max(most, at_logits(start + column));
    }
    maxima[lane] = most;
    workgroupBarrier();
    for (var other = 0u; other < 64u; other++) {
        most = max(most, maxima[other]);
    }
    var sum = 0.0;
    for (var column = lane; column < p.columns; column += 64u) {
        sum += exp(at_logits(start + column) - most);
    }
    sum = workgroup_sum(lane, vec4(sum)).x;
    for (var column = lane; column < p.columns; column += 64u) {
        let logit = at_logits(start + column) - most;
        let is_target = column == word_targets(row);
        if is_target {
            set_losses(row, log(sum) - logit);
        }
        set_logits(start + column, p.scale * (exp(logit) / sum - f32(is_target)));
    }
}
