//! Which rows are trained on, and which are held out.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use gpt_engine::shuffle::permute;
use gpt_formats::data::{Rules, TextOptions};
use gpt_formats::examples::RowSet;

use crate::settings::{Finetuning, Pick};

/// Without `--val-data`, a tenth of the examples is held out, up to this many.
const MOST_HELD_OUT: usize = 200;
/// The sample depends on no seed, so that runs can be compared.
const SAMPLE_KEY: u64 = 1;

pub struct Split {
    /// The rows of `--data`, and then any of `--val-data`.
    pub sets: Vec<RowSet>,
    /// Places in the first set, and in the last.
    pub training: Vec<usize>,
    pub held_out: Vec<usize>,
}

fn order(len: usize, pick: Pick) -> impl Iterator<Item = usize> {
    (0..len).map(move |place| {
        if pick == Pick::First { place } else { permute(place as u64, len as u64, SAMPLE_KEY) as usize }
    })
}

impl Split {
    pub fn read(
        own: &Finetuning,
        options: &TextOptions,
        [files, val_files]: &[Vec<PathBuf>; 2],
    ) -> Result<Self> {
        let [wanted, val_wanted] =
            [own.examples, own.val_examples].map(|count| count.map(|count| count as usize));
        let most = if own.epochs > 0 { wanted.unwrap_or(usize::MAX) } else { 0 };
        let pick = own.pick.unwrap_or(Pick::First);
        let read = |files, most, pick| {
            RowSet::read(
                files,
                &own.fields,
                options,
                if pick == Pick::First || most == 0 { most } else { usize::MAX },
            )
        };
        if !val_files.is_empty() {
            let val_most = val_wanted.unwrap_or(usize::MAX);
            let sets = vec![read(files, most, pick)?, read(val_files, val_most, pick)?];
            let (training, held_out) = (
                order(sets[0].count(), pick).take(most).collect(),
                order(sets[1].count(), pick).take(val_most).collect(),
            );
            return Ok(Self { sets, training, held_out });
        }
        let samples = val_wanted.is_none() && options.rules != Rules::First;
        let val_pick = own.pick.unwrap_or(if samples { Pick::Random } else { Pick::First });
        let rows = read(files, most.saturating_add(val_wanted.unwrap_or(10 * MOST_HELD_OUT)), val_pick)?;
        let len = rows.count();
        let held_out: Vec<_> =
            order(len, val_pick).take(val_wanted.unwrap_or((len / 10).clamp(1, MOST_HELD_OUT))).collect();
        ensure!(
            len > held_out.len() || len == 0 || own.epochs == 0,
            "holding out {} of --data leaves no example to train on: see --val-data and --val-examples",
            held_out.len()
        );
        let mut is_held_out = vec![false; len];
        held_out.iter().for_each(|&place| is_held_out[place] = true);
        let training = order(len, pick).filter(|&place| !is_held_out[place]).take(most).collect();
        Ok(Self { sets: vec![rows], training, held_out })
    }
}
