//! Which rows are trained on, and which are held out. No choice depends on the seed, so that runs can be compared.

use std::collections::HashSet;

use gpt_engine::shuffle::permute;
use serde::{Deserialize, Serialize};

/// Without a count or files of their own, a tenth of the rows is held out, up to this many.
const MOST_HELD_OUT: usize = 200;
const SAMPLE_KEY: u64 = 1;

/// Which rows a count of them takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pick {
    First,
    Random,
    /// The lowest keys. A row that was trained on stays so when other rows join it.
    Content,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    pub examples: Option<u64>,
    pub val_examples: Option<u64>,
    pub pick: Pick,
    pub val_pick: Pick,
}

/// Places among the keys. With keys of their own, the held-out rows' are among those.
#[derive(Debug, Default)]
pub struct Split {
    pub training: Vec<usize>,
    pub held_out: Vec<usize>,
    /// The other rows that are copies of a held-out one, and so are not trained on.
    pub copies: usize,
}

fn order(keys: &[u64], pick: Pick) -> Box<dyn Iterator<Item = usize> + '_> {
    let len = keys.len();
    match pick {
        Pick::First => Box::new(0..len),
        Pick::Random => {
            Box::new((0..len).map(move |place| permute(place as u64, len as u64, SAMPLE_KEY) as usize))
        }
        Pick::Content => {
            let mut places: Vec<_> = (0..len).collect();
            places.sort_by_key(|&place| keys[place]);
            Box::new(places.into_iter())
        }
    }
}

fn or_all(count: Option<u64>) -> usize {
    count.map_or(usize::MAX, |count| count as usize)
}

impl Sample {
    /// How many rows of the data, and of any held-out files, have to be read.
    pub fn rows_needed(&self, has_val_data: bool) -> [usize; 2] {
        let of =
            |count, pick| if pick == Pick::First || count == Some(0) { or_all(count) } else { usize::MAX };
        let (training, held_out) = (of(self.examples, self.pick), of(self.val_examples, self.val_pick));
        match self.val_examples {
            _ if has_val_data => [training, held_out],
            None if self.val_pick == Pick::First => [training.saturating_add(10 * MOST_HELD_OUT), 0],
            _ => [training.saturating_add(held_out), 0],
        }
    }

    /// Only a run of version 1 or 2 `trains_copies` of its held-out rows.
    pub fn split(&self, keys: &[u64], val_keys: Option<&[u64]>, trains_copies: bool) -> Split {
        let usual = match self.val_pick {
            _ if val_keys.is_some() => usize::MAX,
            Pick::Content => keys.iter().filter(|&&key| key < u64::MAX / 10).count().clamp(1, MOST_HELD_OUT),
            _ => (keys.len() / 10).clamp(1, MOST_HELD_OUT),
        };
        let source = val_keys.unwrap_or(keys);
        let mut held_out: Vec<_> = order(source, self.val_pick)
            .take(self.val_examples.map_or(usual, |count| count as usize))
            .collect();
        let mut held_keys: HashSet<_> =
            held_out.iter().map(|&place| source[place]).filter(|_| !trains_copies).collect();
        let is_all = keys.iter().all(|key| held_keys.contains(key));
        if is_all && val_keys.is_none() && self.val_examples.is_none() && self.examples != Some(0) {
            // One example is more use trained than held out.
            (held_out, held_keys) = Default::default();
        }
        let places: HashSet<_> = held_out.iter().filter(|_| val_keys.is_none()).collect();
        let is_copy = |place: &usize| !places.contains(place) && held_keys.contains(&keys[*place]);
        let free = order(keys, self.pick).filter(|place| !places.contains(place) && !is_copy(place));
        Split {
            training: free.take(or_all(self.examples)).collect(),
            copies: (0..keys.len()).filter(is_copy).count(),
            held_out,
        }
    }
}
