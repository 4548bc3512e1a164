//! Compares distinguished names as RFC 5280 §7.1 does: by their prepared text, and not by their bytes.

use der::{AnyRef, Decode, Tag, Tagged};
use stringprep::tables;
use unicode_normalization::UnicodeNormalization;

use crate::tlv;

/// An attribute's OID and its value, in a form that is equal whenever the two match.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Attribute<'a> {
    Text(&'a [u8], String),
    Other(&'a [u8]),
}

/// Whether two names, in DER, are the same name.
pub(crate) fn is_same(one: &[u8], other: &[u8]) -> bool {
    one == other || matches!((prepared(one), prepared(other)), (Ok(one), Ok(other)) if one == other)
}

/// The order of a name's parts counts, and the order within a part does not.
fn prepared(name: &[u8]) -> der::Result<Vec<Vec<Attribute<'_>>>> {
    let part = |encoded| {
        let attributes = tlv::elements_of(tlv::SET, encoded?)?.map(|encoded| attribute(encoded?));
        let mut attributes = attributes.collect::<der::Result<Vec<_>>>()?;
        attributes.sort();
        Ok(attributes)
    };
    tlv::elements(name)?.map(part).collect()
}

fn attribute(encoded: &[u8]) -> der::Result<Attribute<'_>> {
    let [oid, value] = tlv::first(encoded)?;
    Ok(match text(AnyRef::from_der(value)?) {
        Some(text) => Attribute::Text(oid, prepare(&text)),
        None => Attribute::Other(encoded),
    })
}

/// The text of a value of any string type.
pub(crate) fn text(value: AnyRef) -> Option<String> {
    let bytes = value.value();
    match value.tag() {
        Tag::Utf8String | Tag::PrintableString | Tag::Ia5String | Tag::VisibleString => {
            str::from_utf8(bytes).ok().map(str::to_owned)
        }
        // In practice a TeletexString holds Latin-1.
        Tag::TeletexString => Some(bytes.iter().copied().map(char::from).collect()),
        Tag::BmpString => {
            let text =
                encoding_rs::UTF_16BE.decode_without_bom_handling_and_without_replacement(bytes)?;
            Some(text.into_owned())
        }
        _ => None,
    }
}

/// RFC 4518 §2: map, fold case, normalise, and drop insignificant spaces.
fn prepare(text: &str) -> String {
    let mapped = text
        .chars()
        .map(|c| {
            if tables::x520_mapped_to_space(c) {
                ' '
            } else {
                c
            }
        })
        .filter(|c| !tables::x520_mapped_to_nothing(*c));
    let folded: String = mapped.flat_map(tables::case_fold_for_nfkc).nfkc().collect();
    folded.split_whitespace().collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use super::*;

    const CN: u8 = 3;
    const O: u8 = 10;

    /// Each part is the last arc of its type, the tag of its string, and its bytes.
    fn name(parts: &[(u8, u8, &[u8])]) -> Vec<u8> {
        let mut out = Vec::new();
        tlv::nest(&mut out, tlv::SEQUENCE, |out| {
            for (arc, tag, value) in parts {
                let mut pair = vec![tlv::OID, 3, 0x55, 4, *arc];
                tlv::put(&mut pair, *tag, value);
                tlv::nest(out, tlv::SET, |out| tlv::put(out, tlv::SEQUENCE, &pair));
            }
        });
        out
    }

    #[test]
    fn string_type_case_spaces_and_composition_do_not_count() {
        let plain = name(&[(CN, 0x0C, "Zoë CA".as_bytes())]);
        for other in [
            name(&[(CN, 0x14, b"Zo\xEB CA")]),
            name(&[(CN, 0x1E, b"\0Z\0o\0\xEB\0 \0C\0A")]),
            name(&[(CN, 0x0C, "  ZOE\u{308}\u{a0} ca ".as_bytes())]),
        ] {
            assert!(is_same(&plain, &other), "{other:?}");
        }
    }

    #[test]
    fn other_text_another_type_and_another_order_do() {
        let plain = name(&[(O, 0x13, b"a b"), (CN, 0x13, b"c")]);
        for other in [
            name(&[(O, 0x13, b"ab"), (CN, 0x13, b"c")]),
            name(&[(CN, 0x13, b"a b"), (CN, 0x13, b"c")]),
            name(&[(CN, 0x13, b"c"), (O, 0x13, b"a b")]),
            name(&[(O, 0x13, b"a b")]),
        ] {
            assert!(!is_same(&plain, &other), "{other:?}");
        }
    }
}
