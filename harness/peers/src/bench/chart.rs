//! The speed ratios as a bar chart in SVG.

use crate::table::{Ratio, Table, Target};

const LABEL_WIDTH: f64 = 290.0;
const BAR_WIDTH: f64 = 330.0;
const ROW_HEIGHT: f64 = 26.0;
const TOP: f64 = 52.0;
/// Longer bars are cut here, and keep their label.
const LONGEST: f64 = 5.0;

pub fn draw(table: &Table) -> String {
    let is_speed = |ratio: &Ratio| matches!(ratio.row.target, Target::AtLeast(_));
    let speeds = Vec::from_iter(table.ratios().filter(is_speed));
    let x_of = |ratio: f64| LABEL_WIDTH + BAR_WIDTH * ratio.min(LONGEST) / LONGEST;
    let bottom = TOP + ROW_HEIGHT * speeds.len() as f64;
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 820 {}" font-family="sans-serif" font-size="13">"#,
            bottom + 10.0
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.to_owned(),
        r#"<text x="10" y="20" font-weight="bold">Speed as a multiple of the best peer's</text>"#
            .to_owned(),
        r#"<text x="10" y="38">The dashed line is parity.</text>"#.to_owned(),
    ];
    for (index, ratio) in speeds.iter().enumerate() {
        let y = TOP + ROW_HEIGHT * index as f64;
        let (end, baseline) = (x_of(ratio.ratio), y + 15.0);
        lines.extend([
            format!(
                r#"<text x="{}" y="{baseline}" text-anchor="end">{}</text>"#,
                LABEL_WIDTH - 8.0,
                ratio.row.title
            ),
            format!(
                r##"<rect x="{LABEL_WIDTH}" y="{y}" width="{:.1}" height="20" fill="#3b78b5"/>"##,
                end - LABEL_WIDTH
            ),
            format!(
                r#"<text x="{:.1}" y="{baseline}">{:.2} × {}</text>"#,
                end.max(x_of(1.0)) + 6.0,
                ratio.ratio,
                ratio.peer
            ),
        ]);
    }
    lines.push(format!(
        r#"<path d="M{} {}V{bottom}" stroke="gray" stroke-dasharray="3"/>"#,
        x_of(1.0),
        TOP - 4.0
    ));
    lines.push("</svg>\n".to_owned());
    lines.join("\n")
}
