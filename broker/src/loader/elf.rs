//! Refuses what the dynamic loader would crash on, or explain badly.

use object::LittleEndian;
use object::elf::{self, FileHeader64};
use object::read::elf::{FileHeader, ProgramHeader};

const CLASS_AND_ORDER: std::ops::Range<usize> = 4..6;
const MACHINE: std::ops::Range<usize> = 18..20;

/// Whether `bytes` begin as a program or a library does.
pub(crate) fn has_mark(bytes: &[u8]) -> bool {
    bytes.starts_with(&elf::ELFMAG)
}

/// Checks that `bytes` are a whole shared library for this machine.
pub fn check(bytes: &[u8]) -> Result<(), String> {
    let size = bytes.len();
    let truncated = || format!("it is truncated at {size} bytes; is it still being written?");
    if bytes.is_empty() {
        return Err("it is empty; is it still being written?".to_owned());
    } else if !bytes.starts_with(&elf::ELFMAG[..size.min(4)]) {
        return Err(match bytes.iter().take(64).all(|byte| *byte == 0) {
            true => "it begins with zeros, not an ELF header; is it still being written?".into(),
            false => "it is not a shared library: it has no ELF header".to_owned(),
        });
    }
    let machine = bytes.get(MACHINE).ok_or_else(truncated)?;
    let machine = machine_name(u16::from_le_bytes([machine[0], machine[1]]));
    if machine != std::env::consts::ARCH || bytes[CLASS_AND_ORDER] != [2, 1] {
        let own = std::env::consts::ARCH;
        return Err(format!(
            "it is built for another architecture, {machine}; this is 64-bit {own}"
        ));
    }
    let header = FileHeader64::<LittleEndian>::parse(bytes).map_err(|_| truncated())?;
    if header.e_type(LittleEndian) != elf::ET_DYN {
        return Err("it is a program or an object file, not a shared library".to_owned());
    }
    let segments = header.program_headers(LittleEndian, bytes).map_err(|_| truncated())?;
    if segments.iter().any(|segment| segment.data(LittleEndian, bytes).is_err()) {
        return Err(truncated());
    }
    // Linkers put the section table last, so a file that was sized first and is still being
    // filled has only zeros there.
    let sections = header.section_headers(LittleEndian, bytes).map_err(|_| truncated())?;
    if sections.len() > 1 && object::bytes_of_slice(sections).iter().all(|byte| *byte == 0) {
        return Err("it is only half written: its end is all zeros".to_owned());
    }
    Ok(())
}

fn machine_name(machine: u16) -> String {
    match machine {
        3 => "x86".to_owned(),
        40 => "32-bit arm".to_owned(),
        62 => "x86_64".to_owned(),
        183 => "aarch64".to_owned(),
        243 => "riscv".to_owned(),
        other => format!("ELF machine {other}"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::check;

    proptest! {
        #[test]
        fn every_cut_of_a_real_file_is_called_truncated(part in 0.0..1.0_f64) {
            static WHOLE: std::sync::LazyLock<Vec<u8>> =
                std::sync::LazyLock::new(|| std::fs::read("/proc/self/exe").unwrap());
            prop_assert_eq!(check(&WHOLE), Ok(()));
            let cut = 1 + (part.powi(8) * (WHOLE.len() - 1) as f64) as usize;
            prop_assert!(check(&WHOLE[..cut]).unwrap_err().contains("truncated"));
        }
    }
}
