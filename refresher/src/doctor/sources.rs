//! Reads an issuer's sources without applying them, to see whether the database has all they say.

use recant_pki::{Diagnostic, Help};
use recant_sources::{
    Importer, PassCounts, PassError, PassMode, PassObserver, Source, SourceProblem,
};
use recant_store::{Actor, StoreError, TrustLimit};

use super::finding::counted;
use super::{Area, Examination};

/// Keeps a pass's first problem.
#[derive(Default)]
struct FirstProblem(Option<String>);

impl PassObserver for FirstProblem {
    fn problem(&mut self, problem: &SourceProblem) {
        self.0.get_or_insert_with(|| problem.to_string());
    }

    fn warning(&mut self, _: &SourceProblem) {}
}

impl Examination<'_> {
    pub(super) async fn examine_sources(&mut self) -> Result<(), StoreError> {
        let mut faulty = Vec::new();
        let sources = self.own.map(|own| own.followed_sources());
        let sources = sources.unwrap_or_default();
        let configured: Vec<_> = sources.iter().map(|source| source.name.clone()).collect();
        for mut source in sources {
            source.issuer = Some(self.issuer.id);
            self.report.sources += 1;
            let mut problem = self.try_source(&mut source).await?;
            if problem.is_some() && self.let_refresher_catch_up().await {
                problem = self.try_source(&mut source).await?;
            }
            if let Some(problem) = problem {
                self.problem(Area::Sources, problem);
                faulty.push(source.name);
            }
        }

        // A refresher may fail to read what this host can, or follow sources that it does not have.
        let now = self.store().now();
        for state in self.store().sources(self.issuer.id).await? {
            let name = &state.name;
            let limits_good = state.trust != TrustLimit::default();
            if self.own.is_some() && limits_good && !configured.contains(name) {
                let problem = Diagnostic::new(format!(
                    "`good` is signed only while the source {name} is being read, and this file \
                     does not have that source"
                ));
                let help = "if this file is right, reload the refreshers with it, or run \
                            `recant refresh`";
                self.problem(Area::Configuration, problem.with_help(help));
            }
            if let Some(problem) = state.problem.as_ref().filter(|_| !faulty.contains(name)) {
                let problem = Diagnostic::new(problem).about("the last read of a source");
                self.problem(Area::Sources, problem);
            }
            if state.trust.has_lapsed(now) {
                let problem = Diagnostic::new(format!(
                    "no `good` is being signed, because the source {name} is unread, past its \
                     max_age, or an out-of-date CRL"
                ));
                let help = "bring the source up to date, and run `recant refresh`";
                self.problem(Area::Sources, problem.with_help(help));
            }
        }
        Ok(())
    }

    async fn try_source(&self, source: &mut Source) -> Result<Option<Diagnostic>, StoreError> {
        let actor = Actor::operator("doctor".into(), String::new(), None);
        let mut first = FirstProblem::default();
        // A dry run leaves nothing to flush.
        let mut importer = Importer::sharing(self.store(), self.known_issuers.clone());
        let read = source.import_with(&mut importer, &actor, PassMode::DryRun, &mut first);
        Ok(match read.await {
            Ok(counts) => describe(&source.location(), counts, first.0),
            Err(PassError::Store(error)) => return Err(error),
            Err(error @ PassError::NeedsConfirmation { .. }) => {
                let help = "`recant import --dry-run` shows what would change; confirm with --yes";
                Some(Diagnostic::new(error).with_help(help))
            }
            Err(error) => Some(error.diagnostic()),
        })
    }
}

fn describe(location: &str, counts: PassCounts, first: Option<String>) -> Option<Diagnostic> {
    if let Some(first) = first {
        let lines = counted(counts.problems.max(1) as u64, "record");
        let problem = Diagnostic::new(format!("{lines} of a source cannot be taken: {first}"));
        return Some(
            problem.with_help("correct the source; `recant refresh --dry-run` lists them"),
        );
    }
    if counts.registered + counts.changed == 0 {
        return None;
    }
    let problem = Diagnostic::new(format!(
        "{location} has {} and {} of status that the database lacks",
        counted(counts.registered as u64, "certificate"),
        counted(counts.changed as u64, "change")
    ));
    Some(problem.with_help("run `recant refresh`"))
}
