//! Joins the crate's source files into the text that `train` uses when it is given no data.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn append(path: &Path, text: &mut Vec<u8>) -> io::Result<()> {
    if path.is_dir() {
        let mut entries =
            fs::read_dir(path)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        entries.sort();
        entries.iter().try_for_each(|entry| append(entry, text))?;
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        text.extend(fs::read(path)?);
    }
    Ok(())
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=src");
    let mut text = Vec::new();
    append(Path::new("src"), &mut text)?;
    fs::write(PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default()).join("source.txt"), text)
}
