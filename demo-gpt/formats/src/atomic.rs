//! The one way in which a user's files are replaced: nothing is removed until its replacement is whole on disk.
//!
//! Several files are first written to a hidden folder. Renaming that to `READY` is the commit. They are then moved
//! into place, and whoever opens the folder next finishes a move that a crash cut short.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use atomic_write_file::AtomicWriteFile;

use crate::units::Bytes;

const READY: &str = ".ready";
/// Among the committed files: the names of those that they make stale.
const STALE: &str = ".stale";
const STAGING: &str = ".partial";

/// Until all is written and synced, whatever was at `path` is untouched.
pub fn write_atomically(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let attempt = || {
        let mut file = BufWriter::new(AtomicWriteFile::open(path)?);
        write(&mut file)?;
        anyhow::Ok(file.into_inner().map_err(|error| error.into_error())?.commit()?)
    };
    attempt().with_context(|| format!("cannot write {}", path.display()))
}

pub fn write_text(path: &Path, text: impl std::fmt::Display) -> Result<()> {
    write_atomically(path, |file| Ok(write!(file, "{text}")?))
}

/// The folder that holds `file`.
pub fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The names in a folder, of which one that does not exist has none.
pub fn names_in(folder: &Path) -> Result<Vec<String>> {
    let names = || fs::read_dir(folder)?.map(|entry| Ok(entry?.file_name().display().to_string())).collect();
    unless_missing(names()).with_context(|| format!("cannot read {}", folder.display()))
}

/// What a killed [`replace_files`] had not committed does not count.
pub fn is_new_or_empty(folder: &Path) -> Result<bool> {
    finish_replacing(folder)?;
    Ok(!folder.is_file() && names_in(folder)?.iter().all(|name| name.ends_with(STAGING)))
}

/// Refuses work whose result the disk could not take.
pub fn check_space(folder: &Path, bytes: u64) -> Result<()> {
    let existing = folder.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."));
    // A file system that does not tell is no reason to stop.
    let free = fs4::available_space(existing).unwrap_or(u64::MAX);
    let (folder, needed, room) = (folder.display(), Bytes(bytes), Bytes(free));
    ensure!(bytes <= free, "{folder} needs {needed}, and its disk has {room} free");
    Ok(())
}

/// Puts the files that `fill` writes into `folder` and removes the `stale` ones, all or none. They wait inside it,
/// since it may be a mount point. Jobs that share a folder have different `names`.
pub fn replace_files<T>(
    folder: &Path,
    name: &str,
    stale: &[String],
    fill: impl FnOnce(&Path) -> Result<T>,
) -> Result<T> {
    let staging = folder.join(format!(".{name}{STAGING}"));
    let create = || unless_missing(fs::remove_dir_all(&staging)).and_then(|()| fs::create_dir_all(&staging));
    create().with_context(|| format!("cannot write to {}", folder.display()))?;
    let result = fill(&staging).and_then(|value| commit(&staging, folder, stale).map(|()| value));
    _ = fs::remove_dir_all(&staging);
    result
}

/// The second half of [`replace_files`], for files that are whole in `source`, somewhere inside `folder`.
pub fn commit(source: &Path, folder: &Path, stale: &[String]) -> Result<()> {
    finish_replacing(folder)?;
    let new = names_in(source)?;
    let stale: Vec<_> = stale.iter().filter(|name| !new.contains(name)).collect();
    write_text(&source.join(STALE), serde_json::to_string(&stale)?)?;
    fs::rename(source, folder.join(READY))
        .with_context(|| format!("cannot write to {}", folder.display()))?;
    finish_replacing(folder)
}

/// To be called before a folder's files are read.
pub fn finish_replacing(folder: &Path) -> Result<()> {
    let ready = folder.join(READY);
    if !ready.is_dir() {
        return Ok(());
    }
    let finish = || {
        // A rename lasts only once its folder is synced, which not every system allows.
        let sync = || _ = File::open(folder).and_then(|folder| folder.sync_all());
        sync();
        for name in names_in(&ready)?.iter().filter(|name| *name != STALE && ready.join(name).is_file()) {
            unless_missing(fs::rename(ready.join(name), folder.join(name)))?;
        }
        sync();
        let listed = unless_missing(fs::read(ready.join(STALE)).map(Some))?;
        let stale: Vec<PathBuf> = listed.map_or(Ok(Vec::new()), |json| serde_json::from_slice(&json))?;
        for path in stale.iter().filter_map(|name| Some(folder.join(name.file_name()?))) {
            unless_missing(if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) })?;
        }
        anyhow::Ok(unless_missing(fs::remove_dir_all(&ready))?)
    };
    finish().with_context(|| {
        format!("the new files are whole in {}, but cannot be moved out of it", ready.display())
    })
}

fn unless_missing<T: Default>(result: io::Result<T>) -> io::Result<T> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(T::default()) } else { Err(error) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_keeps_the_old_file_and_leaves_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        write_text(&path, "old").unwrap();
        let failed = write_atomically(&path, |file| {
            file.write_all(&[0; 100_000])?;
            Err(io::Error::from(ErrorKind::StorageFull).into())
        });
        assert!(failed.is_err());
        assert_eq!((fs::read(&path).unwrap(), names_in(folder.path()).unwrap().len()), (b"old".to_vec(), 1));
    }

    #[test]
    fn a_disk_that_is_too_small_is_found_before_the_folder_exists() {
        let folder = tempfile::tempdir().unwrap().path().join("a/b");
        assert!(check_space(&folder, 1).is_ok());
        assert!(check_space(&folder, 1 << 62).unwrap_err().to_string().contains("its disk has"));
    }
}
