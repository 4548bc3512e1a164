//! The curves that Recant supports, by name and by their parameters in full (SEC 1 §C.2).

use aws_lc_rs::signature::{self as aws, EcdsaVerificationAlgorithm};
use der::oid::ObjectIdentifier;
use der::oid::db::rfc5912 as oid;

use super::KeyKind;
use crate::tlv;

pub(super) struct Curve {
    pub kind: KeyKind,
    pub oid: ObjectIdentifier,
    /// Any algorithm on this curve, by which aws-lc-rs is told of it.
    pub algorithm: &'static EcdsaVerificationAlgorithm,
    /// The constants of SEC 2 as SpecifiedECDomain, in hex.
    parameters: &'static str,
}

pub(super) static CURVES: [Curve; 3] = [
    Curve {
        kind: KeyKind::P256,
        oid: oid::SECP_256_R_1,
        algorithm: &aws::ECDSA_P256_SHA256_ASN1,
        parameters: "3081f7020101302c06072a8648ce3d0101022100ffffffff00000001000000000000000000000000ffffffffffffffff\
            ffffffff305b0420ffffffff00000001000000000000000000000000fffffffffffffffffffffffc04205ac635d8aa3a\
            93e7b3ebbd55769886bc651d06b0cc53b0f63bce3c3e27d2604b031500c49d360886e704936a6678e1139d26b7819f7e\
            900441046b17d1f2e12c4247f8bce6e563a440f277037d812deb33a0f4a13945d898c2964fe342e2fe1a7f9b8ee7eb4a\
            7c0f9e162bce33576b315ececbb6406837bf51f5022100ffffffff00000000ffffffffffffffffbce6faada7179e84f3\
            b9cac2fc632551020101",
    },
    Curve {
        kind: KeyKind::P384,
        oid: oid::SECP_384_R_1,
        algorithm: &aws::ECDSA_P384_SHA384_ASN1,
        parameters: "30820157020101303c06072a8648ce3d0101023100ffffffffffffffffffffffffffffffffffffffffffffffffffffff\
            fffffffffeffffffff0000000000000000ffffffff307b0430ffffffffffffffffffffffffffffffffffffffffffffff\
            fffffffffffffffffeffffffff0000000000000000fffffffc0430b3312fa7e23ee7e4988e056be3f82d19181d9c6efe\
            8141120314088f5013875ac656398d8a2ed19d2a85c8edd3ec2aef031500a335926aa319a27a1d00896a6773a4827acd\
            ac73046104aa87ca22be8b05378eb1c71ef320ad746e1d3b628ba79b9859f741e082542a385502f25dbf55296c3a545e\
            3872760ab73617de4a96262c6f5d9e98bf9292dc29f8f41dbd289a147ce9da3113b5f0b8c00a60b1ce1d7e819d7a431d\
            7c90ea0e5f023100ffffffffffffffffffffffffffffffffffffffffffffffffc7634d81f4372ddf581a0db248b0a77a\
            ecec196accc52973020101",
    },
    Curve {
        kind: KeyKind::P521,
        oid: oid::SECP_521_R_1,
        algorithm: &aws::ECDSA_P521_SHA512_ASN1,
        parameters: "308201c3020101304d06072a8648ce3d0101024201ffffffffffffffffffffffffffffffffffffffffffffffffffffff\
            ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff30819f044201ffffffff\
            ffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff\
            fffffffffffffffffffffffffc04420051953eb9618e1c9a1f929a21a0b68540eea2da725b99b315f3b8b489918ef109\
            e156193951ec7e937b1652c0bd3bb1bf073573df883d2c34f1ef451fd46b503f00031500d09e8800291cb85396cc6717\
            393284aaa0da64ba0481850400c6858e06b70404e9cd9e3ecb662395b4429c648139053fb521f828af606b4d3dbaa14b\
            5e77efe75928fe1dc127a2ffa8de3348b3c1856a429bf97e7e31c2e5bd66011839296a789a3bc0045c8a5fb42c7d1bd9\
            98f54449579b446817afbd17273e662c97ee72995ef42640c550b9013fad0761353c7086a272c24088be94769fd16650\
            024201fffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffffa51868783bf2f966b7fcc0148\
            f709a5d03bb5c9b8899c47aebb6fb71e91386409020101",
    },
];

/// The field, a, b, the base point and the order: all that defines a curve, and none of what is optional.
fn defining_values(parameters: &[u8]) -> der::Result<[Vec<u8>; 5]> {
    let [_version, field, curve, base, order] = tlv::first(parameters)?;
    let [a, b] = tlv::first(curve)?;
    // Writers differ on leading zeros.
    let number = |encoded| {
        let bytes = tlv::contents(tlv::OCTET_STRING, encoded)?;
        der::Result::Ok(
            bytes
                .iter()
                .copied()
                .skip_while(|byte| *byte == 0)
                .collect(),
        )
    };
    let base = super::compressed(tlv::contents(tlv::OCTET_STRING, base)?);
    Ok([field.to_vec(), number(a)?, number(b)?, base, order.to_vec()])
}

impl Curve {
    pub fn explicit_parameters(&self) -> Vec<u8> {
        hex::decode(self.parameters).expect("the constants are hex")
    }

    pub fn is_defined_by(&self, parameters: &[u8]) -> bool {
        defining_values(parameters)
            .is_ok_and(|given| defining_values(&self.explicit_parameters()) == Ok(given))
    }
}
