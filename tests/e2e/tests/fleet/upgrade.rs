//! A fleet is upgraded from the release before, rolled back, and upgraded again, under load.
//!
//! To check something more, add a [`Step`], and put it in [`STEPS`].

use std::time::Duration;

use recant_e2e::Site;
use rustix::process::Signal;

use crate::fleet::Member::{Refresher, Responder};
use crate::fleet::{Fleet, Member, REFRESHERS, RESPONDERS};
use crate::issuers::{Delegates, Issuers, Settings};
use crate::workload::{Pace, Workload};
use Release::{New, Old};
use Step::{Check, CronPass, Migrate, Replace};

/// How many certificates are revoked, and how many registered, after each step.
const TURNS_PER_STEP: u64 = 10;
const SETTINGS: Settings = Settings {
    revision: 0,
    lasting_has_shards: true,
    drops_sha1: false,
};

#[derive(Clone, Copy, Debug)]
enum Release {
    Old,
    New,
}

#[derive(Clone, Copy, Debug)]
enum Step {
    /// Runs the new release's `recant migrate`. From then on operators use both releases.
    Migrate,
    Replace(Member, Release),
    /// Runs `recant refresh` beside the watching refreshers.
    CronPass(Release),
    /// Requires that everything is answered and listed, and that no promise has been broken.
    Check,
}

const STEPS: &[Step] = &[
    Check,
    Migrate,
    CronPass(New),
    Check,
    // The upgrade.
    Replace(Responder(0), New),
    Replace(Refresher(0), New),
    Check,
    Replace(Responder(1), New),
    Replace(Refresher(1), New),
    Check,
    Replace(Responder(2), New),
    CronPass(Old),
    Check,
    // The rollback.
    Replace(Refresher(1), Old),
    Replace(Responder(2), Old),
    Replace(Refresher(0), Old),
    Check,
    Replace(Responder(0), Old),
    Replace(Responder(1), Old),
    Check,
    // The second upgrade, with the refreshers first.
    Migrate,
    Replace(Refresher(0), New),
    Replace(Refresher(1), New),
    Check,
    Replace(Responder(2), New),
    Replace(Responder(0), New),
    Replace(Responder(1), New),
    Check,
];

impl Release {
    fn recant(self) -> String {
        match self {
            Old => std::env::var("RECANT_RELEASED").expect("scripts/check-upgrade sets it"),
            New => "recant".into(),
        }
    }

    fn responder(self) -> String {
        match self {
            Old => format!("{} respond", self.recant()),
            New => "recant-responder".into(),
        }
    }
}

struct Upgrade<'a> {
    site: &'a Site,
    issuers: &'a Issuers<'a>,
    delegates: Delegates,
    fleet: Fleet<'a>,
}

impl<'a> Upgrade<'a> {
    /// Has the old release make the database, sign everything, and run the whole fleet.
    fn start(site: &'a Site, issuers: &'a Issuers) -> Self {
        let mut upgrade = Self {
            site,
            issuers,
            delegates: issuers.delegates(0),
            fleet: Fleet::new(site),
        };
        for number in 0..REFRESHERS {
            upgrade.delegates.install(site, &Refresher(number).folder());
        }
        upgrade.migrate(Old);
        if site.database.starts_with("postgres") {
            let prefix = site.database.rsplit('/').next().unwrap();
            site.ok(&format!("{} roles --prefix {prefix}", Old.recant()));
        }
        site.ok(&upgrade.refresh_command(Refresher(0), Old));
        for member in members() {
            upgrade.start_member(member, Old);
        }
        upgrade
    }

    fn write_config(&self, host: Member) -> String {
        self.issuers.write_config(&host.folder(), SETTINGS, None)
    }

    fn migrate(&self, release: Release) {
        let config = self.write_config(Refresher(0));
        self.site
            .ok(&format!("{} migrate --config {config}", release.recant()));
    }

    fn refresh_command(&self, host: Member, release: Release) -> String {
        format!(
            "{} refresh --config {} --database {}",
            release.recant(),
            self.write_config(host),
            self.site.as_role("refresher")
        )
    }

    fn start_member(&mut self, member: Member, release: Release) {
        let command = match member {
            Responder(number) => {
                let flags = self
                    .fleet
                    .responder_flags(number, &self.site.as_role("responder"));
                format!("{} {flags}", release.responder())
            }
            Refresher(_) => self.refresh_command(member, release) + " --watch",
        };
        self.fleet.start(member, command);
    }

    fn take(&mut self, step: Step, workload: &Workload) {
        match step {
            Migrate => {
                self.migrate(New);
                workload.operate_with(&[&Old.recant(), &New.recant()]);
            }
            Replace(member, release) => {
                self.fleet.stop(member, Signal::TERM);
                self.start_member(member, release);
            }
            CronPass(release) => _ = self.site.ok(&self.refresh_command(Refresher(0), release)),
            Check => return workload.check(&mut self.fleet, SETTINGS, &self.delegates),
        }
        workload.until_operated(TURNS_PER_STEP);
    }

    /// When each response and CRL of the issuer `quiet` was signed. Nothing calls for new ones.
    fn signing_times(&self) -> String {
        let quiet = "issuer_id = (SELECT id FROM issuers WHERE name = 'quiet')";
        self.site.sql(&format!(
            "SELECT this_update, refresh_at FROM responses WHERE {quiet}
             UNION ALL SELECT this_update, refresh_at FROM crls WHERE {quiet} ORDER BY 1, 2"
        ))
    }

    fn assert_undisturbed(&self) {
        for responder in self.fleet.responders() {
            let resets = responder.metric("recant_cache_resets_total");
            assert_eq!(resets, 0.0, "a responder emptied its cache");
        }
        for member in members() {
            let log = self.fleet.server(member).log();
            let has_failed = log.contains(" ERROR ") || log.contains("permission denied");
            assert!(!has_failed, "{member:?} logged an error");
        }
    }
}

fn members() -> impl Iterator<Item = Member> {
    (0..REFRESHERS)
        .map(Refresher)
        .chain((0..RESPONDERS).map(Responder))
}

fn upgrade_roll_back_and_upgrade_again(site: &Site) {
    let pace = Pace::for_run_of(Duration::ZERO);
    let issuers = Issuers::new(site, pace.certificates());
    let mut upgrade = Upgrade::start(site, &issuers);
    let signing_times = upgrade.signing_times();
    assert!(!signing_times.is_empty());
    let workload = Workload::new(site, &issuers, &upgrade.fleet, pace);
    workload.operate_with(&[&Old.recant()]);
    std::thread::scope(|scope| {
        let _stops_on_drop = workload.start(scope, &mut fastrand::Rng::with_seed(1));
        workload.until_operated(TURNS_PER_STEP);
        for step in STEPS {
            println!("{:.1?}: {step:?}", workload.elapsed());
            upgrade.take(*step, &workload);
            upgrade.assert_undisturbed();
            let is_unchanged = upgrade.signing_times() == signing_times;
            assert!(is_unchanged, "something was signed again needlessly");
        }
    });
    assert_eq!(workload.failed_commands(), [""; 0]);
    println!("{}", workload.finish());
}

#[test]
#[ignore = "it needs a build of the release before, which scripts/check-upgrade makes"]
fn two_releases_share_sqlite() {
    upgrade_roll_back_and_upgrade_again(&Site::on_sqlite());
}

#[test]
#[ignore = "it needs a build of the release before, which scripts/check-upgrade makes"]
fn two_releases_share_postgres() {
    upgrade_roll_back_and_upgrade_again(&Site::on_postgres());
}
