//! Writes the figures as a table, as JSON, and as one HTML file with plots.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::Args;
use super::figures::{Figure, Figures, rounded};
use crate::load::Latency;

const STYLE: &str = "
:root { color-scheme: light dark; --line: #8884 }
body { max-width: 64rem; margin: 2rem auto; padding: 0 1rem; font: 15px/1.5 system-ui, sans-serif }
h2 { margin-top: 2.5rem; font-size: 1.2rem } table { width: 100%; border-collapse: collapse }
tbody { border-top: 1px solid var(--line) } th, td { padding: .15rem .75rem .15rem 0; text-align: left; vertical-align: top }
th { width: 26%; font-weight: 600 } td:nth-last-child(3) { text-align: right; white-space: nowrap }
td:nth-last-child(2) { width: 22% } td:last-child { width: 17%; white-space: nowrap } td svg { width: 100%; height: .9rem }
.met { color: #1f8a4c } .missed { color: #d23a44; font-weight: 600 }
rect { fill: #5b6be0 } line { stroke: var(--line) } .range { stroke: CanvasText } text { fill: CanvasText; font-size: 12px }
figure { max-width: 42rem; margin: 1.5rem 0 } polyline { fill: none; stroke-width: 2 }";
const COLOURS: [&str; 3] = ["#5b6be0", "#d9822b", "#1f8a4c"];

fn machine() -> String {
    let processors = std::fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
    let model = processors
        .lines()
        .find(|line| line.starts_with("model name"))
        .and_then(|line| line.split(": ").nth(1));
    format!(
        "{} cores of {}",
        std::thread::available_parallelism().map_or(1, usize::from),
        model.unwrap_or("an unknown processor")
    )
}

/// Figures of one name, as bars on one scale. A line across a bar spans its rounds.
fn bars(group: &[&Figure]) -> Markup {
    let longest = group
        .iter()
        .flat_map(|figure| &figure.values)
        .fold(f64::MIN_POSITIVE, |a, b| a.max(*b));
    let share = |value: f64| format!("{:.1}%", 100.0 * value.max(0.0) / longest);
    html! { tbody { @for (row, figure) in group.iter().enumerate() { tr {
        @if row == 0 { th rowspan=(group.len()) { (figure.name) } }
        td { (figure.subject) }
        td { (rounded(figure.median())) " " (figure.unit) }
        td { @if group.len() > 1 { svg aria-hidden="true" {
            rect width=(share(figure.median())) height="100%" {}
            @let ends = [f64::min, f64::max].map(|pick| share(figure.values.iter().copied().reduce(pick).unwrap_or(0.0)));
            line.range x1=(ends[0]) x2=(ends[1]) y1="50%" y2="50%" {}
        } } }
        td class=(if figure.is_met() == Some(false) { "missed" } else { "met" }) { (figure.verdict()) }
    } } } }
}

/// Latency by percentile, both on logarithmic scales.
fn curves(curves: &[(&String, &Latency)]) -> Markup {
    let points = |latency: &Latency| {
        latency
            .0
            .iter()
            .copied()
            .filter(|(percentile, _)| (50.0..100.0).contains(percentile))
            .collect::<Vec<_>>()
    };
    let decades = || {
        curves
            .iter()
            .flat_map(|(_, latency)| points(latency))
            .map(|(_, millis)| millis.max(0.001).log10())
    };
    let low = decades().fold(9.0, f64::min).floor();
    let high = decades().fold(low + 1.0, f64::max).ceil();
    let x = |percentile: f64| 20.0 - 145.0 * (1.0 - percentile / 100.0).log10();
    let y = |millis: f64| 200.0 - 185.0 * (millis.max(0.001).log10() - low) / (high - low);
    html! { figure {
        figcaption { "Latency by percentile:" @for ((name, _), colour) in curves.iter().zip(COLOURS) { span style={ "color:" (colour) } { " ■ " } (name) } }
        svg viewBox="0 0 640 225" role="img" aria-label="Latency by percentile" {
            @for millis in (low as i32..=high as i32).map(|decade| 10_f64.powi(decade)) {
                line x1="63" x2="600" y1=(y(millis)) y2=(y(millis)) {}
                text x="57" y=(y(millis) + 4.0) text-anchor="end" { (millis) " ms" }
            }
            @for percentile in [50.0, 90.0, 99.0, 99.9, 99.99] { text x=(x(percentile)) y="220" text-anchor="middle" { "p" (percentile) } }
            @for ((_, latency), colour) in curves.iter().zip(COLOURS) {
                polyline stroke=(colour) points={ @for (percentile, millis) in points(latency) { (format!("{:.1},{:.1} ", x(percentile), y(millis))) } } {}
            }
        }
    } }
}

pub fn write(args: &Args, figures: &Figures) -> Result<()> {
    let (machine, date, version) = (machine(), recant_service::now(), env!("CARGO_PKG_VERSION"));
    let about =
        format!("Recant {version} on {machine}, {date}. Of several rounds, the median is given.");
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head { meta charset="utf-8"; title { "Recant benchmark" } style { (PreEscaped(STYLE)) } }
            body {
                h1 { "Recant benchmark" }
                p { (about) }
                @for own in figures.by_scenario() {
                    h2 { (own[0].scenario) }
                    table { @for group in super::figures::by_name(own) { (bars(&group)) } }
                    @let plotted: Vec<_> = figures.curves.iter().filter(|curve| curve.0 == own[0].scenario).map(|curve| (&curve.1, &curve.2)).collect();
                    @if !plotted.is_empty() { (curves(&plotted)) }
                }
            }
        }
    };
    let json = serde_json::json!({ "version": version, "machine": machine, "date": date, "settings": args, "results": figures });
    std::fs::write(args.out.join("report.html"), page.into_string())?;
    std::fs::write(
        args.out.join("results.json"),
        serde_json::to_string_pretty(&json)?,
    )?;
    Ok(std::fs::write(
        args.out.join("results.md"),
        format!("{about}\n{}", figures.table()),
    )?)
}
