//! Files that hold a secret: only their owner may read them, and none is ever overwritten.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::Path;

use zeroize::Zeroizing;

use crate::ConfigError;

/// Far above any key or credential, so that a wrong path costs little.
const MAX_BYTES: usize = 64 << 10;
const GROUP_AND_OTHERS: u32 = 0o077;

/// The text of the file at `path`, which holds a `kind` of secret such as "cluster key".
pub(super) fn read(kind: &str, path: &Path) -> Result<Zeroizing<String>, ConfigError> {
    let shown = path.display();
    let unreadable = |error| ConfigError::new(format!("cannot read the {kind} {shown}: {error}"));
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if !metadata.is_dir() && metadata.permissions().mode() & GROUP_AND_OTHERS != 0 {
        return Err(ConfigError::new(format!(
            "the {kind} {shown} is open to other users; run: chmod 600 {shown}"
        )));
    }
    // With all the room from the start, no growth leaves a copy of the secret in freed memory.
    let mut bytes = Zeroizing::new(Vec::with_capacity(MAX_BYTES + 1));
    let mut file = file.take(MAX_BYTES as u64);
    file.read_to_end(&mut bytes).map_err(unreadable)?;
    Ok(Zeroizing::new(String::from_utf8_lossy(&bytes).into_owned()))
}

/// Writes `text` to a new file with mode 0600, and flushes it. Makes its directory if need be.
pub(super) fn create(path: &Path, text: &str) -> io::Result<()> {
    let dir = path.parent().filter(|dir| !dir.as_os_str().is_empty());
    let dir = dir.unwrap_or(Path::new("."));
    fs::create_dir_all(dir)?;
    let mut options = File::options();
    let mut file = options
        .write(true)
        .create_new(true)
        .mode(0o600)
        .open(path)?;
    let written = (file.write_all(text.as_bytes()))
        .and_then(|()| file.sync_all())
        .and_then(|()| File::open(dir)?.sync_all());
    if written.is_err() {
        // Half a file would be in the way of the next attempt.
        let _ = fs::remove_file(path);
    }
    written
}
