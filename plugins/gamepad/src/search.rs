//! Finds and opens the gamepad. Opening and closing one can take tens of milliseconds, so this is
//! for a thread.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use evdev::KeyCode;

/// The device at `path`, or else the first gamepad whose name holds `name`.
pub(crate) fn open(path: Option<PathBuf>, name: &str) -> Result<File, String> {
    let path = path.or_else(|| find(name)).ok_or_else(|| match name {
        "" => "no gamepad is plugged in".into(),
        _ => format!("no gamepad whose name holds \"{name}\" is plugged in"),
    })?;
    // Opening a pipe would wait for ever.
    if fs::metadata(&path).is_ok_and(|it| !it.file_type().is_char_device()) {
        return Err(format!("{} is no device", path.display()));
    }
    File::open(&path).map_err(|error| match error.kind() {
        ErrorKind::PermissionDenied => {
            format!("may not read {}; add the broker's user to the group `input`", path.display())
        }
        _ => format!("cannot open {}: {error}", path.display()),
    })
}

/// Goes by sysfs, so that no keyboard is opened.
fn find(name: &str) -> Option<PathBuf> {
    let fits = |folder: &Path| {
        let read = |file| fs::read_to_string(folder.join(file)).unwrap_or_default();
        let keys = read("device/capabilities/key");
        // These are `BTN_GAMEPAD` and `BTN_JOYSTICK`.
        [KeyCode::BTN_SOUTH, KeyCode::BTN_TRIGGER].iter().any(|key| has_bit(&keys, key.0.into()))
            && read("device/name").contains(name)
    };
    let numbers = fs::read_dir("/sys/class/input").ok()?.flatten().filter_map(|entry| {
        let number: u32 = entry.file_name().to_str()?.strip_prefix("event")?.parse().ok()?;
        fits(&entry.path()).then_some(number)
    });
    numbers.min().map(|number| format!("/dev/input/event{number}").into())
}

/// A bitmap in sysfs is machine words in hex, the highest first.
fn has_bit(bitmap: &str, bit: u32) -> bool {
    let word = bitmap.split_whitespace().nth_back((bit / usize::BITS) as usize);
    let word = word.and_then(|word| usize::from_str_radix(word, 16).ok());
    word.is_some_and(|word| word >> (bit % usize::BITS) & 1 == 1)
}
