//! `recant-loadtest update-page`: copies a run's tables and plots into the manual.
//!
//! The page has a block for each scenario, from `<!-- figures: NAME -->` to `<!-- end -->`. Only
//! the blocks of the scenarios that were run are replaced, so a partial run updates part of it.

use std::path::PathBuf;

use anyhow::{Context, Result};

use super::figures::Figures;
use super::{plots, tables};

/// Where the plots go, relative to the page.
const PLOTS_FOLDER: &str = "performance";

#[derive(clap::Args)]
pub struct Args {
    /// The results of `bench`, for some scenarios or all
    #[arg(default_value = "bench-results/results.json")]
    results: PathBuf,
    /// The page to update. Its plots go in the folder `performance` beside it
    #[arg(long, value_name = "FILE")]
    #[arg(default_value = "docs/explanation/performance.md")]
    page: PathBuf,
}

/// The part of `results.json` that the page needs.
#[derive(serde::Deserialize)]
struct ResultsFile {
    results: Figures,
}

/// Replaces the blocks and the plots of the scenarios in `args.results`.
pub fn run(args: &Args) -> Result<()> {
    let read = |path: &PathBuf| {
        std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))
    };
    let ResultsFile { results } = serde_json::from_str(&read(&args.results)?)
        .with_context(|| format!("{} was not written by `bench`", args.results.display()))?;
    let mut page = read(&args.page)?;
    let mut pictures = Vec::new();
    for figures in results.by_scenario() {
        let scenario = figures[0].scenario;
        let mut block = format!("**{}**\n\n", figures[0].title);
        if let Some(chart) = plots::draw(scenario, figures)? {
            let link = format!("{PLOTS_FOLDER}/{}.svg", scenario.name());
            block += &format!("![{}]({link})\n\n", chart.description);
            pictures.push((args.page.with_file_name(link), chart.svg));
        }
        block += &tables::for_manual(figures);
        page = replace_block(&page, &scenario.name(), &block)?;
    }

    // Nothing is written until every scenario has found its block.
    std::fs::create_dir_all(args.page.with_file_name(PLOTS_FOLDER))?;
    for (path, svg) in pictures {
        std::fs::write(path, svg)?;
    }
    Ok(std::fs::write(&args.page, page)?)
}

fn replace_block(page: &str, scenario: &str, block: &str) -> Result<String> {
    const END: &str = "<!-- end -->";
    let start = format!("<!-- figures: {scenario} -->");
    let missing = || format!("the page has no block from `{start}` to `{END}`");
    let (before, rest) = page.split_once(&start).with_context(missing)?;
    let (_, after) = rest
        .split_once(END)
        // Otherwise this is a later block's end, and the prose between would be lost.
        .filter(|(old_block, _)| !old_block.contains("<!--"))
        .with_context(missing)?;
    Ok(format!("{before}{start}\n\n{block}\n{END}{after}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PAGE: &str = "a <!-- figures: live -->old<!-- end --> \
                        b <!-- figures: crl -->kept<!-- end --> c";

    #[test]
    fn only_the_scenarios_own_block_is_replaced() {
        let updated = replace_block(PAGE, "live", "new\n").unwrap();
        assert_eq!(updated, PAGE.replace("old", "\n\nnew\n\n"));
        assert_eq!(replace_block(&updated, "live", "new\n").unwrap(), updated);
    }

    #[test]
    fn a_block_that_is_missing_or_has_lost_its_end_is_an_error() {
        assert!(replace_block(PAGE, "mass", "new").is_err());
        let unended = PAGE.replacen("<!-- end -->", "", 1);
        assert!(replace_block(&unended, "live", "new").is_err());
    }
}
