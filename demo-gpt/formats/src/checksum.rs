//! The CRC-32 of a whole file. A large one is read once for each size and time.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use crate::progress::byte_progress;

const SMALLEST_REMEMBERED: u64 = 64 << 20;

/// The user's folder for caches, where transformers has it on every system.
pub fn cache_home() -> Option<PathBuf> {
    let given = std::env::var_os("XDG_CACHE_HOME").filter(|path| !path.is_empty());
    given.map(PathBuf::from).or(std::env::home_dir().map(|home| home.join(".cache")))
}

pub fn of_bytes(bytes: &[u8]) -> u32 {
    let mut checksum = flate2::Crc::new();
    checksum.update(bytes);
    checksum.sum()
}

pub fn of_file(path: &Path) -> Result<u32> {
    let read = || {
        let file = File::open(path)?;
        let (facts, path) = (file.metadata()?, path.canonicalize()?);
        let stamp = format!("{path:?} {} {:?} ", facts.len(), facts.modified()?);
        // `cp -p` and `touch` set the time of modification, but not this one.
        #[cfg(unix)]
        let stamp = {
            use std::os::unix::fs::MetadataExt;
            format!("{stamp}{}.{} ", facts.ctime(), facts.ctime_nsec())
        };
        let name = format!("demo-gpt/checksums/{:08x}", of_bytes(path.as_os_str().as_encoded_bytes()));
        let note = cache_home().map(|home| home.join(name)).filter(|_| facts.len() >= SMALLEST_REMEMBERED);
        let noted = note.as_ref().and_then(|note| fs::read_to_string(note).ok());
        if let Some(checksum) =
            noted.and_then(|text| text.strip_prefix(&stamp)?.strip_suffix('\n')?.parse().ok())
        {
            return Ok(checksum);
        }
        let (mut sink, progress) =
            (flate2::CrcWriter::new(io::sink()), byte_progress("checking", facts.len()));
        io::copy(&mut io::BufReader::with_capacity(1 << 20, progress.wrap_read(file)), &mut sink)?;
        progress.finish_and_clear();
        if let Some(note) = note {
            // Without it the file is only read again.
            _ = fs::create_dir_all(note.with_file_name(""))
                .and_then(|()| fs::write(note, format!("{stamp}{}\n", sink.crc().sum())));
        }
        io::Result::Ok(sink.crc().sum())
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}
