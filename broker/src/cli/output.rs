//! Writing to the terminal without a panic when nobody reads.

use std::fmt::Display;
use std::io::{Write, stderr, stdout};

use comfy_table::{Table, presets};

use crate::error::During;
use crate::{Result, Text};

/// Writes a line to standard output.
pub(super) fn say(line: impl Display) -> Result {
    writeln!(stdout().lock(), "{line}").during("write the output")
}

/// Writes a line to standard error, if it can.
pub(super) fn complain(line: impl Display) {
    let _ = writeln!(stderr().lock(), "{line}");
}

/// Aligned columns, with every cell kept as plain text.
pub(super) fn columns<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_preset(presets::NOTHING).set_header(header);
    table.add_rows(rows.into_iter().map(|row| row.map(Text)));
    table.column_iter_mut().for_each(|column| _ = column.set_padding((0, 2)));
    table.trim_fmt()
}
