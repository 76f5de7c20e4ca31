//! The latch file, which keeps a stop through the end of the broker. It exists while the stop is
//! latched. The [`Switch`](super::Switch) reads it at the start, and writes it on a thread.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::latch::Stopped;

const VERSION: u32 = 1;
const MAX_BYTES: u64 = 64 << 10;

#[derive(Serialize, Deserialize)]
struct Content {
    version: u32,
    #[serde(flatten)]
    stopped: Stopped,
}

pub(super) struct LatchFile(pub PathBuf);

impl LatchFile {
    /// A file that is there and cannot be read means latched.
    pub fn read(&self) -> Option<Stopped> {
        if fs::symlink_metadata(&self.0).is_err_and(|error| error.kind() == ErrorKind::NotFound) {
            return None;
        }
        Some(self.parse().unwrap_or_else(|why| Stopped {
            reason: format!("the latch file {} cannot be read: {why}", self.0.display()),
            by: crate::OWN_INSTANCE.to_owned(),
            unix_time_ns: robot_broker_host::Clock::System.unix_time().as_nanos() as u64,
        }))
    }

    fn parse(&self) -> io::Result<Stopped> {
        let mut bytes = Vec::new();
        // Without the flag, opening a named pipe would wait for a writer.
        let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(&self.0)?;
        file.take(MAX_BYTES).read_to_end(&mut bytes)?;
        let text = robot_broker_text::decode(&bytes).map_err(io::Error::other)?;
        match serde_json::from_str(&text)? {
            Content { version: VERSION, stopped } => Ok(stopped),
            Content { version, .. } => Err(io::Error::other(format!(
                "it has version {version}, and this broker knows {VERSION}"
            ))),
        }
    }

    pub fn write(&self, stopped: Option<&Stopped>) -> io::Result<()> {
        let folder = self.0.parent().unwrap_or(Path::new("."));
        match stopped {
            Some(stopped) => {
                fs::create_dir_all(folder)?;
                // An empty file already means latched, and can be made on a full disk.
                match File::create_new(&self.0) {
                    Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                    _ => {}
                }
                let content = Content { version: VERSION, stopped: stopped.clone() };
                let mut whole = tempfile::NamedTempFile::new_in(folder)?;
                writeln!(whole, "{}", serde_json::to_string(&content)?)?;
                whole.as_file().sync_all()?;
                whole.persist(&self.0)?;
            }
            None => match fs::remove_file(&self.0) {
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
                other => other?,
            },
        }
        File::open(folder)?.sync_all()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_missing_file_means_released() {
        let folder = tempfile::tempdir().unwrap();
        let file = LatchFile(folder.path().join("state/latch"));
        assert_eq!(file.read(), None);
        let stopped = Stopped { reason: "é".into(), by: "web.stop".into(), unix_time_ns: 7 };
        file.write(Some(&stopped)).unwrap();
        assert_eq!(file.read(), Some(stopped));
        for (content, words) in
            [("", "EOF"), ("\0\0\0", "cannot be read"), (r#"{"version": 2}"#, "version 2")]
        {
            fs::write(&file.0, content).unwrap();
            let reason = file.read().unwrap().reason;
            assert!(reason.contains(words), "{reason}");
        }
        file.write(None).unwrap();
        assert_eq!(file.read(), None);
    }

    #[test]
    fn version_1_is_read_as_it_was_written_and_as_an_editor_saves_it() {
        let folder = tempfile::tempdir().unwrap();
        let file = LatchFile(folder.path().join("latch"));
        let text = r#"{"version":1,"reason":"a person","by":"web.stop","unix_time_ns":7}"#;
        for content in [format!("{text}\n"), format!("\u{feff}{text}\r\n")] {
            fs::write(&file.0, content).unwrap();
            let expected =
                Stopped { reason: "a person".into(), by: "web.stop".into(), unix_time_ns: 7 };
            assert_eq!(file.read(), Some(expected));
        }
    }
}
