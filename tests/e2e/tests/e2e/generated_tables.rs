//! A property of generated lists and tables: the set that is revoked is exactly the set
//! that was meant, or else nothing changes and the exit code is not 0.

use std::collections::BTreeSet;

use fastrand::Rng;
use recant_e2e::Site;
use recant_testkit::{Cell, Workbook};

const CASES: u64 = 120;
/// Row numbers and the serials in notes are on record too, so that a misreading would revoke one.
const ON_RECORD: u64 = 0x60;

#[derive(Clone, Copy, PartialEq)]
enum Command {
    Revoke,
    Import,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Column {
    Serial,
    RowNumber,
    Note,
    Issuer,
    Status,
    Date,
    Reason,
}

#[derive(Debug, Default)]
struct Case {
    /// The header is the first.
    rows: Vec<Vec<String>>,
    meant: BTreeSet<u64>,
    /// Whether some row cannot be taken, and so must be named.
    has_bad_row: bool,
    /// Whether the file can be read two ways, so that refusing it whole is right.
    may_be_refused: bool,
}

fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

fn spelling(rng: &mut Rng, serial: u64) -> String {
    match rng.u8(..6) {
        0 => format!("0x{serial:x}"),
        1 => format!("00:{serial:02x}"),
        2 => format!("\u{200e}00 {serial:02x}\u{a0}"),
        3 => format!("{serial} (0x{serial:x})"),
        _ => format!("{serial:02X}"),
    }
}

fn columns(rng: &mut Rng, command: Command) -> Vec<Column> {
    let mut columns = vec![Column::Serial];
    columns.extend(
        [Column::RowNumber, Column::Note, Column::Issuer]
            .into_iter()
            .filter(|_| rng.bool()),
    );
    if command == Command::Import {
        columns.extend(one_of(
            rng,
            &[
                &[Column::Status][..],
                &[Column::Date],
                &[Column::Status, Column::Date],
            ],
        ));
        columns.extend(rng.bool().then_some(Column::Reason));
    }
    rng.shuffle(&mut columns);
    columns
}

fn name(rng: &mut Rng, column: Column) -> &'static str {
    let names: &[&str] = match column {
        Column::Serial => &[
            "serial",
            "Serial Number",
            "certificate_serial",
            "SERIAL NO.",
        ],
        Column::RowNumber => &["No.", "id", "Row", "S/N"],
        Column::Note => &["note", "Comment, if any", "Date"],
        Column::Issuer => &["issuer", "Issuing CA"],
        Column::Status => &["status", "Certificate Status"],
        Column::Date => &["revoked_at", "Revocation Date (UTC)"],
        Column::Reason => &["reason", "Revocation Reason"],
    };
    one_of(rng, names)
}

fn generate(rng: &mut Rng, command: Command) -> Case {
    let columns = columns(rng, command);
    let header: Vec<_> = columns
        .iter()
        .map(|column| name(rng, *column).to_owned())
        .collect();
    let mut case = Case {
        may_be_refused: header.contains(&"S/N".into()),
        rows: vec![header],
        ..Case::default()
    };
    let mut serials: Vec<_> = (0x20..0x50).collect();
    rng.shuffle(&mut serials);
    for (serial, number) in serials.into_iter().take(rng.usize(1..8)).zip(1..) {
        let is_revoked = command == Command::Revoke || rng.bool();
        let is_foreign = columns.contains(&Column::Issuer) && rng.u8(..6) == 0;
        let is_damaged = rng.u8(..10) == 0;
        let mut cell = |column: &Column| match column {
            Column::Serial if is_damaged => {
                one_of(rng, &["1.2E+01", "1,2E+01", "2G", "#REF!", "1 2 3"]).into()
            }
            Column::Serial => spelling(rng, serial),
            Column::RowNumber => number.to_string(),
            Column::Note => one_of(
                rng,
                &[
                    "",
                    "replaced by\n51",
                    "a;52,53\t54",
                    "5\" disk",
                    "\"55\"\n56,x\n",
                    "Zoë",
                ],
            )
            .into(),
            Column::Issuer if is_foreign => "CN=Other CA,O=Example".into(),
            Column::Issuer => one_of(rng, &["ca", "CN=ca", "/CN=ca"]).into(),
            Column::Status if is_revoked => {
                one_of(rng, &["revoked", "REVOKED", "21 -- Revoked", "On hold"]).into()
            }
            Column::Status => one_of(rng, &["good", "Valid", "20 -- Issued"]).into(),
            Column::Date if is_revoked => one_of(
                rng,
                &["2025-03-04", "24.03.2025 10:00", "31/02/25", "2099-01-01"],
            )
            .into(),
            Column::Date => one_of(rng, &["", "NULL", "0001-01-01T00:00:00Z"]).into(),
            Column::Reason if is_revoked => {
                one_of(rng, &["", "1", "7", "Key Compromise", "lost, or 57"]).into()
            }
            Column::Reason => String::new(),
        };
        case.rows.push(columns.iter().map(&mut cell).collect());
        case.has_bad_row |= is_foreign || is_damaged;
        case.meant
            .extend((is_revoked && !is_foreign && !is_damaged).then_some(serial));
    }
    case
}

fn as_text(rng: &mut Rng, case: &mut Case) -> String {
    let delimiter = one_of(rng, &[",", ";", "\t", "|"]);
    let quotes_all = rng.bool();
    let quoted = |cell: &String| {
        if quotes_all || cell.contains(['"', '\n']) || cell.contains(delimiter) {
            format!("\"{}\"", cell.replace('"', "\"\""))
        } else {
            cell.clone()
        }
    };
    let mut lines: Vec<_> = case
        .rows
        .iter()
        .map(|row| row.iter().map(quoted).collect::<Vec<_>>().join(delimiter))
        .collect();
    if rng.u8(..12) == 0 {
        lines.insert(rng.usize(1..lines.len()), "\"never closed".into());
        case.may_be_refused = true;
    }
    if rng.bool() {
        lines.splice(
            ..0,
            ["Certificates of the March audit".to_owned(), String::new()],
        );
    }
    (lines.join("\n") + one_of(rng, &["", "\n", "\n\n"]))
        .replace('\n', one_of(rng, &["\n", "\r\n", "\r"]))
}

fn save(rng: &mut Rng, case: &mut Case) -> Vec<u8> {
    let cells = case
        .rows
        .iter()
        .map(|row| row.iter().map(|cell| Cell::text(cell)).collect());
    let workbook = Workbook::of(cells.collect());
    let utf16 = |text: String, order: fn(u16) -> [u8; 2]| {
        format!("\u{feff}{text}")
            .encode_utf16()
            .flat_map(order)
            .collect()
    };
    match rng.u8(..8) {
        0 => workbook.xlsx(),
        1 => workbook.ods(),
        2 => utf16(as_text(rng, case), u16::to_le_bytes),
        3 => utf16(as_text(rng, case), u16::to_be_bytes),
        4 => format!("\u{feff}{}", as_text(rng, case)).into_bytes(),
        _ => as_text(rng, case).into_bytes(),
    }
}

fn holds_for(command: Command) {
    let site = Site::on_sqlite();
    site.configured(ON_RECORD, "");
    site.ok("recant import index.txt; sqlite3 recant.db '.backup clean.db'");
    let run = if command == Command::Revoke {
        "revoke --yes --from-file"
    } else {
        "import"
    };
    for seed in 0..CASES {
        let rng = &mut Rng::with_seed(seed);
        let mut case = generate(rng, command);
        site.write("file.csv", save(rng, &mut case));
        let ran = site.sh(&format!(
            "rm recant.db*; cp clean.db recant.db; recant {run} file.csv"
        ));
        let revoked: BTreeSet<_> = site
            .revoked()
            .split_whitespace()
            .map(|hex| u64::from_str_radix(hex, 16).unwrap())
            .collect();
        let is_right = match ran.code {
            Some(0) => revoked == case.meant && !case.has_bad_row,
            Some(3) => revoked == case.meant && case.has_bad_row,
            Some(1 | 2) => {
                revoked.is_empty()
                    && (case.may_be_refused || (case.has_bad_row && case.meant.is_empty()))
            }
            _ => false,
        };
        assert!(
            is_right,
            "seed {seed}: exit {:?}, revoked {revoked:?}\n{case:?}\n{}",
            ran.code,
            ran.output()
        );
    }
}

#[test]
fn a_list_revokes_exactly_what_was_meant_or_nothing() {
    holds_for(Command::Revoke);
}

#[test]
fn a_table_revokes_exactly_what_was_meant_or_nothing() {
    holds_for(Command::Import);
}
