//! From what the user named to files.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use walkdir::{DirEntry, WalkDir};

use crate::rows::has_extension;

/// What a data set's folder has about its data.
const ABOUT: [&str; 9] = [
    "readme",
    "readme.md",
    "readme.txt",
    "license",
    "license.md",
    "license.txt",
    "dataset_info.json",
    "dataset_infos.json",
    "dataset_dict.json",
];

/// The files that these files, folders and patterns stand for. Each folder or pattern is in path order,
/// and leaves out what `is_skipped` holds for. Unless it `keeps_all`, a README beside data files is no data.
pub fn expand(names: &[PathBuf], is_skipped: fn(&Path) -> bool, keeps_all: bool) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for name in names {
        let before = files.len();
        match name.to_str().filter(|text| !name.exists() && text.contains(['*', '?', '['])) {
            Some(pattern) => {
                let options =
                    glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
                for path in glob::glob_with(pattern, options)
                    .with_context(|| format!("{pattern} is not a valid pattern"))?
                {
                    collect(&path?, is_skipped, &mut files)?;
                }
                ensure!(files.len() > before, "no file matches {pattern}");
            }
            None => collect(name, is_skipped, &mut files)?,
        }
        let has_data =
            files[before..].iter().any(|file| !is_about_the_data(file) && !has_extension(file, &["md"]));
        if has_data && !keeps_all {
            files.extract_if(before.., |file| is_about_the_data(file)).for_each(drop);
        }
        ensure!(files.len() > before, "the folder {} holds no data files", name.display());
    }
    Ok(files)
}

fn collect(path: &Path, is_skipped: fn(&Path) -> bool, files: &mut Vec<PathBuf>) -> Result<()> {
    let is_wanted = |entry: &DirEntry| {
        entry.depth() == 0
            || !(entry.file_name().as_encoded_bytes().starts_with(b".") || is_skipped(entry.path()))
    };
    path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
    if !path.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    for entry in WalkDir::new(path).follow_links(true).sort_by_file_name().into_iter().filter_entry(is_wanted)
    {
        let entry = entry.map_err(|error| anyhow!("cannot read {}: {error}", path.display()))?;
        files.extend((!entry.file_type().is_dir()).then(|| entry.into_path()));
    }
    Ok(())
}

/// Leaves the `held_out` files out of `files`, as a data set's folder often holds its test file too.
pub fn leave_out(files: &mut Vec<PathBuf>, held_out: &[PathBuf]) -> Result<()> {
    let identity = |file: &PathBuf| file.canonicalize().unwrap_or_else(|_| file.clone());
    let (held_out, before): (HashSet<_>, _) = (held_out.iter().map(identity).collect(), files.len());
    files.retain(|file| !held_out.contains(&identity(file)));
    ensure!(
        before == 0 || !files.is_empty(),
        "every file of --data is also in --val-data, so none is left to train on"
    );
    Ok(())
}

fn is_about_the_data(path: &Path) -> bool {
    path.file_name().is_some_and(|name| ABOUT.iter().any(|about| name.eq_ignore_ascii_case(about)))
}
