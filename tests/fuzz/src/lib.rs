//! What the fuzz targets run: each public function gives its bytes to a family of readers.
//!
//! No reader may panic, whatever it is given. Each file in `targets/` calls the function of its own
//! name, and `scripts/fuzz` runs them all.

use std::sync::LazyLock;

use recant_pki::crl::{self, Crl};
use recant_pki::request::{self, ParsedRequest, RequestContents};
use recant_pki::response::ParsedResponse;
use recant_pki::{Certificate, Reason};
use recant_sources::cfssl::DbConfig;
use recant_sources::list::{ListPurpose, ListReader};
use recant_sources::{Source, SourceFormat, SourceOptions, stand_in_issuer};
use recant_store::Issuer;
use recant_testkit::Workbook;

static ISSUERS: LazyLock<[Issuer; 1]> = LazyLock::new(|| {
    let certificate =
        Certificate::from_der(&recant_testkit::Ca::new("ca").der).expect("it was just made");
    [stand_in_issuer(certificate)]
});

/// The path of an OCSP GET. A request that is understood must survive being written again.
pub fn get_path(bytes: &[u8]) {
    if let Ok(id) = ParsedRequest::from_get_path(&String::from_utf8_lossy(bytes)).id {
        assert_eq!(
            ParsedRequest::from_get_path(&request::get_path(&id)).id,
            Ok(id)
        );
    }
}

/// Requests, responses, CRLs, certificates and bundles, in DER or PEM.
pub fn der(bytes: &[u8]) {
    as_request(bytes);
    as_response(bytes);
    as_crls(bytes);
    as_certificates(bytes);
    as_public_keys(bytes);
}

fn as_request(bytes: &[u8]) {
    let _ = RequestContents::from_der(bytes);
    if let Ok(id) = ParsedRequest::from_der(bytes).id {
        assert_eq!(ParsedRequest::from_der(&request::encode(&id)).id, Ok(id));
    }
}

fn as_response(bytes: &[u8]) {
    let Ok(ParsedResponse::Signed(response)) = ParsedResponse::from_der(bytes) else {
        return;
    };
    response.singles().for_each(drop);
    let _ = response.responder();
    let _ = response.nonce();
    let _ = response.verify(&ISSUERS[0].certificate, response.produced_at);
}

fn as_crls(bytes: &[u8]) {
    for der in crl::all_in(bytes.to_vec()).unwrap_or_default() {
        let Ok(crl) = Crl::unverified(&der) else {
            continue;
        };
        let _ = crl.issuer_name();
        for raw in crl.entries().flatten() {
            let _ = raw.entry(crl.this_update);
        }
    }
}

fn as_certificates(bytes: &[u8]) {
    for certificate in Certificate::all_in(bytes).unwrap_or_default() {
        let _ = certificate.name_parts();
        let _ = certificate.subject();
        let _ = certificate.alt_names();
        let _ = certificate.crl_urls();
        let _ = certificate.not_after();
    }
}

fn as_public_keys(bytes: &[u8]) {
    for key in recant_pki::public_keys_in(bytes) {
        let _ = key.encodings();
        let _ = key.pss_restriction();
    }
}

/// Indexes, JSON lines, exports and cfssl's db-config.
pub fn records(bytes: &[u8]) {
    for format in [
        SourceFormat::OpensslIndex,
        SourceFormat::JsonLines,
        SourceFormat::Recant,
    ] {
        let _ = Source::count_records(format, bytes, &*ISSUERS);
    }
    let _ = DbConfig::parse(bytes);
}

/// CSV, .xlsx and .ods, each read as a table to import and as a list to revoke.
pub fn tables(bytes: &[u8]) {
    // A ZIP file's checksums would stop nearly every mutation, so a sheet's XML is packed here.
    let text = String::from_utf8_lossy(bytes);
    let bytes: &[u8] = match text.split(['>', ':']).next() {
        Some("<worksheet") => &Workbook::xlsx_from_xml(vec![text.into_owned()]),
        Some("<office") => &Workbook::ods_from_xml(text.into_owned()),
        _ => bytes,
    };
    let _ = Source::count_records(SourceFormat::Csv, bytes, &*ISSUERS);
    let purpose = ListPurpose {
        reason: Reason::Unspecified,
        takes_unrecorded: true,
    };
    let _ =
        ListReader::open(bytes, &*ISSUERS, &SourceOptions::default(), purpose).map(Iterator::count);
}
