//! What all figures share: colours, markers, text and the canvas.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

pub type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub const FONT: (&str, u32) = ("sans-serif", 17);
pub const TITLE_HEIGHT: i32 = 44;
/// A generous width of one character of [`FONT`].
pub const CHARACTER_WIDTH: i32 = 8;

/// Okabe and Ito's colours, which colour-blind readers can tell apart, without their yellow.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(0, 0, 0),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];

pub fn colour(index: usize) -> RGBColor {
    COLOURS[index % COLOURS.len()]
}

/// Each line has its own shape too, so that colour is never all that tells two apart.
pub fn marker(area: &Area<'_>, (x, y): (i32, i32), index: usize) -> Result<()> {
    let corners: &[(i32, i32)] = match index % 5 {
        0 => return Ok(area.draw(&Circle::new((x, y), 5, colour(index).filled()))?),
        1 => &[(-4, -4), (4, -4), (4, 4), (-4, 4)],
        2 => &[(0, -6), (6, 4), (-6, 4)],
        3 => &[(0, -6), (6, 0), (0, 6), (-6, 0)],
        _ => &[(0, 6), (6, -4), (-6, -4)],
    };
    let corners: Vec<_> = corners.iter().map(|(right, down)| (x + right, y + down)).collect();
    Ok(area.draw(&Polygon::new(corners, colour(index).filled()))?)
}

/// plotters escapes markup, but XML has no way to hold a control character.
pub fn plain(text: &str) -> String {
    text.replace(
        |character: char| character.is_control() || matches!(character, '\u{FFFE}' | '\u{FFFF}'),
        " ",
    )
}

pub fn text_width<'a>(texts: impl IntoIterator<Item = &'a String>) -> i32 {
    CHARACTER_WIDTH * texts.into_iter().map(|text| text.chars().count().min(200)).max().unwrap_or(0) as i32
}

/// One line of text, centred on `at` from top to bottom.
pub fn write(area: &Area<'_>, text: &str, at: (i32, i32), side: HPos, colour: &RGBColor) -> Result<()> {
    let style = TextStyle::from(FONT).color(colour).pos(Pos::new(side, VPos::Center));
    Ok(area.draw_text(&plain(text), &style, at)?)
}

/// A white canvas of at least this size under a title.
pub fn canvas(
    title: &str,
    (width, height): (i32, i32),
    draw: impl FnOnce(&Area<'_>) -> Result<()>,
) -> Result<String> {
    let (mut svg, width) = (String::new(), width.max(text_width([&title.to_owned()]) * 5 / 4 + 40));
    {
        let root = SVGBackend::with_string(&mut svg, (width as u32, height as u32)).into_drawing_area();
        root.fill(&WHITE)?;
        let style = TextStyle::from((FONT.0, 21)).pos(Pos::new(HPos::Left, VPos::Center));
        root.draw_text(&plain(title), &style, (20, TITLE_HEIGHT / 2))?;
        draw(&root)?;
        root.present()?;
    }
    Ok(svg)
}
