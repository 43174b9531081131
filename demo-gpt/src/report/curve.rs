//! One curve of training loss from the runs of several seeds.

use super::points::Spread;
use crate::sweep::Measured;

/// The losses at each of the first run's token counts, as far as every run came.
pub fn over_seeds<'a>(runs: &'a [&Measured]) -> impl Iterator<Item = (u64, Option<Spread>)> + 'a {
    let places = runs.first().map_or(&[][..], |run| without_stub(&run.curve));
    places.iter().map_while(|&(tokens, _)| {
        let losses = runs.iter().map(|run| loss_at(without_stub(&run.curve), tokens));
        Some((tokens, Spread::of(&losses.collect::<Option<Vec<_>>>()?)))
    })
}

/// The mean over the runs, so that a curve ends at the time in its table.
pub fn seconds_a_token(runs: &[&Measured]) -> Option<f64> {
    let seconds = |run: &&Measured| run.tokens_per_second.filter(|rate| *rate > 1e-9).map(f64::recip);
    Spread::of(&runs.iter().map(seconds).collect::<Option<Vec<_>>>()?).map(|spread| spread.mean)
}

/// Examples differ in length, so in fine-tuning each seed has its points at other token counts.
fn loss_at(curve: &[(u64, f64)], tokens: u64) -> Option<f64> {
    let next = curve.iter().position(|&(end, _)| end >= tokens)?;
    Some(match curve[..=next] {
        [.., (start, before), (end, after)] if end > tokens => {
            before + (after - before) * (tokens - start) as f64 / (end - start) as f64
        }
        _ => curve[next].1,
    })
}

/// A run's last stretch can be a step or two, and its mean is then noise.
fn without_stub(curve: &[(u64, f64)]) -> &[(u64, f64)] {
    match *curve {
        [.., (first, _), (second, _), (last, _)]
            if last.saturating_sub(second) < second.saturating_sub(first) / 4 =>
        {
            &curve[..curve.len() - 1]
        }
        _ => curve,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(curve: &[(u64, f64)], tokens_per_second: Option<f64>) -> Measured {
        Measured { curve: curve.into(), tokens_per_second, ..Measured::default() }
    }

    #[test]
    fn seeds_are_compared_at_the_same_tokens_until_one_ends() {
        let first = run(&[(10, 4.0), (20, 3.0), (30, 2.0), (40, 1.0)], None);
        let second = run(&[(15, 6.0), (35, 2.0)], None);
        let figures = |(tokens, loss): (u64, Option<Spread>)| {
            loss.map(|Spread { mean, low, high }| (tokens, [low, mean, high])).unwrap()
        };
        assert_eq!(
            over_seeds(&[&first, &second]).map(figures).collect::<Vec<_>>(),
            [(10, [4.0, 5.0, 6.0]), (20, [3.0, 4.0, 5.0]), (30, [2.0, 2.5, 3.0])]
        );
    }

    #[test]
    fn times_are_averaged_and_not_speeds() {
        let [slow, fast, untimed] = [Some(1.0), Some(4.0), None].map(|rate| run(&[], rate));
        assert_eq!(seconds_a_token(&[&slow, &fast]), Some(0.625));
        assert_eq!(seconds_a_token(&[&slow, &untimed]), None);
    }
}
