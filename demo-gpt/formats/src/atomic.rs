//! Writes that a crash or a full disk cannot leave half done.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;

use anyhow::{Context, Result};

/// Writes beside `path`, syncs, and renames. Until the rename, whatever was at `path` is untouched.
///
/// The partial file has a fixed, hidden name, so one that a killed process left is reused by the next.
pub fn write_atomically(path: &Path, write: impl FnOnce(&mut dyn Write) -> Result<()>) -> Result<()> {
    let partial = path.with_file_name(format!(".{}.partial", path.file_name().unwrap_or_default().display()));
    let attempt = || {
        let mut file = BufWriter::new(File::create(&partial)?);
        write(&mut file)?;
        file.into_inner().map_err(|error| error.into_error())?.sync_all()?;
        fs::rename(&partial, path)?;
        // The rename itself lasts only once its folder is synced, which not every system allows.
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        _ = File::open(folder).and_then(|folder| folder.sync_all());
        anyhow::Ok(())
    };
    attempt()
        .inspect_err(|_| _ = fs::remove_file(&partial))
        .with_context(|| format!("cannot write {}", path.display()))
}

const STAGING: &str = ".partial";

/// What a killed [`fill_folder`] left does not count.
pub fn is_new_or_empty(folder: &Path) -> bool {
    let is_staging =
        |entry: std::io::Result<fs::DirEntry>| entry.is_ok_and(|entry| entry.file_name() == STAGING);
    !folder.exists() || fs::read_dir(folder).is_ok_and(|mut entries| entries.all(is_staging))
}

/// The files that `fill` writes appear in `folder` only once all are whole. They wait inside it, since it may be
/// a mount point or somebody's working folder.
pub fn fill_folder<T>(folder: &Path, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let (staging, cannot_write) = (folder.join(STAGING), || format!("cannot write to {}", folder.display()));
    _ = fs::remove_dir_all(&staging);
    fs::create_dir_all(&staging).with_context(cannot_write)?;
    let publish = || {
        fs::read_dir(&staging)?.try_for_each(|entry| {
            entry.and_then(|entry| fs::rename(entry.path(), folder.join(entry.file_name())))
        })
    };
    let result = fill(&staging).and_then(|value| publish().map(|()| value).with_context(cannot_write));
    _ = fs::remove_dir_all(&staging);
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failed_write_keeps_the_old_file_and_leaves_no_other() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("file");
        write_atomically(&path, |file| Ok(file.write_all(b"old")?)).unwrap();
        let failed = write_atomically(&path, |file| {
            file.write_all(&[0; 100_000])?;
            Err(std::io::Error::from(std::io::ErrorKind::StorageFull).into())
        });
        assert!(failed.is_err());
        assert_eq!((fs::read(&path).unwrap(), fs::read_dir(&folder).unwrap().count()), (b"old".to_vec(), 1));
    }
}
