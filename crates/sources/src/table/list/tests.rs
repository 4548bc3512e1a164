//! Tests of lists, as people really save them.

use recant_pki::Help;
use recant_testkit::{Ca, Cell, Workbook};

use super::*;

struct ParsedList {
    serials: Vec<String>,
    /// The complaints, with their line numbers.
    bad: Vec<(usize, String)>,
    /// The serials in titles.
    in_titles: Vec<String>,
}

const PLAIN: ListPurpose = ListPurpose {
    reason: Reason::Unspecified,
    takes_unrecorded: false,
};

fn read_with(
    file: &[u8],
    options: &SourceOptions,
    purpose: ListPurpose,
) -> Result<ParsedList, String> {
    let issuers = [crate::stand_in_issuer(
        Certificate::from_der(&Ca::new("Corp CA").der).unwrap(),
    )];
    let mut reading = ParsedList {
        serials: Vec::new(),
        bad: Vec::new(),
        in_titles: Vec::new(),
    };
    for item in
        ListReader::open(file, &issuers, options, purpose).map_err(|error| error.one_line())?
    {
        match item.map_err(|error| error.one_line())? {
            (_, ListEntry::Serial { serial, .. }) => reading.serials.push(serial.to_string()),
            (_, ListEntry::Certificate(certificate)) => {
                reading.serials.push(certificate.serial().to_string())
            }
            (line, ListEntry::Bad(complaint)) => reading.bad.push((line, complaint)),
            (_, ListEntry::Title { serials, .. }) => reading
                .in_titles
                .extend(serials.iter().map(Serial::to_string)),
        }
    }
    Ok(reading)
}

fn read(file: impl AsRef<[u8]>) -> Result<ParsedList, String> {
    read_with(file.as_ref(), &SourceOptions::default(), PLAIN)
}

fn with_column(field: &str, name: &str) -> SourceOptions {
    SourceOptions {
        columns: [(field.into(), name.into())].into(),
        ..SourceOptions::default()
    }
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let pem = Ca::new("lists").issue(0x0A1B);
    for text in [
        "0A1B\n2C\n",
        "\u{feff}# leaked\r\n\r\nserial=0a1b\r\n  0x2C  ",
        "Keys leaked on Friday\n\n0A:1B\n2C\n",
        "Serial Number\n\"0A1B\"\n'2C\n",
        "id,Serial,owner\n1,0A1B,\"Doe, J\"\n,,\n2,2C,x\n",
        "Serials to revoke;;\n;;\nid;serial_number;owner\n1;0A1B;a,b\n2;\"=\"\"2C\"\"\";c\n",
        "sep=;\nname;Certificate Serial Number\na;0A1B\nb;2C\n",
        "owner\tissuer serial\tserial\n\t99\t0A1B\nx\t99\t2C\n",
        "\u{200e}0a 1b\u{a0}\n\u{202a}2c\u{202c}\n",
        "Serial Number: 2587 (0xa1b)\n  Serial number: 2c\n",
        "serial,note\n0A1B,\"leaked, replaced by\n1000\"\n2C, \"as was\n1001\nthen\"\n",
        "\"Leaked\n1000\";\n\"The\nnote\";\"Serial\nNumber\"\n;0A1B\n;2C\n",
        "Serial (decimal),Serial (hex),SN\n2587,0A1B,Smith\n44,2C,Jones\n",
        "| serial | issuer |\n|---|---|\n| 0A1B | CN=corp ca |\n| 2C | ca |\n",
        "serial,action,keep,ca\n0A1B,Revoke,,pki1\\Corp CA\n2C,x,no,\n",
        "#,serial\n#1,0A1B\n# a comment\n#,serial\n#2,2C\n",
        &format!("{pem}\n2C\n"),
        &format!("Serials to revoke\n{pem}2C\n"),
        &format!("Certificate:\n    Modulus:\n        10:00\n{pem}2C\n"),
    ] {
        let ParsedList { serials, bad, .. } = read(text).unwrap();
        assert_eq!(
            (serials, bad),
            (vec!["0A1B".to_owned(), "2C".to_owned()], vec![]),
            "{text}"
        );
    }
}

#[test]
fn what_is_not_a_serial_is_listed_and_never_guessed_at() {
    for (text, line, complaint) in [
        ("serial\n1.23E+47\n", 2, "spreadsheet"),
        ("serial;x\n1,23E+47;a\n", 2, "spreadsheet"),
        ("serial\n1,23E+47\n", 2, "spreadsheet"),
        ("1,23E+47\n", 1, "spreadsheet"),
        ("0A1G\n", 1, "not a hexadecimal"),
        ("1,0A1B\n", 1, "several columns"),
        ("0A1B,wrong serial\n", 1, "several columns"),
        ("4096 (0x1001)\n", 1, "the same serial"),
        (
            "owner,serial\nDoe, Ed,0A1B\n",
            2,
            "the header has 2 columns",
        ),
        ("owner,serial\nDoe,\n", 2, "empty"),
        ("owner,serial\nTotal,2\n", 2, "a total"),
        ("owner,serial\n#Doe,0A1B\n", 2, "a row or a comment"),
        ("issuer,serial\nOther CA,1000\n", 2, "not ours"),
        ("serial,Revoke?\n1000,no\n", 2, "--column revoke="),
        ("serial,Revoke?\n1000,\n", 2, "--column revoke="),
        ("serial,action\n1000,renew\n", 2, "--column revoke="),
        ("serial,keep\n1000,x\n", 2, "--column revoke="),
        ("serial,status\n1000,On hold\n", 2, "for good"),
        ("serial,reason\n1000,certificateHold\n", 2, "for good"),
        ("Certificate:\n    10:00\n", 1, "its PEM does not follow"),
        ("-----BEGIN CERTIFICATE-----\nAAAA\n", 1, "no END line"),
    ] {
        let ParsedList { serials, bad, .. } = read(text).unwrap();
        let is_named = matches!(&bad[..], [(at, said)] if *at == line && said.contains(complaint));
        assert!(serials.is_empty() && is_named, "{text}: {bad:?}");
    }
}

#[test]
fn a_blank_cell_does_not_make_another_the_serial_or_the_issuer() {
    for text in ["1,0A1B\n2,\n", "issuer,serial\nOther CA,01\n,02\n"] {
        let ParsedList { serials, bad, .. } = read(text).unwrap();
        assert_eq!((serials.len(), bad.len()), (0, 2), "{text}");
    }
}

#[test]
fn a_list_that_can_be_read_two_ways_is_refused_until_a_flag_settles_it() {
    for (text, name) in [
        ("S/N,Serial Number\n1,0A1B\n", "Serial Number"),
        ("S/N,Cert\n1,0A1B\n", "Cert"),
        ("serial,serial\n01,0A1B\n", "#2"),
        ("Old serial,New serial\n0A1B,1000\n", "Old serial"),
        ("Device serial\n0A1B\n", "Device serial"),
    ] {
        assert!(
            read(text).err().unwrap().contains("--column serial="),
            "{text}"
        );
        assert_eq!(
            read_with(text.as_bytes(), &with_column("serial", name), PLAIN)
                .unwrap()
                .serials,
            ["0A1B"]
        );
    }
    let unchecked = ListPurpose {
        takes_unrecorded: true,
        ..PLAIN
    };
    let refusal = read_with(
        b"123456789012345678901234\n",
        &SourceOptions::default(),
        unchecked,
    )
    .err()
    .unwrap();
    assert!(refusal.contains("--serial-format"));
}

#[test]
fn a_file_that_is_no_list_is_refused_whole() {
    for (file, cause) in [
        (&b"\x1f\x8b\x08\x00\n04\n"[..], "not text"),
        (b"%PDF-1.4\n04\n", "not text"),
        (b"\xD0\xCF\x11\xE0\xA1\xB1\x1A\xE1\n04\n", "not text"),
        (b"PK\x03\x04\n04\n", "damaged"),
        (b"01\n02\n\x00\x01\n04\n", "not text"),
        (b"serial,note\n01,\"open\n02,x\n", "never closed"),
        (b"serial,id\n0A,1\nid,serial\n2,0B\n", "a second header"),
        (b"Issuer: CN=Other\nSerial number: 1\n", "not ours"),
        (
            b"Certificate Revocation List (CRL):\n  4096\n",
            "recant import",
        ),
    ] {
        assert!(
            read(file).err().unwrap().contains(cause),
            "{}",
            String::from_utf8_lossy(file)
        );
    }
}

#[test]
fn a_title_gives_up_the_serials_in_it() {
    for (text, expected) in [
        ("please revoke 1000.\n0A1B\n", &["1000"][..]),
        ("Add a CA to the list of 2026-01-02\n0A1B\n", &[]),
        ("and also FF,\nowner,serial\nx,0A1B\n", &["FF"]),
    ] {
        let ParsedList {
            serials, in_titles, ..
        } = read(text).unwrap();
        assert!(
            serials == ["0A1B"] && in_titles == expected,
            "{text}: {in_titles:?}"
        );
    }
}

#[test]
fn a_workbook_is_read_and_a_number_that_it_has_changed_is_refused() {
    let rows = [
        Cell::text("Serial"),
        Cell::text("0A1B"),
        Cell::Number(2000.0),
        Cell::Number(1.234_567_890_123_45e18),
        Cell::Scientific(120_000.0),
    ];
    let book = Workbook::of(rows.map(|cell| vec![Cell::text(""), cell]).into());
    for file in [book.xlsx(), book.ods()] {
        let ParsedList { serials, bad, .. } = read(file).unwrap();
        assert_eq!(serials, ["0A1B", "2000"]);
        let rounded: Vec<_> = bad
            .iter()
            .filter(|(_, why)| why.contains("rounded"))
            .map(|(line, _)| *line)
            .collect();
        assert_eq!(rounded, [4, 5]);
    }
}

#[test]
fn a_second_sheet_or_a_hidden_row_is_not_guessed_at() {
    let rows = |serial| vec![vec![Cell::text("serial")], vec![Cell::text(serial)]];
    let two = Workbook {
        sheets: vec![rows("01"), Vec::new(), rows("02")],
        hidden_row: None,
    };
    let filtered = Workbook {
        hidden_row: Some(1),
        ..Workbook::of(rows("01"))
    };
    for save in [Workbook::xlsx, Workbook::ods] {
        assert!(read(save(&two)).err().unwrap().contains("--sheet"));
        let third = SourceOptions {
            sheet: Some("sheet3".into()),
            ..SourceOptions::default()
        };
        assert_eq!(
            read_with(&save(&two), &third, PLAIN).unwrap().serials,
            ["02"]
        );
        assert!(read(save(&filtered)).err().unwrap().contains("hidden"));
    }
}

#[test]
fn a_merged_cell_speaks_for_each_of_its_rows() {
    let text = |place: &str, text: &str| format!(r#"<c r="{place}" t="str"><v>{text}</v></c>"#);
    let rows = [
        text("A1", "serial") + &text("B1", "keep"),
        text("A2", "01") + &text("B2", "yes"),
        text("A3", "02"),
        text("A4", "03"),
    ];
    let xlsx = format!(
        r#"<worksheet><sheetData><row>{}</row></sheetData><mergeCells><mergeCell ref="B2:B3"/></mergeCells></worksheet>"#,
        rows.join("</row><row>")
    );
    let cell = |text: &str, rows: u8| {
        format!(
            r#"<table:table-cell office:value-type="string" table:number-rows-spanned="{rows}"><text:p>{text}</text:p></table:table-cell>"#
        )
    };
    let rows = [
        cell("serial", 1) + &cell("keep", 1),
        cell("01", 1) + &cell("yes", 2),
        cell("02", 1),
        cell("03", 1),
    ];
    let ods = format!(
        r#"<office:spreadsheet><table:table table:name="a"><table:table-row>{}</table:table-row></table:table></office:spreadsheet>"#,
        rows.join("</table:table-row><table:table-row>")
    );
    for file in [
        Workbook::xlsx_from_xml(vec![xlsx]),
        Workbook::ods_from_xml(ods),
    ] {
        let ParsedList { serials, bad, .. } = read(file).unwrap();
        assert_eq!((serials, bad.len()), (vec!["03".to_owned()], 2));
    }
}

#[test]
fn a_formula_that_was_never_calculated_is_named() {
    let sheet = r#"<worksheet><sheetData><row><c r="A1" t="str"><f>B1</f><v>01</v></c></row>
        <row><c r="A2" t="str"><f>B2</f><v></v></c></row><row><c r="A3"><f>B3</f><v></v></c></row></sheetData></worksheet>"#;
    let ParsedList { serials, bad, .. } =
        read(Workbook::xlsx_from_xml(vec![sheet.into()])).unwrap();
    assert!(
        serials == ["01"] && matches!(&bad[..], [(3, why)] if why.contains("UNCALCULATED")),
        "{bad:?}"
    );
}

#[test]
fn the_help_for_a_refused_file_is_apart_from_its_message_as_far_as_the_pass() {
    let file = b"serial,id\n0A,1\nid,serial\n2,0B\n";
    let options = SourceOptions::default();
    let mut list = ListReader::open(&file[..], &[], &options, PLAIN).unwrap();
    let error = crate::PassError::Unreadable {
        location: "a.csv".into(),
        cause: list.find_map(Result::err).unwrap().into(),
    };
    assert_eq!(
        error.to_string(),
        "cannot read a.csv: line 3: a second header, with other columns, begins here"
    );
    assert_eq!(error.help().unwrap(), "give each table a file of its own");
}
