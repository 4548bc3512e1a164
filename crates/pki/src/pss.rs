//! The parameters of RSA-PSS (RFC 4055 §3.1), as a signature states them and as a key restricts them.

use aws_lc_rs::digest;
use der::asn1::{AnyRef, ObjectIdentifier};
use der::oid::db::rfc5912 as oid;
use x509_cert::spki::AlgorithmIdentifierRef;

use crate::signature::name_of;
use crate::tlv;

/// Parameters that Recant can sign and verify with. The mask is MGF1 over the same hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pss {
    pub hash: PssHash,
    /// In bytes. In a key, it is the least that a signature may have.
    pub salt: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PssHash {
    Sha256,
    Sha384,
    Sha512,
}

impl PssHash {
    pub(crate) const ALL: [Self; 3] = [Self::Sha256, Self::Sha384, Self::Sha512];

    fn oid(self) -> ObjectIdentifier {
        match self {
            Self::Sha256 => oid::ID_SHA_256,
            Self::Sha384 => oid::ID_SHA_384,
            Self::Sha512 => oid::ID_SHA_512,
        }
    }

    pub fn digest(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }
}

/// RSASSA-PSS-params. What is left out is SHA-1, MGF1 over SHA-1, 20 and 1.
#[derive(der::Sequence)]
struct Parameters<'a> {
    #[asn1(context_specific = "0", optional = "true")]
    hash: Option<AlgorithmIdentifierRef<'a>>,
    #[asn1(context_specific = "1", optional = "true")]
    mask: Option<AlgorithmIdentifierRef<'a>>,
    #[asn1(context_specific = "2", optional = "true")]
    salt: Option<u16>,
    #[asn1(context_specific = "3", optional = "true")]
    trailer: Option<u8>,
}

const DEFAULT_SALT: u16 = 20;

impl Pss {
    /// With a salt as long as the hash, which every client accepts.
    pub fn usual(hash: PssHash) -> Self {
        Self {
            hash,
            salt: hash.digest().output_len() as u16,
        }
    }

    /// The error describes parameters that cannot be used, for a message.
    pub(crate) fn read(parameters: AnyRef) -> Result<Self, String> {
        let unreadable = |_| "RSA-PSS with parameters that cannot be read".to_owned();
        let Parameters {
            hash,
            mask,
            salt,
            trailer,
        } = parameters.decode_as().map_err(unreadable)?;
        let hash = hash.map_or(oid::ID_SHA_1, |hash| hash.oid);
        let mask_hash = match mask {
            None => oid::ID_SHA_1,
            Some(AlgorithmIdentifierRef {
                oid: oid::ID_MGF_1,
                parameters: Some(hash),
            }) => {
                hash.decode_as::<AlgorithmIdentifierRef>()
                    .map_err(unreadable)?
                    .oid
            }
            Some(other) => other.oid,
        };
        match PssHash::ALL.into_iter().find(|known| known.oid() == hash) {
            Some(known) if mask_hash == hash && trailer.is_none_or(|trailer| trailer == 1) => {
                Ok(Self {
                    hash: known,
                    salt: salt.unwrap_or(DEFAULT_SALT),
                })
            }
            _ => {
                let [hash, mask_hash] =
                    [hash, mask_hash].map(|oid| name_of(&oid).replace("id-sha", "SHA-"));
                Err(format!(
                    "RSA-PSS with {hash} and an MGF1 mask over {mask_hash}"
                ))
            }
        }
    }

    /// The DER AlgorithmIdentifier.
    pub(crate) fn identifier(self) -> Vec<u8> {
        let hash = |out: &mut Vec<u8>| {
            tlv::nest(out, tlv::SEQUENCE, |out| {
                tlv::put(out, tlv::OID, self.hash.oid().as_bytes());
                out.extend(tlv::NULL);
            })
        };
        let mut parameters = Vec::new();
        tlv::nest(&mut parameters, tlv::field(0), hash);
        tlv::nest(&mut parameters, tlv::field(1), |out| {
            tlv::nest(out, tlv::SEQUENCE, |out| {
                tlv::put(out, tlv::OID, oid::ID_MGF_1.as_bytes());
                hash(out);
            })
        });
        if self.salt != DEFAULT_SALT {
            let salt = num_bigint::BigInt::from(self.salt).to_signed_bytes_be();
            tlv::nest(&mut parameters, tlv::field(2), |out| {
                tlv::put(out, tlv::INTEGER, &salt)
            });
        }
        let mut out = Vec::new();
        tlv::nest(&mut out, tlv::SEQUENCE, |out| {
            tlv::put(out, tlv::OID, oid::ID_RSASSA_PSS.as_bytes());
            tlv::put(out, tlv::SEQUENCE, &parameters);
        });
        out
    }
}
