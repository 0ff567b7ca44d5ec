//! The headline ratios as bars on a logarithmic scale.

use std::fmt::Write;

const LEFT: f64 = 380.0;
const DOUBLING: f64 = 55.0;
const ROW: usize = 28;

/// Our rate over a peer's.
pub(crate) struct Ratio {
    pub(crate) label: &'static str,
    pub(crate) value: f64,
}

pub(crate) fn draw(ratios: &[Ratio]) -> String {
    let (height, parity) = (ROW * (ratios.len() + 1) + 8, LEFT + DOUBLING);
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"800\" height=\"{height}\" font-family=\"sans-serif\" font-size=\"13\">\n\
         <rect width=\"800\" height=\"{height}\" fill=\"white\"/>\n\
         <text x=\"{parity}\" y=\"16\" text-anchor=\"middle\">the peer's rate</text>\n"
    );
    for (row, Ratio { label, value }) in ratios.iter().enumerate() {
        let (top, end) = (ROW * (row + 1), parity + DOUBLING * value.log2());
        let (start, width, after, base) = (
            end.min(parity),
            (end - parity).abs(),
            end.max(parity) + 6.0,
            top + 14,
        );
        let _ = writeln!(
            svg,
            "<text x=\"10\" y=\"{base}\">{label}</text>\
             <rect x=\"{start:.0}\" y=\"{top}\" width=\"{width:.0}\" height=\"19\" fill=\"#2a6fb0\"/>\
             <text x=\"{after:.0}\" y=\"{base}\">{value:.1}×</text>"
        );
    }
    svg + &format!("<path d=\"M{parity} 22V{height}\" stroke=\"black\"/>\n</svg>\n")
}
