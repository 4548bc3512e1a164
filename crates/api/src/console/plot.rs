//! A bar plot in inline SVG. Its labels are HTML, so they keep their size at any width.

use maud::{Markup, html};

use super::layout::number;

/// `label` names a bar by its index. `ends` name the left and right of the axis.
pub fn bars(
    title: &str,
    class: &str,
    counts: &[u64],
    label: impl Fn(usize) -> String,
    ends: [&str; 2],
) -> Markup {
    let (peak, total) = (
        counts.iter().copied().max().unwrap_or(0),
        counts.iter().sum(),
    );
    html! {
        figure {
            figcaption { (title) span.muted { (number(total)) " in all" } }
            div.plot {
                div.scale aria-hidden="true" { span { (number(peak.max(1))) } span { "0" } }
                svg class=(class) viewBox={ "0 0 " (counts.len() * 10) " 100" } preserveAspectRatio="none" role="img"
                    aria-label={ (title) ": " (total) " in all, and at most " (peak) " in one bar" } {
                    @for (index, count) in counts.iter().enumerate().filter(|(_, count)| **count > 0) {
                        @let height = (count * 100 / peak).max(2);
                        rect x=(index * 10 + 1) y=(100 - height) width="8" height=(height) {
                            title { (label(index)) ": " (number(*count)) }
                        }
                    }
                }
                div.axis { span { (ends[0]) } span { (ends[1]) } }
            }
        }
    }
}
