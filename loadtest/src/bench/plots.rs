//! Draws a scenario's main figures as a bar chart, in an SVG file that stands alone.

use anyhow::{Result, ensure};
use maud::{Markup, PreEscaped, html};

use super::args::Scenario;
use super::figures::Figure;

/// The picture has a background of its own, so it can be read even on a page whose theme is not
/// the one that the browser prefers.
const STYLE: &str = "
text { font: 14px system-ui, 'Segoe UI', Helvetica, Arial, sans-serif; fill: #1f2328 }
.header { font-weight: 600 }
.background { fill: #ffffff; stroke: #d1d9e0 }
.recant { fill: #0969da }
.peer { fill: #8c959f }
@media (prefers-color-scheme: dark) {
  text { fill: #e6edf3 }
  .background { fill: #0d1117; stroke: #3d444d }
  .recant { fill: #4493f8 }
  .peer { fill: #6e7681 }
}
";

// In pixels. A row has its subject, which ends just before `BAR_START`, a bar, and its value.
const WIDTH: usize = 760;
const MARGIN: usize = 16;
const ROW_HEIGHT: usize = 28;
const BAR_START: f64 = 290.0;
const LONGEST_BAR: f64 = 380.0;
const GAP: f64 = 8.0;

/// How the subjects that are not Recant begin. Their bars are grey.
const PEERS: [&str; 4] = ["nginx", "cfssl", "OpenSSL", "Signing alone"];

/// A picture for the manual.
pub struct BarChart {
    /// What the bars show, for a reader who cannot see them.
    pub description: String,
    pub svg: String,
}

/// The names of the figures that are drawn for a scenario. They must share a unit.
fn plotted_names(scenario: Scenario) -> &'static [&'static str] {
    match scenario {
        Scenario::Cached => &["Requests a second"],
        Scenario::Propagation => &["Delay, p50", "Delay, p99"],
        Scenario::Refresh => &["Signatures a second"],
        Scenario::Crl => &["Time to build"],
        _ => &[],
    }
}

/// Draws one scenario's chart, if the manual has one for it.
pub fn draw(scenario: Scenario, figures: &[Figure]) -> Result<Option<BarChart>> {
    let names = plotted_names(scenario);
    if names.is_empty() {
        return Ok(None);
    }
    let is_plotted = |figure: &&Figure| names.contains(&figure.name.as_str());
    let medians = figures.iter().filter(is_plotted).map(Figure::median);
    let largest = medians.fold(f64::MIN_POSITIVE, f64::max);
    let mut rows = Vec::new();
    for name in names {
        let mut named = figures.iter().filter(|one| one.name == *name).peekable();
        ensure!(named.peek().is_some(), "the results lack {name:?}");
        rows.push(html! { text.header x=(MARGIN) y="19" { (name) } });
        rows.extend(named.map(|figure| bar(figure, largest)));
    }
    let description = format!("Bar chart: {}", names.join("; "));
    let height = rows.len() * ROW_HEIGHT + 2 * MARGIN;
    let svg = html! {
        svg xmlns="http://www.w3.org/2000/svg" role="img"
            width=(WIDTH) height=(height) viewBox=(format!("0 0 {WIDTH} {height}")) {
            title { (description) }
            style { (PreEscaped(STYLE)) }
            rect.background x="0.5" y="0.5" width=(WIDTH - 1) height=(height - 1) rx="6" {}
            @for (index, row) in rows.iter().enumerate() {
                "\n"
                g transform=(format!("translate(0 {})", MARGIN + index * ROW_HEIGHT)) { (row) }
            }
        }
        "\n"
    };
    Ok(Some(BarChart {
        description,
        svg: svg.into_string(),
    }))
}

/// One row, on a scale from zero to `largest`.
fn bar(figure: &Figure, largest: f64) -> Markup {
    let length = (LONGEST_BAR * figure.median() / largest).round().max(1.0);
    let is_peer = PEERS.iter().any(|peer| figure.subject.starts_with(peer));
    let class = if is_peer { "peer" } else { "recant" };
    html! {
        text x=(BAR_START - GAP) y="19" text-anchor="end" { (figure.subject) }
        rect class=(class) x=(BAR_START) y="5" width=(length) height="18" rx="2" {}
        text x=(BAR_START + length + GAP) y="19" { (figure.measured()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::figures::{FigureRecorder, Figures};

    #[test]
    fn bars_are_in_proportion_and_a_missing_figure_is_an_error() {
        let mut all = Figures::default();
        let mut recorder = FigureRecorder::new(&mut all, Scenario::Crl);
        recorder.add("Time to build", "Recant", 5.0, "s");
        recorder.add("Time to build", "OpenSSL", 20.0, "s");
        recorder.add("Peak memory", "OpenSSL", 640.0, "MB");
        let figures = all.by_scenario().next().unwrap();
        let svg = draw(Scenario::Crl, figures).unwrap().unwrap().svg;
        for (class, length) in [("recant", LONGEST_BAR / 4.0), ("peer", LONGEST_BAR)] {
            let bar = format!(r#"class="{class}" x="{BAR_START}" y="5" width="{length}""#);
            assert!(svg.contains(&bar), "{svg}");
        }
        assert!(draw(Scenario::Cached, figures).is_err());
    }
}
