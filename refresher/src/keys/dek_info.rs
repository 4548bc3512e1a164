//! OpenSSL's older encrypted PEM, marked by a `DEK-Info` header.

use cbc::cipher::{BlockModeDecrypt, KeyIvInit};
use md5::{Digest, Md5};
use zeroize::Zeroizing;

use super::error::KeyError;

/// Decrypts a block's contents. `header` is the cipher's name, a comma, and the IV in hex.
pub fn decrypt(
    header: &str,
    encrypted: &[u8],
    password: &str,
) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    let (cipher, iv) = header.split_once(',').ok_or(KeyError::NotAKey)?;
    let iv = hex::decode(iv.trim()).map_err(|_| KeyError::NotAKey)?;
    match &*cipher.to_uppercase() {
        "AES-128-CBC" => decrypt_with::<cbc::Decryptor<aes::Aes128>>(16, &iv, encrypted, password),
        "AES-192-CBC" => decrypt_with::<cbc::Decryptor<aes::Aes192>>(24, &iv, encrypted, password),
        "AES-256-CBC" => decrypt_with::<cbc::Decryptor<aes::Aes256>>(32, &iv, encrypted, password),
        "DES-EDE3-CBC" => {
            decrypt_with::<cbc::Decryptor<des::TdesEde3>>(24, &iv, encrypted, password)
        }
        other => Err(KeyError::Cipher(recant_pki::text::excerpt(other))),
    }
}

fn decrypt_with<C: KeyIvInit + BlockModeDecrypt>(
    key_len: usize,
    iv: &[u8],
    encrypted: &[u8],
    password: &str,
) -> Result<Zeroizing<Vec<u8>>, KeyError> {
    // EVP_BytesToKey with MD5 and one round, salted with the start of the IV.
    let salt = iv.get(..8).ok_or(KeyError::NotAKey)?;
    let first = Md5::new()
        .chain_update(password)
        .chain_update(salt)
        .finalize();
    let second = Md5::new()
        .chain_update(first)
        .chain_update(password)
        .chain_update(salt)
        .finalize();
    let key = Zeroizing::new([&first[..], &second[..]].concat());

    let cipher = C::new_from_slices(&key[..key_len], iv).map_err(|_| KeyError::NotAKey)?;
    super::pbe::decrypt_padded(cipher, encrypted)
}
