//! What was measured, and how it compares with its target.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::args::Scenario;
use crate::load::Latency;

/// What Recant's developers aim for. A run's own report shows targets; the manual does not.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FigureTarget {
    AtLeast(f64),
    Under(f64),
}

impl fmt::Display for FigureTarget {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "at least {bound}"),
            Self::Under(bound) => write!(f, "under {bound}"),
        }
    }
}

/// One quantity, measured once in each round.
#[derive(Serialize, Deserialize)]
pub struct Figure {
    #[serde(rename = "scenario_name")]
    pub scenario: Scenario,
    /// The scenario in words, with its sizes.
    #[serde(rename = "scenario")]
    pub title: String,
    /// The quantity, such as "Peak memory".
    pub name: String,
    /// Who was measured, or under what condition.
    pub subject: String,
    pub unit: String,
    /// One for each round. There is at least one.
    pub values: Vec<f64>,
    pub target: Option<FigureTarget>,
    /// Whether it tells only how far the run can be trusted, and so stays out of the manual.
    pub is_about_rig: bool,
}

impl Figure {
    /// The value that is reported.
    pub fn median(&self) -> f64 {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    /// Sets a target that the median is to reach.
    pub fn at_least(&mut self, bound: f64) {
        self.target = Some(FigureTarget::AtLeast(bound));
    }

    /// Sets a target that the median is to stay under.
    pub fn under(&mut self, bound: f64) {
        self.target = Some(FigureTarget::Under(bound));
    }

    /// Marks the figure as one about the machine or the load generator.
    pub fn about_rig(&mut self) -> &mut Self {
        self.is_about_rig = true;
        self
    }

    pub fn misses_target(&self) -> bool {
        let is_met = match self.target {
            Some(FigureTarget::AtLeast(bound)) => self.median() >= bound,
            Some(FigureTarget::Under(bound)) => self.median() < bound,
            None => true,
        };
        !is_met
    }

    /// The target and whether it is met, or nothing if there is no target.
    pub fn verdict(&self) -> String {
        match self.target {
            Some(target) if self.misses_target() => format!("{target}: MISSED"),
            Some(target) => format!("{target}: met"),
            None => String::new(),
        }
    }

    /// The median and its unit, for a reader.
    pub fn measured(&self) -> String {
        let number = format_number(self.median());
        match self.unit.as_str() {
            // The figure's name says "a second" already.
            "/s" => number,
            "%" | "×" => format!("{number}{}", self.unit),
            unit => format!("{number} {unit}"),
        }
    }
}

/// All that a run has measured: the `results` of `results.json`.
#[derive(Default, Serialize, Deserialize)]
pub struct Figures {
    figures: Vec<Figure>,
    /// Each is a scenario's title, a subject, and its latency.
    curves: Vec<(String, String, Latency)>,
}

impl Figures {
    /// Each scenario's figures, of which there is at least one.
    pub fn by_scenario(&self) -> impl Iterator<Item = &[Figure]> {
        self.figures.chunk_by(|a, b| a.scenario == b.scenario)
    }

    /// The subjects and latencies that were kept for the scenario with this title.
    pub fn curves_of(&self, title: &str) -> Vec<(&str, &Latency)> {
        self.curves
            .iter()
            .filter(|(own_title, ..)| own_title == title)
            .map(|(_, subject, latency)| (subject.as_str(), latency))
            .collect()
    }
}

/// Records the figures of one scenario, and prints each as progress.
pub struct FigureRecorder<'a> {
    all: &'a mut Figures,
    scenario: Scenario,
    title: String,
}

impl<'a> FigureRecorder<'a> {
    pub fn new(all: &'a mut Figures, scenario: Scenario) -> Self {
        Self {
            all,
            scenario,
            title: scenario.name(),
        }
    }

    /// Describes the scenario. This comes before its first figure.
    pub fn set_title(&mut self, title: String) {
        eprintln!("{title}");
        self.title = title;
    }

    /// Adds a round's value to the figure of this name and subject.
    pub fn add(&mut self, name: &str, subject: &str, value: f64, unit: &str) -> &mut Figure {
        eprintln!("  {name}, {subject}: {} {unit}", format_number(value));
        let figures = &mut self.all.figures;
        let existing = figures.iter().position(|figure| {
            figure.scenario == self.scenario && figure.name == name && figure.subject == subject
        });
        let index = existing.unwrap_or_else(|| {
            figures.push(Figure {
                scenario: self.scenario,
                title: self.title.clone(),
                name: name.into(),
                subject: subject.into(),
                unit: unit.into(),
                values: Vec::new(),
                target: None,
                is_about_rig: false,
            });
            figures.len() - 1
        });
        figures[index].values.push(value);
        &mut figures[index]
    }

    /// Keeps a subject's latency for the HTML report, in place of that of an earlier round.
    pub fn keep_curve(&mut self, subject: &str, latency: Latency) {
        let curves = &mut self.all.curves;
        curves.retain(|(title, own_subject, _)| *title != self.title || own_subject != subject);
        curves.push((self.title.clone(), subject.into(), latency));
    }
}

/// Groups the figures that share a name, in the order that the names first appear.
pub fn by_name(figures: &[Figure]) -> Vec<Vec<&Figure>> {
    let mut groups: Vec<Vec<&Figure>> = Vec::new();
    for figure in figures {
        match groups.iter_mut().find(|group| group[0].name == figure.name) {
            Some(group) => group.push(figure),
            None => groups.push(vec![figure]),
        }
    }
    groups
}

/// A number to three significant digits, or with all those before the point.
fn format_number(value: f64) -> String {
    let decimals = if value == 0.0 {
        0.0
    } else {
        2.0 - value.abs().log10().floor()
    };
    if decimals <= 0.0 && value > 0.0 {
        return with_commas(value.round() as u64);
    }
    format!("{value:.*}", decimals.clamp(0.0, 6.0) as usize)
}

/// A count with a comma between its thousands.
pub fn with_commas(count: u64) -> String {
    match count / 1000 {
        0 => count.to_string(),
        thousands => format!("{},{:03}", with_commas(thousands), count % 1000),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_keep_three_digits_or_all_before_the_point() {
        for (value, text) in [
            (0.0, "0"),
            (0.061, "0.0610"),
            (-0.1684, "-0.168"),
            (16.44, "16.4"),
            (169.6, "170"),
            (1_000_044.2, "1,000,044"),
        ] {
            assert_eq!(format_number(value), text);
        }
    }

    #[test]
    fn a_target_is_judged_by_the_median_of_the_rounds() {
        for (rounds, target, verdict) in [
            (vec![1.0, 90.0, 2.0], FigureTarget::Under(3.0), "met"),
            (vec![4.0, 2.0], FigureTarget::Under(3.0), "MISSED"),
            (vec![4.0, 2.0], FigureTarget::AtLeast(3.0), "met"),
            (vec![1.0, 90.0, 2.0], FigureTarget::AtLeast(3.0), "MISSED"),
        ] {
            let mut all = Figures::default();
            let mut recorder = FigureRecorder::new(&mut all, Scenario::Crl);
            for value in rounds {
                recorder.add("Time", "Recant", value, "s").target = Some(target);
                recorder.add("Time", "OpenSSL", 1000.0, "s");
            }
            assert_eq!(all.figures[0].verdict(), format!("{target}: {verdict}"));
            assert_eq!(all.figures[1].verdict(), "");
        }
    }
}
