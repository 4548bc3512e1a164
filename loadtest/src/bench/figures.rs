//! What was measured, and how it stands against its target.

use std::fmt::{self, Write};

use crate::load::Latency;

#[derive(Clone, Copy, serde::Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    AtLeast(f64),
    Under(f64),
}

#[derive(serde::Serialize)]
pub struct Figure {
    pub scenario: String,
    pub name: String,
    /// Who was measured.
    pub subject: String,
    pub unit: &'static str,
    /// One for each round.
    pub values: Vec<f64>,
    pub target: Option<Target>,
}

#[derive(Default, serde::Serialize)]
pub struct Figures {
    #[serde(skip)]
    scenario: String,
    pub figures: Vec<Figure>,
    /// The scenario, who was measured, and their latency.
    pub curves: Vec<(String, String, Latency)>,
}

/// Three significant digits, or all those before the point.
pub fn rounded(value: f64) -> String {
    let decimals = if value == 0.0 {
        0.0
    } else {
        2.0 - value.abs().log10().floor()
    };
    format!("{value:.*}", decimals.clamp(0.0, 6.0) as usize)
}

/// Figures that share a name, in the order that the names first appear.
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

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtLeast(bound) => write!(f, "at least {bound}"),
            Self::Under(bound) => write!(f, "under {bound}"),
        }
    }
}

impl Figure {
    pub fn median(&self) -> f64 {
        let mut sorted = self.values.clone();
        sorted.sort_by(f64::total_cmp);
        (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
    }

    pub fn aim(&mut self, target: Target) {
        self.target = Some(target);
    }

    pub fn is_met(&self) -> Option<bool> {
        self.target.map(|target| match target {
            Target::AtLeast(bound) => self.median() >= bound,
            Target::Under(bound) => self.median() < bound,
        })
    }

    pub fn verdict(&self) -> String {
        let word = if self.is_met() == Some(true) {
            "met"
        } else {
            "MISSED"
        };
        self.target
            .map(|target| format!("{target}: {word}"))
            .unwrap_or_default()
    }
}

impl Figures {
    pub fn begin(&mut self, scenario: String) {
        eprintln!("{scenario}");
        self.scenario = scenario;
    }

    /// Adds a round's value to the figure of this name and subject.
    pub fn add(
        &mut self,
        name: &str,
        subject: &str,
        value: f64,
        unit: &'static str,
    ) -> &mut Figure {
        eprintln!("  {name}, {subject}: {} {unit}", rounded(value));
        let same = |figure: &Figure| {
            (&figure.scenario, &*figure.name, &*figure.subject) == (&self.scenario, name, subject)
        };
        let index = self.figures.iter().position(same).unwrap_or_else(|| {
            let (scenario, name, subject) = (self.scenario.clone(), name.into(), subject.into());
            self.figures.push(Figure {
                scenario,
                name,
                subject,
                unit,
                values: Vec::new(),
                target: None,
            });
            self.figures.len() - 1
        });
        self.figures[index].values.push(value);
        &mut self.figures[index]
    }

    /// Keeps the last round's.
    pub fn plot(&mut self, subject: &str, latency: Latency) {
        self.curves
            .retain(|(scenario, own, _)| (scenario, &**own) != (&self.scenario, subject));
        self.curves
            .push((self.scenario.clone(), subject.into(), latency));
    }

    pub fn by_scenario(&self) -> impl Iterator<Item = &[Figure]> {
        self.figures.chunk_by(|a, b| a.scenario == b.scenario)
    }

    /// In Markdown. Of several rounds, it gives the median.
    pub fn table(&self) -> String {
        let mut out = String::new();
        for figures in self.by_scenario() {
            let _ = writeln!(
                out,
                "\n### {}\n\n| figure | of | measured | target |\n|---|---|--:|---|",
                figures[0].scenario
            );
            for figure @ Figure {
                name,
                subject,
                unit,
                ..
            } in by_name(figures).concat()
            {
                let _ = writeln!(
                    out,
                    "| {name} | {subject} | {} {unit} | {} |",
                    rounded(figure.median()),
                    figure.verdict()
                );
            }
        }
        out
    }
}
