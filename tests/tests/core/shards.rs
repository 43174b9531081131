//! A tensor in two shards, each on a thread of its own.

use std::sync::{Barrier, Mutex};

use optim_conformance::cpu::narrowed;
use optim_conformance::suite::support::random_values;
use optim_core::{Adafactor, Adam, Cpu, Error, Layout, Muon, Optimizer, Shape, State, Step, bf16};

const COLUMNS: usize = 130;
const WHOLE: usize = 131;

/// These rows' weights after three steps.
fn stepped(rule: Optimizer, mut cpu: Cpu<'_>, rows: std::ops::Range<usize>) -> Result<Vec<bf16>, Error> {
    let own = rows.start * COLUMNS..rows.end * COLUMNS;
    let values = |seed| narrowed::<bf16>(&random_values(seed, WHOLE * COLUMNS)[own.clone()]);
    let mut state = State::new(&mut cpu, rule, Shape::matrix(rows.len(), COLUMNS)?)?.with_offset(own.start);
    let mut weights = values(0);
    (1..4).try_for_each(|seed| {
        rule.step(&mut cpu, &mut state, &mut weights, &values(seed), Step::new(0.01, 8)?)
    })?;
    Ok(weights)
}

#[test]
fn two_shards_give_the_whole_tensors_weights() {
    // Adafactor's sums have another order, which now and then tips a rounding.
    for (rule, most_differing) in [(Optimizer::from(Adam::default()), 0), (Adafactor::default().into(), 10)] {
        let (shared, barrier) = (Mutex::new([Vec::<f64>::new(), Vec::new()]), Barrier::new(2));
        let as_rank = |rank: usize, rows| {
            let all_reduce = |numbers: &mut [f64], columns: &mut [f32]| {
                shared.lock().unwrap()[rank] =
                    numbers.iter().copied().chain(columns.iter().map(|&sum| sum.into())).collect();
                barrier.wait();
                let other = shared.lock().unwrap()[1 - rank].clone();
                barrier.wait();
                columns
                    .iter_mut()
                    .zip(&other[numbers.len()..])
                    .for_each(|(sum, other)| *sum += *other as f32);
                numbers.iter_mut().zip(other).for_each(|(sum, other)| *sum += other);
            };
            let rule = rule.for_shard_of(Shape::matrix(WHOLE, COLUMNS).unwrap()).unwrap();
            stepped(rule, Cpu::new().with_all_reduce(&all_reduce), rows).unwrap()
        };
        let shards = std::thread::scope(|scope| {
            let second = scope.spawn(|| as_rank(1, 100..WHOLE));
            [as_rank(0, 0..100), second.join().unwrap()].concat()
        });
        let whole = stepped(rule, Cpu::new(), 0..WHOLE).unwrap();
        assert!(
            shards.iter().zip(whole).filter(|(one, other)| *one != other).count() <= most_differing,
            "{rule:?}"
        );
    }
}

#[test]
fn a_shard_is_refused_where_its_step_would_be_wrong() {
    let whole = Shape::matrix(WHOLE, COLUMNS).unwrap();
    assert!(matches!(
        Optimizer::from(Muon::new(Layout::OutIn)).for_shard_of(whole),
        Err(Error::Unsupported { .. })
    ));
    let adafactor = Optimizer::from(Adafactor::default()).for_shard_of(whole).unwrap();
    assert!(matches!(stepped(adafactor, Cpu::new(), 0..100), Err(Error::Unsupported { .. })));
}
