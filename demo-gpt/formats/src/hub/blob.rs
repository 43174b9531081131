//! One file's bytes, in the cache's folder of blobs.

use std::fs::{self, File};
use std::io::{self, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, bail};

use super::client::{Answer, Transient, retry};
use crate::atomic::write_atomically;
use crate::progress::byte_progress;
use crate::units::Bytes;

/// `ask` requests the bytes from an offset on. What has come is kept, so that any later attempt goes on from there.
pub fn download(
    blob: &Path,
    label: &str,
    size: Option<u64>,
    ask: impl Fn(u64) -> Result<Option<Answer>>,
) -> Result<()> {
    let (partial, etag) = (blob.with_added_extension("partial"), blob.file_name().unwrap_or_default());
    // Another process may be fetching the same file. On Windows a lock also bars reading, so it has a file of its own.
    let lock = File::create(blob.with_added_extension("lock"))?;
    _ = lock.lock();
    if blob.exists() {
        return Ok(());
    }
    // Not opened to append, since Windows could then not truncate it.
    let mut target = File::options().write(true).create(true).truncate(false).open(&partial)?;
    let progress = byte_progress(label, size.unwrap_or(0));
    if progress.is_hidden() && size > Some(10 << 20) {
        eprintln!("fetching {label}, {}", Bytes(size.unwrap_or(0)));
    }
    let mut furthest = 0;
    let fetched = retry(|has_advanced| {
        let held = Some(target.metadata()?.len()).filter(|&held| size > Some(held)).unwrap_or(0);
        let response = ask(held)?.context("it has gone")?.response;
        let start = if response.status() == 206 { held } else { 0 };
        target.set_len(start)?;
        target.seek(io::SeekFrom::Start(start))?;
        progress.set_position(start);
        let copied = io::copy(&mut progress.wrap_read(response.into_body().into_reader()), &mut target);
        let held = target.stream_position()?;
        (*has_advanced, furthest) = (held > furthest, held.max(furthest));
        match copied {
            Err(error) if error.kind() == io::ErrorKind::StorageFull => Err(error.into()),
            Err(error) => bail!(Transient(error.to_string(), None)),
            Ok(_) if size > Some(held) => bail!(Transient("it was cut short".into(), None)),
            Ok(_) => Ok(held),
        }
    });
    progress.finish_and_clear();
    let held = fetched?;
    target.sync_all()?;
    drop(target);
    // A large file's tag is its SHA-256.
    if size.is_some_and(|size| size != held) || (etag.len() == 64 && *sha256(&partial)? != *etag) {
        fs::remove_file(&partial)?;
        bail!("what came is damaged");
    }
    Ok(fs::rename(partial, blob)?)
}

fn sha256(path: &Path) -> io::Result<String> {
    struct Hasher(ring::digest::Context);
    impl Write for Hasher {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            self.0.update(bytes);
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    let mut hasher = Hasher(ring::digest::Context::new(&ring::digest::SHA256));
    io::copy(&mut File::open(path)?, &mut hasher)?;
    Ok(hasher.0.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
}

/// A snapshot's file, `depth` folders down, is a relative link where the system has those. Elsewhere it is a copy, as
/// another snapshot may have the same blob.
#[cfg_attr(not(unix), allow(unused_variables))]
pub fn link(blob: &Path, path: &Path, depth: usize) -> Result<()> {
    _ = fs::remove_file(path);
    #[cfg(unix)]
    if std::os::unix::fs::symlink(
        Path::new(&"../".repeat(depth + 1)).join("blobs").join(blob.file_name().unwrap_or_default()),
        path,
    )
    .is_ok()
    {
        return Ok(());
    }
    write_atomically(path, |copy| Ok(io::copy(&mut File::open(blob)?, copy).map(drop)?))
}
