//! Reads a library's symbols, and adjusts those of its private copy. It owns nothing. The loader
//! calls it as it copies, and a recovery to name the place of a crash.

use object::LittleEndian as Le;
use object::elf::{self, FileHeader64, Sym64};
use object::read::elf::{Dyn, FileHeader, SectionHeader, SectionTable, Sym};

type Sections<'a> = SectionTable<'a, FileHeader64<Le>>;

/// A data file is often at `../share`.
const LEAST_LEVELS: usize = 1;
const MOST_LEVELS: usize = 8;

fn sections(bytes: &[u8]) -> Option<Sections<'_>> {
    FileHeader64::<Le>::parse(bytes).ok()?.sections(Le, bytes).ok()
}

/// g++ marks inline variables and templates' statics as unique in the process, so that a new build
/// would get the old one's constants and state. This makes them ordinary symbols.
pub(super) fn unshare(bytes: &mut [u8]) {
    let table = sections(bytes).and_then(|sections| {
        sections.iter().find(|section| section.sh_type(Le) == elf::SHT_DYNSYM)?.file_range(Le)
    });
    let table =
        table.and_then(|(start, size)| bytes.get_mut(start as usize..)?.get_mut(..size as usize));
    let Ok(symbols) = object::slice_from_all_bytes_mut::<Sym64<Le>>(table.unwrap_or_default())
    else {
        return;
    };
    for symbol in symbols.iter_mut().filter(|symbol| symbol.st_bind() == elf::STB_GNU_UNIQUE) {
        symbol.set_st_info(elf::STB_GLOBAL, symbol.st_type());
    }
}

/// How many folders above its own a library may look in, if it looks around itself at all.
pub(super) fn reach(bytes: &[u8]) -> Option<u8> {
    let sections = sections(bytes)?;
    let symbols = sections.symbols(Le, bytes, elf::SHT_DYNSYM).ok()?;
    let asks = symbols.iter().any(|symbol| {
        matches!(
            symbols.symbol_name(Le, symbol),
            Ok(b"dladdr" | b"dladdr1" | b"dlinfo" | b"dlopen")
        )
    });
    let (entries, _) = sections.dynamic(Le, bytes).ok()??;
    let texts = entries.iter().filter(|entry| entry.is_string(Le));
    let texts = texts
        .filter_map(|entry| std::str::from_utf8(entry.string(Le, symbols.strings()).ok()?).ok());
    let paths = texts.flat_map(|text| text.split(':')).filter(|path| path.contains("ORIGIN"));
    let levels = paths.map(|path| path.matches("..").count()).max().or(asks.then_some(0))?;
    Some(levels.clamp(LEAST_LEVELS, MOST_LEVELS) as u8)
}

/// The function that holds `offset`, if the library still has its symbols.
pub(crate) fn function_at(bytes: &[u8], offset: u64) -> Option<String> {
    let sections = sections(bytes)?;
    [elf::SHT_SYMTAB, elf::SHT_DYNSYM].into_iter().find_map(|kind| {
        let symbols = sections.symbols(Le, bytes, kind).ok()?;
        let found = symbols.iter().find(|symbol| {
            let within =
                offset.checked_sub(symbol.st_value(Le)).is_some_and(|at| at < symbol.st_size(Le));
            within && symbol.st_type() == elf::STT_FUNC
        })?;
        let name = String::from_utf8_lossy(symbols.symbol_name(Le, found).ok()?);
        // gcc adds such endings as `.cold` to a function's parts.
        name.split('.').next().map(str::to_owned)
    })
}
