// A tensor's ledger, as optim-core's `backend::ledger` lays it out and explains. It needs the tensors `gate` and
// `ledger`, and the parameter `ledger`. A step writes one page, and reads the other, which is the last step's.

struct Ledger {
    // For each slot, the shares by which its `lost` moves.
    taken: vec4<f32>,
    skipped: vec4<f32>,
    stamp: f32,
    last_stamp: f32,
    page: u32,
    last_page: u32,
}

const SKIPPED = 4u;
const SKIPPED_IN_A_ROW = 5u;
const RMS_FLOOR = 6u;
const SKIP_STAMP = 7u;

fn last_entry(place: u32) -> f32 {
    return at_ledger(frame.parameters.ledger.last_page + place);
}

fn last_has_skipped() -> f32 {
    return f32(last_entry(SKIP_STAMP) == frame.parameters.ledger.last_stamp);
}

// Before this step.
fn skipped_in_a_row() -> f32 {
    return (last_entry(SKIPPED_IN_A_ROW) + 1.0) * last_has_skipped();
}

// Any number of threads may call this, as they all write the same.
fn note_skip() {
    set_ledger(frame.parameters.ledger.page + SKIP_STAMP, frame.parameters.ledger.stamp);
    if skipped_in_a_row() >= 100.0 {
        set_gate(4u, 1.0);
    }
}

// Whether Adafactor or Muon is to write: neither clipping nor an earlier dispatch has met NaN or infinity.
fn is_live() -> bool {
    return gate_is_open() && at_ledger(frame.parameters.ledger.page + SKIP_STAMP) != frame.parameters.ledger.stamp;
}

// The share of a slot's bias correction that the device's own steps have earned, if it takes this one.
fn earned(slot: u32) -> f32 {
    let lost = last_entry(slot);
    return settled_one(1.0 - lost) + lost * frame.parameters.ledger.taken[slot];
}

// Adafactor's average, whose new value's weight holds the bias correction, and so makes up for skipped steps.
fn made_up(average: Average) -> Average {
    var own = average;
    if last_entry(1u) > 0.0 {
        own.keep = 1.0;
        own.gain = min(average.gain / earned(1u), 1.0);
        own.forget = own.gain;
    }
    return own;
}

// For one thread, once it is known whether the tensor as a whole is stepped.
fn write_page(is_stepped: bool, rms_floor: f32) {
    let p = frame.parameters.ledger;
    let lost = vec4(last_entry(0u), last_entry(1u), last_entry(2u), last_entry(3u));
    let next = select(lost + (1.0 - lost) * p.skipped, lost - lost * p.taken, is_stepped);
    for (var slot = 0u; slot < 4u; slot++) {
        set_ledger(p.page + slot, next[slot]);
    }
    set_ledger(p.page + SKIPPED, last_entry(SKIPPED) + last_has_skipped());
    set_ledger(p.page + SKIPPED_IN_A_ROW, skipped_in_a_row());
    set_ledger(p.page + RMS_FLOOR, max(max(rms_floor, last_entry(RMS_FLOOR)), at_ledger(p.page + RMS_FLOOR)));
    if !is_stepped {
        note_skip();
    }
}
