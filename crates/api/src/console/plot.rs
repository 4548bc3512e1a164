//! A bar plot in inline SVG. Its labels are HTML, so they keep their size at any width.

use maud::{Markup, html};

use super::format::number;

/// The plot's dimensions, in the SVG's own units. Each bar is centred in its slot.
const HEIGHT: u64 = 100;
const SLOT_WIDTH: usize = 10;
const BAR_WIDTH: usize = 8;
/// A count of one stays visible beside a count of thousands.
const MIN_BAR_HEIGHT: u64 = 2;

pub struct BarPlot<'a> {
    pub title: &'a str,
    /// A colour's class in `style.css`.
    pub class: &'a str,
    pub counts: &'a [u64],
    /// The label at the left end of the axis.
    pub axis_start: &'a str,
    pub axis_end: &'a str,
}

impl BarPlot<'_> {
    /// `label` names a bar, given its index.
    pub fn draw(&self, label: impl Fn(usize) -> String) -> Markup {
        let peak = self.counts.iter().copied().max().unwrap_or(0);
        let total: u64 = self.counts.iter().sum();
        let view_box = format!("0 0 {} {HEIGHT}", self.counts.len() * SLOT_WIDTH);
        let summary = format!(
            "{}: {total} in all, and at most {peak} in one bar",
            self.title
        );
        html! {
            figure {
                figcaption { (self.title) span.muted { (number(total)) " in all" } }
                div.plot {
                    div.scale aria-hidden="true" { span { (number(peak.max(1))) } span { "0" } }
                    svg class=(self.class) viewBox=(view_box) preserveAspectRatio="none" role="img"
                        aria-label=(summary) {
                        @for (index, &count) in self.counts.iter().enumerate() {
                            @if count > 0 { (bar(index, count, peak, &label(index))) }
                        }
                    }
                    div.axis { span { (self.axis_start) } span { (self.axis_end) } }
                }
            }
        }
    }
}

fn bar(index: usize, count: u64, peak: u64, label: &str) -> Markup {
    let x = index * SLOT_WIDTH + (SLOT_WIDTH - BAR_WIDTH) / 2;
    let height = (count * HEIGHT / peak).max(MIN_BAR_HEIGHT);
    html! {
        rect x=(x) y=(HEIGHT - height) width=(BAR_WIDTH) height=(height) {
            title { (label) ": " (number(count)) }
        }
    }
}
