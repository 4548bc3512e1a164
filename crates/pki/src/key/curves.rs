//! The elliptic curves that Recant supports, and the forms of their parameters and points (SEC 1).

use aws_lc_rs::signature::{self as aws, EcdsaVerificationAlgorithm};
use der::asn1::OctetStringRef;
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5912 as oid;

use crate::asn1::{self, IgnoredFields, Verbatim};

// The first byte of an encoded point tells its form (SEC 1 §2.3.3; X9.62 for the hybrid form).
const COMPRESSED_EVEN: u8 = 2;
pub(super) const UNCOMPRESSED: u8 = 4;
const HYBRID_EVEN: u8 = 6;
const HYBRID_ODD: u8 = 7;

// The constants of SEC 2, each as a DER SpecifiedECDomain in hex.
const P256_PARAMETERS: &str = "\
    3081f7020101302c06072a8648ce3d0101022100ffffffff00000001000000000000000000000000ffffffffffff\
    ffffffffffff305b0420ffffffff00000001000000000000000000000000fffffffffffffffffffffffc04205ac6\
    35d8aa3a93e7b3ebbd55769886bc651d06b0cc53b0f63bce3c3e27d2604b031500c49d360886e704936a6678e113\
    9d26b7819f7e900441046b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c2964fe342e2\
    fe1a7f9b8ee7eb4a7c0f9e162bce33576b315ececbb6406837bf51f5022100ffffffff00000000ffffffffffffff\
    ffbce6faada7179e84f3b9cac2fc632551020101";
const P384_PARAMETERS: &str = "\
    30820157020101303c06072a8648ce3d0101023100ffffffffffffffffffffffffffffffffffffffffffffffffff\
    fffffffffffffeffffffff0000000000000000ffffffff307b0430ffffffffffffffffffffffffffffffffffffff\
    fffffffffffffffffffffffffeffffffff0000000000000000fffffffc0430b3312fa7e23ee7e4988e056be3f82d\
    19181d9c6efe8141120314088f5013875ac656398d8a2ed19d2a85c8edd3ec2aef031500a335926aa319a27a1d00\
    896a6773a4827acdac73046104aa87ca22be8b05378eb1c71ef320ad746e1d3b628ba79b9859f741e082542a3855\
    02f25dbf55296c3a545e3872760ab73617de4a96262c6f5d9e98bf9292dc29f8f41dbd289a147ce9da3113b5f0b8\
    c00a60b1ce1d7e819d7a431d7c90ea0e5f023100ffffffffffffffffffffffffffffffffffffffffffffffffc763\
    4d81f4372ddf581a0db248b0a77aecec196accc52973020101";
const P521_PARAMETERS: &str = "\
    308201c3020101304d06072a8648ce3d0101024201ffffffffffffffffffffffffffffffffffffffffffffffffff\
    ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff30819f044201\
    ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff\
    fffffffffffffffffffffffffffffffffffffc04420051953eb9618e1c9a1f929a21a0b68540eea2da725b99b315\
    f3b8b489918ef109e156193951ec7e937b1652c0bd3bb1bf073573df883d2c34f1ef451fd46b503f00031500d09e\
    8800291cb85396cc6717393284aaa0da64ba0481850400c6858e06b70404e9cd9e3ecb662395b4429c648139053f\
    b521f828af606b4d3dbaa14b5e77efe75928fe1dc127a2ffa8de3348b3c1856a429bf97e7e31c2e5bd6601183929\
    6a789a3bc0045c8a5fb42c7d1bd998f54449579b446817afbd17273e662c97ee72995ef42640c550b9013fad0761\
    353c7086a272c24088be94769fd16650024201ffffffffffffffffffffffffffffffffffffffffffffffffffffff\
    fffffffffffa51868783bf2f966b7fcc0148f709a5d03bb5c9b8899c47aebb6fb71e91386409020101";

#[derive(Clone, Copy)]
pub(super) enum Curve {
    P256,
    P384,
    P521,
}

impl Curve {
    pub const ALL: [Self; 3] = [Self::P256, Self::P384, Self::P521];

    /// The curve that a key names by OID.
    pub fn named(oid: ObjectIdentifier) -> Option<Self> {
        Self::ALL.into_iter().find(|curve| curve.oid() == oid)
    }

    /// The curve that a key gives in full, as a DER SpecifiedECDomain.
    pub fn defined_by(parameters: &[u8]) -> Option<Self> {
        let given = CurveDefinition::from_der(parameters).ok()?;
        Self::ALL.into_iter().find(|curve| {
            CurveDefinition::from_der(&curve.explicit_parameters())
                .is_ok_and(|known| known == given)
        })
    }

    pub fn oid(self) -> ObjectIdentifier {
        match self {
            Self::P256 => oid::SECP_256_R_1,
            Self::P384 => oid::SECP_384_R_1,
            Self::P521 => oid::SECP_521_R_1,
        }
    }

    /// Any algorithm on this curve. That is how aws-lc-rs is told which curve a point is on.
    pub fn any_algorithm(self) -> &'static EcdsaVerificationAlgorithm {
        match self {
            Self::P256 => &aws::ECDSA_P256_SHA256_ASN1,
            Self::P384 => &aws::ECDSA_P384_SHA384_ASN1,
            Self::P521 => &aws::ECDSA_P521_SHA512_ASN1,
        }
    }

    /// The DER SpecifiedECDomain.
    pub fn explicit_parameters(self) -> Vec<u8> {
        let hex = match self {
            Self::P256 => P256_PARAMETERS,
            Self::P384 => P384_PARAMETERS,
            Self::P521 => P521_PARAMETERS,
        };
        hex::decode(hex).expect("the constants are hex")
    }
}

/// A SpecifiedECDomain (SEC 1 §C.2).
#[derive(der::DecodeValue)]
struct SpecifiedEcDomain<'a> {
    _version: Verbatim<'a>,
    field: Verbatim<'a>,
    curve: Coefficients<'a>,
    base: &'a OctetStringRef,
    order: Verbatim<'a>,
    _cofactor_and_hash: IgnoredFields,
}

impl<'a> der::Sequence<'a> for SpecifiedEcDomain<'a> {}

#[derive(der::DecodeValue)]
struct Coefficients<'a> {
    a: &'a OctetStringRef,
    b: &'a OctetStringRef,
    _seed: IgnoredFields,
}

impl<'a> der::Sequence<'a> for Coefficients<'a> {}

/// All that defines a curve, without what is optional, and in a form on which all writers agree.
#[derive(PartialEq)]
struct CurveDefinition {
    field: Vec<u8>,
    a: Vec<u8>,
    b: Vec<u8>,
    base: Vec<u8>,
    order: Vec<u8>,
}

impl CurveDefinition {
    fn from_der(parameters: &[u8]) -> der::Result<Self> {
        let domain: SpecifiedEcDomain = asn1::decode_sequence(parameters)?;
        Ok(Self {
            field: domain.field.0.to_vec(),
            a: without_leading_zeros(domain.curve.a.as_bytes()),
            b: without_leading_zeros(domain.curve.b.as_bytes()),
            base: compress(domain.base.as_bytes()),
            order: domain.order.0.to_vec(),
        })
    }
}

fn without_leading_zeros(number: &[u8]) -> Vec<u8> {
    number
        .iter()
        .copied()
        .skip_while(|byte| *byte == 0)
        .collect()
}

/// A point's x followed by its y, unless the point is compressed.
pub(super) fn coordinates(point: &[u8]) -> Option<&[u8]> {
    match point {
        [UNCOMPRESSED | HYBRID_EVEN | HYBRID_ODD, x_and_y @ ..] => Some(x_and_y),
        _ => None,
    }
}

/// A point as the parity of its y and then its x, whichever form it came in.
pub(super) fn compress(point: &[u8]) -> Vec<u8> {
    let Some(x_and_y @ [.., last_of_y]) = coordinates(point) else {
        return point.to_vec();
    };
    let form = COMPRESSED_EVEN + (last_of_y & 1);
    let x = &x_and_y[..x_and_y.len() / 2];
    [&[form], x].concat()
}
