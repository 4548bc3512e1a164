//! How the console writes text, numbers and times.

use maud::{Markup, html};
use recant_pki::Timestamp;

use crate::wire;

/// Gives a message a capital letter and a full stop.
pub fn sentence(message: &str) -> String {
    let mut characters = message.chars();
    match characters.next() {
        Some(first) => format!("{}{}.", first.to_uppercase(), characters.as_str()),
        None => ".".into(),
    }
}

/// A number with commas between its thousands.
pub fn number(value: u64) -> String {
    let digits = value.to_string();
    let groups = digits.as_bytes().rchunks(3).rev();
    let groups: Vec<_> = groups.map(String::from_utf8_lossy).collect();
    groups.join(",")
}

pub fn absolute_time(time: Timestamp) -> Markup {
    let shown = time.to_string().replace('T', " ").replace('Z', " UTC");
    html! { time datetime=(time) { (shown) } }
}

/// For example, "in 3 days"; or `otherwise`, if there is no time.
pub fn relative_time(time: Option<Timestamp>, otherwise: &str) -> Markup {
    match time {
        Some(time) => html! { time datetime=(time) title=(time) { (wire::distance(time)) } },
        None => html! { (otherwise) },
    }
}

/// Someone else's text. Characters that would reorder or hide the text around it are spelt out.
pub fn text(text: &str) -> String {
    recant_pki::text::printable(text).into_owned()
}

/// As [`text`], with a dash for none.
pub fn optional_text(optional: Option<&str>) -> String {
    text(optional.unwrap_or("—"))
}
