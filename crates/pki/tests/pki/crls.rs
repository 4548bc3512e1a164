//! Writing CRLs, and reading them back.

use der::{Decode, Encode};
use proptest::prelude::*;
use recant_pki::crl::{Crl, CrlHeader, CrlNumber, CrlWriter, Entry, ReadError, WriteError};
use recant_pki::{Certificate, Reason, Revocation, SignatureAlgorithm, Timestamp};
use recant_testkit::{Ca, seeded};
use x509_cert::certificate::Raw;
use x509_cert::crl::CertificateList;

use crate::{any_revocation, any_serial, any_time, ca, ca_with_unsorted_name, time};

fn write(
    signer: &Ca,
    issuer: &Certificate,
    at: Timestamp,
    entries: &[Entry],
) -> Result<Vec<u8>, WriteError> {
    let mut writer = CrlWriter::default();
    entries.iter().try_for_each(|entry| writer.push(*entry))?;
    let header = CrlHeader {
        number: CrlNumber::from_hex("80").unwrap(),
        this_update: at,
        next_update: at + 1,
    };
    writer.finish(
        issuer,
        &header,
        &Default::default(),
        SignatureAlgorithm::EcdsaSha256,
        |data| signer.sign(data),
    )
}

fn contains(der: &[u8], part: &[u8]) -> bool {
    der.windows(part.len()).any(|window| window == part)
}

#[test]
fn a_crl_reads_back_the_same_here_and_in_x509_cert() {
    let (signer, issuer) = ca();
    seeded(
        (
            prop::collection::btree_map(any_serial(), any_revocation(), 0..12),
            any_time(),
        ),
        |(map, at)| {
            let entries: Vec<_> = map
                .into_iter()
                .map(|(serial, revocation)| Entry::new(serial, revocation))
                .collect();
            let der = write(&signer, &issuer, at, &entries).unwrap();
            let ours = Crl::verified(&der, &issuer).unwrap();
            let read = ours
                .entries()
                .map(|raw| raw.unwrap().entry(Timestamp::MIN).unwrap());
            assert_eq!(read.collect::<Vec<_>>(), entries);

            let theirs = CertificateList::<Raw>::from_der(&der).unwrap();
            assert_eq!(theirs.to_der().unwrap(), der);
            let listed = theirs.tbs_cert_list.revoked_certificates;
            assert_eq!(listed.is_none(), entries.is_empty());
            for (read, entry) in listed.iter().flatten().zip(&entries) {
                let Entry {
                    serial, revocation, ..
                } = entry;
                assert_eq!(read.serial_number.as_bytes(), serial.signed_bytes());
                assert_eq!(
                    Timestamp::from(read.revocation_date.to_system_time()),
                    revocation.at
                );
                let expected = usize::from(revocation.reason != Reason::Unspecified)
                    + usize::from(revocation.invalid_since.is_some());
                assert_eq!(
                    read.crl_entry_extensions.as_ref().map(Vec::len),
                    Some(expected).filter(|n| *n > 0)
                );
            }
        },
    );
}

#[test]
fn times_are_utc_time_through_2049_and_generalized_from_2050() {
    let (signer, issuer) = ca();
    let der = write(&signer, &issuer, time("2049-12-31T23:59:59.999Z"), &[]).unwrap();
    assert!(contains(
        &der,
        b"\x17\x0d491231235959Z\x18\x0f20500101000000Z"
    ));
}

#[test]
fn a_crl_that_would_be_wrong_is_never_returned() {
    let (signer, issuer) = ca();
    let now = time("2030-01-01");
    let entry = Entry::new(1.into(), Revocation::new(now, Reason::Superseded));
    assert!(matches!(
        write(&signer, &issuer, now, &[entry, entry]),
        Err(WriteError::Order(_))
    ));
    assert!(matches!(
        write(&ca().0, &issuer, now, &[entry]),
        Err(WriteError::Unreadable(_))
    ));
}

#[test]
fn a_crl_number_passes_the_last_the_seed_and_the_clock() {
    let hex = |text: &str| CrlNumber::from_hex(text).unwrap();
    assert_eq!(
        CrlNumber::next(Some(&hex("10")), Some(&hex("05")), 3),
        Ok(hex("11"))
    );
    assert_eq!(
        CrlNumber::next(Some(&hex("10")), Some(&hex("1F40")), 3),
        Ok(hex("1F40"))
    );
    assert_eq!(
        CrlNumber::next(Some(&hex("10")), None, 0xFFFF),
        Ok(hex("FFFF"))
    );
    assert!(CrlNumber::from_hex(&format!("7{}", "F".repeat(38) + "0")).is_err());
}

#[test]
fn the_issuers_name_is_copied_even_when_its_parts_are_out_of_order() {
    let (signer, issuer) = ca_with_unsorted_name();
    let crl = write(&signer, &issuer, time("2030-01-01"), &[]).unwrap();
    assert!(contains(&crl, issuer.subject_der()));
}

#[test]
fn a_ca_whose_key_usage_lacks_crl_sign_makes_no_crl() {
    let (signer, _) = ca();
    let reissued = signer.reissued(|params| {
        params.key_usages = vec![rcgen::KeyUsagePurpose::KeyCertSign];
    });
    let issuer = Certificate::from_der(&reissued.der).unwrap();
    assert!(matches!(
        write(&signer, &issuer, time("2030-01-01"), &[]),
        Err(WriteError::Unreadable(ReadError::NotForCrls))
    ));
}

#[test]
fn a_crl_or_an_entry_with_another_tag_is_not_read() {
    let (signer, issuer) = ca();
    let now = time("2030-01-01");
    let der = write(
        &signer,
        &issuer,
        now,
        &[Entry::new(
            0x55.into(),
            Revocation::new(now, Reason::Superseded),
        )],
    )
    .unwrap();
    let entry = der
        .windows(4)
        .position(|bytes| bytes == [0x02, 1, 0x55, 0x17])
        .unwrap()
        - 2;
    // The CRL, the list, the entry, its serial, its extensions and the one among them.
    for (at, tag) in [
        (0, 0x31),
        (entry - 2, 0x31),
        (entry, 0x31),
        (entry + 2, 0x04),
        (entry + 20, 0x31),
        (entry + 22, 0x31),
    ] {
        let mut altered = der.clone();
        assert!(matches!(
            std::mem::replace(&mut altered[at], tag),
            0x30 | 0x02
        ));
        assert!(
            !Crl::unverified(&altered).is_ok_and(|crl| crl.entries().all(|entry| entry.is_ok())),
            "byte {at}"
        );
    }
}

#[test]
fn a_number_that_was_seeded_above_the_clock_still_rises_with_it() {
    const NOW: u64 = 1_800_000_000_000;
    let number = |value: u64| CrlNumber::from_bytes(&value.to_be_bytes()).unwrap();
    for (least, expected) in [
        (NOW, NOW),
        (NOW + 5, NOW + 5),
        (NOW + 86_400_001, 11_800_000_000_000),
        (20_261_224_120_000, 21_800_000_000_000),
        (21_799_999_999_000, 21_800_000_000_000),
        (25_000_000_000_000, 31_800_000_000_000),
    ] {
        assert_eq!(number(least).ending_in_time(NOW), Ok(number(expected)));
    }
}
