//! Predicted memory against a counting allocator. It has a binary to itself, so nothing else allocates.

use std::alloc::{GlobalAlloc, Layout, System};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use optim_core::cpu::{Gradient, GradientForm, Processor};
use optim_core::model::Parameter;
use optim_core::{Adafactor, Adam, Cpu, ModelOptimizer, Muon, Optimizer, Sgd, Shape, State, Step, bf16};

static LIVE: AtomicU64 = AtomicU64::new(0);
static PEAK: AtomicU64 = AtomicU64::new(0);
static CALLS: AtomicU64 = AtomicU64::new(0);
static HAS_THREADS: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Set on the pool's threads, to leave out the test harness's own.
    static COUNTED: std::cell::Cell<bool> = const { std::cell::Cell::new(false) };
}

/// Handing work to another thread takes two allocations of up to this size, which are not counted.
const JOB_BYTES: usize = 40;

fn is_counted(layout: Layout) -> bool {
    COUNTED.get() && (layout.size() > JOB_BYTES || !HAS_THREADS.load(Relaxed))
}

struct Counting;

// SAFETY: every call goes to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        if is_counted(layout) {
            CALLS.fetch_add(1, Relaxed);
            PEAK.fetch_max(
                LIVE.fetch_add(layout.size() as u64, Relaxed).wrapping_add(layout.size() as u64),
                Relaxed,
            );
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        if is_counted(layout) {
            LIVE.fetch_sub(layout.size() as u64, Relaxed);
        }
        // SAFETY: the caller's promises are passed on.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

fn check(optimizer: Optimizer, form: GradientForm) {
    let shapes = [&[40, 50][..], &[6, 130, 140], &[1100, 128]].map(|axes| Shape::new(axes).unwrap());
    let mut weights = shapes.map(|shape| vec![bf16::ONE; shape.len()]);
    let ones = vec![1.0_f32; shapes[2].len()];
    let fill = |_: Range<usize>, block: &mut [f32]| block.fill(1.0);
    let gradients = shapes.map(|shape| match form {
        GradientForm::Rows => Gradient::rows(&[3, 1], &ones[..2 * shape.columns()]),
        GradientForm::Blocks(rows) => Gradient::blocks(rows, &fill),
        _ => Gradient::dense(&ones[..shape.len()]),
    });
    let step = Step::new(0.01, 1).unwrap().guarded();
    let predicted =
        Processor::detect().footprint::<f32>(shapes.map(|shape| (optimizer, shape, form))).unwrap();

    let before = LIVE.load(Relaxed);
    PEAK.store(before, Relaxed);
    let mut cpu = Cpu::new();
    let mut states = shapes.map(|shape| State::new(&mut cpu, optimizer, shape).unwrap());
    assert_eq!(LIVE.load(Relaxed) - before, predicted.state_bytes, "{optimizer:?} {form:?}");
    for ((state, weights), gradient) in states.iter_mut().zip(&mut weights).zip(&gradients) {
        optimizer.step(&mut cpu, state, weights, gradient, step).unwrap();
    }
    assert_eq!(PEAK.load(Relaxed) - before, predicted.total_bytes(), "{optimizer:?} {form:?}");

    let parameters =
        shapes.iter().enumerate().map(|(index, shape)| Parameter::new(index.to_string(), *shape));
    let mut model = ModelOptimizer::new(&mut cpu, parameters, optimizer).unwrap();
    let mut tensors: Vec<_> =
        weights.iter_mut().zip(&gradients).enumerate().map(|(index, (w, g))| (index, w, g)).collect();
    let calls = CALLS.load(Relaxed);
    model.step(&mut cpu, &mut tensors, step).unwrap();
    assert_eq!(CALLS.load(Relaxed), calls, "a later step allocated: {optimizer:?} {form:?}");
}

fn saving_to_a_writer_takes_no_second_copy() {
    let (mut cpu, parameters) = (Cpu::<f32>::new(), [Parameter::vector("w", 1 << 22).unwrap()]);
    let optimizer = ModelOptimizer::new(&mut cpu, parameters, Adam::default()).unwrap();
    let before = LIVE.load(Relaxed);
    PEAK.store(before, Relaxed);
    COUNTED.set(true);
    optimizer.save_to(&mut cpu, std::io::sink()).unwrap();
    COUNTED.set(false);
    assert!((1..1 << 16).contains(&(PEAK.load(Relaxed) - before)));
}

#[test]
fn memory_is_as_predicted_and_only_the_first_step_allocates() {
    let muon = Muon::new(optim_core::Layout::InOut);
    for threads in [1, 2] {
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        // A worker's first look at another's queue allocates, so wait until each has been idle.
        pool.broadcast(|_| rayon::yield_now());
        HAS_THREADS.store(threads > 1, Relaxed);
        pool.broadcast(|_| COUNTED.set(true));
        pool.install(|| {
            // Frees of memory from before the count began must not take it below zero.
            LIVE.store(1 << 40, Relaxed);
            for optimizer in
                [Sgd::new().into(), Adam::default().into(), Adafactor::default().into(), muon.into()]
            {
                for form in [GradientForm::Dense, GradientForm::Rows, GradientForm::Blocks(24)] {
                    check(optimizer, form);
                }
            }
        });
        pool.broadcast(|_| COUNTED.set(false));
    }
    saving_to_a_writer_takes_no_second_copy();
}
