//! The chart of `docs/performance.md`.

use std::fmt::Write;

use rig::{Series, quantile};

const LEFT: f64 = 130.0;
const WIDTH: f64 = 400.0;
const ROW: usize = 28;

/// Writes a bar for each ratio to `hops.svg` beside this program.
pub fn write(names: &[&str], ratios: &[Series]) {
    let longest = ratios.iter().map(|ratio| quantile(&ratio.0, 1.0)).fold(1.0, f64::max);
    let x = |ratio: f64| LEFT + WIDTH * ratio / longest;
    let height = 50 + ROW * names.len();
    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="600" height="{height}" font-family="sans-serif" font-size="13">
<rect width="600" height="{height}" fill="white"/>
<text x="10" y="22" font-weight="bold">Median hop on one core, over the bare relay's (line: range of the rounds)</text>
"#
    );
    for (row, (name, ratio)) in names.iter().zip(ratios).enumerate() {
        let (top, median) = (40 + ROW * row, ratio.median());
        let (low, high) = (x(quantile(&ratio.0, 0.0)), x(quantile(&ratio.0, 1.0)));
        let colour = if name.starts_with("broker") { "#2f6fd0" } else { "#a9b1ba" };
        let (middle, base, bar) = (top + 10, top + 15, x(median) - LEFT);
        writeln!(svg, r#"<text x="10" y="{base}">{name}</text>"#).unwrap();
        writeln!(
            svg,
            r#"<rect x="{LEFT}" y="{top}" width="{bar:.0}" height="20" fill="{colour}"/>"#
        )
        .unwrap();
        writeln!(svg, r#"<path d="M{low:.0} {middle}H{high:.0}" stroke="black"/>"#).unwrap();
        writeln!(svg, r#"<text x="{:.0}" y="{base}">{median:.2}×</text>"#, high + 6.0).unwrap();
    }
    std::fs::write(std::env::current_exe().unwrap().with_file_name("hops.svg"), svg + "</svg>\n")
        .unwrap();
}
