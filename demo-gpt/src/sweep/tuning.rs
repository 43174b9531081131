//! The search for the best values of some flags, as far as the results so far can take it.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, bail, ensure};
use toml::Value;

use super::{FlagValue, Flags};

/// A tuned flag gets at most this many values beyond those that were listed.
const MOST_WIDENINGS: usize = 6;

type Axes = BTreeMap<String, BTreeSet<FlagValue>>;
/// `None` for a run that is still missing.
type Loss<'a> = dyn Fn(&Flags) -> Option<f64> + 'a;

pub enum Tuning {
    Off,
    /// One flag, and its values in rising order. All are run, and more if the best lies on an edge.
    Ladder(String, Vec<f64>),
    /// Several, of whose combinations only those on the way to the best are run.
    Climb(Vec<(String, Vec<FlagValue>)>),
}

impl Tuning {
    /// Takes the flags that `tune` names out of `axes`.
    pub fn take(tune: Option<Value>, axes: &mut Axes) -> Result<Self> {
        let names = match tune {
            None | Some(Value::Boolean(false)) => return Ok(Self::Off),
            Some(Value::String(name)) => return take_ladder(name.replace('_', "-"), axes),
            Some(Value::Array(names)) if !names.is_empty() => names,
            Some(_) => bail!("`tune` must name a flag, list several, or be false"),
        };
        let take = |name: &Value| {
            let name = name.as_str().context("`tune` must list the names of flags")?.replace('_', "-");
            let values = axes.remove(&name).filter(|values| values.len() >= 2 && name != "seed");
            let values =
                values.with_context(|| format!("to be tuned, `{name}` must list two or more values"))?;
            Ok((name, values.into_iter().collect()))
        };
        names.iter().map(take).collect::<Result<_>>().map(Self::Climb)
    }

    pub fn tunes(&self, flag: &str) -> bool {
        match self {
            Self::Off => false,
            Self::Ladder(name, _) => name == flag,
            Self::Climb(axes) => axes.iter().any(|(name, _)| name == flag),
        }
    }

    /// How many values were listed.
    pub fn listed(&self) -> usize {
        match self {
            Self::Off => 1,
            Self::Ladder(_, values) => values.len(),
            Self::Climb(axes) => axes.iter().map(|(_, values)| values.len()).sum(),
        }
    }

    /// The runs so far, and the best of them once the search has ended.
    pub fn search(&self, cell: &Flags, loss: &Loss<'_>) -> (Vec<Flags>, Option<Flags>) {
        match self {
            Self::Off => (vec![cell.clone()], Some(cell.clone())),
            Self::Ladder(name, listed) => {
                let at = |value| with(cell, name, FlagValue::Number(value));
                let (ladder, best) = widened(listed, &|value| loss(&at(value)));
                (ladder.into_iter().map(at).collect(), best.map(at))
            }
            Self::Climb(axes) => climb(axes, cell, loss),
        }
    }
}

pub fn with(flags: &Flags, name: &str, value: FlagValue) -> Flags {
    let mut flags = flags.clone();
    flags.insert(name.into(), value);
    flags
}

fn take_ladder(name: String, axes: &mut Axes) -> Result<Tuning> {
    ensure!(
        ["lr", "embedding-lr", "t1", "t2", "average", "weight-decay", "clip"].contains(&name.as_str()),
        "`tune` can name lr, embedding-lr, t1, t2, average, weight-decay or clip, but not `{name}`"
    );
    let positive = |value: &FlagValue| value.number().filter(|number| *number > 0.0);
    let ladder: Option<Vec<_>> = axes.remove(&name).unwrap_or_default().iter().map(positive).collect();
    let ladder = ladder.filter(|ladder| ladder.len() >= 2);
    let ladder =
        ladder.with_context(|| format!("to be tuned, `{name}` must list two or more positive numbers"))?;
    Ok(Tuning::Ladder(name, ladder))
}

/// Moves one flag at a time to a neighbouring value, for as long as that lowers the loss.
fn climb(axes: &[(String, Vec<FlagValue>)], cell: &Flags, loss: &Loss<'_>) -> (Vec<Flags>, Option<Flags>) {
    let flags_at = |places: &[usize]| {
        let chosen =
            axes.iter().zip(places).map(|((name, values), &place)| (name.clone(), values[place].clone()));
        cell.clone().into_iter().chain(chosen).collect::<Flags>()
    };
    let mut places: Vec<_> = axes.iter().map(|(_, values)| (values.len() - 1) / 2).collect();
    let (mut runs, mut axis, mut settled) = (Vec::new(), 0, 0);
    while settled < axes.len() {
        let (own, mut tried) = (places[axis], Vec::new());
        for place in own.saturating_sub(1)..axes[axis].1.len().min(own + 2) {
            places[axis] = place;
            runs.push(flags_at(&places));
            tried.push(loss(&flags_at(&places)).map(|loss| (loss, place)));
        }
        let Some(tried) = tried.into_iter().collect::<Option<Vec<_>>>() else { return (runs, None) };
        // Of equal losses its own wins, so that the climb ends.
        let best = tried.iter().min_by(|a, b| a.0.total_cmp(&b.0).then((a.1 != own).cmp(&(b.1 != own))));
        places[axis] = best.map_or(own, |best| best.1);
        (axis, settled) =
            if places[axis] == own { ((axis + 1) % axes.len(), settled + 1) } else { (axis, 0) };
    }
    (runs, Some(flags_at(&places)).filter(|best| loss(best).is_some_and(f64::is_finite)))
}

/// Goes on past an edge, in that edge's ratio, for as long as the best value lies on it. The best is
/// `None` while a loss is missing, or if every run diverged.
fn widened(listed: &[f64], loss: &dyn Fn(f64) -> Option<f64>) -> (Vec<f64>, Option<f64>) {
    let mut ladder = listed.to_vec();
    let beyond = |edge: f64, inner: f64| {
        let next = format!("{:.2e}", edge * (edge / inner)).parse().unwrap_or(edge);
        // Half-lives are whole tokens.
        if edge >= 100.0 { f64::round(next) } else { next }
    };
    loop {
        let Some(losses) = ladder.iter().map(|&value| loss(value)).collect::<Option<Vec<_>>>() else {
            return (ladder, None);
        };
        // Of equal losses the first wins, so a ladder that diverged throughout grows downwards.
        let (best, last) =
            ((0..losses.len()).min_by(|&a, &b| losses[a].total_cmp(&losses[b])), ladder.len() - 1);
        match best.filter(|_| ladder.len() < listed.len() + MOST_WIDENINGS) {
            Some(0) => ladder.insert(0, beyond(ladder[0], ladder[1])),
            Some(edge) if edge == last => ladder.push(beyond(ladder[last], ladder[last - 1])),
            _ => {
                let best = best.filter(|&best| losses[best].is_finite()).map(|best| ladder[best]);
                return (ladder, best);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_climb_ends_where_no_neighbour_is_better() {
        let values =
            |name: &str| (name.to_owned(), (0..7).map(|value| FlagValue::Number(value.into())).collect());
        let tuning = Tuning::Climb(vec![values("x"), values("y")]);
        let at = |flags: &Flags| ["x", "y"].map(|name| flags[name].number().unwrap());
        // The best x moves with y, so one turn of each is not enough.
        let loss =
            |flags: &Flags| Some(at(flags)).map(|[x, y]| (x - y + 1.0).powi(2) + 4.0 * (y - 6.0).powi(2));
        let (runs, best) = tuning.search(&Flags::new(), &loss);
        assert_eq!(best.as_ref().map(at), Some([5.0, 6.0]));
        assert!(runs.iter().collect::<BTreeSet<_>>().len() < 20);
        let (first, none) = tuning.search(&Flags::new(), &|_| None);
        assert_eq!((first.iter().map(at).collect(), none), (vec![[2.0, 3.0], [3.0, 3.0], [4.0, 3.0]], None));
    }

    #[test]
    fn a_ladder_grows_until_its_best_value_is_inside() {
        let around = |best: f64| move |value: f64| Some((value / best).ln().abs());
        assert_eq!(widened(&[0.001, 0.002], &around(0.004)), (vec![0.001, 0.002, 0.004, 0.008], Some(0.004)));
        assert_eq!(widened(&[0.1, 0.3], &around(0.1)), (vec![0.0333, 0.1, 0.3], Some(0.1)));
        let first_two = |value: f64| (value < 3.0).then_some(-value);
        assert_eq!(widened(&[1.0, 2.0], &first_two), (vec![1.0, 2.0, 4.0], None));
        let (ladder, best) = widened(&[64.0, 128.0], &|_| Some(f64::INFINITY));
        assert_eq!((ladder[0], ladder.len(), best), (1.0, 8, None));
    }
}
