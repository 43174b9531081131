//! From what the user named to files.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

const DEEPEST_FOLDER: usize = 32;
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
                    collect(&path?, 0, is_skipped, &mut files)?;
                }
                ensure!(files.len() > before, "no file matches {pattern}");
            }
            None => collect(name, 0, is_skipped, &mut files)?,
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

fn collect(path: &Path, depth: usize, is_skipped: fn(&Path) -> bool, files: &mut Vec<PathBuf>) -> Result<()> {
    let cannot_read = || format!("cannot read {}", path.display());
    if !fs::metadata(path).with_context(cannot_read)?.is_dir() {
        files.push(path.into());
        return Ok(());
    }
    ensure!(
        depth < DEEPEST_FOLDER,
        "{} lies {DEEPEST_FOLDER} folders deep: is there a loop of links?",
        path.display()
    );
    let entries = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut entries: Vec<PathBuf> = entries.with_context(cannot_read)?;
    entries.sort();
    let is_hidden =
        |entry: &Path| entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"."));
    entries.retain(|entry| !is_hidden(entry) && !is_skipped(entry));
    entries.iter().try_for_each(|entry| collect(entry, depth + 1, is_skipped, files))
}

pub(super) fn has_extension(path: &Path, extensions: &[&str]) -> bool {
    path.extension()
        .is_some_and(|found| extensions.iter().any(|extension| found.eq_ignore_ascii_case(extension)))
}

fn is_about_the_data(path: &Path) -> bool {
    path.file_name().is_some_and(|name| ABOUT.iter().any(|about| name.eq_ignore_ascii_case(about)))
}
