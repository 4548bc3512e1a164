//! Password-based encryption: PBES2 (RFC 8018), and PKCS#12's older schemes (RFC 7292 appendix C).

use cbc::cipher::block_padding::Pkcs7;
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, InnerIvInit, KeyInit};
use der::Decode;
use hmac::digest::block_api::BlockSizeUser;
use hmac::digest::{Digest, FixedOutputReset};
use pkcs8::pkcs5::{self, EncryptionScheme};
use pkcs8::spki::AlgorithmIdentifierRef;
use pkcs12::kdf::{self, Pkcs12KeyType};
use pkcs12::pbe_params::Pkcs12PbeParams;
use zeroize::Zeroizing;

use super::error::KeyError;

/// A password in both of the forms that the schemes take.
pub struct Password<'a> {
    utf8: &'a str,
    /// UTF-16BE with a terminator (RFC 7292 §B.1).
    bmp: Zeroizing<Vec<u8>>,
}

impl<'a> Password<'a> {
    pub fn new(text: &'a str) -> Self {
        let bmp = text
            .encode_utf16()
            .chain([0])
            .flat_map(u16::to_be_bytes)
            .collect();
        Self {
            utf8: text,
            bmp: Zeroizing::new(bmp),
        }
    }

    /// What OpenSSL uses when it is given none, which differs from an empty one.
    pub fn absent() -> Self {
        Self {
            utf8: "",
            bmp: Zeroizing::default(),
        }
    }

    /// The key derivation of RFC 7292 §B.2.
    pub fn derive<D: Digest + FixedOutputReset + BlockSizeUser>(
        &self,
        purpose: Pkcs12KeyType,
        salt: &[u8],
        iterations: i32,
        length: usize,
    ) -> Result<Zeroizing<Vec<u8>>, KeyError> {
        Ok(Zeroizing::new(kdf::derive_key::<D>(
            &self.bmp, salt, purpose, iterations, length,
        )?))
    }
}

/// Decrypts by the scheme that `algorithm`, a DER AlgorithmIdentifier, names.
pub fn decrypt(
    algorithm: &[u8],
    encrypted: &[u8],
    password: &Password,
) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let scheme = AlgorithmIdentifierRef::from_der(algorithm)?;
    match scheme.oid {
        pkcs12::PKCS_12_PBE_WITH_SHAAND3_KEY_TRIPLE_DES_CBC => {
            with_sha1::<des::TdesEde3>(24, scheme, encrypted, password)
        }
        pkcs12::PKCS_12_PBE_WITH_SHAAND2_KEY_TRIPLE_DES_CBC => {
            with_sha1::<des::TdesEde2>(16, scheme, encrypted, password)
        }
        pkcs12::PKCS_12_PBE_WITH_SHAAND128_BIT_RC2_CBC => {
            with_sha1::<rc2::Rc2>(16, scheme, encrypted, password)
        }
        pkcs12::PKCS_12_PBEWITH_SHAAND40_BIT_RC2_CBC => {
            with_sha1::<rc2::Rc2>(5, scheme, encrypted, password)
        }
        pkcs5::pbes2::PBES2_OID => {
            let unknown = || KeyError::Cipher("a rare cipher or key derivation under PBES2".into());
            match EncryptionScheme::from_der(algorithm)
                .map_err(|_| unknown())?
                .decrypt(password.utf8, encrypted)
            {
                Err(pkcs5::Error::UnsupportedAlgorithm { .. }) => Err(unknown()),
                plain => plain
                    .map(Zeroizing::new)
                    .map_err(|_| KeyError::WrongPassword),
            }
        }
        other => Err(KeyError::Cipher(format!(
            "the old PKCS#5 or PKCS#12 scheme {other}"
        ))),
    }
}

fn with_sha1<C: BlockCipherDecrypt + KeyInit>(
    key_length: usize,
    scheme: AlgorithmIdentifierRef,
    encrypted: &[u8],
    password: &Password,
) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let Pkcs12PbeParams { salt, iterations } =
        scheme.parameters.ok_or(KeyError::NotAKey)?.decode_as()?;
    let derive = |purpose, length| {
        password.derive::<sha1::Sha1>(purpose, salt.as_bytes(), iterations, length)
    };
    let key = derive(Pkcs12KeyType::EncryptionKey, key_length)?;
    let iv = derive(Pkcs12KeyType::Iv, 8)?;
    let cipher =
        C::new_from_slice(&key).and_then(|cipher| cbc::Decryptor::inner_iv_slice_init(cipher, &iv));
    decrypt_padded(cipher.map_err(|_| KeyError::NotAKey)?, encrypted)
}

/// Decrypts and removes the padding. Bad padding is the first sign of a wrong password.
pub fn decrypt_padded(
    cipher: impl BlockModeDecrypt,
    encrypted: &[u8],
) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let mut buffer = Zeroizing::new(encrypted.to_vec());
    let length = cipher
        .decrypt_padded::<Pkcs7>(&mut buffer)
        .map_err(|_| KeyError::WrongPassword)?
        .len();
    buffer.truncate(length);
    Ok(buffer)
}
