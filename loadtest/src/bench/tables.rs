//! Writes figures as Markdown tables.

use super::figures::{Figure, Figures, by_name};

/// One scenario's table as the manual has it: with no targets, and no figures about the rig.
pub fn for_manual(figures: &[Figure]) -> String {
    let mut table = String::from("| Figure | Case | Measured |\n|---|---|--:|\n");
    for mut group in by_name(figures) {
        group.retain(|figure| !figure.is_about_rig);
        for (row, figure) in group.iter().enumerate() {
            let name = if row == 0 { figure.name.as_str() } else { "" };
            table += &format!("| {name} | {} | {} |\n", figure.subject, figure.measured());
        }
    }
    table
}

/// Every figure of every scenario, with its target and whether that is met.
pub fn with_targets(all: &Figures) -> String {
    let mut tables = String::new();
    for figures in all.by_scenario() {
        tables += &format!("\n### {}\n\n", figures[0].title);
        tables += "| figure | of | measured | target |\n|---|---|--:|---|\n";
        for figure in by_name(figures).concat() {
            let Figure { name, subject, .. } = figure;
            let measured = figure.measured();
            let verdict = figure.verdict();
            tables += &format!("| {name} | {subject} | {measured} | {verdict} |\n");
        }
    }
    tables
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bench::args::Scenario;
    use crate::bench::figures::FigureRecorder;

    #[test]
    fn the_manuals_table_has_no_target_and_nothing_about_the_rig() {
        let mut all = Figures::default();
        let mut recorder = FigureRecorder::new(&mut all, Scenario::Crl);
        recorder.add("Time", "Recant", 3.0, "s").under(1.0);
        recorder.add("Stolen", "host", 1.0, "%").about_rig();
        recorder.add("Time", "OpenSSL", 14.0, "s");
        let table = for_manual(all.by_scenario().next().unwrap());
        assert_eq!(
            table.lines().skip(2).collect::<Vec<_>>(),
            ["| Time | Recant | 3.00 s |", "|  | OpenSSL | 14.0 s |"]
        );
        assert!(with_targets(&all).contains("under 1: MISSED"));
        assert!(with_targets(&all).contains("Stolen"));
    }
}
