//! The comparison as an SVG: a panel of bars for each row, each on its own scale from zero.

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::results::{Found, Results};
use super::sides::{Product, Side};
use super::tables;
use crate::bench::reading::Reading;
use crate::bench::rounds::rounded;

const MARGIN: i32 = 20;
const HEADER: i32 = 84;
const PANEL_WIDTH: i32 = 480;
const PANEL_HEADER: i32 = 48;
const LABEL_WIDTH: i32 = 190;
const LONGEST_BAR: f64 = 220.0;
const LINE: i32 = 22;

const INK: RGBColor = RGBColor(33, 37, 41);
const FAINT: RGBColor = RGBColor(96, 104, 112);
const OURS: RGBColor = RGBColor(23, 105, 190);
const OURS_IN_PART: RGBColor = RGBColor(140, 187, 234);
const PEER: RGBColor = RGBColor(230, 140, 30);
const OTHER_STORE: RGBColor = RGBColor(110, 160, 120);
const STOCK: RGBColor = RGBColor(196, 201, 207);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

pub(super) fn svg(results: &Results) -> Result<String> {
    let bars = results.rows.values().map(|found| found.sides.len()).max().unwrap_or(0) as i32;
    let panel_height = PANEL_HEADER + bars * LINE + MARGIN;
    let height = HEADER + results.rows.len().div_ceil(2) as i32 * panel_height;
    let mut svg = String::new();
    {
        let size = ((2 * MARGIN + 2 * PANEL_WIDTH) as u32, height as u32);
        let area = SVGBackend::with_string(&mut svg, size).into_drawing_area();
        area.fill(&WHITE)?;
        let title = "YCSB on tierkv and its peers, in thousands of operations a second";
        area.draw_text(title, &font(22, INK, HPos::Left), (MARGIN, 24))?;
        let method = format!("{}; medians, with the range of the rounds", results.conditions());
        area.draw_text(&method, &font(15, FAINT, HPos::Left), (MARGIN, 46))?;
        area.draw_text(&results.machine, &font(15, FAINT, HPos::Left), (MARGIN, 63))?;
        for ((&row, found), index) in results.rows.iter().zip(0..) {
            let corner = (MARGIN + index % 2 * PANEL_WIDTH, HEADER + index / 2 * panel_height);
            draw_panel(
                &area.clone().shrink(corner, (PANEL_WIDTH, panel_height)),
                &tables::title(results, row, found),
                found,
            )?;
        }
        area.present()?;
    }
    Ok(svg)
}

fn draw_panel(area: &Area, title: &str, found: &Found) -> Result<()> {
    area.draw_text(title, &font(16, INK, HPos::Left), (0, 12))?;
    let lead = found.over(Product::Stock);
    if let Some(lead) = lead {
        let verdict = format!("Over the fastest stock mode: {}", lead.judged());
        area.draw_text(&verdict, &font(15, OURS, HPos::Left), (0, 31))?;
    }
    let rates = found.sides.keys().map(|&side| (side, found.spread(side, Reading::thousands)));
    let highest =
        rates.clone().filter_map(|(_, rate)| rate).fold(0.0, |max, rate| rate.max.max(max));
    let x = |rate: f64| LABEL_WIDTH + (rate / highest * LONGEST_BAR) as i32;
    for ((side, rate), index) in rates.zip(0..) {
        let y = PANEL_HEADER + index * LINE + LINE / 2;
        area.draw_text(&side.title(), &font(15, INK, HPos::Right), (LABEL_WIDTH - 8, y))?;
        let Some(rate) = rate else {
            area.draw_text("killed under the cap", &font(15, FAINT, HPos::Left), (LABEL_WIDTH, y))?;
            continue;
        };
        let colour = match side {
            Side::Tierkv => OURS,
            Side::NoRecordCache => OURS_IN_PART,
            _ if lead.is_some_and(|lead| lead.peer == side) => PEER,
            _ if side.product() == Product::Stock => STOCK,
            _ => OTHER_STORE,
        };
        area.draw(&Rectangle::new(
            [(LABEL_WIDTH, y - 8), (x(rate.median), y + 8)],
            colour.filled(),
        ))?;
        let (min, max) = (x(rate.min), x(rate.max));
        let whisker = [(min, y - 3), (min, y + 3), (min, y), (max, y), (max, y - 3), (max, y + 3)];
        area.draw(&PathElement::new(whisker, INK))?;
        area.draw_text(&rounded(rate.median), &font(15, INK, HPos::Left), (max + 6, y))?;
    }
    Ok(())
}

fn font(size: u32, colour: RGBColor, side: HPos) -> TextStyle<'static> {
    ("sans-serif", size).into_font().color(&colour).pos(Pos::new(side, VPos::Center))
}

#[cfg(test)]
mod tests {
    use super::super::results::tests::example;

    #[test]
    fn the_chart_has_a_bar_for_each_survivor_and_keeps_text_as_text() {
        let svg = super::svg(&example()).unwrap();
        assert_eq!(svg.matches("<rect").count(), 1 + 5);
        assert!(svg.contains("3.00× (2.00–4.00), win") && svg.contains("killed under the cap"));
        assert!(svg.contains("&lt;two&gt; &amp; more"));
    }
}
