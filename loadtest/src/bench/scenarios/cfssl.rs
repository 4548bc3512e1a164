//! Recant on cfssl's own tables: refreshing them, and following them.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use recant_testkit::Postgres;

use crate::bench::figures::{FigureRecorder, with_commas};
use crate::bench::process::{BenchServer, wait_until};
use crate::bench::seeded_ca::SeededCa;
use crate::bench::testbed::Testbed;
use crate::probe::Probe;
use crate::seed::{CaKeyType, RecordFormat};

/// A larger table is reread less often, so it is watched for one `--seconds` for each this many
/// rows.
const ROWS_PER_TURN: u64 = 80_000;

/// Times both programs' `ocsprefresh`, and then how soon Recant serves a change in the table.
pub fn measure_ocsprefresh(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let rows = testbed.args.certificates;
    let ca = seed(testbed, rows)?;
    figures.set_title(format!(
        "cfssl's tables on Postgres, with {} rows",
        with_commas(rows)
    ));
    // Debian's cfssl reads an EC key only as SEC1.
    ca.run("openssl pkey -traditional -in ca-key.pem -out sec1.pem")?;
    let mut time_ocsprefresh = |subject: &str, program: &str| {
        ca.sql("TRUNCATE ocsp_responses")?;
        let usage = ca.run(&format!(
            "{program} ocsprefresh -db-config db-config.json -ca ca.pem \
             -responder ca.pem -responder-key sec1.pem"
        ))?;
        let signed = ca.sql("SELECT count(*) FROM ocsp_responses")?;
        ensure!(signed == rows.to_string(), "{subject} left rows unsigned");
        figures.add("Time for ocsprefresh", subject, usage.seconds, "s");
        figures.add("Peak memory", subject, usage.megabytes, "MB");
        Ok(usage.seconds)
    };
    let recant_seconds = time_ocsprefresh("Recant", "recant cfssl")?;
    let cfssl_seconds = time_ocsprefresh("cfssl", &testbed.cfssl_path()?)?;
    let ratio = cfssl_seconds / recant_seconds;
    figures
        .add("Speed over cfssl's", "Recant", ratio, "×")
        .at_least(30.0);

    let server = start_following(&ca)?;
    let mut slowest = 0.0_f64;
    for index in 0..2 * testbed.args.rounds {
        slowest = slowest.max(time_revocation(&ca, &server, index)?);
    }
    let name = "Delay from a revoked row to the answer";
    figures.add(name, "the slowest", slowest, "s").under(5.0);
    Ok(())
}

/// Measures the processor time that following a table costs while nothing in it changes.
pub fn measure_following(testbed: &Testbed, figures: &mut FigureRecorder) -> Result<()> {
    let args = testbed.args;
    let ca = seed(testbed, args.large)?;
    figures.set_title(format!(
        "Following an unchanged cfssl database of {} rows",
        with_commas(args.large)
    ));
    let start = Instant::now();
    let server = start_following(&ca)?;
    let seconds = start.elapsed().as_secs_f64();
    figures.add("Time", "to read and sign it at first", seconds, "s");

    std::thread::sleep(Duration::from_secs(args.seconds));
    let recant_before = server.process.cpu_seconds()?;
    let postgres_before = postgres_active_seconds(&ca)?;
    let watched_seconds = args.seconds * (args.large / ROWS_PER_TURN).max(1);
    std::thread::sleep(Duration::from_secs(watched_seconds));
    let percent = |cpu_seconds: f64| 100.0 * cpu_seconds / watched_seconds as f64;
    let recant = percent(server.process.cpu_seconds()? - recant_before);
    let both = recant + percent(postgres_active_seconds(&ca)? - postgres_before);
    let name = "Share of one core afterwards";
    figures.add(name, "Recant", recant, "%");
    figures
        .add(name, "Recant and its queries in Postgres", both, "%")
        .under(10.0);
    Ok(())
}

fn seed(testbed: &Testbed, rows: u64) -> Result<SeededCa> {
    let ca = testbed.seed(rows, CaKeyType::P256, RecordFormat::Cfssl)?;
    ca.vacuum()?;
    Ok(ca)
}

/// Starts `recant run` on cfssl's table, and waits until every row is signed. Recant's own
/// database is SQLite, so that all that Postgres does is on cfssl's side.
fn start_following(ca: &SeededCa) -> Result<BenchServer> {
    let line = "recant run --cfssl-db-config db-config.json --ca ca.pem --key ca-key.pem \
                --database sqlite://recant.db --listen 127.0.0.1:PORT --api-listen 127.0.0.1:0";
    let mut server = BenchServer::start(ca, line)?;
    server.process.wait_for_log("it is ready", "ready:")?;
    let database = format!("sqlite://{}/recant.db", ca.dir().display());
    wait_until("all is signed", Duration::from_secs(1), || {
        let jobs = Postgres::sql(&database, "SELECT count(*) FROM jobs");
        Ok(jobs.stdout.trim() == "0")
    })?;
    Ok(server)
}

/// Revokes a row as cfssl would, and returns the seconds until the server says so.
fn time_revocation(ca: &SeededCa, server: &BenchServer, index: u64) -> Result<f64> {
    let id = ca.cert_id(index);
    let start = Instant::now();
    ca.sql(&format!(
        "UPDATE certificates SET status = 'revoked', revoked_at = now() WHERE serial_number = '{}'",
        id.serial.to_decimal()
    ))?;
    wait_until("it is revoked", Duration::from_millis(50), || {
        Probe::connect(server.address)?.is_revoked(&id)
    })?;
    Ok(start.elapsed().as_secs_f64())
}

/// How long the database's backends have been active, which bounds their processor time.
fn postgres_active_seconds(ca: &SeededCa) -> Result<f64> {
    let sql = "SELECT active_time / 1000 FROM pg_stat_database WHERE datname = current_database()";
    Ok(ca.sql(sql)?.parse()?)
}
