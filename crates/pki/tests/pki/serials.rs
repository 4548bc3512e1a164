//! The spellings of a serial, and its stored form.

use proptest::prelude::*;
use recant_pki::{Serial, SerialError, SerialFormat};
use recant_testkit::seeded;

use crate::any_serial;

#[test]
fn every_spelling_of_a_serial_is_the_same_serial() {
    seeded(prop::collection::vec(any::<u8>(), 1..=32), |bytes| {
        let serial = Serial::from_signed_bytes(&[&[0], &bytes[..]].concat()).unwrap();
        let pairs: Vec<_> = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        let hex = pairs.concat();
        let spellings = [
            hex.to_uppercase(),
            format!("0x{hex}"),
            format!("0{hex}"),
            format!("serial={}\n", hex.to_uppercase()),
            format!(" 00:{} ", pairs.join(":")),
            pairs.join(" "),
            format!("\u{200e}{}\u{a0}", pairs.join("\u{a0}")),
            format!("Serial Number: {} (0x{hex})", serial.to_decimal()),
            format!("  Serial number: \u{202a}{hex}\u{202c}"),
            format!("Cert Serial Number: \"{hex}\""),
        ];
        for spelling in spellings {
            assert_eq!(spelling.parse(), Ok(serial), "{spelling}");
        }
    });
}

#[test]
fn a_serial_of_either_sign_survives_printing_and_storing() {
    seeded(any_serial(), |serial| {
        assert_eq!(serial.to_string().parse(), Ok(serial));
        assert_eq!(
            Serial::parse(&serial.to_decimal(), SerialFormat::Decimal),
            Ok(serial)
        );
        assert_eq!(
            serial.to_string().replace('-', "(Negative)").parse(),
            Ok(serial)
        );
        assert_eq!(Serial::from_key(serial.key()), Some(serial));
    });
}

#[test]
fn stored_order_is_numeric_order() {
    seeded(
        (any::<u64>(), 0..64_u32, any::<u64>(), 0..64_u32),
        |(a, less_a, b, less_b)| {
            let a = a >> less_a;
            let b = b >> less_b;
            assert_eq!(Serial::from(a).key().cmp(Serial::from(b).key()), a.cmp(&b));
        },
    );
}

#[test]
fn the_sign_byte_tells_two_serials_apart() {
    let show = |bytes: &[u8]| Serial::from_signed_bytes(bytes).unwrap().to_string();
    assert_eq!(
        [show(&[0, 0x80]), show(&[0x80]), show(&[0])],
        ["80", "-80", "00"]
    );
}

#[test]
fn what_is_not_a_serial_is_refused_by_its_cause() {
    assert!("FF".repeat(32).parse::<Serial>().is_ok());
    assert_eq!(
        format!("01{}", "00".repeat(32)).parse::<Serial>(),
        Err(SerialError::TooLong)
    );
    assert_eq!("0x".parse::<Serial>(), Err(SerialError::Empty));
    assert!(matches!(
        "1.23E+47".parse::<Serial>(),
        Err(SerialError::Rounded(_))
    ));
    assert!(matches!(
        "1:2:a".parse::<Serial>(),
        Err(SerialError::NotHex(_))
    ));
    assert!(matches!(
        Serial::parse("1F", SerialFormat::Decimal),
        Err(SerialError::NotDecimal(_))
    ));
}
