//! Writes a run's own files: `results.md`, `results.json`, and `report.html` with its plots.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::args::Args;
use super::figures::{Figure, Figures, by_name};
use super::{host, tables};
use crate::load::Latency;

const STYLE: &str = "
:root { color-scheme: light dark; --line: #8884 }
body { max-width: 64rem; margin: 2rem auto; padding: 0 1rem; font: 15px/1.5 system-ui, sans-serif }
h2 { margin-top: 2.5rem; font-size: 1.2rem }
table { width: 100%; border-collapse: collapse }
tbody { border-top: 1px solid var(--line) }
th, td { padding: .15rem .75rem .15rem 0; text-align: left; vertical-align: top }
th { width: 26%; font-weight: 600 }
td:nth-last-child(3) { text-align: right; white-space: nowrap }
td:nth-last-child(2) { width: 22% }
td:last-child { width: 17%; white-space: nowrap }
td svg { width: 100%; height: .9rem }
.met { color: #1f8a4c }
.missed { color: #d23a44; font-weight: 600 }
rect { fill: #5b6be0 }
line { stroke: var(--line) }
.range { stroke: CanvasText }
text { fill: CanvasText; font-size: 12px }
figure { max-width: 42rem; margin: 1.5rem 0 }
polyline { fill: none; stroke-width: 2 }";
const CURVE_COLOURS: [&str; 3] = ["#5b6be0", "#d9822b", "#1f8a4c"];

/// Writes the three files into `args.out`, in place of any that are there.
pub fn write(args: &Args, all: &Figures) -> Result<()> {
    let version = env!("CARGO_PKG_VERSION");
    let machine = host::description();
    let date = recant_service::now();
    let about =
        format!("Recant {version} on {machine}, {date}. Of several rounds, the median is given.");
    let json = serde_json::json!({
        "version": version,
        "machine": machine,
        "date": date,
        "settings": args,
        "results": all,
    });
    let mut markdown = format!("{about}\n");
    for figures in all.by_scenario() {
        let table = tables::for_manual(figures);
        markdown += &format!("\n### {}\n\n{table}", figures[0].title);
    }
    let write_file = |name: &str, text: String| std::fs::write(args.out.join(name), text);
    write_file("report.html", html_page(&about, all).into_string())?;
    write_file("results.json", serde_json::to_string_pretty(&json)?)?;
    write_file("results.md", markdown)?;
    Ok(())
}

fn html_page(about: &str, all: &Figures) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                title { "Recant benchmark" }
                style { (PreEscaped(STYLE)) }
            }
            body {
                h1 { "Recant benchmark" }
                p { (about) }
                @for figures in all.by_scenario() {
                    h2 { (figures[0].title) }
                    table { @for group in by_name(figures) { (table_rows(&group)) } }
                    @let curves = all.curves_of(&figures[0].title);
                    @if !curves.is_empty() { (latency_plot(&curves)) }
                }
            }
        }
    }
}

/// The rows of the figures that share a name, with bars on one scale if there are several.
fn table_rows(group: &[&Figure]) -> Markup {
    let values = group.iter().flat_map(|figure| &figure.values).copied();
    let largest = values.fold(f64::MIN_POSITIVE, f64::max);
    html! {
        tbody {
            @for (row, figure) in group.iter().enumerate() {
                tr {
                    @if row == 0 { th rowspan=(group.len()) { (figure.name) } }
                    td { (figure.subject) }
                    td { (figure.measured()) }
                    td { @if group.len() > 1 { (bar_with_range(figure, largest)) } }
                    @let class = if figure.misses_target() { "missed" } else { "met" };
                    td class=(class) { (figure.verdict()) }
                }
            }
        }
    }
}

/// A bar as long as the median, and a line across it that spans the rounds.
fn bar_with_range(figure: &Figure, largest: f64) -> Markup {
    let percent = |value: f64| format!("{:.1}%", 100.0 * value.max(0.0) / largest);
    let lowest = figure.values.iter().copied().fold(largest, f64::min);
    let highest = figure.values.iter().copied().fold(0.0, f64::max);
    html! {
        svg aria-hidden="true" {
            rect width=(percent(figure.median())) height="100%" {}
            line.range x1=(percent(lowest)) x2=(percent(highest)) y1="50%" y2="50%" {}
        }
    }
}

/// The axes of a plot of latency by percentile. Both are logarithmic.
struct LatencyAxes {
    /// The powers of ten, in milliseconds, at the bottom and at the top.
    lowest_power: f64,
    highest_power: f64,
}

impl LatencyAxes {
    /// The narrowest whole powers of ten that take in every curve.
    fn fitting(curves: &[(&str, &Latency)]) -> Self {
        let points = curves.iter().flat_map(|(_, latency)| tail_points(latency));
        let powers: Vec<_> = points.map(|(_, millis)| power_of_ten(millis)).collect();
        let lowest_power = powers.iter().copied().reduce(f64::min);
        let lowest_power = lowest_power.unwrap_or(0.0).floor();
        Self {
            lowest_power,
            highest_power: powers.into_iter().fold(lowest_power + 1.0, f64::max).ceil(),
        }
    }

    /// Each further nine in the percentile is the same step to the right.
    fn x(percentile: f64) -> f64 {
        const LEFT: f64 = 20.0;
        const STEP: f64 = 145.0;
        LEFT - STEP * (1.0 - percentile / 100.0).log10()
    }

    fn y(&self, millis: f64) -> f64 {
        const BOTTOM: f64 = 200.0;
        const HEIGHT: f64 = 185.0;
        let span = self.highest_power - self.lowest_power;
        BOTTOM - HEIGHT * (power_of_ten(millis) - self.lowest_power) / span
    }
}

/// Latency is measured in whole microseconds, so a zero is drawn as one.
fn power_of_ten(millis: f64) -> f64 {
    millis.max(0.001).log10()
}

/// The points from the median up. The maximum would lie infinitely far to the right.
fn tail_points(latency: &Latency) -> impl Iterator<Item = (f64, f64)> {
    let points = latency.0.iter().copied();
    points.filter(|(percentile, _)| (50.0..100.0).contains(percentile))
}

fn latency_plot(curves: &[(&str, &Latency)]) -> Markup {
    let axes = LatencyAxes::fitting(curves);
    let coordinates =
        |(percentile, millis)| format!("{:.1},{:.1} ", LatencyAxes::x(percentile), axes.y(millis));
    html! {
        figure {
            figcaption {
                "Latency by percentile:"
                @for ((subject, _), colour) in curves.iter().zip(CURVE_COLOURS) {
                    span style={ "color:" (colour) } { " ■ " }
                    (subject)
                }
            }
            svg viewBox="0 0 640 225" role="img" aria-label="Latency by percentile" {
                @for power in axes.lowest_power as i32..=axes.highest_power as i32 {
                    @let millis = 10_f64.powi(power);
                    line x1="63" x2="600" y1=(axes.y(millis)) y2=(axes.y(millis)) {}
                    text x="57" y=(axes.y(millis) + 4.0) text-anchor="end" { (millis) " ms" }
                }
                @for percentile in [50.0, 90.0, 99.0, 99.9, 99.99] {
                    @let x = LatencyAxes::x(percentile);
                    text x=(x) y="220" text-anchor="middle" { "p" (percentile) }
                }
                @for ((_, latency), colour) in curves.iter().zip(CURVE_COLOURS) {
                    @let points: String = tail_points(latency).map(coordinates).collect();
                    polyline stroke=(colour) points=(points) {}
                }
            }
        }
    }
}
